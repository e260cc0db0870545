"""Carrying densities through a user's own ``to_centre`` or ``to_source``, a vector at a time."""

import copy
import datetime
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..functions.densities import Mixture
from ..functions.errors import FusionError
from ..functions.linalg import Array, diagonal
from ..functions.partial import transformed
from ..types.angles import Angles, make_vector, near, read_vector

#: The step of a central difference, as a share of the standard deviation.
_STEP = 1e-3


def changed(frame: Any, **settings: Any) -> Any:
    """A shallow copy of a frame with other settings."""
    frame = copy.copy(frame)
    for name, value in settings.items():
        setattr(frame, name, value)
    return frame


def left_to_us(frame: Any, local: Mixture, angles: Angles, time: datetime.datetime) -> list[str]:
    """Which of ``matrix`` and ``offset`` were given, but make no difference to ``to_centre``.

    An override may read them or call ``super()``, and then they must not be applied again.
    """
    given = [name for name in ("matrix", "offset") if getattr(frame, name) is not None]
    if not given:
        return []
    # Off the mean, which may be zero, where no matrix makes a difference.
    point = local.means[0, 0] + _STEP * np.sqrt(np.abs(diagonal(local.covars[0, 0])))

    def result(**settings: Any) -> Array:
        vector = changed(frame, **settings).to_centre(make_vector(point, angles), time)
        return read_vector(vector)[0]

    usual = result()
    return [
        name
        for name in given
        if np.array_equal(usual, result(**{name: 2 * np.asarray(getattr(frame, name), float)}))
    ]


def carried_through(
    method: Any, mixture: Mixture, angles: Angles, times: Sequence[datetime.datetime]
) -> tuple[Mixture, Angles]:
    """K mixtures taken through a frame's method, and the angles that it gives."""
    means, jacobians = np.empty(mixture.means.shape), np.zeros(mixture.covars.shape)
    n, found = mixture.means.shape[-1], angles
    for k, time in enumerate(times):

        def move(values: Array, time: datetime.datetime = time) -> tuple[Array, Angles]:
            moved, kinds = read_vector(method(make_vector(values, angles), time))
            if moved.shape != (n,) or not np.isfinite(moved).all():
                raise FusionError(f"did not get {n} finite values from {method.__qualname__}")
            return moved, kinds

        for m, mean in enumerate(mixture.means[k]):
            means[k, m], found = move(mean)
            jacobians[k, m] = _differences(move, mean, diagonal(mixture.covars[k, m]))
    return transformed(mixture, near(means, means[:, :1], found), jacobians), found


def _differences(
    move: Callable[[Array], tuple[Array, Angles]], mean: Array, variances: Array
) -> Array:
    jacobian = np.zeros((len(mean), len(mean)))
    for index in np.flatnonzero(variances > 0):
        step = np.zeros(len(mean))
        step[index] = _STEP * np.sqrt(variances[index])
        (ahead, angles), (behind, _) = move(mean + step), move(mean - step)
        jacobian[:, index] = (ahead - near(behind, ahead, angles)) / (2 * step[index])
    return jacobian
