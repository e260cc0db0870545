"""One source's bias, as a user reads it."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from .tuning import BiasTuning


class BiasValue(NamedTuple):
    """An estimate and its standard deviation. Both are floats, or arrays of one shape."""

    value: Any
    std: Any

    def __str__(self) -> str:
        return f"{_text(self.value, 4)} ± {_text(self.std, 2)}"


class Bias(NamedTuple):
    """What is wrong with one source's tracks, in the central frame.

    The source reports a target whose position is :math:`p(t)` at

    .. math:: \\text{pivot} + \\text{offset} + \\text{scale} \\cdot R \\,
              (p(t - \\text{clock}) - \\text{pivot}),

    where :math:`R` turns by ``rotation`` and ``tilt``. Each of those parts is a
    :class:`BiasValue`. ``str(bias)`` names the parts that are
    clearly not zero.
    """

    #: When this was estimated.
    time: datetime.datetime
    #: The probability that the source has any of the biases below.
    probability: float
    #: How far its tracks are displaced at the pivot, on each axis, in the state's units (metres).
    offset: BiasValue
    #: In degrees, from the first axis towards the second: anticlockwise, for east and north.
    rotation: BiasValue
    #: In 3-D, the right-handed turns about the first and the second axis, in degrees. Else empty.
    tilt: BiasValue
    #: The factor on distances. A sound source has 1.
    scale: BiasValue
    #: The seconds by which its clock is fast. A source that stamps its reports late has the same.
    clock: BiasValue
    #: The factor by which the centre multiplies its covariances. A sound source has 1.
    covariance_scale: BiasValue
    #: The position about which the rotation and the scale act.
    pivot: Any

    def __str__(self) -> str:
        clear = BiasTuning.clear_deviations
        parts = [
            f"{name.replace('_', ' ')} {getattr(self, name)}{unit}"
            for name, (sound, unit) in PARTS.items()
            if np.any(np.abs(getattr(self, name).value - sound) > clear * getattr(self, name).std)
        ]
        if parts or self.probability <= BiasTuning.likely:
            return ", ".join(parts) or "no bias found"
        return f"no one part is clear: offset {self.offset} m, clock {self.clock} s"


#: Each estimated part of a :class:`Bias`, with a sound source's value and the unit.
PARTS = {
    "offset": (0, " m"),
    "rotation": (0, "°"),
    "tilt": (0, "°"),
    "scale": (1, ""),
    "clock": (0, " s"),
    "covariance_scale": (1, ""),
}


def _text(values: Any, digits: int) -> str:
    texts = [f"{float(f'{value:.{digits}g}'):g}" for value in np.ravel(values)]
    return f"({', '.join(texts)})" if np.ndim(values) else texts[0]
