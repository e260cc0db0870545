"""How a bias acts on the central state.

Its parameters are the offsets, the turns (none, one or three), the scale less 1, and the clock.
"""

from collections.abc import Sequence
from datetime import timedelta

import numpy as np

from ..functions.linalg import Array, diagonal
from ..functions.registration import precisions
from ..picture import Estimates, Picture
from ..picture.correction import Correction
from ..picture.memory import Memory, schema_of
from .result import BiasValue

#: The planes of the turns about the third, the first and the second axis.
_PLANES = {2: [(0, 1)], 3: [(0, 1), (1, 2), (2, 0)]}
#: One coordinate is the rate of a velocity if it adds this much of itself to that in a second.
_LINKED = 0.2
#: A velocity within this many deviations of zero is noise, and says nothing of a clock.
_MOVING = 3.5


class Model(Memory):
    """A source with bias b reports x as ``x + (linear @ (x - pivot) + constant).T @ b``."""

    schema = schema_of("axes", "rates", "linear", "constant", "pivot")

    def __init__(self) -> None:
        self.axes, self.rates = np.zeros(0, int), np.zeros(0, int)
        self.linear, self.constant = np.zeros((0, 0, 0)), np.zeros((0, 0))
        self.pivot = np.zeros(0)

    def set_up(self, picture: Picture) -> None:
        ndim, self.axes = picture.motion.ndim, picture.motion.positions.nonzero()[0]
        links = picture.motion.slopes * ~picture.motion.positions * (1 - np.eye(ndim))
        levels, count = [self.axes], len(self.axes)
        for least in (1e-6, _LINKED):
            rates = links[levels[-1]].argmax(1)
            if links[levels[-1], rates].min() < least or len(set(rates)) < count:
                break
            levels.append(rates)
        self.rates = levels[1] if len(levels) > 1 else self.rates
        planes = _PLANES.get(count, [])
        self.linear = np.zeros((count + len(planes) + 2, ndim, ndim))
        self.constant = np.zeros(self.linear.shape[:2])
        self.constant[np.arange(count), self.axes] = 1
        for level in levels:
            for turn, (first, second) in enumerate(planes, count):
                self.linear[turn, level[[second, first]], level[[first, second]]] = 1, -1
            self.linear[-2, level, level] = 1
        for level, rates in zip(levels, levels[1:]):
            self.linear[-1, level, rates] = -1
        self.pivot = np.zeros(ndim)

    def place(self, picture: Picture, pivot: Sequence[float] | None) -> None:
        """Set the pivot: by default the origin if it is among the tracks, or else their middle."""
        places = picture.tracks.estimates[picture.in_use].mean[:, self.axes]
        middle = np.median(places, 0)
        if np.linalg.norm(middle) <= 2 * np.linalg.norm(places - middle, axis=1).max():
            middle[:] = 0
        self.pivot[self.axes] = middle if pivot is None else pivot

    @property
    def size(self) -> int:
        return len(self.linear)

    @property
    def turns(self) -> slice:
        return slice(len(self.axes), self.size - 2)

    def slopes(self, states: Array) -> Array:
        """How each parameter moves each of some states (..., n), shape (..., n, p)."""
        return np.tensordot(states - self.pivot, self.linear.T, 1) + self.constant.T

    def steadied(self, states: Array, covars: Array) -> Array:
        """States (K, n) in which each target that may be still is still."""
        variances = diagonal(covars)[:, self.rates] + 1e-150
        moving = (np.square(states[:, self.rates]) / variances).sum(1) > _MOVING**2
        kept = np.repeat(moving[:, None], states.shape[1], 1)
        kept[:, self.axes] = True
        return states * kept

    def correction(self, picture: Picture, bias: Array, covar_scale: float) -> Correction:
        linear = np.tensordot(bias, self.linear, 1)
        matrix = np.linalg.inv(np.eye(len(linear)) + linear)
        shift = matrix @ (linear @ self.pivot - bias @ self.constant)
        return Correction(matrix, shift, self._noise(picture, abs(bias[-1])), covar_scale)

    def _noise(self, picture: Picture, seconds: float) -> Array:
        ndim = len(self.pivot)
        if seconds < 1e-3 or picture.motion.is_stepwise:
            return np.zeros((ndim, ndim))
        exact = Estimates.blank(1, ndim).with_moments(self.pivot[None], 1e-12 * np.eye(ndim)[None])
        exact.times[:] = picture.now
        return picture.motion.predict(exact, picture.time + timedelta(seconds=seconds))[0].covar[0]

    def described(self, mean: Array, std: Array) -> list[BiasValue]:
        """The offset, rotation, tilt, scale and clock, in a user's units."""
        count, stretch = len(self.axes), 1 + mean[-2]
        turns, spreads = np.degrees([np.arctan2(mean[self.turns], stretch), std[self.turns]])
        return [
            BiasValue(mean[:count].copy(), std[:count].copy()),
            BiasValue(float(turns[:1].sum()), float(spreads[:1].sum())),
            BiasValue(turns[1:], spreads[1:]),
            BiasValue(float(np.hypot(stretch, mean[self.turns][:1].sum())), float(std[-2])),
            BiasValue(float(mean[-1]), float(std[-1])),
        ]


def usable(estimates: Estimates) -> Array:
    """A mask (K, n) of the coordinates that were reported and are not angles."""
    known = estimates.known.copy()
    for row in estimates.angles.nonzero()[0]:
        known[row, list(estimates.angles[row])] = False
    return known


def weighed(estimates: Estimates, present: Array) -> tuple[Array, Array]:
    """Means and precisions, laid out where a mask is True, and zero elsewhere."""
    ndim = estimates.known.shape[1]
    means, weights = np.zeros((*present.shape, ndim)), np.zeros((*present.shape, ndim, ndim))
    means[present], covars = estimates.gaussian
    weights[present] = precisions(covars, means[present], usable(estimates))
    return means, weights
