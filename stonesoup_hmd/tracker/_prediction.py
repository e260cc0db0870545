"""Predicting many estimates to one time."""

import datetime
from collections.abc import Sequence

import numpy as np
from stonesoup.models.base import LinearModel
from stonesoup.models.control.linear import LinearControlModel
from stonesoup.predictor import Predictor
from stonesoup.predictor.kalman import (
    ExtendedKalmanPredictor,
    KalmanPredictor,
    UnscentedKalmanPredictor,
)

from ..functions._densities import Mixture
from ..functions._linalg import apply
from ..functions._partial import transformed
from ..imm import IMMPredictor
from ..imm._modes import gather, mode_state
from ..types._angles import Angles
from ..types._convert import Density, check_density, make_state, read_state
from ._batches import in_batches, shape_of, stacked, unstacked
from ._records import Estimate


def predict_all(
    predictor: Predictor, estimates: Sequence[Estimate], time: datetime.datetime, angles: Angles
) -> list[Estimate | Exception]:
    linear = _is_linear(predictor)

    def work(batch: list[Estimate]) -> list[Estimate]:
        if batch[0].time == time:
            return batch
        if linear:
            mixtures = unstacked(_by_matrices(predictor, stacked(batch), time - batch[0].time))
        else:
            mixtures = [_by_predictor(predictor, estimate, time, angles) for estimate in batch]
        return [Estimate(mixture, batch[0].known, time) for mixture in mixtures]

    return in_batches(work, estimates, [(each.time, shape_of(each)) for each in estimates])


def _is_linear(predictor: Predictor) -> bool:
    """Whether the predictor does no more than apply its model's matrices."""
    return (
        type(predictor) in (KalmanPredictor, ExtendedKalmanPredictor, UnscentedKalmanPredictor)
        and isinstance(predictor.transition_model, LinearModel)
        and type(predictor.transition_model).function is LinearModel.function
        and type(predictor.control_model) is LinearControlModel
        and not np.any(predictor.control_model.control_noise)
    )


def _by_matrices(predictor: Predictor, batch: Mixture, interval: datetime.timedelta) -> Mixture:
    model = predictor.transition_model
    matrix = np.asarray(model.matrix(time_interval=interval), float)
    moved = transformed(batch, apply(matrix, batch.means), matrix)
    return moved._replace(covars=moved.covars + np.asarray(model.covar(time_interval=interval)))


def _by_predictor(
    predictor: Predictor, estimate: Estimate, time: datetime.datetime, angles: Angles
) -> Mixture:
    mixture = estimate.mixture
    if isinstance(predictor, IMMPredictor):
        if mixture.size != len(predictor.predictors):
            mixture = Mixture.from_gaussian(*mixture.gaussian)
        prior = make_state(Density(mixture, angles, estimate.time))
        predicted = read_state(predictor.predict(prior, timestamp=time)).mixture
    else:
        density = Density(mixture, angles, estimate.time)
        priors = [mode_state(density, index) for index in range(mixture.size)]
        states = [predictor.predict(prior, timestamp=time) for prior in priors]
        predicted = gather(states, mixture.log_weights).mixture
    check_density(predicted, "its prediction")
    return predicted
