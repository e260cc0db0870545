"""Turning results into tables and figures, in the results folder and in the docs."""

import shutil
from collections.abc import Collection
from pathlib import Path

from .comparison.report import comparison_figures, comparison_tables
from .paper.claims import scenario_claims, study_claims
from .paper.figures import Figures, scenario_figures, study_figures
from .paper.runs import SCENARIOS, VARIATIONS
from .style import SET_UPS, label
from .tables import Table, fill_page, number, with_interval

PAGES = ("reproduction.rst", "choosing.rst")


def _lost(entry: dict) -> str:
    broken = f" ({entry['breakdowns']} broke down)" if entry["breakdowns"] else ""
    return f"{entry['lost']}{broken}"


def _scenario_table(name: str, section: dict) -> Table:
    keys = "position_rmse", "velocity_rmse", "nees"
    rows = [
        [SET_UPS[set_up], label(method), *(with_interval(entry["summary"][key]) for key in keys)]
        + [_lost(entry)]
        for set_up, entries in section.items()
        for method, entry in entries.items()
        if set_up == "paper" or not method.startswith("centralised")
    ]
    title = (
        f"Scenario {name[-1]}, {section['paper']['hmd']['runs']} runs; the ideal NEES is "
        f"{2 * SCENARIOS[name].axes}"
    )
    header = ["Set-up", "Method", "Position RMSE (m)", "Velocity RMSE (m/s)", "NEES", "Lost"]
    return Table(title, header, rows)


def _brief(entry: dict | None) -> str:
    """Position RMSE / NEES, and the tracks lost."""
    if entry is None:
        return "n/a"
    if entry["lost"] == entry["runs"]:
        return "all lost"
    figures = " / ".join(number(entry["summary"][key][0]) for key in ("position_rmse", "nees"))
    return f"{figures}, {entry['lost']} lost" if entry["lost"] else figures


def _sensitivity_table(sections: dict) -> Table:
    methods = ["hmd", "chernoff", "amd", "naive", "centralised_cv", "centralised_ca"]
    rows = []
    for variation, section in sections.items():
        for set_up, entries in section.items():
            # Scenario 1's one centralised filter is a CV filter.
            own = {"centralised_cv": entries.get("centralised"), **entries}
            cells = [_brief(own.get(method)) for method in methods]
            rows.append([VARIATIONS[variation][0], SET_UPS[set_up], *cells])
    runs = next(iter(sections.values()))["paper"]["hmd"]["runs"]
    title = f"Sensitivity, {runs} runs: position RMSE (m) / NEES"
    return Table(title, ["Variation", "Set-up", *map(label, methods)], rows)


def tables(results: dict, sections: Collection[str]) -> dict[str, Table]:
    """The tables of some sections, by the names that the pages know them by."""
    found = {}
    for name in SCENARIOS:
        if name in sections:
            found[name] = _scenario_table(name, results[name])
            found[f"{name}_claims"] = scenario_claims(name, results)
    if "studies" in sections:
        found["studies_claims"] = study_claims(results["studies"])
    if "sensitivity" in sections:
        found["sensitivity"] = _sensitivity_table(results["sensitivity"])
    if "compare" in sections:
        found |= comparison_tables(results["compare"])
    return found


def _figures(results: dict, sections: Collection[str]) -> Figures:
    for name in SCENARIOS:
        if name in sections:
            yield from scenario_figures(name, results[name], results["settings"][name])
    if "studies" in sections:
        yield from study_figures(results["studies"])
    if "compare" in sections:
        yield from comparison_figures(results["compare"])


def write_report(results: dict, sections: Collection[str], folder: Path) -> str:
    """Draw the sections' figures and write every table. Returns a summary for the terminal."""
    for name, figure in _figures(results, sections):
        figure.savefig(folder / f"{name}.png", dpi=90)
    everything = tables(results, results["settings"]).values()
    text = "\n\n".join(table.as_directive() for table in everything)
    (folder / "tables.rst").write_text(text + "\n", encoding="utf-8")
    parts = []
    for name, table in tables(results, sections).items():
        if name.endswith("claims"):
            verdicts = [row[-1].partition(":")[0] for row in table.rows]
            counts = (f"{word} {verdicts.count(word)}" for word in dict.fromkeys(verdicts))
            parts.append(f"{table.title}: {', '.join(counts)} (see tables.rst)")
        else:
            parts.append(f"{table.title}\n{table.as_text()}")
    return "\n\n".join(parts)


def update_docs(results: dict, folder: Path, docs: Path) -> None:
    """Rewrite the pages' tables, and renew the figures that they show."""
    for page in PAGES:
        fill_page(docs / page, tables(results, results["settings"]))
        text = (docs / page).read_text(encoding="utf-8")
        for figure in folder.glob("*.png"):
            if f"_static/{figure.name}" in text:
                (docs / "_static").mkdir(exist_ok=True)
                shutil.copyfile(figure, docs / "_static" / figure.name)
