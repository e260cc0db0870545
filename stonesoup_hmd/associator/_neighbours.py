"""Finding the pairs of estimates that could pass a gate, without trying them all."""

from itertools import product

import numpy as np
from scipy.spatial import cKDTree

from ..functions.linalg import Array, diagonal
from ..picture import Estimates
from ..picture.estimates import alike

#: Up to this many pairs, trying them all is quicker than building a spatial index.
_FEW_PAIRS = 50_000


def neighbours(first: Estimates, second: Estimates, threshold: float) -> tuple[Array, Array]:
    """Every pair of Gaussians whose squared distance could be within the threshold, and few more.

    A pair that shares no coordinate is left out.
    """
    found = [(np.zeros(0, int), np.zeros(0, int))]
    for rows, columns in product(alike(first.kinds()), alike(second.kinds())):
        shared = first.known[rows[0]] & second.known[columns[0]]
        if shared.any():
            shared[[*(first.angles[rows[0]] or ()), *(second.angles[columns[0]] or ())]] = False
            shared &= threshold < np.inf
            i, j = _overlapping(
                _boxes(first, rows, shared, threshold), _boxes(second, columns, shared, threshold)
            )
            found.append((rows[i], columns[j]))
    i, j = map(np.concatenate, zip(*found))
    return i, j


def _boxes(
    estimates: Estimates, rows: Array, axes: Array, threshold: float
) -> tuple[Array, Array]:
    """Centres and squared half-widths, with a row for each axis."""
    points = estimates.mean.T[axes].take(rows, 1)
    variances = np.maximum(diagonal(estimates.covar).T[axes].take(rows, 1), 0)
    return points, threshold * variances + np.square(1e-12 * points) + 1e-300


def _overlapping(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    (points, widths), (others, other_widths) = first, second
    counts = points.shape[1], others.shape[1]
    if not len(points):
        return np.divmod(np.arange(counts[0] * counts[1]), counts[1])
    if counts[0] * counts[1] <= _FEW_PAIRS:
        i, j = (
            np.square(points[0, :, None] - others[0]) <= widths[0, :, None] + other_widths[0]
        ).nonzero()
    else:
        i, j = _by_trees(np.hstack([points, others]), np.hstack([widths, other_widths]), counts[0])
    for axis in range(len(points)):
        keep = (
            np.square(points[axis, i] - others[axis, j]) <= widths[axis, i] + other_widths[axis, j]
        )
        i, j = i[keep], j[keep]
    return i, j


def _by_trees(points: Array, widths: Array, count: int) -> tuple[Array, Array]:
    """Boxes of like size share a tree, so that a few vague ones do not widen every search."""
    sample = slice(None, None, 1 + points.shape[1] // 200)
    unit = np.sqrt(np.median(widths[:, sample], 1))[:, None]
    points, reach = points / unit, np.sqrt(widths) / unit
    ordered = np.sort(points[:, sample], 1)
    spread = ordered[:, 3 * ordered.shape[1] // 4] - ordered[:, ordered.shape[1] // 4]
    telling = np.argsort(-spread)[:3]
    telling = telling[spread[telling] >= min(2, spread.max())]
    points, radii = points[telling].T, reach[telling].max(0)
    classes = np.maximum(np.round(np.log2(radii) / 2), 0)
    sides = []
    for side in (np.arange(count), np.arange(count, len(radii))):
        parts = [side[index] for index in alike(classes[side])]
        sides.append([(p, cKDTree(points[p], balanced_tree=False), radii[p].max()) for p in parts])
    found = []
    for (rows, tree, radius), (columns, other, other_radius) in product(*sides):
        near = tree.sparse_distance_matrix(
            other, np.hypot(radius, other_radius), np.inf, "ndarray"
        )
        found.append((rows[near["i"]], columns[near["j"]] - count))
    i, j = map(np.concatenate, zip(*found))
    return i, j
