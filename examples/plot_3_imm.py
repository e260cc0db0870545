"""
An IMM on a manoeuvring target
==============================

An interacting multiple model (IMM) filter runs several motion models side by side and weighs them
by how well each explains the detections. Ours is a predictor and an updater, so it goes into any
stock tracker.
"""

from datetime import datetime, timedelta

import matplotlib.pyplot as plt
import numpy as np
from stonesoup.dataassociator.neighbour import NearestNeighbour
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import SimpleMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantAcceleration,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import SingleTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from stonesoup_hmd import IMMPredictor, IMMUpdater

# %%
# The target flies straight at 30 m/s, turns from 30 s to 50 s, and flies straight again.

seconds = np.arange(80)
heading = np.clip(seconds - 30, 0, 20) * np.radians(9)
truth = 30 * np.stack([np.cos(heading), np.sin(heading)], 1).cumsum(0)
measured = truth + np.random.default_rng(0).normal(0, 5, truth.shape)
times = [datetime(2024, 1, 1) + timedelta(seconds=int(k)) for k in seconds]
scans = [(time, {Detection(point, time)}) for time, point in zip(times, measured)]

# %%
# The full state is (x, vx, ax, y, vy, ay). The constant-velocity mode moves only four of these,
# which ``mappings`` names. Row ``i`` of the transition matrix says where mode ``i`` goes next.

steady = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.01)] * 2))
agile = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantAcceleration(1)] * 2))
predictor = IMMPredictor(
    predictors=[steady, agile],
    transition_matrix=[[0.95, 0.05], [0.1, 0.9]],
    mappings=[(0, 1, 3, 4), None],
)
model = LinearGaussian(6, (0, 3), 25 * np.eye(2))
updater = IMMUpdater(KalmanUpdater(model))

# %%
# The rest is stock, down to the plain Gaussian prior.

tracker = SingleTargetTracker(
    initiator=SimpleMeasurementInitiator(GaussianState([0] * 6, np.diag([0, 900, 1] * 2)), model),
    deleter=UpdateTimeStepsDeleter(3),
    detector=scans,
    data_associator=NearestNeighbour(DistanceHypothesiser(predictor, updater, Mahalanobis())),
    updater=updater,
)
*_, (_, (track,)) = tracker

# %%
# After the first, each state is a :class:`~stonesoup_hmd.GaussianMixtureState`, whose weights are
# the mode probabilities.

figure, (plan, modes) = plt.subplots(2, figsize=(7, 6), layout="constrained")
plan.plot(*truth.T, "k--", label="Truth")
plan.plot(*measured.T, ".", color="grey", label="Detections")
plan.plot([s.mean[0] for s in track], [s.mean[3] for s in track], label="IMM")
plan.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
plan.legend()
probabilities = [state.weights for state in track[1:]]
modes.plot(seconds[1:], probabilities, label=["Constant velocity", "Constant acceleration"])
modes.axvspan(30, 50, color="0.9", label="Turn")
modes.set(xlabel="Time (s)", ylabel="Mode probability", ylim=(0, 1))
modes.legend(loc="center right")
plt.show()
