"""The errors that do not average out: slow ones, and those that sources share."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from ...functions.linalg import Array, diagonal
from ...functions.noise import FEWEST
from .._ground import SECOND, Placed
from ._compare import Comparison
from ._pieces import white_variances
from .tuning import Tuning


def twins(placed: Placed, deviations: Array) -> Array:
    """Shape (S, S): whether two sources have many identical positions, at about one time."""
    found = np.eye(len(deviations), dtype=bool)
    for pair in combinations(range(len(found)), 2):
        near, clouds = Tuning.twin_distance * deviations[list(pair)].min(), []
        for own in pair:
            table = placed.sources[own].contents
            times = (table.times - placed.times[0]) / SECOND / Tuning.lookahead
            clouds.append(np.column_stack([placed.positions[own][:, :2] / near, times]))
        few, many = sorted(clouds, key=len)
        distances = KDTree(many).query(few, distance_upper_bound=1)[0]
        found[pair] = found[pair[::-1]] = np.isfinite(distances).mean() > Tuning.twins
    return found


def relayed(placed: Placed) -> Array:
    """Whether each source is a fused file, which may have been made from any of the others."""
    return np.array(["sources" in source.contents.metadata for source in placed.sources])


def disagreements(seen: Comparison, part: int) -> Array:
    """Shape (3, S, S), for each two sources' clear pairs along one axis, or NaN if they have none.

    The first is the variance of their differences, and the second is what is expected. The third
    is the least that white noise would give, or 0 if there are too few samples to tell.
    """
    count, plots = len(seen.pieces.intervals), seen.pieces.parts[part]
    misses, covars = seen.differences(part)
    squares, white = (misses**2).sum(1) / chdtri(misses.shape[1], 0.5), diagonal(covars).mean(1)
    # Between sparse rows the doubt is about the motion, and that error is common to any two.
    least = np.minimum(white, seen.both(white_variances(plots)))
    samples = np.array([squares, white + seen.both(plots.slow), least])
    found, clear = np.full((3, count, count), np.nan), seen.clear() & ~np.isnan(squares)
    for i, j in combinations(range(count), 2):
        if (own := clear & np.equal(seen.sources.T, (i, j)).all(1)).any():
            medians = np.median(samples[:, own], 1) * [1, 1, own.sum() >= FEWEST]
            found[:, i, j] = found[:, j, i] = medians
    return found


def slow_variances(found: Array, expected: Array, deviations: Array) -> Array:
    """Each source's slow variance beyond its own, from (S, S) disagreements that may be NaN."""
    excess = (found - expected) * (found > Tuning.slow * expected)
    # Two sources divide the excess as their noise does. A third may show which of them has it.
    least = np.fmin.reduce(excess * (deviations / np.add.outer(deviations, deviations)).T, 1)
    return np.nan_to_num(np.fmin.reduce(excess - least, 1)).clip(0)


def independent_sets(shared: Array) -> list[list[int]]:
    """Sets of sources that share no errors, each as full as can be, with every source in one."""
    found: list[list[int]] = []
    for first in range(len(shared)):
        if not any(first in own for own in found):
            found.append(members := [first])
            for other in range(len(shared)):
                if not shared[other, members].any():
                    members.append(other)
    return found
