"""The paper's smaller studies: densities in one and two dimensions, and run times."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.integrate import trapezoid

from ...functions import (
    Mixture,
    log_arithmetic_density,
    log_geometric_density,
    log_harmonic_density,
)
from ...functions.linalg import Array, transpose
from ...fuser import CrossCovarianceFuser, Fuser
from ..engines.summary import interval, plain, resamples
from .runs import paper_rules

_TIMED_FUSIONS = 500
_TIMINGS = 15


def _line(*parts: tuple[float, float, float]) -> Mixture:
    """A 1-D mixture from each component's weight, mean and variance."""
    weights, means, variances = np.array(parts, float).T
    return Mixture(np.log(weights), means[:, None], variances[:, None, None])


def _powers() -> dict[str, Any]:
    points = np.linspace(-12, 14, 261)
    logs = log_arithmetic_density(points[:, None], [_line((0.6, -2, 1), (0.4, 4, 2))])
    powers = np.array([1, 0.75, 0.5, 0.25, 0.1])
    values = np.exp(powers[:, None] * logs)
    return {"points": plain(points), "powers": plain(powers), "values": plain(values)}


def _normalising_constants() -> dict[str, Any]:
    points, omegas = np.linspace(-25, 25, 5001), np.linspace(0, 1, 51)
    pair = [_line((1, 0, 1)), _line((1, 2, 4))]
    return {"omega": plain(omegas)} | {
        name: plain(
            [trapezoid(np.exp(mean(points[:, None], pair, [w, 1 - w])), points) for w in omegas]
        )
        for name, mean in [("hmd", log_harmonic_density), ("chernoff", log_geometric_density)]
    }


def _fused_moments(inputs: Sequence[Mixture], rules: Mapping[str, Fuser]) -> dict[str, Any]:
    densities = {f"input {i + 1}": density for i, density in enumerate(inputs)}
    densities |= {name: rule.fuse_arrays(inputs) for name, rule in rules.items()}
    return {
        name: {"mean": plain(d.mean), "covar": plain(d.covar)} for name, d in densities.items()
    }


def random_mixture(rng: np.random.Generator, batch: int, size: int, ndim: int) -> Mixture:
    factors = rng.normal(size=(batch, size, ndim, 2 * ndim))
    covars = factors @ transpose(factors) / (2 * ndim) + 0.1 * np.eye(ndim)
    log_weights = np.log(rng.dirichlet(np.full(size, 5), batch))
    return Mixture(log_weights, rng.normal(size=(batch, size, ndim)), covars)


def microseconds(rules: Mapping[str, Fuser], inputs: Sequence[Mixture], repeats: int) -> Array:
    """The time for each fusion of a batch and its moments, of shape (rules, repeats).

    The rules take turns, so that a busy spell slows them alike.
    """
    times = np.empty((len(rules), repeats))
    for repeat in range(repeats):
        for i, rule in enumerate(rules.values()):
            start = time.perf_counter()
            _ = rule.fuse_arrays(inputs).gaussian
            times[i, repeat] = time.perf_counter() - start
    return times * 1e6 / len(inputs[0].means)


def _run_times(shapes: Mapping[int, tuple[int, int]], seed: int) -> dict[str, Any]:
    """Median times for each (components, dimensions), and their ratios for the middle one."""
    rng, rules = np.random.default_rng(seed), paper_rules()
    times = np.array(
        [
            microseconds(
                rules, [random_mixture(rng, _TIMED_FUSIONS, *shape) for _ in range(2)], _TIMINGS
            )
            for shape in shapes.values()
        ]
    )
    middle = len(shapes) // 2
    picks = [np.repeat(range(_TIMINGS), row) for row in resamples(_TIMINGS, seed).astype(int)]
    medians = dict(zip(rules, np.median(times[middle][:, picks], axis=-1)))
    return {
        "sizes": list(shapes),
        "microseconds": dict(zip(rules, plain(np.median(times, axis=-1).T))),
        "ratios_at": list(shapes)[middle],
        "ratios": {a: {b: interval(medians[a] / medians[b]) for b in rules} for a in rules},
    }


def run_small_studies(seed: int) -> dict[str, Any]:
    pair = [
        Mixture.from_gaussian(np.array(mean, float), variance * np.eye(2))
        for mean, variance in [((1, 3), 100), ((7, 10), 50)]
    ]
    optimal = {"optimal": CrossCovarianceFuser(correlation=0.5)}
    return {
        "powers": _powers(),
        "normalising_constants": _normalising_constants(),
        "densities": _fused_moments(pair, paper_rules() | optimal),
        "distant_pair": _fused_moments([_line((1, 50, 10)), _line((1, -30, 20))], paper_rules()),
        "time_by_dimension": _run_times({n: (1, n) for n in (1, 2, 4, 6, 9, 12, 16)}, seed),
        "time_by_components": _run_times({m: (m, 4) for m in (1, 2, 3, 4, 6)}, seed),
    }
