"""The ways of estimating the target that a study compares, and what an engine gives back."""

from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import numpy as np

from ...functions.checks import check_choice
from ...functions.errors import FusionError
from ...functions.linalg import Array
from ...functions.modes import ONTO_MODES
from ...fuser import Fuser, HarmonicMeanFuser
from ...tracker._strategies import STRATEGIES
from .scenarios import Scenario

#: What a diverged run can raise. NumPy's LinAlgError and our FusionError are both ValueErrors.
DIVERGENCE = (ValueError, ArithmeticError)


@dataclass(frozen=True)
class Distributed:
    """A tracker at each sensor, and a :class:`~stonesoup_hmd.FusionCentre` with its gate off."""

    #: The rule.
    fuser: Fuser = field(default_factory=HarmonicMeanFuser)
    #: As for the centre.
    strategy: str = "fresh"
    #: As for the centre.
    independent_starts: bool = False
    #: As for the centre; only scenario 2 has feedback.
    feedback_method: str = "merge"
    #: In scenario 2, pad the CV mode with zeros of this variance. By default it borrows.
    padding_variance: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.fuser, Fuser):
            raise FusionError(f"fuser is {self.fuser!r}; give a Fuser, such as ChernoffFuser()")
        check_choice("strategy", self.strategy, STRATEGIES)
        check_choice("feedback_method", self.feedback_method, ONTO_MODES)
        variance = self.padding_variance
        if variance is not None and not (isinstance(variance, Real) and 0 <= variance < np.inf):
            raise FusionError(f"padding_variance is {variance!r}; give a variance, or None")


@dataclass(frozen=True)
class Centralised:
    """One EKF that takes every sensor's measurements in turn."""

    #: ``'cv'`` for constant velocity or, in scenario 2, ``'ca'`` for constant acceleration.
    model: str = "cv"

    def __post_init__(self) -> None:
        check_choice("model", self.model, ["cv", "ca"])


Method = Distributed | Centralised


class Trace(NamedTuple):
    """Each run's results at each fusion time. A run that broke down is NaN from then on."""

    #: Position and velocity, of shape (runs, times, 2 * axes).
    estimates: Array
    #: The length of the error; this and the next two have the shape (runs, times).
    position_error: Array
    velocity_error: Array
    nees: Array
    #: Why each run that broke down did so.
    failures: list[str]

    @classmethod
    def blank(cls, scenario: Scenario, runs: int) -> "Trace":
        shape = runs, len(scenario.fusion_steps)
        position, velocity, nees = np.full((3, *shape), np.nan)
        return cls(np.full((*shape, 2 * scenario.axes), np.nan), position, velocity, nees, [])


class Seeds(NamedTuple):
    """One run's random streams, which depend only on the study's seed and the run's number."""

    truth: int
    starts: int
    sensors: list[int]

    @classmethod
    def of(cls, scenario: Scenario, seed: int, run: int) -> "Seeds":
        sequence = np.random.SeedSequence(seed, spawn_key=[run])
        truth, starts, *sensors = sequence.generate_state(2 + len(scenario.sensors)).tolist()
        return cls(truth, starts, sensors)
