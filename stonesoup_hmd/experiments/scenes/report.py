"""Scoring many scenes over several seeds, and showing that as tables and a figure."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...functions.errors import FusionWarning
from ..engines.study import shared_out
from ..style import add_legend, panels
from ..tables import TextTable, number, percent
from .harbour import HarbourScores
from .scoring import Scores
from .simulation import Outcome, Scene, score_scene

#: Gives the centre's settings for a scene.
Settings = Callable[[Scene], Mapping[str, Any]]

_METHODS: list[dict[str, Any]] = [
    {"label": "Centre", "marker": "o", "color": "#0072b2", "zorder": 3},
    {"label": "Best single source", "marker": "x", "color": "#d55e00"},
    {"label": "Oracle", "marker": "|", "color": "black", "markersize": 13},
]


def _run(scene: Scene, seed: int, settings: Mapping[str, Any]) -> tuple[Outcome, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FusionWarning)
        outcome = score_scene(scene, seed, **settings)
    return outcome, [str(warning.message) for warning in caught]


def _mean(outcomes: Sequence[Outcome]) -> Outcome:
    columns = list(zip(*outcomes))
    centre, best, oracle = (Scores(*np.mean(column, 0).tolist()) for column in columns[:3])
    local = (None if None in column else float(np.mean(column)) for column in columns[3:])
    return Outcome(centre, best, oracle, *local)


def score_scenes(
    scenes: Sequence[Scene], seeds: Sequence[int], settings: Settings, jobs: int
) -> tuple[list[Outcome], list[list[str]]]:
    """Each scene's mean scores over the seeds, and the warnings that its runs raised."""
    tasks = [(scene, seed, settings(scene)) for scene in scenes for seed in seeds]
    done = shared_out(_run, tasks, jobs, "Scenes", unit="run", disable=None)
    each = [done[first : first + len(seeds)] for first in range(0, len(done), len(seeds))]
    means = [_mean([outcome for outcome, _ in runs]) for runs in each]
    return means, [[text for _, texts in runs for text in texts] for runs in each]


def scene_tables(
    scenes: Sequence[Scene], outcomes: Sequence[Outcome], seeds: int
) -> list[TextTable]:
    """The main table, and one of the local filters' errors if any scene has live ones."""
    rows, local = [], []
    for scene, outcome in zip(scenes, outcomes):
        centre, *_ = methods = outcome[:3]
        rows.append(
            [
                scene.title,
                percent(centre.right_pairs),
                " / ".join(f"{scores.id_switches:.1f}".removesuffix(".0") for scores in methods),
                " / ".join(number(scores.rmse) for scores in methods),
                " / ".join(f"{scores.nees:.2f}" for scores in methods),
                " / ".join(number(scores.gospa) for scores in methods),
                f"{centre.tracks_per_target:.2f}",
                f"{centre.duplicates:.2f}",
            ]
        )
        if outcome.local_rmse is not None:
            local.append([scene.title, *map(number, outcome[3:])])
    header = ["Scene", "Right pairs", "Id switches", "RMSE, m", "NEES a dimension", "GOSPA, m"]
    means = f"mean of {seeds} seed{'s' * (seeds > 1)}"
    title = f"The centre / the best single source / the oracle, {means}"
    tables = [TextTable(title, [*header, "Tracks a target", "Duplicates"], rows)]
    if local:
        header = ["Scene", "Under the centre", "Under the oracle"]
        tables.append(TextTable(f"The local filters' own RMSE, m, {means}", header, local))
    return tables


def harbour_table(title: str, scores: HarbourScores) -> TextTable:
    """The harbour's four scores."""
    header = ["Wrong pairs", "Vessels paired with an MMSI", "Tracks a vessel", "Ids a vessel"]
    cells = [*map(percent, scores[:2]), *(f"{each:.3f}" for each in scores[2:])]
    return TextTable(title, header, [cells])


def scene_figure(scenes: Sequence[Scene], outcomes: Sequence[Outcome]) -> Figure:
    """A row for each scene: the right pairs, the RMSE beside the oracle's, and the NEES."""
    figure, (pairs, errors, nees) = panels(1, 3, 1.4 + 0.25 * len(scenes), sharey=True)
    rows = np.arange(len(scenes))
    pairs.barh(rows, [100 * each.centre.right_pairs for each in outcomes], 0.6, color="#0072b2")
    pairs.set(xlim=(0, 100), ylim=(len(rows) - 0.5, -0.5), xlabel="Right pairs, %")
    pairs.set_yticks(rows, [scene.title for scene in scenes])
    oracle = np.array([each.oracle.rmse for each in outcomes])
    for method, style in zip(zip(*outcomes), _METHODS):
        errors.plot([scores.rmse for scores in method] / oracle, rows, linestyle="", **style)
        nees.plot([scores.nees for scores in method], rows, linestyle="", **style)
    nees.axvline(1, color="grey", linewidth=0.8)
    for axis, name in [(errors, "RMSE over the oracle's"), (nees, "NEES a dimension")]:
        axis.set_xscale("log", base=2)
        low, high = axis.get_xlim()
        axis.set(xlabel=name, xlim=(min(low, 0.8), max(high, 2.1)))
        axis.xaxis.set_major_formatter("{x:g}")
    add_legend(figure)
    return figure
