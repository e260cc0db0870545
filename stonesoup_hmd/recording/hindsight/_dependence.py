"""The errors that do not average out: slow ones, and those that sources share."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from ...functions.linalg import Array, diagonal
from ...functions.noise import FEWEST
from .._ground import Placed
from ._compare import Comparison
from .tuning import Tuning


def twins(placed: Placed, deviations: Array) -> Array:
    """Shape (S, S): whether two sources have many identical positions, at about one time."""
    found = np.eye(len(deviations), dtype=bool)
    for pair in combinations(range(len(found)), 2):
        near, clouds = Tuning.twin_distance * deviations[list(pair)].min(), []
        for own in pair:
            table = placed.sources[own].contents
            times = (table.times - placed.times[0]) / np.timedelta64(1, "s") / Tuning.lookahead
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
    misses, covars = seen.differences(part, slice(2 - part))
    squares = (misses**2).sum(1) / chdtri(2 - part, 0.5)
    white, slow = diagonal(covars).mean(1), seen.both(plots.slow)
    # Between sparse rows the doubt is about the motion, and that error is common to any two.
    noise = np.minimum(white, seen.both(diagonal(plots.covars[:, 0]).mean(1)))
    sources, excess = seen.sources[seen.points], np.full((count, count), np.nan)
    shared = np.zeros((count, count), bool)
    for pair in combinations(range(count), 2):
        own = clear & np.equal(sources.T, pair).all(1) & ~np.isnan(squares)
        if own.any() and (part or np.median(squares[own]) < reaches[list(pair)].sum()):
            found, expected = np.median(squares[own]), np.median((white + slow)[own])
            excess[pair] = excess[pair[::-1]] = (found - expected) * (
                found > Tuning.slow * expected
            )
            if own.sum() >= FEWEST and found < Tuning.shared * np.median(noise[own]):
                shared[pair] = shared[pair[::-1]] = True
    # Two sources divide the excess as their noise does. A third may show which of them has it.
    excess[shared] = np.nan
    least = np.fmin.reduce(excess * (deviations / np.add.outer(deviations, deviations)).T, 1)
    return np.nan_to_num(np.fmin.reduce(excess - least, 1)).clip(0), shared


def layers(shared: Array) -> list[list[int]]:
    """Sets of sources that share no errors, each as full as can be, with every source in one."""
    found: list[list[int]] = []
    for first in range(len(shared)):
        if not any(first in layer for layer in found):
            found.append(layer := [first])
            layer.extend(own for own in range(len(shared)) if not shared[own, layer].any())
    return found
