"""The stock filters whose steps can be made straight on arrays, and linear prediction."""

import datetime
from functools import lru_cache
from typing import Any

import numpy as np
from stonesoup.models.base import LinearModel
from stonesoup.models.control.linear import LinearControlModel
from stonesoup.models.transition import linear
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
from ..functions.linalg import Array, apply, symmetric, transpose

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
#: Every entry of these models' matrices is a multiple of a power of the interval.
_POLYNOMIAL = (
    linear.ConstantNthDerivative,
    linear.RandomWalk,
    linear.ConstantVelocity,
    linear.ConstantAcceleration,
)
#: For this many covariances, of up to this size, one product with ``F ⊗ F`` is quicker than two
#: small products for each.
_MANY, _SMALL = 32, 9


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


def is_polynomial(predictor: Predictor) -> bool:
    """Whether :func:`predict_linear` can give each Gaussian an interval of its own."""
    return bool(_power_laws(predictor.transition_model))


def predict_linear(
    predictor: Predictor, means: Array, covars: Array, interval: datetime.timedelta | Array
) -> Gaussian:
    """``F x`` and ``F P Fᵀ + Q`` for means (..., n) and covariances (..., n, n).

    For a polynomial model, the interval may be an array (...,) of seconds.
    """
    model = predictor.transition_model
    laws = _power_laws(model)
    if isinstance(interval, np.ndarray):
        matrix, noise = (factors * interval[..., None, None] ** powers for factors, powers in laws)
        return Gaussian(
            apply(matrix, means), symmetric(matrix @ covars @ transpose(matrix) + noise)
        )
    if interval.days >= 0 and laws:
        matrix, noise = (factors * interval.total_seconds() ** powers for factors, powers in laws)
    else:
        matrix = np.asarray(model.matrix(time_interval=interval), float)
        noise = np.asarray(model.covar(time_interval=interval), float)
    turned = matrix.T.copy()
    n = len(matrix)
    if covars.size < _MANY * n * n or n > _SMALL:
        return Gaussian(means @ turned, symmetric(matrix @ covars @ turned + noise))
    both_sides = (matrix[:, None, :, None] * matrix[None, :, None]).reshape(n * n, n * n)
    columns = both_sides @ covars.reshape(-1, n * n).T + noise.reshape(-1, 1)
    means = (means.reshape(-1, n) @ turned).reshape(means.shape)
    return Gaussian(means, symmetric(columns.T.reshape(covars.shape)))


def _power_laws(model: Any) -> list[tuple[Array, Array]]:
    """The factors and powers that give a polynomial model's matrix and noise for any interval."""
    combined = type(model) is linear.CombinedLinearGaussianTransitionModel
    axes = model.model_list if combined else [model]
    if not all(type(axis) in _POLYNOMIAL for axis in axes):
        return []
    return _fitted_laws(tuple((a.constant_derivative, float(a.noise_diff_coeff)) for a in axes))


@lru_cache(maxsize=32)
def _fitted_laws(axes: tuple[tuple[int, float], ...]) -> list[tuple[Array, Array]]:
    model = linear.CombinedLinearGaussianTransitionModel(
        [linear.ConstantNthDerivative(constant_derivative=n, noise_diff_coeff=q) for n, q in axes]
    )
    laws = []
    for part in (model.matrix, model.covar):
        one, two = (
            np.array(part(time_interval=datetime.timedelta(seconds=s)), float) for s in (1, 2)
        )
        growth = np.divide(two, one, out=np.ones_like(one), where=one != 0)
        laws.append((one, np.round(np.log2(growth))))
    return laws
