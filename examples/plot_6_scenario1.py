"""
The paper's first scenario: three radars
========================================

Three radars follow one aircraft, each with its own EKF. Every 4 s they report to a centre, which
fuses the reports into the track that it keeps. This builds one run from Stone Soup's parts.
``python -m stonesoup_hmd reproduce scenario1`` averages 500; see :doc:`/reproduction`.
"""

# %%
# The target
# ----------
# The state is (x, its rate, y, its rate, z, its rate).

from datetime import datetime, timedelta

import numpy as np
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.simulator.simple import SingleTargetGroundTruthSimulator
from stonesoup.types.state import GaussianState, State

POSITION, VELOCITY = (0, 2, 4), (1, 3, 5)
start = State([0, 100, 0, 80, 2000, 0], datetime(2024, 1, 1))
axes = [ConstantVelocity(q) for q in (0.5, 0.5, 0.001)]
motion = CombinedLinearGaussianTransitionModel(axes, seed=0)
*_, (_, (truth,)) = SingleTargetGroundTruthSimulator(motion, start, timedelta(seconds=2), 61)

# %%
# The local trackers
# ------------------
# Each starts from its own guess. Nothing is fed back here, so the tracks can be made once and
# replayed to every centre.

from stonesoup.models.measurement.nonlinear import CartesianToElevationBearingRange
from stonesoup.predictor.kalman import ExtendedKalmanPredictor
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater

predictor = ExtendedKalmanPredictor(motion)


def local_track(place, degrees, seed):
    noise = np.diag([np.radians(degrees), np.radians(degrees), 100]) ** 2
    radar = CartesianToElevationBearingRange(
        6, POSITION, noise, translation_offset=StateVector(place), seed=seed
    )
    updater = ExtendedKalmanUpdater(radar, force_symmetric_covariance=True)
    spread = np.array([300, 30] * 3)
    guess = np.random.default_rng(seed).normal(start.state_vector.ravel(), spread)
    track = Track([GaussianState(guess, np.diag(spread**2), start.timestamp)])
    for state in truth[1:]:
        detection = Detection(radar.function(state, noise=True), state.timestamp)
        prediction = predictor.predict(track.state, timestamp=state.timestamp)
        track.append(updater.update(SingleHypothesis(prediction, detection)))
    return track


local_tracks = {
    "radar 1": local_track((-5000, 5000, 0), 2, seed=1),
    "radar 2": local_track((10000, -4000, 0), 2, seed=2),
    "radar 3": local_track((6000, 14000, 0), 1.5, seed=3),
}


def reports(track):
    """The track as it stood after every second measurement."""
    return [(state.timestamp, {Track([state], id=track.id)}) for state in track[2::2]]


# %%
# The centres
# -----------
# ``strategy="recursive"`` keeps a central track, which already holds most of what each new report
# says. Naive fusion counts that again each time. ``"tracklet"`` is not in the paper: it takes the
# previous report out exactly. With only one target, the gate can be off.

from stonesoup_hmd import ChernoffFuser, FusionCentre, HarmonicMeanFuser, NaiveFuser

settings = {
    "HMD": {"fuser": HarmonicMeanFuser(), "strategy": "recursive"},
    "Chernoff": {"fuser": ChernoffFuser(), "strategy": "recursive"},
    "Naive": {"fuser": NaiveFuser(), "strategy": "recursive"},
    "Information matrix": {"strategy": "tracklet", "independent_starts": True},
}
fused = {}
for name, own in settings.items():
    sources = {radar: reports(track) for radar, track in local_tracks.items()}
    *_, (_, fused[name]) = FusionCentre(predictor, sources=sources, gate_probability=1, **own)

# %%
# Error and consistency
# ---------------------
# A consistent track's NEES stays mostly between the dotted bounds. Above them, it claims more
# accuracy than it has. One run is too few to rank the errors.

from matplotlib import pyplot as plt
from stonesoup.metricgenerator.manager import MultiManager

from stonesoup_hmd import NEESMetric, RMSEMetric

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for (name, tracks), colour in zip(fused.items(), ["#0072b2", "#e69f00", "#d62728", "#cc79a7"]):
    manager = MultiManager([RMSEMetric(POSITION, velocity_mapping=VELOCITY), NEESMetric()])
    manager.add_data({"tracks": tracks, "groundtruth_paths": {truth}})
    metrics = manager.generate_metrics()
    means = []
    for axis, series in [
        (left, metrics["rmse"]["Position RMSE"]),
        (right, metrics["nees"]["NEES"]),
    ]:
        seconds = [(point.timestamp - start.timestamp).total_seconds() for point in series.value]
        values = [point.value for point in series.value]
        axis.plot(seconds, values, color=colour, label=name)
        means.append(np.mean(values))
    print("{:20} mean position error {:5.1f} m, NEES {:4.1f}".format(name, *means))
for bound in NEESMetric.bounds(6):
    right.axhline(bound, color="grey", linestyle=":")
left.set(xlabel="Time (s)", ylabel="Position error (m)")
right.set(xlabel="Time (s)", ylabel="NEES", yscale="log")
left.legend()
plt.show()
