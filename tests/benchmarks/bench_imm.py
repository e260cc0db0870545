"""One IMM step beside the two stock filter steps inside it."""

from datetime import datetime, timedelta

import numpy as np
from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantAcceleration,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import ExtendedKalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, State
from stonesoup.updater.kalman import ExtendedKalmanUpdater
from timing import Row, best_times

from stonesoup_hmd import IMMPredictor, IMMUpdater

START = datetime(2024, 1, 1)


def radar(ndim):
    return CartesianToBearingRange(ndim, (0, ndim // 2), np.diag([1e-4, 25]), seed=0)


def filter_run(predictor, updater, ndim):
    """Twenty steps, each from the last, so that no cache is hit."""
    position = np.kron([1000, 800], np.eye(ndim // 2)[0])
    model = radar(ndim)
    times = [START + timedelta(seconds=k) for k in range(1, 21)]
    detections = [Detection(model.function(State(position), noise=True), time) for time in times]

    def run():
        state = GaussianState(position, 10 * np.eye(ndim), START)
        for detection in detections:
            prediction = predictor.predict(state, timestamp=detection.timestamp)
            state = updater.update(SingleHypothesis(prediction, detection))

    return run


def rows():
    cv, ca = (
        ExtendedKalmanPredictor(CombinedLinearGaussianTransitionModel([model(0.1)] * 2))
        for model in (ConstantVelocity, ConstantAcceleration)
    )
    predictor = IMMPredictor([cv, ca], [[0.95, 0.05], [0.1, 0.9]], [(0, 1, 3, 4), None])
    ours, *stock = best_times(
        filter_run(predictor, IMMUpdater(ExtendedKalmanUpdater(radar(6))), 6),
        filter_run(cv, ExtendedKalmanUpdater(radar(4)), 4),
        filter_run(ca, ExtendedKalmanUpdater(radar(6)), 6),
        repeat=40,
    )
    ratio = ours / sum(stock)
    work, beside = "One IMM step, CV and CA modes", "the two stock EKF steps that it wraps"
    return [Row(work, beside, ratio, "at most 1.4 times their time", ratio <= 1.4)]
