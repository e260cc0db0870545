"""What each sensor detects, and what can be wrong with it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from ...functions.errors import FusionError
from ...functions.linalg import Array
from .motion import Truth, as_states, turned

#: Stands in place of a target's number for a detection or a track that follows no target.
FALSE = -1
#: The time constant of :attr:`Sensor.wander`, in seconds.
_WANDER_TIME = 3.0


@dataclass(frozen=True)
class Fault:
    """Errors in a source's reports, of which its own tracker knows nothing."""

    #: Added to each position, in metres. Axes that are left out get nothing.
    offset: tuple[float, ...] = ()
    #: How fast the offset grows, in m/s.
    drift: tuple[float, ...] = ()
    #: Added to the offset from ``jump_time`` seconds on, in metres.
    jump: tuple[float, ...] = ()
    jump_time: float = 30.0
    #: Degrees anticlockwise about the site.
    rotation: float = 0.0
    #: Metres added to the range from the site.
    range_offset: float = 0.0
    site: tuple[float, ...] = (-20_000.0, 0.0)
    #: Seconds by which the clock is fast: a report stamped t holds the state at t - clock.
    clock: float = 0.0
    #: The factor by which the reported covariances are too small.
    overconfidence: float = 1.0

    def applied(self, means: Array, covars: Array, seconds: float) -> tuple[Array, Array]:
        """Sound means (N, n) and covariances (N, n, n), as they are reported at a time."""
        axes = means.shape[-1] // 2
        offset, drift, jump, site = (
            np.array([*vector, *[0.0] * (axes - len(vector))])
            for vector in (self.offset, self.drift, self.jump, self.site)
        )
        rays = means[:, ::2] - site
        rays *= 1 + self.range_offset / np.linalg.norm(rays, axis=-1, keepdims=True)
        turn = np.kron(turned(np.radians(self.rotation), axes), np.eye(2))
        shift = site + offset + seconds * drift + (seconds >= self.jump_time) * jump
        means = as_states(rays, means[:, 1::2]) @ turn.T + as_states(shift, np.zeros(axes))
        return means, turn @ covars @ turn.T / self.overconfidence


class Scans(NamedTuple):
    """One sensor's K scans of C objects: the targets that it covers, then false ones."""

    #: Shape (K,): the stamps, by the sensor's own clock.
    seconds: Array
    #: Shape (C,): each object's target number, or :data:`FALSE`.
    targets: Array
    #: Shape (K, C): whether the object is there to be tracked, and whether it is detected.
    present: Array
    detected: Array
    #: Shape (K, C, axes): the measured positions.
    positions: Array
    #: Shape (K, C, axes, axes): their covariances, as the tracker takes them to be.
    covars: Array


@dataclass(frozen=True)
class Sensor:
    """A sensor that measures position, with the habits of the tracker behind it."""

    #: Seconds between scans, and the time of the first.
    interval: float = 1.0
    first_scan: float = 0.0
    #: The standard deviation of a measurement on each axis, in metres.
    noise: float = 30.0
    #: That of a further error, which changes slowly and which the tracker does not allow for.
    wander: float = 0.0
    detection_probability: float = 0.9
    #: The share of the targets that it sees, drawn at random; or else their numbers.
    coverage: float | tuple[int, ...] = 1.0
    #: False objects a scan. Each starts near a target, moves roughly with it and lasts 5 to 12
    #: scans, so that it gives a false track which is hard to tell from a true one.
    false_rate: float = 0.0
    #: The chance at each scan that a track ends, and starts again under a new id.
    break_rate: float = 0.0
    #: The chance at each scan that a track swaps ids with its nearest neighbour.
    trade_rate: float = 0.0
    fault: Fault = Fault()

    def __post_init__(self) -> None:
        for name in ("interval", "noise"):
            if not getattr(self, name) > 0:
                raise FusionError(f"{name} is {getattr(self, name)!r}; give a positive number")
        for name in ("detection_probability", "coverage", "break_rate", "trade_rate"):
            share = getattr(self, name)
            if not isinstance(share, tuple) and not 0 <= share <= 1:
                raise FusionError(f"{name} is {share!r}; give a number from 0 to 1")

    def scan(self, truth: Truth, duration: float, rng: Generator) -> Scans:
        """Draw the detections of ``duration`` seconds. Of the faults, only the clock acts here."""
        seconds = np.arange(self.first_scan, duration - 1e-9, self.interval).round(6)
        states = truth.at(seconds - self.fault.clock)
        targets = self._covered(states.shape[1], rng)
        ghosts, lives = self._false_objects(states, rng)
        positions = np.concatenate([states[:, targets, ::2], ghosts], 1)
        present = np.concatenate([np.ones((len(seconds), len(targets)), bool), lives], 1)
        detected = present & (rng.random(present.shape) < self.detection_probability)
        white, slow = rng.normal(size=(2, *positions.shape))
        memory = np.exp(-self.interval / _WANDER_TIME)
        slow[1:] *= np.sqrt(1 - memory**2)
        positions += self.noise * white + self.wander * lfilter([1], [1, -memory], slow, axis=0)
        axes = positions.shape[-1]
        covars = np.broadcast_to(self.noise**2 * np.eye(axes), (*positions.shape, axes))
        targets = np.concatenate([targets, np.full(ghosts.shape[1], FALSE)])
        return Scans(seconds, targets, present, detected, positions, covars)

    def _covered(self, count: int, rng: Generator) -> Array:
        if isinstance(self.coverage, tuple):
            if not set(self.coverage) <= set(range(count)):
                raise FusionError(f"coverage is {self.coverage}, but there are {count} targets")
            return np.array(self.coverage, int)
        return rng.permutation(count)[: round(self.coverage * count)]

    def _false_objects(self, states: Array, rng: Generator) -> tuple[Array, Array]:
        """Their positions (K, G, axes), and when each is present (K, G)."""
        scans, targets, ndim = states.shape
        count = rng.poisson(self.false_rate * scans)
        births = rng.integers(scans, size=count)
        near = states[births, rng.integers(targets, size=count)]
        ages = np.arange(scans)[:, None] - births
        # Each starts about four deviations from its target, and strays by half of one a scan.
        start, stray = self.noise * rng.normal(size=(2, count, ndim // 2))
        steps = self.interval * near[:, 1::2] + stray / 2
        positions = near[:, ::2] + 4 * start + ages[..., None] * steps
        return positions, (ages >= 0) & (ages < rng.integers(5, 13, count))
