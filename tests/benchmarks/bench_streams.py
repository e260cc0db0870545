"""The fusion centre's cost for each track, for a stream of messages, and on real traffic."""

import pickle
import time
import warnings
from datetime import timedelta
from pathlib import Path

import numpy as np
from bench_centre import MODEL, STEP, scene
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from timing import Row, best_times

from stonesoup_hmd import FusionCentre, FusionSource
from stonesoup_hmd.experiments.scenes import Harbour

TRACKS, SCANS = 2_000, 8
AIS = Path(__file__).parents[3] / "shared" / "solent" / "ais.csv"


def _timed(work, *arguments):
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def per_track(sources):
    """The time for one track of a report, over that of making one stock state."""
    centre, (now, tracks) = FusionCentre(KalmanPredictor(MODEL)), sources["A"][0]
    state = next(iter(tracks)).state
    mean, covar = np.array(state.mean), np.array(state.covar)

    def make_states():
        return [GaussianState(mean, covar, now) for _ in range(TRACKS)]

    ours, stock = [], []
    for k in range(SCANS):
        ours.append(sum(_timed(centre.receive, name, *sources[name][k]) for name in "AB") / 2)
        stock.append(best_times(make_states, repeat=2)[0])
    return min(ours[2:]) / min(stock)


def as_messages(sources):
    """The time for one-track messages, each at its own time, over that for one report."""

    def run(split):
        incremental = {"A": FusionSource(incremental=True)}
        centre = FusionCentre(KalmanPredictor(MODEL), sources=incremental, output_interval=STEP)
        times = []
        for (now, tracks), other in zip(sources["A"], sources["B"]):
            messages = [(now, tracks)]
            if split:
                stamps = [now + STEP * i / (2 * TRACKS) for i in range(TRACKS)]
                messages = [
                    (stamp, [Track([GaussianState(own.mean, own.covar, stamp)], id=own.id)])
                    for stamp, own in zip(stamps, tracks)
                ]
            centre.receive("B", *other)
            centre.flush()

            def push(messages=messages):
                for message in messages:
                    centre.receive("A", *message)
                centre.flush()

            times.append(_timed(push))
        return min(times[2:])

    return run(split=True) / run(split=False)


def harbour():
    """How much faster than they were recorded the messages are fused. It must resume exactly."""
    traffic = Harbour(AIS)
    sources = {"ais": FusionSource(incremental=True)}
    centre = FusionCentre(traffic.predictor, sources=sources, output_interval=timedelta(seconds=1))
    messages = list(traffic.messages)

    def push(fusion, part):
        for message in part:
            fusion.receive(*message)

    first, second = messages[: len(messages) // 2], messages[len(messages) // 2 :]
    seconds = _timed(push, centre, first)
    resumed = pickle.loads(pickle.dumps(centre))
    seconds += _timed(push, centre, second)
    push(resumed, second)
    ends = [
        {track.id: [state.mean.tolist() for state in track] for track in fusion.flush()[1]}
        for fusion in (centre, resumed)
    ]
    return (messages[-1][1] - messages[0][1]).total_seconds() / seconds, ends[0] == ends[1]


def rows():
    sources, _ = scene(TRACKS, SCANS)
    each, stream = per_track(sources), as_messages(sources)
    found = [
        Row(
            "One track in a report of 2,000, two sources, from receive to the output",
            "making one stock GaussianState",
            each,
            "at most 8 times the time",
            each <= 8,
        ),
        Row(
            "2,000 one-track messages within one output interval",
            "the same tracks in one report",
            stream,
            "at most 3 times the time",
            stream <= 3,
        ),
    ]
    if AIS.exists():
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", ".*gives an earlier position again")
            speed, same = harbour()
        work = "The harbour's messages, pushed one by one, with an output every second"
        target = "at least 50 times faster, and the same tracks after a checkpoint"
        found.append(Row(work, "the time that they span", speed, target, speed >= 50 and same))
    return found
