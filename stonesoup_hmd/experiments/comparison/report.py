"""The tables and figures of the comparison of rules."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..engines.summary import Interval
from ..paper.figures import Figures, draw_curves, log_scale
from ..style import add_legend, floats, label, panels
from ..tables import TextTable, brief, number
from .compare import GRID, RULES

_STUDIES = {
    "scenario1": "Scenario 1",
    "central_track": "Scenario 1, central track",
    "scenario2": "Scenario 2",
    "hard_weave": "100 m weave",
    "far_start": "3 km start",
}


def _single_fusions(cases: list[dict]) -> TextTable:
    rows = []
    for rule in cases[0]["rules"]:
        groups = [[c["rules"][rule] for c in cases if c["sources"] == n] for n in GRID["sources"]]
        errors = [f"{np.mean([own['error'] for own in group]):.2f}" for group in groups]
        worst = [f"{max(own['nees'] for own in group):.2f}" for group in groups]
        failed = sum(case["rules"][rule]["overconfident"] for case in cases)
        trials = dict.fromkeys(f"{group[0]['trials']}" for group in groups)
        rows.append(
            [label(rule), *map(" / ".join, [errors, worst]), str(failed), " / ".join(trials)]
        )
    title = f"Single fusions of {' / '.join(map(str, GRID['sources']))} sources"
    header = [
        "Rule",
        "Mean error",
        "Worst NEES",
        f"Overconfident, of {len(cases)}",
        "Trials a case",
    ]
    return TextTable(title, header, rows)


def _costs(costs: dict) -> TextTable:
    rows = [
        [label(rule), *(number(own[rule]) for own in costs.values())] for rule in costs["pair"]
    ]
    header = ["Rule", "Two Gaussians", "Ten Gaussians", "Two mixtures of two"]
    return TextTable("Microseconds for one 6-D fusion in a batch", header, rows)


def _tracking(studies: dict) -> TextTable:
    rows = []
    # Results from an earlier release have fewer rules, and not every strategy suits every study.
    found = dict.fromkeys(name for study in studies.values() for name in study)
    others = [name for name in found if name not in RULES and name != "centralised"]
    for rule in [*(rule for rule in RULES if rule in found), *others]:
        entries = [study.get(rule) for study in studies.values()]
        runs = " or ".join(dict.fromkeys(str(entry["runs"]) for entry in entries if entry))
        rows.append([label(rule), *(brief(entry, "centralised") for entry in entries), runs])
    central = [study["centralised"] for study in studies.values()]
    figures = [[number(c["summary"][k][0]) for k in ("position_rmse", "nees")] for c in central]
    rows.append([label("centralised"), *map(" m / ".join, figures), str(central[0]["runs"])])
    title = "Position RMSE as a multiple of the centralised CV filter's / NEES"
    return TextTable(title, ["Rule", *map(_STUDIES.__getitem__, studies), "Runs"], rows)


def _change(ratio: Interval) -> str:
    value, low, high = ("n/a" if each is None else f"{each - 1:+.1%}" for each in ratio)
    return f"{value} [{low}, {high}]"


def _guard(studies: dict) -> TextTable:
    rows = []
    for name, study in studies.items():
        ratios = [study["hmd_limited"]["ratios"][other] for other in ("hmd", "chernoff")]
        rows.append([_STUDIES[name], *(_change(own["position_rmse"]) for own in ratios)])
    title = "Position RMSE of HMD with the limit, and its 95% interval"
    return TextTable(title, ["Study", "Against HMD without it", "Against Chernoff"], rows)


def _disagreement(found: dict) -> TextTable:
    rows = [[_STUDIES[name], *map(number, values)] for name, values in found.items()]
    title = "The association statistic between the two local tracks, under HMD"
    return TextTable(title, ["Study", "Median", "99th percentile"], rows)


def _weighting(cases: list[dict]) -> TextTable:
    groups: dict[tuple[str, str], list[dict]] = {}
    for case in cases:
        groups.setdefault((case["rule"], case["weighting"]), []).append(case)
    rows = []
    for (rule, weighting), own in groups.items():
        errors = [case["rmse"] / base["rmse"] for case, base in zip(own, groups["CI", "equal"])]
        worst, failed = max(c["nees"] for c in own), sum(not c["consistent"] for c in own)
        name = label("hmd" if rule == "HMD" else "chernoff")
        rows.append([name, weighting, f"{np.mean(errors):.2f}", f"{worst:.2f}", str(failed)])
    header = ["Rule", "Weighting", "Mean error", "Worst NEES", f"Overconfident, of {len(own)}"]
    return TextTable(
        "Weights for two sources; error as a multiple of plain Chernoff's", header, rows
    )


def _autoferry(recordings: dict) -> TextTable:
    rows = []
    for name in next(iter(recordings.values())):
        own = [recording[name] for recording in recordings.values()]
        means = [
            floats([each[key] for each in own]).mean() for key in ("median_nees", "milliseconds")
        ]
        errors = [f"{each['error']:.2f}" for each in own]
        rows.append(
            [label(name), *errors, *(number(m if np.isfinite(m) else None) for m in means)]
        )
    names = [name.replace("scenario", "No. ") for name in recordings]
    title = "Autoferry: error (m) in each recording, and means over them"
    return TextTable(title, ["Rule", *names, "Median NEES", "ms a report"], rows)


def comparison_tables(section: dict) -> dict[str, TextTable]:
    tables = {
        "single_fusions": _single_fusions(section["single_fusions"]),
        "costs": _costs(section["costs"]),
        "weighting": _weighting(section["weighting"]),
        "tracking": _tracking(section["tracking"]),
        "disagreement": _disagreement(section["disagreement"]),
        "guard": _guard(section["tracking"]),
    }
    if section["autoferry"]:
        tables["autoferry"] = _autoferry(section["autoferry"])
    return tables


def _heat_map(axis: Any, cases: list[dict], key: str, reach: float) -> Any:
    rules = list(cases[0]["rules"])
    values = [[case["rules"][rule][key] for case in cases] for rule in rules]
    image = axis.imshow(values, cmap="RdBu_r", norm=LogNorm(1 / reach, reach), aspect="auto")
    axis.grid(False)
    axis.set_yticks(range(len(rules)), map(label, rules), fontsize=8)
    width = len(GRID["correlation"])
    ratios = [str(case["variance_ratio"]) for case in cases[::width]]
    axis.set_xticks(np.arange(0, len(cases), width) + (width - 1) / 2, ratios)
    axis.tick_params(length=0)
    start = 0
    for (sources, shapes), group in groupby(cases, lambda case: (case["sources"], case["shapes"])):
        count = len(list(group))
        axis.text(
            start + (count - 1) / 2, -0.8, f"{sources} sources, {shapes}", ha="center", size=8
        )
        start += count
        axis.axvline(start - 0.5, color="black", linewidth=1)
    for edge in range(width, len(cases), width):
        axis.axvline(edge - 0.5, color="0.4", linewidth=0.4)
    return image


def _grid_figure(cases: list[dict]) -> Figure:
    figure, axes = panels(2, 1, 7.5)
    figure.set_figwidth(10)
    scales = [("error", "Error ÷ the best source's", 2), ("nees", "NEES per dimension", 4)]
    for axis, (key, caption, reach) in zip(axes, scales):
        bar = figure.colorbar(_heat_map(axis, cases, key, reach), label=caption, extend="both")
        bar.set_ticks([1 / reach, 1, reach], labels=[f"1/{reach}", "1", f"{reach}"])
        bar.minorticks_off()
    correlations = ", ".join(map(str, GRID["correlation"]))
    axes[1].set_xlabel(
        f"Variance ratio; within each, correlation {correlations} from left to right"
    )
    return figure


def _hard_weave_figure(study: dict) -> Figure:
    figure, axes = panels(1, 2)
    shown = {
        name: study[name] for name in ("hmd", "hmd_limited", "chernoff", "ici", "centralised")
    }
    captions = {"position_rmse": "Position RMSE (m)", "nees": "Average NEES (ideal: 4)"}
    for axis, (quantity, caption) in zip(axes, captions.items()):
        draw_curves(axis, shown, quantity)
        axis.set_ylabel(caption)
    log_scale(axes[1], steps=(1,))
    figure.suptitle(f"Scenario 2 with a 100 m weave, {study['hmd']['runs']} runs")
    add_legend(figure, 5)
    return figure


def comparison_figures(section: dict) -> Figures:
    yield "single_fusions", _grid_figure(section["single_fusions"])
    yield "hard_weave", _hard_weave_figure(section["tracking"]["hard_weave"])
