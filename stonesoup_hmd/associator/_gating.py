"""The association test on the coordinates that two estimates share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..functions.association import chi2_quantiles, separation
from ..functions.densities import Gaussian
from ..functions.linalg import Array
from ..picture import Estimates
from ..picture.estimates import row_codes
from ..types.angles import wrapping
from ._assignment import best_pairs, clusters
from ._neighbours import neighbours

#: Pairs tested at once, which bounds the memory taken.
_BLOCK = 20_000


def comparable(first: Estimates, second: Estimates) -> tuple[Gaussian, Gaussian, Array]:
    """Both sides' Gaussians, made alike where either is filling, and the coordinates shared."""
    shared = first.known & second.known
    (mean, covar), (other, other_covar) = first.gaussian, second.gaussian
    if np.count_nonzero(first.angles) or np.count_nonzero(second.angles):
        marks = _wrapping(first), _wrapping(second)
        # A plain number far beyond a turn is no angle, whatever the other side says.
        plausible = np.maximum(np.abs(mean), np.abs(other)) <= 4 * np.pi
        wraps = marks[0] & marks[1] | (marks[0] | marks[1]) & plausible
        other = other - 2 * np.pi * wraps * np.round((other - mean) / (2 * np.pi))
    if not shared.all():
        mean, other = mean * shared, other * shared
        covar, other_covar = masked(covar, shared, 0.5), masked(other_covar, shared, 0.5)
    return Gaussian(mean, covar), Gaussian(other, other_covar), shared


def masked(covars: Array, kept: Array, variance: float = 1.0) -> Array:
    """Covariances in which each coordinate that is not kept stands alone, with this variance."""
    if kept.all():
        return covars
    both = kept[:, :, None] & kept[:, None, :]
    return np.where(both, covars, variance * np.eye(kept.shape[1]))


def _wrapping(estimates: Estimates) -> Array:
    marks = np.zeros(estimates.known.shape, bool)
    for row in estimates.angles.nonzero()[0]:
        marks[row, wrapping(estimates.angles[row])] = True
    return marks


class Gate(NamedTuple):
    probability: float
    correlation: float

    def passes(self, first: Estimates, second: Estimates) -> Array:
        """Whether each row passes with its counterpart. A pair that shares nothing cannot fail."""
        distance, _, shared = self._test(first, second)
        return distance <= chi2_quantiles(self.probability, shared.shape[1])[shared.sum(1)]

    def assign(
        self, rows: Estimates, columns: Estimates, allowed: Callable[[Array, Array], Array]
    ) -> tuple[Array, Array]:
        """The likeliest one-to-one pairing among the allowed pairs that pass."""
        rows, columns = rows.by_moments(), columns.by_moments()
        limits = chi2_quantiles(self.probability, rows.known.shape[1])
        i, j = neighbours(rows, columns, limits[-1] * (1 + abs(self.correlation)))
        keep = allowed(i, j)
        i, j = i[keep], j[keep]
        if not len(i):
            return i, j
        blocks = [slice(start, start + _BLOCK) for start in range(0, len(i), _BLOCK)]
        tested = [self._test(rows[i[block]], columns[j[block]]) for block in blocks]
        distance, log_det, shared = map(np.concatenate, zip(*tested))
        limit = limits[shared.sum(1)]
        keep = (distance <= limit) & np.isfinite(distance)
        if not keep.any():
            return i[keep], j[keep]
        i, j, distance, log_det, shared = (a[keep] for a in (i, j, distance, log_det, shared))
        room = (limit[keep] if self.probability < 1 else 2 * distance.sum() + 1) - distance
        # A likelihood's volume term has units, so it is measured from the least among its rivals.
        rivals = row_codes(np.column_stack([clusters(i, j), shared]))
        least = np.full(rivals.max() + 1, np.inf)
        np.minimum.at(least, rivals, log_det)
        gain = room - (log_det - least[rivals])
        # Any pair that passes the gate is better than none, so small gains are kept positive.
        chosen = best_pairs(i, j, np.where(gain > 1, gain, 1 / (2 - np.minimum(gain, 1))))
        return i[chosen], j[chosen]

    def _test(self, first: Estimates, second: Estimates) -> tuple[Array, Array, Array]:
        own, other, shared = comparable(first, second)
        with np.errstate(over="ignore"):
            return *separation(own, other, self.correlation), shared
