"""How far tracks of one target stay apart in ways that no bias explains.

A sensor may see another part of a ship than its neighbour does, or have an error that wanders
more slowly than its filter knows. Many looks at such a target are worth little more than one,
and must not add up to a bias.
"""

import numpy as np

from ..functions.linalg import Array, apply, diagonal
from ..functions.registration import joint_covars
from ..picture.account import CHI2_MEDIAN
from ..picture.memory import Memory, schema_of
from ._evidence import MEMORIES


class Scatter(Memory):
    schema = schema_of("counts", "sums", "excess")

    def __init__(self) -> None:
        #: For each track and axis: the independent samples that it has given, and their sum.
        self.counts, self.sums = np.zeros((2, 0, 0))
        #: By what factor the tracks' mean misses are larger than chance, in variance.
        self.excess = 1.0

    def clear(self, rows: Array) -> None:
        rows = rows[rows < len(self.sums)]
        self.counts[rows] = self.sums[rows] = 0

    def add(self, tracks: Array, states: Array, weights: Array, fresh: Array, axes: Array) -> None:
        """Take note of groups of tracks (G, M), with their corrected states and precisions."""
        present, joint = tracks >= 0, joint_covars(weights)
        misses = states - apply(joint, apply(weights, states).sum(1))[:, None]
        own = diagonal(joint_covars(weights[present][:, None]))
        variances = own - diagonal(joint)[present.nonzero()[0]]
        compared = (diagonal(weights)[present] > 0) & (variances > 1e-6 * own)
        misses = misses[present] / np.sqrt(np.where(compared, variances, np.nan))
        # A difference is only as new as the second newest track in its group.
        samples = np.minimum(fresh, np.sort(fresh)[:, -2:-1])[present]
        self._absorb(tracks[present], misses[:, axes], samples)

    def _absorb(self, rows: Array, misses: Array, samples: Array) -> None:
        """``misses`` (K, axes) are in standard deviations, or NaN. Each is worth ``samples``."""
        more = rows.max() + 1 - len(self.sums), misses.shape[1] - self.sums.shape[1]
        if max(more) > 0:
            widths = [(0, max(each, 0)) for each in more]
            self.counts, self.sums = np.pad(self.counts, widths), np.pad(self.sums, widths)
        samples = samples[:, None] * ~np.isnan(misses)
        fading = np.exp(-samples / MEMORIES[-1])
        self.counts[rows] = fading * self.counts[rows] + samples
        self.sums[rows] = fading * self.sums[rows] + samples * np.nan_to_num(misses)
        counts = self.counts[self.counts > 0]
        if len(counts):
            # Each track counts as much as it does in the evidence.
            squares = np.square(self.sums[self.counts > 0]) / counts
            order = np.argsort(squares)
            middle = np.searchsorted(counts[order].cumsum(), counts.sum() / 2)
            self.excess = max(float(squares[order[middle]]) / CHI2_MEDIAN, 1.0)
