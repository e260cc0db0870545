"""The stock filters whose steps can be made straight on arrays, and linear prediction."""

import datetime

import numpy as np
from stonesoup.models.base import LinearModel
from stonesoup.models.control.linear import LinearControlModel
from stonesoup.predictor import Predictor
from stonesoup.predictor.information import InformationKalmanPredictor
from stonesoup.predictor.kalman import (
    CubatureKalmanPredictor,
    ExtendedKalmanPredictor,
    KalmanPredictor,
    SqrtKalmanPredictor,
    UnscentedKalmanPredictor,
)
from stonesoup.updater import Updater
from stonesoup.updater.kalman import (
    CubatureKalmanUpdater,
    ExtendedKalmanUpdater,
    KalmanUpdater,
    UnscentedKalmanUpdater,
)

from ..functions.densities import Gaussian
from ..functions.linalg import Array, symmetric

#: Given a linear model, each of these makes the Kalman prediction, in one form or another.
_KALMAN_TYPES = frozenset(
    {
        KalmanPredictor,
        ExtendedKalmanPredictor,
        UnscentedKalmanPredictor,
        CubatureKalmanPredictor,
        SqrtKalmanPredictor,
        InformationKalmanPredictor,
    }
)
_PLAIN_GAIN_TYPES = frozenset(
    {KalmanUpdater, ExtendedKalmanUpdater, UnscentedKalmanUpdater, CubatureKalmanUpdater}
)


def has_plain_gain(updater: Updater) -> bool:
    """Whether the updater does no more than apply the Kalman gain of its predicted measurement."""
    return type(updater) in _PLAIN_GAIN_TYPES and not (
        updater.use_joseph_cov or getattr(updater, "force_positive_definite_covariance", False)
    )


def is_linear(predictor: Predictor) -> bool:
    """Whether the predictor does no more than apply its model's matrices."""
    return (
        type(predictor) in _KALMAN_TYPES
        and type(predictor.transition_model).function is LinearModel.function
        and type(predictor.control_model) is LinearControlModel
        and not np.count_nonzero(np.asarray(predictor.control_model.control_noise))
    )


def predict_linear(
    predictor: Predictor, means: Array, covars: Array, interval: datetime.timedelta
) -> Gaussian:
    """``F x`` and ``F P Fᵀ + Q`` for means (..., n) and covariances (..., n, n)."""
    model = predictor.transition_model
    matrix = np.asarray(model.matrix(time_interval=interval), float)
    noise = np.asarray(model.covar(time_interval=interval), float)
    return Gaussian(means @ matrix.T, symmetric(matrix @ covars @ matrix.T + noise))
