"""Each source's bias, solved once for the whole recording from its clear pairs."""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial.legendre import legvander

from ...bias import Bias, BiasValue
from ...functions.linalg import Array
from ...functions.registration import sparse_average
from .._ground import Placed
from .tuning import Tuning

if TYPE_CHECKING:
    from ._compare import Comparison

#: A source's parameters: an offset in x and y, a rotation, a scale, a range, a clock and a height;
#: then the offset's linear drift, and the rotation's cubic one, as Legendre coefficients.
_X, _Y, _TURN, _SCALE, _RANGE, _CLOCK, _HEIGHT = range(7)
_BLOCKS = [0, 1], [2], [3], [4], [5], [6], [0, 1, 7, 8], [2, 9], [2, 9, 10, 11]
_PRIOR = np.array(
    [Tuning.offset, Tuning.offset, Tuning.rotation, Tuning.scale, Tuning.offset, Tuning.clock]
    + [Tuning.offset] * 3
    + [Tuning.rotation / 2] * 3
)


class RecordedBias(Bias):
    """A bias at the middle of a recording, with the parts that only hindsight looks for."""

    #: The metres by which ranges from the pivot are long.
    range: BiasValue
    #: How much the rotation, in degrees, and the offset grow from the start to the end.
    rotation_drift: BiasValue
    offset_drift: BiasValue

    def __str__(self) -> str:
        units = {"offset": " m", "rotation": "°", "scale": "", "range": " m", "clock": " s"}
        parts = [
            f"{name.replace('_', ' ')} {getattr(self, name)}{unit}"
            for name, unit in (units | {"rotation_drift": "°", "offset_drift": " m"}).items()
            if np.any(getattr(self, name).value != (name == "scale"))
        ]
        return ", ".join(parts) or "no bias found"


