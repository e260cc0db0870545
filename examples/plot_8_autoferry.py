"""
Fusing recorded lidar and radar tracks
======================================

One stock Stone Soup tracker follows a ferry's lidar and another its radar, and a
:class:`~stonesoup_hmd.FusionCentre` fuses their tracks. The lidar is precise but short-sighted;
the radar sees far but scans slowly.

The recordings are the Maritime Sensor Fusion Benchmark Dataset of the Autoferry project at NTNU
(CC0). Its authors ask users to cite *Heterogeneous multi-sensor tracking for an autonomous
surface vehicle in a littoral environment*. To run this::

    git clone https://github.com/Autoferry/sensor_fusion_dataset
    python examples/plot_8_autoferry.py sensor_fusion_dataset/scenario2
"""

import argparse
import os
from datetime import timedelta
from pathlib import Path

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.plotter import Plotter
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.groundtruth import GroundTruthPath
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import KalmanUpdater

from stonesoup_hmd import FusionCentre
from stonesoup_hmd.experiments.autoferry import read_scenario, score

# %%
# The trackers
# ------------
# The state is (east, its rate, north, its rate). One set of parameters serves every scenario.

POSITION = (0, 2)
predictor = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.3)] * 2))


def make_tracker(noise, patience):
    model = LinearGaussian(4, POSITION, noise**2 * np.eye(2))
    updater = KalmanUpdater(model)
    hypothesiser = DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=3.5)
    associator = GNNWith2DAssignment(hypothesiser)
    deleter = UpdateTimeDeleter(timedelta(seconds=patience))
    prior = GaussianState(np.zeros(4), np.diag([0, 25, 0, 25]))
    initiator = MultiMeasurementInitiator(prior, deleter, associator, updater, model, min_points=3)
    return MultiTargetTracker(initiator, deleter, None, associator, updater)


# %%
# Fusing
# ------
# Each scan updates its own tracker, whose tracks are pushed to the centre. To compare like with
# like, both trackers' newest tracks are also predicted to every scan.


def run(scans):
    trackers = {"lidar": make_tracker(4, patience=3), "radar": make_tracker(8, patience=6)}
    centre = FusionCentre(predictor)
    tracks = {name: set() for name in [*trackers, "fused"]}
    pictures = {name: [] for name in tracks}
    for time, sensor, detections, _ in scans:
        _, local_tracks = trackers[sensor].update_tracker(time, detections)
        centre.receive(sensor, time, local_tracks)
        for name, tracker in {**trackers, "fused": centre}.items():
            tracks[name] |= tracker.tracks
            pictures[name].append([predictor.predict(t, timestamp=time) for t in tracker.tracks])
    return tracks, pictures


# %%
# Drawing
# -------
# The radar also follows many objects that have no ground truth, so the view is kept to the two
# instrumented vessels.


def draw(tracks, scans, title):
    paths = {}
    for *_, truth in scans:
        for vessel, state in truth.items():
            paths.setdefault(vessel, GroundTruthPath()).append(state)
    plotter = Plotter(figsize=(9, 7))
    styles = {
        "lidar": {"color": "tab:green", "linewidth": 5, "alpha": 0.4},
        "radar": {"color": "tab:orange", "linewidth": 5, "alpha": 0.4},
        "fused": {"color": "tab:blue", "linewidth": 1.2},
    }
    for name, style in styles.items():
        if tracks[name]:
            plotter.plot_tracks(tracks[name], POSITION, label=name, marker="", **style)
    plotter.plot_ground_truths(set(paths.values()), POSITION, color="black", linewidth=1)
    points = np.array(
        [state.state_vector[POSITION, 0] for path in paths.values() for state in path]
    )
    (west, south), (east, north) = points.min(0).ravel() - 60, points.max(0).ravel() + 60
    plotter.ax.set_aspect("equal", adjustable="box")
    plotter.ax.set(xlim=(west, east), ylim=(south, north))
    plotter.ax.set(xlabel="East (m)", ylabel="North (m)", title=title)
    return plotter.fig


# %%
# Running it
# ----------
# The error is the RMS distance from each instrumented vessel to its nearest track, cut off at
# 30 m. GOSPA also charges for every other track, real or not, so it favours the sensor that sees
# least.

HOW_TO_GET_THE_DATA = """This example needs the Autoferry recordings. To get them and run it:
    git clone https://github.com/Autoferry/sensor_fusion_dataset
    python examples/plot_8_autoferry.py sensor_fusion_dataset/scenario2"""


def main():
    parser = argparse.ArgumentParser(description="Fuse the Autoferry lidar and radar tracks.")
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        default=os.environ.get("AUTOFERRY_SCENARIO") or None,
        help="a scenario's folder (default: $AUTOFERRY_SCENARIO)",
    )
    parser.add_argument(
        "--plot", type=Path, default="autoferry.png", help="where to save the plot"
    )
    arguments = parser.parse_args()
    if arguments.folder is None:
        print(HOW_TO_GET_THE_DATA)
        return
    try:
        scans = read_scenario(arguments.folder)
        tracks, pictures = run(scans)
        print(f"{'':6}{'error (m)':>11}{'GOSPA (m)':>11}{'mean tracks':>13}")
        for name in tracks:
            print("{:6}{:11.1f}{:11.1f}{:13.1f}".format(name, *score(pictures[name], scans)))
        draw(tracks, scans, f"Autoferry {arguments.folder.name}").savefig(arguments.plot, dpi=120)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(f"Saved {arguments.plot}")


if __name__ == "__main__":
    main()
