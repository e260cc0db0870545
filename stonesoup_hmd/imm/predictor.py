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

from ..functions._checks import as_floats, checked_weights
from ..functions._densities import Gaussian, Mixture, repeated
from ..functions._errors import FusionError, FusionWarning
from ..functions._imm import coordinate_groups, mix, pad, transition_power
from ..functions._linalg import Array, symmetric
from ..types._angles import near
from ..types._convert import Density, check_density, read_state
from ..types._mapping import checked_mapping
from ..types._newest import newest_state
from ..types._reading import read_moments
from ..types.mixture import GaussianMixtureState, GaussianMixtureStatePrediction
from ._modes import check_finite, mode_state, read_modes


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
        if not isinstance(self.predictors, Sequence) or not self.predictors:
            raise FusionError("predictors must be a list with a predictor for each mode")
        for mode, predictor in enumerate(self.predictors):
            if not isinstance(predictor, Predictor):
                raise FusionError(
                    f"mode {mode} is a {type(predictor).__name__}; give a predictor, such as "
                    "KalmanPredictor(model)"
                )
        self._transition(None)
        self._initial_log_weights()
        self._mappings(self._least_ndim())
        self._last: tuple[Any, GaussianMixtureStatePrediction] | None = None

    def predict(
        self, prior: Any, timestamp: datetime.datetime | None = None, **kwargs: Any
    ) -> GaussianMixtureStatePrediction:
        """Mix the modes and predict each to ``timestamp``.

        Keyword arguments go to every mode's predictor. The result holds no link to ``prior``, so
        it can be stored or sent however long the track is.
        """
        prior = newest_state(prior)
        density = read_modes(prior, "the prior")
        # Hypothesisers ask for the same prediction once for each detection.
        content = [array.tobytes() for array in density.mixture[:3]]
        key = (id(prior), content, density.timestamp, timestamp, *self._settings())
        last = self._last
        if last is not None and not kwargs and last[0] == key:
            return last[1]
        _warn_if_collapsed(prior)
        check_density(density.mixture, "the prior")
        modes, angles, _ = self._predict_modes(density, timestamp, kwargs)
        prediction = GaussianMixtureStatePrediction._from_arrays(
            modes, angles, timestamp=timestamp
        )
        self._last = None if kwargs else (key, prediction)
        return prediction

    def _settings(self) -> tuple:
        matrix = np.asarray(self.transition_matrix).tobytes()
        return matrix, list(self.predictors), self.padding, self.transition_interval

    def _predict_modes(
        self, prior: Density, timestamp: datetime.datetime | None, kwargs: dict[str, Any]
    ) -> Density:
        ndim = prior.mixture.means.shape[-1]
        mappings = self._mappings(ndim)
        groups, fixed = coordinate_groups(mappings, ndim), self._fixed_padding(ndim)
        modes = pad(self._as_modes(prior.mixture), groups, fixed)
        known = timestamp is not None and prior.timestamp is not None
        interval = timestamp - prior.timestamp if known else None  # type: ignore[operator]
        if interval == datetime.timedelta(0):
            return prior._replace(
                mixture=modes._replace(means=modes.means.copy(), covars=modes.covars.copy())
            )
        mixed = prior._replace(mixture=mix(modes, self._transition(interval)))
        log_weights, means, covars, _ = mixed.mixture
        angles, before = dict(prior.angles), means[0].copy()
        for mode, (predictor, mapping) in enumerate(zip(self.predictors, mappings)):
            predicted = predictor.predict(mode_state(mixed, mode, mapping), timestamp, **kwargs)
            rows = np.array(mapping)
            means[mode, rows], covars[mode, rows[:, None], rows], own = read_moments(
                predicted, f"mode {mode}"
            )
            angles.update({mapping[place]: angle_type for place, angle_type in own.items()})
        modes = Mixture(log_weights, near(means, before, angles), symmetric(covars))
        check_finite(modes, "predictor")
        return Density(pad(modes, groups, fixed), angles, timestamp)

    def _as_modes(self, mixture: Mixture) -> Mixture:
        if mixture.size == len(self.predictors):
            return mixture
        if mixture.size == 1:
            return repeated(mixture, self._initial_log_weights())
        raise FusionError(
            f"the prior has {mixture.size} components but the IMM has {len(self.predictors)} "
            "modes; to put a fused state into an IMM's track, use feed_back"
        )

    def _initial_log_weights(self) -> Array:
        shape = (len(self.predictors),)
        with np.errstate(divide="ignore"):
            return np.log(checked_weights(self.initial_probabilities, shape, "mode"))

    def _transition(self, interval: datetime.timedelta | None) -> Array:
        count = len(self.predictors)
        matrix = as_floats(self.transition_matrix, "transition_matrix")
        if matrix.shape != (count, count) or not (matrix >= 0).all():
            raise FusionError(
                f"transition_matrix must be {count} by {count}, a row and a column for each "
                f"mode, with no entry negative or NaN; it is {matrix.tolist()}"
            )
        sums = matrix.sum(1)
        if np.abs(sums - 1).max() > 1e-6:
            transposed = np.abs(matrix.sum(0) - 1).max() <= 1e-6
            advice = "its columns do, so pass its transpose" if transposed else "rescale them"
            raise FusionError(f"the rows of transition_matrix sum to {sums}, not to 1; {advice}")
        matrix = matrix / sums[:, None]
        unit = self.transition_interval
        if unit is None:
            return matrix
        if not isinstance(unit, datetime.timedelta) or unit <= datetime.timedelta(0):
            raise FusionError(f"transition_interval is {unit!r}; give a positive timedelta")
        return matrix if interval is None else transition_power(matrix, abs(interval) / unit)

    def _given_mappings(self) -> Sequence[Sequence[int] | None]:
        if self.mappings is None:
            return [None] * len(self.predictors)
        if len(self.mappings) != len(self.predictors):
            raise FusionError(
                f"there are {len(self.mappings)} mappings for {len(self.predictors)} modes; give "
                "one for each, with None for a mode that moves the full state"
            )
        return self.mappings

    def _least_ndim(self) -> int:
        """The smallest full state that holds every mode."""
        return max(
            predictor.transition_model.ndim
            if mapping is None
            else max(checked_mapping(mapping, None, f"the mapping of mode {mode}")) + 1
            for mode, (predictor, mapping) in enumerate(
                zip(self.predictors, self._given_mappings())
            )
        )

    def _mappings(self, ndim: int) -> list[tuple[int, ...]]:
        mappings = []
        for mode, (predictor, given) in enumerate(zip(self.predictors, self._given_mappings())):
            mapping = checked_mapping(given, ndim, f"the mapping of mode {mode}")
            if len(mapping) != predictor.transition_model.ndim:
                raise FusionError(
                    f"mode {mode} has a model of {predictor.transition_model.ndim} dimensions but "
                    f"is given {len(mapping)} coordinates of a state of {ndim}; check the prior, "
                    "and use mappings to say which coordinates each mode moves"
                )
            mappings.append(mapping)
        return mappings

    def _fixed_padding(self, ndim: int) -> Gaussian | None:
        if self.padding is None:
            return None
        padding = read_state(self.padding, "padding").mixture
        check_density(padding, "padding")
        if padding.means.shape[-1] != ndim:
            raise FusionError(
                f"padding must be a Gaussian on the full state, of {ndim} dimensions"
            )
        return padding.gaussian


def _warn_if_collapsed(prior: Any) -> None:
    hypotheses = getattr(prior, "hypothesis", None)
    if (
        not isinstance(prior, GaussianMixtureState)
        and isinstance(hypotheses, MultipleHypothesis)
        and any(isinstance(h.prediction, GaussianMixtureState) for h in hypotheses)
    ):
        warnings.warn(
            "the tracker collapsed the IMM's state to one Gaussian, so its mode probabilities "
            "start again at each step; use IMMPDATracker or IMMJPDATracker instead",
            FusionWarning,
            stacklevel=3,
        )