class Correction:
    """The biases, as they stand. Horizontal positions and velocities are complex in here."""

    def __init__(self, placed: Placed, pivots: Array, duration: float, trusted: Any) -> None:
        self._placed, self._pivots, self._duration = placed, pivots, max(duration, 1.0)
        count = len(pivots)
        self._free = [own for own in range(count) if placed.sources[own].name != trusted]
        self.values, self._covar = (
            np.zeros((count, len(_PRIOR))),
            np.zeros((count * len(_PRIOR),) * 2),
        )
        #: By source: whether it could be compared, its chance of a bias, whether it shares the
        #: blame, and the variance that doubt about its bias leaves in its positions.
        self.compared, self._chances, self.blamed, self.doubts = np.zeros((4, count))

    @property
    def clocks(self) -> Array:
        """By source: the seconds by which its times are late."""
        return self.values[:, _CLOCK]

    def _slopes(self, sources: Array, times: Array, means: Array) -> Array:
        """Shape (N, parameters): how each parameter moves each position."""
        arms, one = means[:, :2] @ [1, 1j] - self._pivots[sources], np.ones(len(times))
        drifts = legvander(2 * times / self._duration - 1, 3).T[1:]
        steady = (
            one,
            1j * one,
            1j * arms,
            arms,
            np.exp(1j * np.angle(arms)),
            -means[:, 2:] @ [1, 1j],
        )
        return np.array([*steady, 0 * one, drifts[0], 1j * drifts[0], *(1j * arms * drifts)]).T

    def apply(self, sources: Array, times: Array, parts: list[Array]) -> Array:
        """Correct each part's states in place, but for the clock. Give each one's complex turn."""
        own, level = self.values[sources].T, parts[0].view(complex)
        drifts, pivots = legvander(2 * times / self._duration - 1, 3).T[1:], self._pivots[sources]
        turns = np.exp(-own[_SCALE] - 1j * (own[_TURN] + (own[9:] * drifts).sum(0)))
        arms = level[:, 0] - pivots - [1, 1j] @ (own[:2] + own[7:9] * drifts[0])
        level[:, 0] = pivots + turns * (arms - own[_RANGE] * np.exp(1j * np.angle(arms)))
        level[:, 1] *= turns
        for heights in parts[1:]:
            heights[:, 0] -= own[_HEIGHT]
        return turns

    def fit(self, seen: "Comparison", reaches: Array, families: Array) -> None:
        """Solve again from a comparison that was made with the present biases.

        The difference of two points is H₁b₁ − H₂b₂, plus noise. Both H are taken at one place, so
        that a bias which all share is invisible. The sources of one family have one bias.
        """
        rows, (count, size) = np.flatnonzero(seen.clear()), self.values.shape
        points, pairs = seen.points[:, rows], seen.pair[rows]
        sources, middles = seen.sources[points], seen.states[0][0][points].mean(0)
        design: Array = np.zeros((len(rows), 3, count, size))
        for own, sign in zip(sources, (1, -1)):
            slopes = sign * self._slopes(own, seen.times[points[0]], middles)
            slopes = np.stack([slopes.real, slopes.imag, 0 * slopes.real], 1)
            slopes[:, 2, _HEIGHT] = sign
            design[np.arange(len(rows)), :, families[own]] += slopes * _PRIOR
        design = design.reshape(len(rows), 3, count * size)
        misses = np.full((len(rows), 3), np.nan)
        parts = list(enumerate([slice(0, 2), slice(2, 3)][: len(seen.states)]))
        for part, axes in parts:
            misses[:, axes] = seen.differences(part, slice(2 - part))[0][rows]
        raw = misses + design @ (self.values / _PRIOR).ravel()
        links = [(own, np.equal(sources.T, own).all(1)) for own in np.unique(sources, axis=1).T]
        choices = list(product(self._free, range(len(_BLOCKS))))
        blocks = [own * size + np.array(_BLOCKS[kind]) for own, kind in choices]
        kinds = [kind for _, kind in choices]
        # At first the misses are mostly bias, so where many pairs agree they are trusted more.
        for caution in (0.1, 1.0, 1.0):
            weights, self.compared[:] = np.zeros(misses.shape), 0
            for (part, axes), (link, own) in product(parts, links):
                many = len(set(pairs[own])) >= Tuning.fewest_pairs
                squares = (misses[:, axes] ** 2).mean(1)
                if not (own := own & ~np.isnan(squares)).any():
                    continue
                typical, hasty = np.median(squares[own]), many and caution < 1
                judged = typical if many else np.median((raw[own, :2] ** 2).mean(1))
                if hasty or part or judged < reaches[link].sum():
                    slow = max(
                        typical / (0.69, 0.45)[part] - np.median(seen.weights(part)[0][rows][own]),
                        0,
                    )
                    variances, shares = (
                        each[rows] for each in seen.weights(part, slow * (caution if many else 1))
                    )
                    # Cauchy's weights leave a false pair little say.
                    robust = 1 + squares / np.maximum(typical, variances) / 4
                    weights[own, axes] = (shares / variances / robust)[own, None]
                    self.compared[link] = 1
            weighted = (design * weights[..., None]).reshape(-1, count * size).T
            matrix, vector = (
                weighted @ design.reshape(-1, count * size),
                weighted @ np.nan_to_num(raw).ravel(),
            )
            found = sparse_average(
                matrix, vector, blocks, [Tuning.bias_odds] * len(blocks), kinds, margin=3
            )
            active = np.array([np.isin(np.arange(count * size), own) for own in blocks])
            active = (found.sets @ active).reshape(-1, count, size)
            chances = np.tensordot(found.weights, active, 1)
            kept = ((chances > Tuning.blame) & (found.weights @ active.any(1) > 0.5)).ravel()
            mean = np.zeros(count * size)
            mean[kept] = np.linalg.solve(matrix[kept][:, kept] + np.eye(kept.sum()), vector[kept])
            misses = raw - design @ mean
        self.values = (mean.reshape(count, size) * _PRIOR)[families]
        self._covar = found.covar.reshape(count, size, count, size)[
            families, :, families
        ] * np.outer(_PRIOR, _PRIOR)
        self._chances = (found.weights @ active.any(2))[families]
        self.blamed = ((self.values != 0) & (chances[families] < 1 - Tuning.blame)).any(1)
        for own in range(count):
            mine = seen.sources == own
            slopes = self._slopes(seen.sources[mine], seen.times[mine], seen.states[0][0][mine])
            self.doubts[own] = (slopes @ self._covar[own] * slopes.conj()).real.sum(1).mean() / 2

    def described(self) -> dict[str, Bias]:
        """The bias of each source that could be compared."""
        found, axes = dict[str, Bias](), self._placed.ground.axes
        middle = self._placed.times[0] + (self._placed.times[-1] - self._placed.times[0]) / 2
        degrees, unit = np.degrees(1), np.eye(len(_PRIOR))

        def part(number: int, weights: Array, sound: float = 0.0) -> BiasValue:
            spread = np.sqrt((weights @ self._covar[number] * weights).sum(-1))
            return BiasValue(sound + weights @ self.values[number], spread)

        for own in np.flatnonzero(self.compared).tolist():
            found[self._placed.sources[own].name] = bias = RecordedBias(
                middle.item(),
                float(self._chances[own]),
                part(own, unit[[_X, _Y, _HEIGHT][:axes]]),
                part(own, degrees * (unit[_TURN] - unit[10] / 2)),
                part(own, np.zeros((2 * axes - 4, len(_PRIOR)))),
                part(own, unit[_SCALE], 1.0),
                part(own, unit[_CLOCK]),
                BiasValue(1.0, 0.0),
                np.array([self._pivots[own].real, self._pivots[own].imag, 0][:axes]),
            )
            bias.range, bias.offset_drift = part(own, unit[_RANGE]), part(own, 2 * unit[7:9])
            bias.rotation_drift = part(own, 2 * degrees * (unit[9] + unit[11]))
        return found
