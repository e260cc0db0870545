"""Finding the pairs of estimates that pass the gate, and the best assignment among them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..functions.association import association_threshold, separation
from ..functions.densities import Gaussian
from ..functions.linalg import Array, diagonal
from ..functions.partial import marginal
from ..types.angles import Angles, near, picked_angles
from ._batches import in_batches, stacked
from ._records import Estimate

#: Up to this many pairs, trying them all is quicker than building a spatial index.
_FEW_PAIRS = 256
#: Pairs tested at once, which bounds the memory taken.
_BLOCK = 20_000


class _Common(NamedTuple):
    """The coordinates that two estimates share."""

    shared: list[int]
    #: Those that either takes for angles, by their place in ``shared``, and whether both do.
    angles: Angles
    agreed: bool

    @classmethod
    def of(cls, first: Estimate, second: Estimate) -> "_Common":
        index = [i for i in first.known if i in second.known]
        own, other = (picked_angles(estimate.angles, index) for estimate in (first, second))
        return cls(index, own | other, own.keys() == other.keys())


class Gate(NamedTuple):
    """The association test, on the coordinates that two Gaussian estimates share."""

    probability: float
    correlation: float

    def passes(self, pairs: Sequence[tuple[Estimate, Estimate]]) -> list[bool]:
        """Whether each pair passes. One that shares no coordinate cannot fail."""

        def work(batch: list[tuple[Estimate, Estimate]]) -> list[bool]:
            common = _Common.of(*batch[0])
            if not common.shared:
                return [True] * len(batch)
            first, second = (_gaussians(side, common.shared) for side in zip(*batch))
            return (self._test(first, second, common)[0] <= self._threshold(common)).tolist()

        keys = [(first.layout, second.layout) for first, second in pairs]
        return [result is True for result in in_batches(work, pairs, keys)]

    def assign(
        self,
        rows: Sequence[Estimate],
        columns: Sequence[Estimate],
        allowed: Callable[[int, int], bool],
    ) -> list[tuple[int, int]]:
        """The likeliest one-to-one pairing among the allowed pairs that pass."""
        found = []
        kinds: dict[tuple[int, ...], int] = {}
        for row_index, column_index in product(_by_layout(rows), _by_layout(columns)):
            common = _Common.of(rows[row_index[0]], columns[column_index[0]])
            if not common.shared:
                continue
            first = _gaussians([rows[i] for i in row_index], common.shared)
            second = _gaussians([columns[j] for j in column_index], common.shared)
            i, j, room, log_det = self._passing(first, second, common)
            i, j = np.array(row_index)[i], np.array(column_index)[j]
            kind = np.full(len(i), kinds.setdefault(tuple(common.shared), len(kinds)))
            keep = np.array(list(map(allowed, i.tolist(), j.tolist())), bool)
            found.append([values[keep] for values in (i, j, room, log_det, kind)])
        return _best_pairs(*map(np.concatenate, zip(*found))) if found else []

    def _threshold(self, common: _Common) -> float:
        return association_threshold(len(common.shared), self.probability)

    def _test(self, first: Gaussian, second: Gaussian, common: _Common) -> tuple[Array, Array]:
        mean = near(second.mean, first.mean, common.angles)
        if not common.agreed:
            # A plain number far beyond a turn is no angle, whatever the other side says.
            beyond = np.maximum(np.abs(first.mean), np.abs(second.mean)) > 4 * np.pi
            mean = np.where(beyond, second.mean, mean)
        with np.errstate(over="ignore"):
            return separation(first, Gaussian(mean, second.covar), self.correlation)

    def _passing(self, first: Gaussian, second: Gaussian, common: _Common) -> list[Array]:
        """For the pairs that pass: both indices, the room left in the gate, and log |S|."""
        threshold = self._threshold(common)
        flat = [place for place in range(len(common.shared)) if place not in common.angles]
        i, j = _neighbours(first, second, flat, threshold * (1 + abs(self.correlation)))
        distance, log_det = np.empty((2, len(i)))
        for start in range(0, len(i), _BLOCK):
            part = slice(start, start + _BLOCK)
            distance[part], log_det[part] = self._test(
                Gaussian(first.mean[i[part]], first.covar[i[part]]),
                Gaussian(second.mean[j[part]], second.covar[j[part]]),
                common,
            )
        keep = (distance <= threshold) & np.isfinite(distance)
        if threshold == np.inf:
            threshold = 2 * distance[keep].sum() + 1
        return [i[keep], j[keep], threshold - distance[keep], log_det[keep]]


def _by_layout(estimates: Sequence[Estimate]) -> list[list[int]]:
    groups = defaultdict(list)
    for index, estimate in enumerate(estimates):
        groups[estimate.layout].append(index)
    return list(groups.values())


def _gaussians(estimates: Sequence[Estimate], index: list[int]) -> Gaussian:
    mean, covar = marginal(stacked(estimates), index).gaussian
    return Gaussian(mean.reshape(-1, len(index)), covar.reshape(-1, len(index), len(index)))


def _neighbours(
    first: Gaussian, second: Gaussian, coordinates: list[int], threshold: float
) -> tuple[Array, Array]:
    """Every pair that could pass, and few others.

    A pair can pass only if the boxes around their ellipsoids meet, so the centre of one lies
    within twice the reach of the other. Each estimate searches by its own reach, so a few vague
    ones do not widen the search for all.
    """
    counts = len(first.mean), len(second.mean)
    if counts[0] * counts[1] <= _FEW_PAIRS or threshold == np.inf or not coordinates:
        return np.divmod(np.arange(counts[0] * counts[1]), counts[1])
    points = np.concatenate([first.mean, second.mean])[:, coordinates]
    variances = np.concatenate([diagonal(first.covar), diagonal(second.covar)])[:, coordinates]
    reach = np.sqrt(threshold * np.maximum(variances, 0)) + 1e-12 * np.abs(points) + 1e-150
    unit = np.median(reach, 0)
    spread = np.subtract(*np.percentile(points, [75, 25], 0)) / unit
    telling = np.argsort(-spread)[:3]
    points, radii = (points / unit)[:, telling], 2 * (reach / unit)[:, telling].max(1)
    sides = slice(counts[0]), slice(counts[0], None)
    found = []
    for own, other in (sides, sides[::-1]):
        lists = cKDTree(points[other]).query_ball_point(points[own], radii[own], p=np.inf)
        owners = np.repeat(np.arange(len(lists)), [len(each) for each in lists])
        found.append((owners, np.concatenate(lists).astype(int)))
    (i, j), (back_j, back_i) = found
    return np.divmod(np.union1d(i * counts[1] + j, back_i * counts[1] + back_j), counts[1])


def _best_pairs(
    i: Array, j: Array, room: Array, log_det: Array, kind: Array
) -> list[tuple[int, int]]:
    """Solve each cluster of pairs that share an estimate by itself."""
    if not len(i):
        return []
    size = i.max() + j.max() + 2
    graph = coo_matrix((np.ones(len(i)), (i, i.max() + 1 + j)), (size, size))
    cluster = connected_components(graph, directed=False)[1][i]
    # A likelihood's volume term has units, so it is measured from the least among its rivals.
    rivals = cluster * (kind.max() + 1) + kind
    least = np.full(rivals.max() + 1, np.inf)
    np.minimum.at(least, rivals, log_det)
    gain = room - (log_det - least[rivals])
    # Any pair that passes the gate is better than none, so small gains are kept positive.
    gain = np.where(gain > 1, gain, 1 / (2 - np.minimum(gain, 1)))
    alone = np.bincount(cluster)[cluster] == 1
    pairs = list(zip(i[alone].tolist(), j[alone].tolist()))
    contested = np.flatnonzero(~alone)
    contested = contested[np.argsort(cluster[contested], kind="stable")]
    for part in np.split(contested, np.flatnonzero(np.diff(cluster[contested])) + 1):
        (rows, row_places), (columns, column_places) = (
            np.unique(index[part], return_inverse=True) for index in (i, j)
        )
        gains = np.zeros((len(rows), len(columns)))
        gains[row_places, column_places] = gain[part]
        chosen = zip(*linear_sum_assignment(gains, maximize=True))
        pairs += [(int(rows[r]), int(columns[c])) for r, c in chosen if gains[r, c] > 0]
    return pairs
