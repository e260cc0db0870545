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


def excesses(
    seen: Comparison, part: int, reaches: Array, deviations: Array
) -> tuple[Array, Array]:
    """Each source's slow variance beyond its own; and (S, S), which agree too well to be apart."""
    count, clear, plots = len(reaches), seen.clear(), seen.pieces.parts[part]
    misses, covars = seen.differences(part)
    squares = (misses**2).sum(1) / chdtri(misses.shape[1], 0.5)
    white, slow = diagonal(covars).mean(1), seen.both(plots.slow)
    # Between sparse rows the doubt is about the motion, and that error is common to any two.
    noise = np.minimum(white, seen.both(white_variances(plots)))
    excess, shared = np.full((count, count), np.nan), np.zeros((count, count), bool)
    for i, j in combinations(range(count), 2):
        own = clear & np.equal(seen.sources.T, (i, j)).all(1) & ~np.isnan(squares)
        if not own.any():
            continue
        found, expected = np.median(squares[own]), np.median((white + slow)[own])
        if own.sum() >= FEWEST and found < Tuning.shared * np.median(noise[own]):
            shared[i, j] = shared[j, i] = True
        elif part or found < reaches[i] + reaches[j]:
            excess[i, j] = excess[j, i] = found - expected if found > Tuning.slow * expected else 0
    # Two sources divide the excess as their noise does. A third may show which of them has it.
    least = np.fmin.reduce(excess * (deviations / np.add.outer(deviations, deviations)).T, 1)
    return np.nan_to_num(np.fmin.reduce(excess - least, 1)).clip(0), shared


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
