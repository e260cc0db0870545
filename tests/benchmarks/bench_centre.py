"""The fusion centre beside Stone Soup's own track fusion, and beside itself at a small size."""

import time
import tracemalloc
from datetime import datetime, timedelta

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.feeder.multi import MultiDataFeeder
from stonesoup.feeder.track import Tracks2GaussianDetectionFeeder
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import SimpleMeasurementInitiator
from stonesoup.measures import Euclidean, Mahalanobis
from stonesoup.metricgenerator.ospametric import GOSPAMetric
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.updater.chernoff import ChernoffUpdater
from stonesoup.updater.kalman import KalmanUpdater
from timing import Row

from stonesoup_hmd import FusionCentre

STEP = timedelta(seconds=1)
MODEL = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.1)] * 2)
#: There is one target to each square of this side, in metres.
SPACING = 200


def scene(targets, scans):
    """Four Kalman trackers' reports, and the truth at each scan."""
    rng = np.random.default_rng(0)
    f, q = (np.array(part(time_interval=STEP)) for part in (MODEL.matrix, MODEL.covar))
    h, noise, covar = np.eye(4)[[0, 2]], 5.0, np.diag([25.0, 4, 25, 4])
    side = SPACING * np.sqrt(targets)
    truth = rng.uniform([0, -5, 0, -5], [side, 5, side, 5], (targets, 4))
    means = truth + rng.multivariate_normal(np.zeros(4), covar, (4, targets))
    sources, truths = {name: [] for name in "ABCD"}, {}
    for k in range(scans):
        now = datetime(2024, 1, 1) + k * STEP
        truths[now] = truth = truth @ f.T + rng.multivariate_normal(np.zeros(4), q, targets)
        means, covar = means @ f.T, f @ covar @ f.T + q
        gain = np.linalg.solve(h @ covar @ h.T + noise**2 * np.eye(2), h @ covar).T
        measured = truth @ h.T + noise * rng.normal(size=(4, targets, 2))
        means, covar = means + (measured - means @ h.T) @ gain.T, covar - gain @ h @ covar
        for reports, own in zip(sources.values(), means):
            tracks = {Track([GaussianState(m, covar, now)], id=i) for i, m in enumerate(own)}
            reports.append((now, tracks))
    return sources, truths


def centre(sources):
    return FusionCentre(KalmanPredictor(MODEL), sources=sources)


def stock(sources):
    updater = ChernoffUpdater(None)
    hypothesiser = DistanceHypothesiser(KalmanPredictor(MODEL), updater, Mahalanobis(), 4)
    return MultiTargetTracker(
        SimpleMeasurementInitiator(GaussianState(np.zeros(4), np.eye(4))),
        UpdateTimeStepsDeleter(3),
        Tracks2GaussianDetectionFeeder(MultiDataFeeder(list(sources.values()))),
        GNNWith2DAssignment(hypothesiser),
        updater,
    )


def run(tracker):
    """The processor time taken, and the states at each time."""
    start = time.process_time()
    pictures = {now: [track.state for track in tracks] for now, tracks in tracker}
    return time.process_time() - start, pictures


def mean_gospa(pictures, truths):
    metric = GOSPAMetric(p=2, c=30, measure=Euclidean((0, 2)))
    values = [
        metric.compute_gospa_metric(states, [State(x, now) for x in truths[now]])[0].value
        for now, states in pictures.items()
    ]
    return np.mean([value["distance"] for value in values])


def cost(targets):
    """The least time of three runs, and the peak memory."""
    sources, _ = scene(targets, 3)
    seconds = min(run(centre(sources))[0] for _ in range(3))
    tracemalloc.start()
    run(centre(sources))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak])


def small_step(scans=150):
    """One scan of two sources and three targets, over the six stock Kalman steps behind it."""
    sources, _ = scene(3, scans)
    predictor = KalmanPredictor(MODEL)
    updater = KalmanUpdater(LinearGaussian(4, (0, 2), 25 * np.eye(2)))
    fusion, ours, theirs = FusionCentre(predictor), [], []
    for first, second in zip(sources["A"], sources["B"]):
        states = [track.state for track in first[1] | second[1]]
        detections = [Detection(state.mean[[0, 2]], first[0] + STEP) for state in states]
        start = time.process_time()
        fusion.receive("A", *first)
        fusion.receive("B", *second)
        middle = time.process_time()
        for state, detection in zip(states, detections):
            prediction = predictor.predict(state, detection.timestamp)
            updater.update(SingleHypothesis(prediction, detection))
        ours.append(middle - start)
        theirs.append(time.process_time() - middle)
    # The mean includes the centre's occasional checks for bias.
    return np.mean(ours[10:]) / np.mean(theirs[10:])


def rows():
    sources, truths = scene(100, 5)
    (ours, fused), (theirs, baseline) = run(centre(sources)), run(stock(sources))
    speed, error = theirs / ours, mean_gospa(fused, truths) / mean_gospa(baseline, truths)
    longer, larger = cost(10_000) / cost(1_000)
    small = "FusionCentre, 100 targets, 4 sources", "stock feeder, GNN and ChernoffUpdater"
    large = "FusionCentre, 10,000 targets, 4 sources", "itself at 1,000 targets, same density"
    few = "FusionCentre, one scan of 3 targets and 2 sources", "6 stock Kalman steps"
    fixed = small_step()
    return [
        Row(*few, fixed, "at most 1.5 times the time", fixed <= 1.5),
        Row(*small, speed, "at least 30 times faster", speed >= 30),
        Row(*small, error, "at most 1 times its GOSPA", error <= 1),
        Row(*large, longer, "at most 12 times the time", longer <= 12),
        Row(*large, larger, "at most 12 times the memory", larger <= 12),
    ]
