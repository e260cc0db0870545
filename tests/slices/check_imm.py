"""Run inside a copy of Stone Soup, by test_upstream.py: the IMM."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from stonesoup.imm import IMMPredictor, IMMSmoother, IMMUpdater
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.smoother.kalman import KalmanSmoother
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

START, STEP = datetime(2026, 1, 1), timedelta(seconds=1)
SENSOR, SWITCHES = LinearGaussian(2, (0,), np.eye(1)), np.array([[0.9, 0.1], [0.1, 0.9]])
PLOTS = [1.0, 2.1, 2.9, 7.0, 12.0]


class MyPredictor(KalmanPredictor):
    """A user's own class, for which the IMM has no shortcut."""


class MyUpdater(KalmanUpdater):
    pass


def run(predictor, updater):
    state, track = GaussianState([0, 1], np.eye(2), START), Track()
    for k, plot in enumerate(PLOTS, 1):
        prediction = predictor.predict(state, timestamp=START + k * STEP)
        detection = Detection([plot], prediction.timestamp, SENSOR)
        track.append(state := updater.update(SingleHypothesis(prediction, detection)))
    return track


@pytest.mark.parametrize(
    "predictor, updater", [(KalmanPredictor, KalmanUpdater), (MyPredictor, MyUpdater)]
)
def test_it_agrees_with_filterpy(predictor, updater):
    models, filters = [ConstantVelocity(0.01), ConstantVelocity(5)], []
    for model in models:
        filters.append(own := KalmanFilter(2, 1))
        own.x, own.H = np.array([[0.0], [1]]), SENSOR.matrix()
        own.F, own.Q = (np.array(f(time_interval=STEP)) for f in (model.matrix, model.covar))
    peer = IMMEstimator(filters, [0.5, 0.5], SWITCHES)
    for plot in PLOTS:
        peer.predict()
        peer.update(np.array([[plot]]))
    imm = IMMPredictor([predictor(model) for model in models], SWITCHES)
    state = run(imm, IMMUpdater(updater(SENSOR))).state
    np.testing.assert_allclose(state.mean, peer.x)
    np.testing.assert_allclose(state.weights, peer.mu)


def test_with_equal_modes_the_smoother_is_stone_soups():
    stock = KalmanPredictor(ConstantVelocity(1))
    imm = IMMPredictor([stock, stock], SWITCHES)
    ours = IMMSmoother(imm).smooth(run(imm, IMMUpdater(KalmanUpdater(SENSOR))))
    expected = KalmanSmoother(stock.transition_model).smooth(run(stock, KalmanUpdater(SENSOR)))
    np.testing.assert_allclose([own.mean for own in ours], [own.mean for own in expected])
