"""
Swapping the updater in an existing pipeline
============================================

Stone Soup fuses tracks by turning them into detections for a second tracker, whose updater is a
:class:`~.ChernoffUpdater`. A :class:`~stonesoup_hmd.FusionUpdater` takes its place, and brings
any fusion rule with it.
"""

from datetime import datetime, timedelta

import matplotlib.pyplot as plt
import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.feeder.multi import MultiDataFeeder
from stonesoup.feeder.track import Tracks2GaussianDetectionFeeder
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import SimpleMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State
from stonesoup.updater.chernoff import ChernoffUpdater
from stonesoup.updater.kalman import KalmanUpdater

from stonesoup_hmd import ChernoffFuser, FusionUpdater

# %%
# The existing pipeline
# ---------------------
# Two sensors see one target. One is precise in x, and the other in y.

times = [datetime(2024, 1, 1) + timedelta(seconds=k) for k in range(40)]
truth = [State([5 * k, 5, 2 * k, 2], time) for k, time in enumerate(times)]
predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.05)] * 2))


def make_tracker(detector, updater):
    hypothesiser = DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=5)
    initiator = SimpleMeasurementInitiator(GaussianState([0, 0, 0, 0], 100 * np.eye(4)))
    associator = GNNWith2DAssignment(hypothesiser)
    return MultiTargetTracker(initiator, UpdateTimeStepsDeleter(3), detector, associator, updater)


def fuse_with(updater):
    feeders = []
    for seed, variances in enumerate([(4, 100), (100, 4)]):
        model = LinearGaussian(4, (0, 2), np.diag(variances), seed=seed)
        scans = [
            (s.timestamp, {Detection(model.function(s, noise=True), s.timestamp, model)})
            for s in truth
        ]
        feeders.append(Tracks2GaussianDetectionFeeder(make_tracker(scans, KalmanUpdater())))
    *_, (_, (track,)) = make_tracker(MultiDataFeeder(feeders), updater)
    return track


before = fuse_with(ChernoffUpdater(measurement_model=None))

# %%
# The one line that changes
# -------------------------
# The default rule is the harmonic mean. With :class:`~stonesoup_hmd.ChernoffFuser`, the result is
# the same as before.

after = fuse_with(FusionUpdater(measurement_model=None))
same = fuse_with(FusionUpdater(measurement_model=None, fuser=ChernoffFuser()))

figure, axes = plt.subplots(layout="constrained")
for track, label, style in [
    (before, "ChernoffUpdater", {"linewidth": 5, "alpha": 0.4, "color": "tab:orange"}),
    (same, "FusionUpdater, Chernoff", {"linestyle": "--", "color": "tab:orange"}),
    (after, "FusionUpdater, harmonic mean", {"color": "tab:blue"}),
]:
    spreads = [np.sqrt(track[time].covar[0, 0] + track[time].covar[2, 2]) for time in times]
    axes.plot(spreads, label=label, **style)
axes.set(xlabel="Time (s)", ylabel="Position standard deviation (m)", ylim=0)
axes.legend()
plt.show()

# %%
# To keep an IMM's mixtures and to know each detection's source, also swap the feeder for
# :class:`~stonesoup_hmd.TrackDetectionFeeder`. For a new pipeline, prefer
# :class:`~stonesoup_hmd.FusionCentre`: it associates one source at a time, so two sources'
# reports of a target in one scan do not become two tracks, and it is much faster.
