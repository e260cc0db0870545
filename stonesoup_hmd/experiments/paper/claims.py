"""The paper's empirical claims, each with a test."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...metricgenerator import NEESMetric
from ..engines.scenarios import Scenario
from ..engines.summary import Interval
from ..style import floats, label
from ..tables import number, with_interval
from .runs import RULE_NAMES, SCENARIOS


class Finding(NamedTuple):
    measured: str
    #: None if the confidence interval leaves it open.
    holds: bool | None


#: A test takes a section of the results: entries by set-up and method.
Test = Callable[[dict], Finding]


def _between(figure: Interval, least: float, most: float) -> bool | None:
    value, low, high = figure
    if value is None:
        return False
    if low is None or high is None:
        return None
    if least < low and high < most:
        return True
    return False if high <= least or low >= most else None


def _roughly(value: float) -> tuple[float, float]:
    return 0.75 * value, 1.25 * value


def _ratio(first: str, second: str, key: str, least: float = 0, most: float = 1) -> Test:
    def test(section: dict) -> Finding:
        figure = section["paper"][first]["ratios"][second][key]
        if figure[0] is None:
            gone = first if section["paper"][first]["summary"][key][0] is None else second
            why = "has no finite NEES" if key == "nees" else "kept no track"
            return Finding(f"{label(gone)} {why}", False)
        measured = f"{label(first)} ÷ {label(second)}: {with_interval(figure)}"
        return Finding(measured, _between(figure, least, most))

    return test


def _below(pairs: Sequence[tuple[str, str]], key: str) -> Test:
    """The first of every pair is below the second. The pair that fits worst is shown."""

    def test(section: dict) -> Finding:
        def size(pair: tuple[str, str]) -> float:
            ratio = section["paper"][pair[0]]["ratios"][pair[1]][key][0]
            # A method with no finite figure is behind every other.
            kept = section["paper"][pair[0]]["summary"][key][0] is not None
            return ratio if ratio is not None else 0 if kept else np.inf

        worst = max(pairs, key=size)
        finding = _ratio(*worst, key)(section)
        return finding._replace(holds=True) if size(worst) == 0 else finding

    return test


def _least(first: str, others: Sequence[str], key: str) -> Test:
    return _below([(first, other) for other in others], key)


def _figure(method: str, key: str, least: float, most: float, unit: str = "") -> Test:
    def test(section: dict) -> Finding:
        figure = section["paper"][method]["summary"][key]
        measured = with_interval(figure, share=key == "track_loss") + unit
        return Finding(measured, _between(figure, least, most))

    return test


def _no_loss(methods: Sequence[str]) -> Test:
    def test(section: dict) -> Finding:
        entry = max((section["paper"][name] for name in methods), key=lambda own: own["lost"])
        return Finding(with_interval(entry["summary"]["track_loss"], True), not entry["lost"])

    return test


def _nees_above(
    scenario: Scenario, method: str, always: bool, one_run: bool = False, sides: int = 2
) -> Test:
    """The NEES is above its 95% bound always, or else at most once after the transient.

    "Always" spares the first fusion, whose inputs have nothing in common yet.
    """

    def test(section: dict) -> Finding:
        entry = section["paper"][method]
        runs = 1 if one_run else entry["runs"]
        bound = NEESMetric.bounds(2 * scenario.axes, runs, 0.95 if sides == 2 else 0.9)[1]
        above = ~(floats(entry["nees"])[1 if always else scenario.settling :] <= bound)
        measured = (
            f"NEES {with_interval(entry['summary']['nees'])}; above {number(bound)} at "
            f"{above.sum()} of {len(above)} times"
        )
        return Finding(measured, bool(above.all() if always else above.sum() <= 1))

    return test


def _nees_closest(central: str) -> Test:
    def test(section: dict) -> Finding:
        ratios = {
            name: section["paper"][name]["ratios"][central]["nees"]
            for name in ("hmd", "chernoff", "amd")
        }
        measured = "; ".join(f"{label(n)} {with_interval(r)}" for n, r in ratios.items())
        # The least and greatest distance from 1 that each interval allows. A NEES that is not
        # finite is the farthest of all.
        figures = floats(list(ratios.values()))
        ends = np.where(np.isnan(figures[:, :1]), np.inf, figures[:, 1:] - 1)
        nearest, farthest = np.abs(np.clip(0, *ends.T)), np.abs(ends).max(1)
        holds = True if farthest[0] < nearest[1:].min() else None
        return Finding(
            f"Ratios to it: {measured}", False if nearest[0] > farthest.min() else holds
        )

    return test


def _noise_helps(section: dict) -> Finding:
    before, after = (section[name]["naive"]["summary"] for name in ("paper", "high_noise"))
    parts = []
    for key, caption in [("track_loss", "Track loss"), ("position_rmse", "position RMSE (m)")]:
        old, new = before[key], after[key]
        shown = (with_interval(own, share=key == "track_loss") for own in (old, new))
        parts.append(f"{caption} {', then '.join(shown)}")
        if None not in (*old, *new) and (new[2] < old[1] or new[1] > old[2]):
            return Finding("; ".join(parts), new[2] < old[1])
    return Finding("; ".join(parts), None)


_FIRST, _SECOND = SCENARIOS.values()
_POSITION, _VELOCITY = "position_rmse", "velocity_rmse"

CLAIMS: dict[str, dict[str, Test]] = {
    "scenario1": {
        "The centralised EKF has the least position RMSE": _least(
            "centralised", RULE_NAMES, _POSITION
        ),
        "HMD has a lower position RMSE than Chernoff and AMD": _least(
            "hmd", ["chernoff", "amd"], _POSITION
        ),
        "HMD converges fastest (position RMSE over the first fifth)": _least(
            "hmd", RULE_NAMES[1:], "early_position_rmse"
        ),
        "Naive fusion starts to diverge (final ÷ halfway position RMSE above 1)": _figure(
            "naive", "position_growth", 1, np.inf
        ),
        "Naive fusion ends with roughly twice HMD's position RMSE": _ratio(
            "naive", "hmd", "final_position_rmse", *_roughly(2)
        ),
        "Velocity RMSE rises in the order centralised, HMD, Chernoff, AMD, naive": _below(
            list(pairwise(["centralised", *RULE_NAMES])), _VELOCITY
        ),
        # That can mean a ratio of 1 / 2 or of 1 / 1.5.
        "HMD is roughly 50% better than naive fusion in velocity (ratio 0.38 to 0.83)": _ratio(
            "hmd", "naive", _VELOCITY, _roughly(1 / 2)[0], _roughly(1 / 1.5)[1]
        ),
        "Naive fusion is inconsistent at every fusion after the first": _nees_above(
            _FIRST, "naive", always=True
        ),
        "HMD exceeds the NEES bound at most once": _nees_above(_FIRST, "hmd", always=False),
        "AMD is the most conservative (least NEES)": _least("amd", ["hmd", "chernoff"], "nees"),
    },
    "scenario2": {
        "The centralised CA filter has the least position RMSE": _least(
            "centralised_ca", [*RULE_NAMES, "centralised_cv"], _POSITION
        ),
        "The centralised CV filter has a higher position RMSE than HMD and Chernoff": _below(
            [("hmd", "centralised_cv"), ("chernoff", "centralised_cv")], _POSITION
        ),
        "HMD has a lower position RMSE than Chernoff and AMD": _least(
            "hmd", ["chernoff", "amd"], _POSITION
        ),
        "HMD has a lower velocity RMSE than Chernoff and AMD": _least(
            "hmd", ["chernoff", "amd"], _VELOCITY
        ),
        "AMD loses over 90% of tracks": _figure("amd", "track_loss", 0.9, np.inf),
        "AMD's velocity RMSE takes roughly 75 s to fall to twice its later mean": _figure(
            "amd", "velocity_settling", *_roughly(75), " s"
        ),
        "HMD, Chernoff and the centralised filters lose no track": _no_loss(
            ["hmd", "chernoff", "centralised_cv", "centralised_ca"]
        ),
        "Naive fusion loses no track": _no_loss(["naive"]),
        "Naive fusion has roughly 2.5 times HMD's position RMSE": _ratio(
            "naive", "hmd", _POSITION, *_roughly(2.5)
        ),
        "Naive fusion has roughly 1.5 times HMD's velocity RMSE": _ratio(
            "naive", "hmd", _VELOCITY, *_roughly(1.5)
        ),
        "HMD exceeds the one-sided NEES bound at most once, if that is for one run": _nees_above(
            _SECOND, "hmd", always=False, one_run=True, sides=1
        ),
        "HMD exceeds that bound at most once, if it is for the average of the runs": _nees_above(
            _SECOND, "hmd", always=False, sides=1
        ),
        "HMD's NEES is the closest to the centralised CV filter's": _nees_closest(
            "centralised_cv"
        ),
        "HMD's NEES is the closest to the centralised CA filter's": _nees_closest(
            "centralised_ca"
        ),
        "Naive fusion is inconsistent at every fusion after the first": _nees_above(
            _SECOND, "naive", always=True, sides=1
        ),
        "AMD is the most conservative (least NEES)": _least("amd", ["hmd", "chernoff"], "nees"),
        "Raising the CV process noise to 0.5 improves naive fusion": _noise_helps,
    },
}


def density_findings(studies: dict) -> Iterator[tuple[str, Finding]]:
    """The claims about single fusions, which are computed and so have no interval."""
    constants = floats(studies["normalising_constants"]["hmd"])
    yield (
        "HMD's normalising constant is convex in ω, and at most 1",
        Finding(
            f"From {number(constants.min())} to {number(constants.max())}; least second "
            f"difference {np.diff(constants, 2).min():.1e}",
            bool(constants.max() <= 1 + 1e-9 and np.diff(constants, 2).min() > 0),
        ),
    )
    traces = {name: np.trace(own["covar"]) for name, own in studies["densities"].items()}
    ratios = {name: traces[name] / traces["optimal"] for name in RULE_NAMES[:3]}
    yield (
        "At ρ = 0.5, HMD and Chernoff are nearer the optimal variance than AMD, the widest",
        Finding(
            "Ratios to it: " + "; ".join(f"{label(n)} {number(r)}" for n, r in ratios.items()),
            all(abs(ratios[name] - 1) < ratios["amd"] - 1 for name in RULE_NAMES[:2]),
        ),
    )
    printed = [(23.39, 6.69), (23.33, 13.33), (10, 1615), (23.33, 6.67)]
    pair = studies["distant_pair"]
    found = [(pair[name]["mean"][0], pair[name]["covar"][0][0]) for name in RULE_NAMES]
    yield (
        "N(50, 10) and N(−30, 20) fuse to the four densities printed",
        Finding(
            "; ".join(f"{label(n)} N({m:.2f}, {v:.2f})" for n, (m, v) in zip(RULE_NAMES, found)),
            bool(np.allclose(found, printed, rtol=0, atol=0.005)),
        ),
    )


def timings(studies: dict) -> Iterator[tuple[str, str]]:
    """The claims about run times, each with our ratio, which is of other code and is no test."""
    for claim, key, first, second in [
        ("HMD takes roughly 1.5 times as long as Chernoff", "dimension", "hmd", "chernoff"),
        ("HMD takes roughly as long as AMD", "dimension", "hmd", "amd"),
        ("Chernoff takes roughly as long as naive fusion", "dimension", "chernoff", "naive"),
        ("HMD takes roughly as long as Chernoff", "components", "hmd", "chernoff"),
    ]:
        study = studies[f"time_by_{key}"]
        figure, size = study["ratios"][first][second], study["ratios_at"]
        where = f"{size}-D Gaussians" if key == "dimension" else f"mixtures of {size} components"
        yield f"On {where}, {claim}", f"Ratio in NumPy {with_interval(figure)}"
