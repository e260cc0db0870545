"""From each run's errors to curves over time, and to single figures with confidence intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import binomtest

from ...functions.linalg import Array
from ...metricgenerator.accuracy import LOSS_THRESHOLD, is_lost
from .methods import Trace
from .scenarios import Scenario

_RESAMPLES = 1000
#: With fewer runs than this, a bootstrap interval would claim far too much.
_LEAST_RUNS = 5

#: A figure, and the ends of its 95% confidence interval. Any may be None.
Interval = list[Any]


def plain(values: Any) -> Any:
    """Numbers as floats and lists for JSON, with None for what is not finite."""
    array = np.asarray(values, float)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def resamples(runs: int, seed: int) -> Array:
    """How often each run counts, shape (1 + resamples, runs). The first row is the sample."""
    count = _RESAMPLES if runs >= _LEAST_RUNS else 0
    drawn = np.random.default_rng(seed).multinomial(runs, np.full(runs, 1 / runs), count)
    return np.vstack([np.ones(runs), drawn])


def interval(values: Array) -> Interval:
    """The first value, and the central 95% of the rest, which are its resamples."""
    rest = values[1:]
    defined = len(rest) > 1 and np.isfinite(rest).mean() > 0.99
    ends = np.percentile(rest[np.isfinite(rest)], [2.5, 97.5]) if defined else [np.nan] * 2
    return plain([values[0], *ends])


def _averaged(counts: Array, values: Array, used: Array) -> Array:
    """For each resample and time, the mean over the runs in use."""
    return counts @ np.where(used, values, 0) / (counts @ used)


def _curves(trace: Trace, lost: Array, counts: Array) -> dict[str, Array]:
    kept = ~lost[:, None]
    return {
        "position_rmse": np.sqrt(_averaged(counts, trace.position_error**2, kept)),
        "velocity_rmse": np.sqrt(_averaged(counts, trace.velocity_error**2, kept)),
        "nees": _averaged(counts, trace.nees, ~np.isnan(trace.nees)),
    }


def _figures(curves: dict[str, Array], times: Array, settling: int) -> dict[str, Array]:
    position, velocity = curves["position_rmse"], curves["velocity_rmse"]
    middle = len(times) // 2
    settled = velocity <= 2 * velocity[:, middle:].mean(1, keepdims=True)
    return {name: curve[:, settling:].mean(1) for name, curve in curves.items()} | {
        "early_position_rmse": position[:, : max(len(times) // 5, 1)].mean(1),
        "final_position_rmse": position[:, -1],
        "position_growth": position[:, -1] / position[:, middle],
        "velocity_settling": np.where(settled.any(1), times[settled.argmax(1)], np.nan),
    }


def summarise(scenario: Scenario, traces: Mapping[str, Trace], seed: int) -> dict[str, dict]:
    """Each method's entry. All share the resamples, so the intervals of ratios are paired."""
    times = np.array(scenario.fusion_steps) * scenario.interval.total_seconds()
    runs = len(next(iter(traces.values())).nees)
    counts = resamples(runs, seed)
    entries, figures = {}, {}
    with np.errstate(all="ignore"):
        for name, trace in traces.items():
            lost = is_lost(trace.position_error[:, -1], LOSS_THRESHOLD)
            curves = _curves(trace, lost, counts)
            figures[name] = _figures(curves, times, scenario.settling)
            loss = plain([lost.mean(), *binomtest(int(lost.sum()), runs).proportion_ci()])
            summary = {key: interval(values) for key, values in figures[name].items()}
            entries[name] = {
                "times": plain(times),
                **{key: plain(curve[0]) for key, curve in curves.items()},
                "track_loss": loss[0],
                "runs": runs,
                "lost": int(lost.sum()),
                "breakdowns": len(trace.failures),
                "breakdown_reason": next(iter(trace.failures), None),
                "first_run": plain(trace.estimates[0, :, ::2]),
                "summary": summary | {"track_loss": loss},
            }
        for name, own in figures.items():
            entries[name]["ratios"] = {
                other: {
                    key: interval(own[key] / theirs[key])
                    for key in own
                    if key.endswith(("rmse", "nees"))
                }
                for other, theirs in figures.items()
                if other != name
            }
    return entries
