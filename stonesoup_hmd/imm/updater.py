"""The update step of the interacting multiple model filter."""

import math
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from stonesoup.base import Property
from stonesoup.models.measurement import MeasurementModel
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.prediction import GaussianMeasurementPrediction
from stonesoup.types.state import GaussianState
from stonesoup.updater import Updater

from ..functions.checks import checked_weights
from ..functions.densities import Mixture, log_gaussians, normalised
from ..functions.errors import FusionError
from ..functions.linalg import symmetric
from ..functions.reduction import regroup
from ..types.angles import make_vector, near
from ..types.convert import UPDATE, Density, make_state
from ..types.newest import newest_state
from .modes import check_finite, gather, mode_state, read_modes

#: Stock updaters cache on identity, so each prediction's modes are made into states only once.
_MODE_STATES: WeakKeyDictionary = WeakKeyDictionary()


class IMMUpdater(Updater):
    """The update step of an interacting multiple model (IMM) filter.

    Each component of the prediction is updated by a stock updater, and its weight is multiplied
    by the likelihood of the measurement, in logs. A plain Gaussian prediction, such as an
    initiator's prior, gives a plain Gaussian update.
    """

    updater: Updater = Property(
        doc="A Kalman, extended or unscented updater, whose model is on the full state."
    )
    measurement_model: MeasurementModel = Property(
        default=None, doc="For detections that carry no model. By default, the updater's own."
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if not isinstance(self.updater, Updater):
            raise FusionError(
                f"updater is a {type(self.updater).__name__}; give one updater for all modes, "
                "such as ExtendedKalmanUpdater(model)"
            )
        if self.measurement_model is None:
            self.measurement_model = self.updater.measurement_model

    def predict_measurement(
        self,
        predicted_state: Any,
        measurement_model: MeasurementModel | None = None,
        measurement_noise: bool = True,
        **kwargs: Any,
    ) -> GaussianMeasurementPrediction:
        """The moments of the modes' predicted measurements, for gating and association."""
        density, states = _modes_of(predicted_state)
        expected = self._expect(states, measurement_model, measurement_noise, kwargs)
        modes = density.mixture
        measured, angles, _ = gather(expected, modes.log_weights)
        mean, covar = measured.gaussian
        cross = np.array([mode.cross_covar for mode in expected], float)
        cross += (modes.means - modes.mean)[:, :, None] * (measured.means - mean)[:, None, :]
        cross_covar = np.tensordot(modes.weights, cross, 1)
        return GaussianMeasurementPrediction(
            make_vector(mean, angles), covar, density.timestamp, cross_covar=cross_covar
        )

    def update(self, hypothesis: Any, **kwargs: Any) -> GaussianState:
        """Update by one hypothesis, or by a :class:`~.MultipleHypothesis` from PDA or JPDA.

        Several hypotheses are merged within each mode, so the mode probabilities are kept. If a
        missed detection is the only hypothesis, its prediction is returned.
        """
        if not isinstance(hypothesis, MultipleHypothesis):
            if not hypothesis:
                return hypothesis.prediction
            return make_state(self._posterior(hypothesis, kwargs), UPDATE, hypothesis=hypothesis)
        if not any(hypothesis):
            return hypothesis[0].prediction
        return make_state(
            self._merged_posterior(hypothesis, kwargs), UPDATE, hypothesis=hypothesis
        )

    def _merged_posterior(self, hypotheses: MultipleHypothesis, kwargs: dict[str, Any]) -> Density:
        try:
            given = [hypothesis.probability for hypothesis in hypotheses]
        except AttributeError:
            raise FusionError(
                "the hypotheses have no probabilities; use PDAHypothesiser, or pass just one"
            ) from None
        weights = checked_weights(given, (len(given),), "hypothesis")
        parts = [self._posterior(hypothesis, kwargs) for hypothesis in hypotheses]
        first, angles, timestamp = parts[0]
        with np.errstate(divide="ignore"):
            joint = [np.log(w) + part.mixture.log_weights for w, part in zip(weights, parts)]
        means = np.concatenate([part.mixture.means for part in parts])
        covars = np.concatenate([part.mixture.covars for part in parts])
        whole = Mixture(np.concatenate(joint), near(means, first.means[0], angles), covars)
        merged = regroup(whole, np.tile(np.eye(first.size), (len(parts), 1)))
        return Density(merged, angles, timestamp)

    def _expect(
        self, states: list[GaussianState], model: Any, noise: bool, kwargs: dict[str, Any]
    ) -> list[Any]:
        model = self._check_measurement_model(model)
        return [
            self.updater.predict_measurement(state, model, measurement_noise=noise, **kwargs)
            for state in states
        ]

    def _posterior(self, hypothesis: SingleHypothesis, kwargs: dict[str, Any]) -> Density:
        prior, states = _modes_of(hypothesis.prediction)
        if not hypothesis:
            return prior
        detection = hypothesis.measurement
        expected = self._expect(states, detection.measurement_model, True, kwargs)
        log_weights = prior.mixture.log_weights + _log_likelihoods(detection, expected)
        if not math.isfinite(log_weights.max()):
            raise FusionError(
                "the detection is impossible under every mode; check it, and the measurement noise"
            )
        updates = [
            self.updater.update(SingleHypothesis(state, detection, own), **kwargs)
            for state, own in zip(states, expected)
        ]
        modes, angles, timestamp = gather(updates, normalised(log_weights))
        check_finite(modes, "updater")
        modes = modes._replace(covars=symmetric(modes.covars))
        return Density(modes, angles or prior.angles, timestamp)


def _modes_of(prediction: Any) -> tuple[Density, list[GaussianState]]:
    prediction = newest_state(prediction)
    density = read_modes(prediction, "the prediction")
    mixture, timestamp, states = _MODE_STATES.get(prediction, (None, None, []))
    if mixture is not density.mixture or timestamp != density.timestamp:
        states = [mode_state(density, mode) for mode in range(density.mixture.size)]
        _MODE_STATES[prediction] = density.mixture, density.timestamp, states
    return density, states


def _log_likelihoods(detection: Any, expected: list[Any]) -> list[float]:
    measured = detection.state_vector
    if measured.shape != expected[0].state_vector.shape or not all(
        map(math.isfinite, measured.flat)
    ):
        raise FusionError(
            f"the detection is {np.ravel(measured)}; the model needs {expected[0].ndim} finite "
            "values"
        )
    logs = []
    for mode in expected:
        # Stone Soup's angle types wrap the difference, just as in the mode's own update.
        innovation = (np.asarray(measured) - np.asarray(mode.state_vector)).astype(float).T
        covar = np.asarray(mode.covar, float)
        logs.append(log_gaussians(innovation, np.zeros(len(covar)), covar)[0])
    return logs
