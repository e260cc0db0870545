"""
The paper's second scenario: bearings, IMMs and feedback
========================================================

Two sensors measure only the bearing of a weaving target, so neither can find its range alone.
Each runs an IMM, and takes the fused mixture back after every step. This builds one run with the
package's defaults. ``python -m stonesoup_hmd reproduce scenario2`` averages 500; see
:doc:`/reproduction`.
"""

# %%
# The target
# ----------
# It heads north-east at 16 knots and weaves by 20 m. Its state is (x, its rate, y, its rate).

from datetime import datetime, timedelta

import numpy as np
from stonesoup.types.groundtruth import GroundTruthPath, GroundTruthState

start = datetime(2024, 1, 1)
speed, rate = 16 * 1852 / 3600, 2 * np.pi / 150
truth = GroundTruthPath()
for t in range(301):
    along = np.array([speed * t, speed])
    across = 20 * np.array([np.sin(rate * t), rate * np.cos(rate * t)])
    vector = np.hstack([along - across, along + across]) / np.sqrt(2) + [150, 0, 150, 0]
    truth.append(GroundTruthState(vector, start + timedelta(seconds=t)))

# %%
# The IMM
# -------
# A tracker's state also holds acceleration on each axis. The constant-velocity mode moves only
# the other four coordinates.

from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantAcceleration,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor

from stonesoup_hmd import IMMPredictor, IMMUpdater

WITHOUT_ACCELERATION = (0, 1, 3, 4)
predictor = IMMPredictor(
    predictors=[
        KalmanPredictor(CombinedLinearGaussianTransitionModel([axis] * 2))
        for axis in (ConstantVelocity(0.01), ConstantAcceleration(0.001))
    ],
    transition_matrix=[[0.8, 0.2], [0.8, 0.2]],
    mappings=[WITHOUT_ACCELERATION, None],
)

# %%
# The local trackers
# ------------------
# Each starts on its first bearing, guessing a range of 1000 ± 500 m. A tracker here is a
# generator, so it takes its next step from whatever the centre has fed back to its track.

from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.types.array import StateVector
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater


def first_guess(place, bearing, error):
    mean, covar = np.zeros(6), np.diag([0, 100, 0.01] * 2)
    axes = np.array([[np.sin(bearing), np.cos(bearing)], [np.cos(bearing), -np.sin(bearing)]])
    mean[::3] = place + 1000 * axes[0]
    covar[::3, ::3] = axes.T @ np.diag([500, 1000 * error]) ** 2 @ axes
    return GaussianState(mean, covar, start)


def local_tracker(place, degrees, seed):
    error = np.radians(degrees)
    # The rotation makes the bearing run clockwise from north.
    common = {
        "noise_covar": np.array([[error**2]]),
        "translation_offset": StateVector(place),
        "rotation_offset": StateVector([np.pi, 0, np.pi / 2]),
    }
    sensor = Cartesian2DToBearing(4, (0, 2), seed=seed, **common)
    first, *detections = (Detection(sensor.function(s, noise=True), s.timestamp) for s in truth)
    updater = IMMUpdater(ExtendedKalmanUpdater(Cartesian2DToBearing(6, (0, 3), **common)))
    track = Track([first_guess(place, float(first.state_vector[0, 0]), error)])
    for detection in detections:
        prediction = predictor.predict(track.state, timestamp=detection.timestamp)
        track.append(updater.update(SingleHypothesis(prediction, detection)))
        yield detection.timestamp, {track}


# %%
# The centre
# ----------
# For the paper's own set-up, give the predictor ``padding=GaussianState(np.zeros(6), 0.01 *
# np.eye(6))``, and the centre ``feedback_method="prune"`` and
# ``HarmonicMeanFuser(denominator="shared", max_components=2, reduction="prune")``.

from stonesoup_hmd import FusionCentre, HarmonicMeanFuser

places = np.array([(0, 0), (600, 0)])
sources = {"west": local_tracker(places[0], 1.5, 1), "east": local_tracker(places[1], 2, 2)}
centre = FusionCentre(predictor, HarmonicMeanFuser(), sources, feedback=True, gate_probability=1)
*_, (_, (fused,)) = centre

# %%
# The result
# ----------
# The error grows as the target recedes and the two bearings become nearly parallel.

from matplotlib import pyplot as plt
from stonesoup.metricgenerator.manager import MultiManager

from stonesoup_hmd import NEESMetric, RMSEMetric, TrackLossMetric

scored = {"state_mapping": WITHOUT_ACCELERATION}
manager = MultiManager(
    [RMSEMetric((0, 2), **scored), NEESMetric(**scored), TrackLossMetric((0, 2), **scored)]
)
manager.add_data({"tracks": {fused}, "groundtruth_paths": {truth}})
metrics = manager.generate_metrics()
errors = [point.value for point in metrics["rmse"]["Position RMSE"].value]
nees = [point.value for point in metrics["nees"]["NEES"].value]
print(f"Mean position error {np.mean(errors):.1f} m, NEES {np.mean(nees):.1f} (ideal: 4)")
print("Lost tracks:", metrics["track_loss"]["Lost tracks"].value)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
left.plot(*np.hstack([state.mean for state in fused])[::3], color="#0072b2", label="HMD")
left.plot(*np.hstack([state.state_vector for state in truth])[::2], "k:", label="Truth")
left.plot(*places.T, "^", color="grey", label="Sensors")
left.set(xlabel="East (m)", ylabel="North (m)", aspect="equal")
left.legend()
right.plot(range(1, 301), errors, color="#0072b2")
right.set(xlabel="Time (s)", ylabel="Position error (m)")
plt.show()
