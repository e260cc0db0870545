"""How the targets move. A state is (x, vx, y, vy), with (z, vz) after it in 3-D."""

import datetime
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ...functions.linalg import Array
from ...recording.motion import constant_velocity
from ..engines.scenarios import START

#: Paths are drawn at this step in seconds, and interpolated between steps.
_STEP = 0.05
#: Paths run this many seconds past both ends of a scene, for sensors whose clocks are wrong.
MARGIN = 10.0


def time_at(seconds: float) -> datetime.datetime:
    """The time that is so many seconds into a scene."""
    return START + datetime.timedelta(seconds=float(seconds))


@lru_cache(maxsize=1024)
def _transition(noise: float, axes: int, seconds: float) -> tuple[Array, Array]:
    model, interval = constant_velocity(noise, axes), datetime.timedelta(seconds=seconds)
    matrix, covar = model.matrix(time_interval=interval), model.covar(time_interval=abs(interval))
    return np.asarray(matrix), np.asarray(covar)


def predicted(means: Array, covars: Array, noise: float, seconds: float) -> tuple[Array, Array]:
    """Means (N, n) and covariances (N, n, n) moved on at constant velocity."""
    matrix, covar = _transition(noise, means.shape[-1] // 2, round(float(seconds), 6))
    return means @ matrix.T, matrix @ covars @ matrix.T + covar


def turned(angles: Any, axes: int = 2) -> Array:
    """Matrices (..., axes, axes) that turn anticlockwise about the vertical, by radians."""
    cos, sin = np.cos(angles), np.sin(angles)
    matrices = np.tile(np.eye(axes), (*np.shape(angles), 1, 1))
    matrices[..., :2, :2] = np.moveaxis(np.array([[cos, -sin], [sin, cos]]), (0, 1), (-2, -1))
    return matrices


def as_states(positions: Array, velocities: Array) -> Array:
    """States (..., 2 axes) from positions and velocities (..., axes)."""
    pairs = np.stack(np.broadcast_arrays(positions, velocities), -1)
    return pairs.reshape(*pairs.shape[:-2], 2 * pairs.shape[-2])


class Truth(NamedTuple):
    """Every target's true path."""

    #: Shape (K,), evenly spaced.
    seconds: Array
    #: Shape (K, targets, n).
    states: Array

    def at(self, seconds: Any) -> Array:
        """The states (..., targets, n) at times (...) in seconds."""
        place = np.interp(seconds, self.seconds, np.arange(len(self.seconds)))
        before = np.minimum(np.asarray(place, int), len(self.seconds) - 2)
        share = np.asarray(place - before)[..., None, None]
        return (1 - share) * self.states[before] + share * self.states[before + 1]


@dataclass(frozen=True)
class Layout:
    """Where the targets are. Each kind gives straight paths, and process noise bends them."""

    count: int = 20
    #: In m/s.
    speed: float = 100.0
    axes: int = 2

    def paths(self, seconds: Array, rng: Generator) -> tuple[Array, Array]:
        """States (K, count, n) at times (K,) from mid-scene, and each target's party (count,).

        The targets of a party share their process noise, and so keep their places in it.
        """
        raise NotImplementedError

    def truth(self, duration: float, noise: float, rng: Generator) -> Truth:
        """Draw the paths for ``duration`` seconds, with process noise ``noise`` in m²/s³."""
        seconds = np.arange(-MARGIN, duration + MARGIN + _STEP, _STEP)
        states, parties = self.paths(seconds - duration / 2, rng)
        shape = len(seconds), parties.max() + 1, self.axes
        velocities = rng.normal(0, np.sqrt(noise * _STEP), shape).cumsum(0)
        velocities -= velocities[round(MARGIN / _STEP)]
        positions = _STEP * (velocities.cumsum(0) - velocities / 2)
        positions -= positions[round(MARGIN / _STEP)]
        return Truth(seconds, states + as_states(positions, velocities)[:, parties])

    def _straight(self, seconds: Array, places: Array, headings: Array) -> Array:
        velocities = self.speed * turned(headings, self.axes)[..., 0]
        return as_states(places + seconds[:, None, None] * velocities, velocities)

    def _grid(self, columns: int, spacing: float) -> Array:
        places = np.zeros((self.count, self.axes))
        places[:, 1], places[:, 0] = np.divmod(np.arange(self.count), columns)
        return spacing * (places - places.mean(0))


@dataclass(frozen=True)
class Scattered(Layout):
    """Targets about 2 km apart, each on its own heading, and in 3-D at its own height."""

    def paths(self, seconds: Array, rng: Generator) -> tuple[Array, Array]:
        places = self._grid(5, 2000) + rng.uniform(-500, 500, (self.count, self.axes))
        places[:, 2:] = rng.uniform(1000, 6000, (self.count, self.axes - 2))
        headings = rng.uniform(0, 2 * np.pi, self.count)
        return self._straight(seconds, places, headings), np.arange(self.count)


@dataclass(frozen=True)
class Formation(Layout):
    """A rigid grid of targets. With as many ranks as targets, it is a convoy in file."""

    #: Between neighbours, in metres.
    spacing: float = 45.0
    #: How many targets follow one another in each file.
    ranks: int = 5

    def paths(self, seconds: Array, rng: Generator) -> tuple[Array, Array]:
        heading = rng.uniform(0, 2 * np.pi)
        places = self._grid(self.ranks, self.spacing) @ turned(heading, self.axes).T
        states = self._straight(seconds, places, np.full(self.count, heading))
        return states, np.zeros(self.count, int)


@dataclass(frozen=True)
class Crossings(Layout):
    """Couples far from each other. Each couple crosses at 2° to 6°, within 10 s of mid-scene."""

    def paths(self, seconds: Array, rng: Generator) -> tuple[Array, Array]:
        couples, second = np.divmod(np.arange(self.count), 2)
        lows, highs = (0, 2, -10), (360, 6, 10)
        heading, angle, meeting = rng.uniform(lows, highs, (self.count, 3))[couples].T
        states = self._straight(
            seconds, self._grid(4, 2000)[couples], np.radians(heading + second * angle)
        )
        states[..., ::2] -= meeting[:, None] * states[..., 1::2]
        return states, couples


@dataclass(frozen=True)
class Road(Layout):
    """Cars 25 m apart in three lanes 3.5 m wide, each lane 2 m/s faster than the last.

    Each car of the fastest lane moves out by one more lane, over about 4 s.
    """

    count: int = 8
    speed: float = 25.0

    def paths(self, seconds: Array, rng: Generator) -> tuple[Array, Array]:
        rank, lane = np.divmod(np.arange(self.count), 3)
        positions = np.zeros((len(seconds), self.count, self.axes))
        along = 25 * rank + rng.uniform(-5, 5, self.count)
        positions[..., 0] = along + seconds[:, None] * (self.speed + 2 * lane)
        change = (1 + np.tanh(seconds[:, None] - rng.uniform(-3, 3, self.count))) / 2
        positions[..., 1] = 3.5 * (lane + (lane == 2) * change)
        states = as_states(positions, np.asarray(np.gradient(positions, seconds, axis=0)))
        # Drivers keep to their lanes, so the whole road shares its process noise.
        return states, np.zeros(self.count, int)
