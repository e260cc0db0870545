"""
A ring of three fusion centres
==============================

Each centre hears its own tracker and the centre before it, and feeds back what it learns.
Information therefore returns to where it began. Naive fusion counts it again on every lap; the
harmonic mean and Chernoff fusion do not.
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
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import SingleTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState, State
from stonesoup.updater.kalman import KalmanUpdater

from stonesoup_hmd import ChernoffFuser, FusionCentre, HarmonicMeanFuser, NaiveFuser

# %%
# The target vanishes after 50 s.

step = timedelta(seconds=1)
times = [datetime(2024, 1, 1) + k * step for k in range(70)]
motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.05)] * 2, seed=0)
predictor = KalmanPredictor(motion)
truth, state = {}, State([0, 3, 0, 1])
for time in times[:50]:
    truth[time] = state = State(motion.function(state, noise=True, time_interval=step))


def make_tracker(seed):
    model = LinearGaussian(4, (0, 2), 25 * np.eye(2), seed=seed)
    scans = [
        (t, {Detection(model.function(truth[t], noise=True), t)} if t in truth else set())
        for t in times
    ]
    updater = KalmanUpdater(model)
    initiator = SimpleMeasurementInitiator(GaussianState([0] * 4, 25 * np.eye(4)), model)
    associator = NearestNeighbour(DistanceHypothesiser(predictor, updater, Mahalanobis()))
    return SingleTargetTracker(initiator, UpdateTimeStepsDeleter(3), scans, associator, updater)


# %%
# A centre is a tracker, so it can be another's source. There is only one target, so the gate is
# off; with it on, overconfident tracks would fail it and split.


def make_ring(fuser):
    ring = [FusionCentre(predictor, fuser, feedback=True, gate_probability=1) for _ in range(3)]
    for i, centre in enumerate(ring):
        centre.sources = {"tracker": make_tracker(seed=i + 1), "neighbour": ring[i - 1]}
    return ring


# %%
# The normalised estimation error squared (NEES) of an honest four-dimensional track averages 4 or
# less. And although the centres keep reporting the track to each other after the target has gone,
# each report carries the time of the last real detection, so the track ages out everywhere.

figure, (honesty, life) = plt.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")
rules = {"Harmonic mean": HarmonicMeanFuser(), "Chernoff": ChernoffFuser(), "Naive": NaiveFuser()}
for (label, fuser), colour in zip(rules.items(), ("tab:blue", "tab:orange", "tab:red")):
    nees, counts = [], []
    for time, outputs in zip(times, zip(*make_ring(fuser))):
        states = [track.state for _, tracks in outputs for track in tracks]
        counts.append(len(states))
        if time in truth:
            nees.append(np.mean([Mahalanobis()(state, truth[time]) ** 2 for state in states]))
    print(f"{label}: mean NEES {np.mean(nees):.1f}")
    honesty.semilogy(nees, color=colour, label=label)
    life.plot(counts, color=colour, drawstyle="steps-post")
honesty.axhline(4, color="black", linestyle=":", label="Honest")
honesty.set(ylabel="NEES")
honesty.legend()
life.axvline(50, color="black", linestyle="--", label="Target vanishes")
life.set(xlabel="Time (s)", ylabel="Live tracks", yticks=range(4))
life.legend()
plt.show()
