"""The prediction step of the interacting multiple model filter."""

import datetime
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from stonesoup.base import Property
from stonesoup.predictor import Predictor
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.state import GaussianState

from ..functions.densities import Mixture, map_arrays, repeated
from ..functions.errors import FusionError, FusionWarning
from ..functions.imm import mix, pad, transition_power
from ..functions.linalg import Array, symmetric
from ..types.angles import Angles, near
from ..types.convert import Density, check_density
from ..types.mixture import GaussianMixtureState, GaussianMixtureStatePrediction
from ..types.newest import newest_state
from ..types.reading import read_moments
from .linear import is_linear, predict_linear
from .modes import check_finite, mode_state, read_modes
from .setup import Setup, fingerprint, read_setup


class IMMPredictor(Predictor):
    """The prediction step of an interacting multiple model (IMM) filter.

    The state is a :class:`GaussianMixtureState` with one component for each mode, whose weights
    are the mode probabilities. A plain Gaussian prior starts every mode alike. Each step mixes
    the modes by the transition matrix, then predicts each with its own stock predictor. A step
    of zero length does neither, so several updates can be made at one time.

    References
    ----------
    Blom and Bar-Shalom, "The interacting multiple model algorithm for systems with Markovian
    switching coefficients", IEEE Transactions on Automatic Control 33(8), 1988.
    """

    # Each mode has its own models, so these are not properties here.
    transition_model = None
    control_model = None

    predictors: Sequence[Predictor] = Property(
        doc="A Kalman, extended or unscented predictor for each mode."
    )
    transition_matrix: np.ndarray = Property(
        doc="Row ``i`` holds the probabilities of going from mode ``i`` to each mode, and sums "
        "to 1."
    )
    mappings: Sequence[Sequence[int] | None] = Property(
        default=None,
        doc="For each mode, the coordinates of the full state that it moves, in its own order; "
        "``None`` for all of them, which is the default.",
    )
    padding: GaussianState = Property(
        default=None,
        doc="A Gaussian on the full state, from which a mode takes the coordinates that it "
        "lacks. By default it borrows their moments from the modes that have them.",
    )
    initial_probabilities: Sequence[float] = Property(
        default=None, doc="The mode probabilities for a plain Gaussian prior. By default, equal."
    )
    transition_interval: datetime.timedelta = Property(
        default=None,
        doc="The time over which the transition matrix holds; other steps take a power of it. "
        "By default it applies once to each step, however long.",
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        read_setup(self, None)
        self._setup: tuple[Any, Setup] | None = None
        self._last: tuple[Any, GaussianMixtureStatePrediction] | None = None

    @property
    def ndim(self) -> int:
        """The number of coordinates of the smallest state that holds every mode."""
        return read_setup(self, None).ndim

    def predict(
        self, prior: Any, timestamp: datetime.datetime | None = None, **kwargs: Any
    ) -> GaussianMixtureStatePrediction:
        """Mix the modes and predict each to ``timestamp``.

        Keyword arguments go to every mode's predictor. The result holds no link to ``prior``, so
        it can be stored or sent however long the track is.
        """
        prior = newest_state(prior)
        density = read_modes(prior, "the prior")
        setup = self._current_setup(density.mixture.means.shape[-1])
        # Hypothesisers ask for the same prediction once for each detection.
        content = [array.tobytes() for array in density.mixture[:3]]
        key = (id(prior), content, density.timestamp, timestamp)
        last = self._last
        if last is not None and not kwargs and last[0] == key:
            return last[1]
        if not isinstance(prior, GaussianMixtureState):
            _warn_if_collapsed(prior)
        density = density._replace(mixture=check_density(density.mixture, "the prior"))
        modes, angles = self._predict_modes(setup, density, timestamp, kwargs)
        prediction = GaussianMixtureStatePrediction.from_arrays(modes, angles, timestamp=timestamp)
        self._last = None if kwargs else (key, prediction)
        return prediction

    def _current_setup(self, ndim: int) -> Setup:
        """The checked properties, read again only if one has changed."""
        key = ndim, fingerprint(self)
        if self._setup is None or self._setup[0] != key:
            self._setup, self._last = (key, read_setup(self, ndim)), None
        return self._setup[1]

    def _predict_modes(
        self,
        setup: Setup,
        prior: Density,
        timestamp: datetime.datetime | None,
        kwargs: dict[str, Any],
    ) -> tuple[Mixture, Angles]:
        modes = pad(_as_modes(prior.mixture, setup.log_weights), setup.gaps, setup.padding)
        transition, interval = setup.transition, None
        if timestamp is not None and prior.timestamp is not None:
            interval = timestamp - prior.timestamp
            if not interval:
                return map_arrays(np.copy, modes), prior.angles
            if self.transition_interval is not None:
                transition = transition_power(transition, abs(interval) / self.transition_interval)
        mixed = Density(mix(modes, transition), prior.angles, prior.timestamp)
        log_weights, means, covars, _ = mixed.mixture
        angles = dict(prior.angles)
        for mode, (predictor, place) in enumerate(zip(self.predictors, setup.places)):
            mean, covar = means[mode][place.rows], covars[mode][place.block]
            if interval and not kwargs and is_linear(predictor):
                mean, covar = predict_linear(predictor, mean, covar, interval)
            else:
                state = predictor.predict(mode_state(mixed, mode, place), timestamp, **kwargs)
                mean, covar, own = read_moments(state, f"mode {mode}")
                angles.update({place.mapping[index]: kind for index, kind in own.items()})
            means[mode][place.rows], covars[mode][place.block] = mean, covar
        result = Mixture(log_weights, near(means, means[0], angles), symmetric(covars))
        check_finite(result, "predictor")
        return pad(result, setup.gaps, setup.padding), angles


def _as_modes(mixture: Mixture, log_weights: Array) -> Mixture:
    if mixture.size == len(log_weights):
        return mixture
    if mixture.size == 1:
        return repeated(mixture, log_weights)
    raise FusionError(
        f"the prior has {mixture.size} components but the IMM has {len(log_weights)} modes; to "
        "put a fused state into an IMM's track, use feed_back"
    )


def _warn_if_collapsed(prior: Any) -> None:
    hypotheses = getattr(prior, "hypothesis", None)
    if isinstance(hypotheses, MultipleHypothesis) and any(
        isinstance(h.prediction, GaussianMixtureState) for h in hypotheses
    ):
        warnings.warn(
            "the tracker collapsed the IMM's state to one Gaussian, so its mode probabilities "
            "start again at each step; use IMMPDATracker or IMMJPDATracker instead",
            FusionWarning,
            stacklevel=3,
        )
