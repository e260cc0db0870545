"""
Two bearing-only IMMs with feedback
===================================

A fixed sensor that measures only bearing cannot tell range, so its tracker cannot locate a target.
When the fused state is fed back, each tracker learns the range from the other's bearings.
"""

from datetime import datetime, timedelta

import matplotlib.pyplot as plt
import numpy as np
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantAcceleration,
    ConstantVelocity,
)
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState, State
from stonesoup.types.track import Track
from stonesoup.updater.kalman import ExtendedKalmanUpdater

from stonesoup_hmd import FusionCentre, IMMPredictor, IMMUpdater

# %%
# A boat weaves past two sensors. Both trackers start from the same poor guess.

times = [datetime(2024, 1, 1) + timedelta(seconds=k) for k in range(120)]
path = np.array([[5.0 * k, 500 + 20 * np.sin(k / 20)] for k in range(len(times))])
sensors = {"west": (0, 0), "east": (600, 0)}
guess = GaussianState([0, 0, 0, 800, 0, 0], np.diag([200**2, 25, 0.01] * 2), times[0])

steady = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.01)] * 2))
agile = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantAcceleration(1e-3)] * 2))
predictor = IMMPredictor([steady, agile], [[0.9, 0.1], [0.1, 0.9]], [(0, 1, 3, 4), None])


def local_tracker(track, place, seed):
    """A source is any iterable of (time, tracks), so a generator will do."""
    noise = np.array([[np.radians(1) ** 2]])
    offset = np.reshape(place, (2, 1))
    model = Cartesian2DToBearing(6, (0, 3), noise, translation_offset=offset, seed=seed)
    updater = IMMUpdater(ExtendedKalmanUpdater(model))
    for time, (x, y) in zip(times[1:], path[1:]):
        detection = Detection(model.function(State([x, 0, 0, y, 0, 0]), noise=True), time)
        track.append(updater.update(SingleHypothesis(predictor.predict(track, time), detection)))
        yield time, {track}


# %%
# The centre drives both trackers in lock step. With ``feedback=True`` it writes each fused state
# into their tracks before they take their next bearing. In a loop of your own,
# :func:`~stonesoup_hmd.feed_back` does the same.

figure, panels = plt.subplots(1, 2, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
for axes, feedback in zip(panels, (False, True)):
    tracks = {name: Track([guess]) for name in sensors}
    sources = {
        name: local_tracker(tracks[name], place, seed)
        for seed, (name, place) in enumerate(sensors.items())
    }
    for _ in FusionCentre(agile, sources=sources, feedback=feedback):
        pass

    for (name, track), width in zip(tracks.items(), (4, 1.5)):
        points = np.array([[state.mean[0], state.mean[3]] for state in track])
        (line,) = axes.plot(*points.T, linewidth=width, label=f"{name} tracker")
        axes.plot(*sensors[name], "^", color=line.get_color())
        print(f"feedback={feedback}: {name} ends {np.hypot(*(points[-1] - path[-1])):.0f} m off")
    axes.plot(*path.T, "k--", label="truth")
    axes.set(title=f"feedback={feedback}", xlabel="x (m)", aspect="equal")
panels[0].set_ylabel("y (m)")
panels[1].legend()
plt.show()
