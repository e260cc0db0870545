"""Smoothed pieces of different sources, held against their neighbours at the same instants."""

from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from ...functions.linalg import Array, diagonal
from ...functions.trajectory import Paths
from ._pieces import Pieces, ranges
from ._register import Correction
from .tuning import Tuning


def squares(misses: Array, covars: Array) -> Array:
    """The χ² of each miss."""
    return (misses * np.linalg.solve(covars, misses[..., None])[..., 0]).sum(-1)


class Comparison:
    """A *point* is a piece at an instant, and a *sample* is two neighbouring points.

    A *pair* is two pieces that have a sample. A tree finds the neighbours, so the cost is linear.
    """

    def __init__(
        self, pieces: Pieces, paths: list[Paths], step: float, correction: Correction | None = None
    ) -> None:
        self.pieces, self.step = pieces, step
        late = correction.clocks[pieces.sources] if correction else 0 * pieces.starts
        self.firsts, self.lasts = np.round(
            (np.array([pieces.starts, pieces.ends]) - late) / step
        ).astype(int)
        #: For each point: its piece, source and time, and for each part its mean and covariance.
        self.owners, instants = ranges(self.firsts, self.lasts - self.firsts + 1)
        self.sources, self.times = pieces.sources[self.owners], instants * step
        self.states = [own.at(self.owners, self.times + late[self.owners]) for own in paths]
        if correction:
            correction.apply(self.sources, self.times, [means for means, _ in self.states])
        places = self.states[0][0] * [1, 1, Tuning.lookahead, Tuning.lookahead]
        apart = np.ptp(places, axis=0).sum() + 1
        places, found = np.column_stack([places, 2 * apart * instants]), [np.zeros((2, 0), int)]
        members = [np.flatnonzero(self.sources == own) for own in range(len(pieces.intervals))]
        for one, other in combinations(members, 2):
            near = KDTree(places[other]).query(places[one], Tuning.neighbours, 0, 2, apart)[1]
            real = near < len(other)
            found.append(np.array([one[real.nonzero()[0]], other[near[real]]]))
        #: Shape (2, samples): the points. Shape (2, pairs): the pieces. And each sample's pair.
        self.points, count = np.hstack(found), len(pieces.starts)
        keys, self.pair = np.unique([count, 1] @ self.owners[self.points], return_inverse=True)
        self.pairs, self.counts = np.array(np.divmod(keys, count)), np.bincount(self.pair)
        self.overlaps = self.lasts[self.pairs].min(0) - self.firsts[self.pairs].max(0) + 1
        one, other = pieces.labels[self.pairs]
        #: For each pair: whether its labels conflict, and whether it has one identity.
        self.barred = ((one != other) & (one > 0) & (other > 0)).any(1)
        self.named = ((one == other) & (one > 0))[:, : pieces.identities].any(1)

    def mean(self, values: Array) -> Array:
        """Each pair's mean of a value that each sample has."""
        return np.bincount(self.pair, values) / self.counts

    def differences(self, part: int, axes: slice) -> tuple[Array, Array]:
        """Each sample's difference on some axes, and its covariance from white noise."""
        (means, covars), (one, other) = self.states[part], self.points
        return means[one, axes] - means[other, axes], covars[one, axes, axes] + covars[
            other, axes, axes
        ]

    def both(self, values: Array) -> Array:
        """Each sample's sum of a value that each row has, as a mean over its two pieces."""
        return self.pieces.mean(values)[self.pairs].sum(0)[self.pair]

    def velocity_squares(self) -> Array:
        """The χ² of velocities, allowing for the turn that a bias or a lag may give them."""
        misses, covars = self.differences(0, slice(2, 4))
        speeds = (self.states[0][0][self.points[0], 2:] ** 2).sum(1)
        return squares(misses, covars + Tuning.rotation**2 * speeds[:, None, None] * np.eye(2))

    def squares(self) -> Array:
        """Each sample's greatest χ², of position, velocity or height, with slow errors."""
        found = self.velocity_squares()
        for part, axes in enumerate([2, 1][: len(self.states)]):
            misses, covars = self.differences(part, slice(axes))
            covars += self.both(self.pieces.parts[part].slow)[:, None, None] * np.eye(axes)
            found = np.fmax(found, squares(misses, covars))
        return found / np.where(self.named, Tuning.identity_reach**2, 1)[self.pair]

    def weights(self, part: int, extra: Array | float = 0.0) -> tuple[Array, Array]:
        """Each sample's variance with an extra slow one, and its worth as an independent one."""
        plots, pieces = self.pieces.parts[part], self.pieces
        slow = self.both(plots.slow) + extra
        variances = diagonal(self.differences(part, slice(2 - part))[1]).mean(1) + slow
        white = self.both(diagonal(plots.covars[:, 0]).mean(1) * pieces.intervals[plots.sources])
        shares = self.step * variances / (white + 2 * Tuning.memory * slow)
        return variances, np.clip(shares, 1 / self.overlaps[self.pair], 1)

    def unrivalled(self, costs: Array, margin: float = 1.0) -> Array:
        """Whether each sample's cost, times a margin, is below all others of both its points."""
        found = np.isfinite(costs)
        for own, other in (self.points, self.points[::-1]):
            keys = np.unique(own + len(self.times) * self.sources[other], return_inverse=True)[1]
            least = np.full(len(keys), np.inf)
            np.minimum.at(least, keys, costs)
            close = costs <= margin * least[keys]
            found &= close & (np.bincount(keys, close)[keys] == 1)
        return found

    def clear(self) -> Array:
        """Whether each sample is of pieces that move alike and have no rival, or of one name.

        Any two things that stand still move alike, so they count only if few pairs are moving.
        """
        distances = self.mean((self.differences(0, slice(2))[0] ** 2).sum(1))
        alike = self.mean(self.velocity_squares() < Tuning.gate) * self.counts / self.overlaps
        costs = np.where((alike > 0.75) & ~self.barred, distances * ~self.named, np.inf)
        found = self.unrivalled(costs[self.pair], Tuning.clear**2)
        means, covars = self.states[0]
        moves = squares(means[:, 2:], covars[:, 2:, 2:])[self.points].min(0) > Tuning.gate
        telling = found & (self.named | (self.mean(moves) > 0))[self.pair]
        links = [len(self.pieces.intervals), 1] @ self.pieces.sources[self.pairs]
        counts = np.bincount(links, np.bincount(self.pair, telling) > 0)
        return np.where(counts[links][self.pair] >= Tuning.fewest_pairs, telling, found)
