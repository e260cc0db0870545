"""The tables of the paper's experiments, drawn up from the results."""

from collections.abc import Collection, Iterator

from ..style import SET_UPS, label
from ..tables import TextTable, brief, with_interval
from .runs import CLOSEST, RULE_NAMES, SCENARIOS, VARIATIONS
from .verdicts import closest_claims, scenario_claims, study_claims

_METHODS = [*RULE_NAMES, "centralised_cv", "centralised_ca"]


def _lost(entry: dict) -> str:
    broken = f" ({entry['breakdowns']} broke down)" if entry["breakdowns"] else ""
    return f"{entry['lost']}{broken}"


def _scenario_table(name: str, section: dict) -> TextTable:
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
    return TextTable(title, header, rows)


def _sensitivity_tables(sections: dict) -> Iterator[tuple[str, TextTable]]:
    paper, defaults = [], []
    for key, section in sections.items():
        name = VARIATIONS[key].description
        # Scenario 1's one centralised filter is a CV filter.
        own = {"centralised_cv": section["paper"].get("centralised"), **section["paper"]}
        entries = [*map(own.get, _METHODS), section.get("high_noise", {}).get("naive")]
        paper.append([name, *map(brief, entries)])
        if "defaults" in section:
            defaults.append([name, *(brief(section["defaults"][rule]) for rule in RULE_NAMES)])
    runs = next(iter(sections.values()))["paper"]["hmd"]["runs"]
    content = f"{runs} runs: position RMSE (m) / NEES"
    header = ["Variation", *map(label, _METHODS), "Naive, q = 0.5"]
    yield "sensitivity", TextTable(f"Sensitivity in the paper's set-up, {content}", header, paper)
    header = ["Variation", *map(label, RULE_NAMES)]
    title = f"Sensitivity with our defaults, {content}"
    yield "sensitivity_defaults", TextTable(title, header, defaults)


def _closest_table(by_seed: dict[str, dict]) -> TextTable:
    rows = [
        [seed, *(brief(section["paper"][method]) for method in _METHODS)]
        for seed, section in by_seed.items()
    ]
    runs = next(iter(by_seed.values()))["paper"]["hmd"]["runs"]
    title = (
        f"The closest reading ({VARIATIONS[CLOSEST].description}, found by search), {runs} runs "
        "on each new seed: position RMSE (m) / NEES"
    )
    return TextTable(title, ["Seed", *map(label, _METHODS)], rows)


def paper_tables(results: dict, sections: Collection[str]) -> Iterator[tuple[str, TextTable]]:
    """The tables of some sections, by the names that the page knows them by."""
    for name in SCENARIOS:
        if name in sections:
            yield name, _scenario_table(name, results[name])
            yield f"{name}_claims", scenario_claims(name, results)
    if "studies" in sections:
        yield "studies_claims", study_claims(results["studies"])
    if "sensitivity" in sections:
        yield from _sensitivity_tables(results["sensitivity"])
    if "closest" in sections:
        yield "closest", _closest_table(results["closest"])
        yield "closest_claims", closest_claims(results["closest"])
