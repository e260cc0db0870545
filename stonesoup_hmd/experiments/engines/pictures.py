"""Monte Carlo runs, shown to a strategy as the picture of a centre with a target for each."""

from datetime import datetime

import numpy as np

from ...frame import SourceFrame
from ...functions.densities import Gaussian, Mixture
from ...functions.linalg import Array
from ...fuser import Fuser
from ...picture import Arrival, Estimates, Picture
from ...picture.channel import Channel
from ...picture.motion import Motion
from ...picture.table import Table
from ...picture.times import NEVER, micros
from ...picture.view import GROUP_COLUMNS, TRACK_COLUMNS


class RunPictures:
    """Run ``r`` is group ``r``, and its track from sensor ``s`` is row ``s * runs + r``."""

    def __init__(
        self,
        fuser: Fuser,
        motion: Motion,
        local: Motion,
        frame: SourceFrame,
        sensors: int,
        runs: int,
    ) -> None:
        self.fuser, self.motion, self.runs = fuser, motion, runs
        self.filling = Gaussian(np.zeros(motion.ndim), np.zeros((motion.ndim, motion.ndim)))
        native = local.ndim != motion.ndim
        self.channels = [
            Channel(sensor, frame, local, self.filling, own_motion=True, native=native)
            for sensor in range(sensors)
        ]
        self.tracks = Table(**TRACK_COLUMNS, fed=Estimates.blank(1))
        self.groups = Table(**GROUP_COLUMNS)
        self.tracks.reserve(sensors * runs)
        self.groups.reserve(runs)
        self.tracks.source[:], self.tracks.group[:] = np.divmod(np.arange(sensors * runs), runs)
        self.tracks.joined[:] = self.groups.serial[:] = 1
        self._failures: dict[int, str] = {}

    def picture(self, time: datetime, arrival: Arrival | None = None) -> Picture:
        parts = self.fuser, self.motion, self.filling, self.channels
        return Picture(time, *parts, self.tracks, self.groups, self._failed, arrival)

    def report(self, sensor: int, runs: Array, track: Mixture, time: datetime) -> Picture:
        """Take one sensor's report in each of these runs."""
        tracks, rows = self.tracks, sensor * self.runs + runs
        previous, reports = tracks.reports[rows], Estimates.of(track, micros(time))
        fed = tracks.fed.times[rows] != NEVER
        basis = tracks.fed[rows] if fed.any() else previous
        tracks.reports.put(rows, reports)
        tracks.estimates.put(rows, self.channels[sensor].project(reports, time)[0])
        tracks.detected[rows] = micros(time)
        tracks.detections[rows] += 1
        detected = np.ones(len(rows), bool)
        return self.picture(time, Arrival(sensor, rows, detected, previous, basis, fed, []))

    def feed_back(self, sensor: int, runs: Array, track: Mixture, time: datetime) -> None:
        self.tracks.fed.put(sensor * self.runs + runs, Estimates.of(track, micros(time)))

    def _failed(self, tracks: Array, error: Exception) -> None:
        self._failures.setdefault(int(tracks[0]) % self.runs, str(error))

    def broken(self, runs: Array) -> dict[int, str]:
        """Why a fusion has just failed, for each place in ``runs`` at which one has."""
        failures, self._failures = self._failures, {}
        return {int(np.searchsorted(runs, run)): why for run, why in failures.items()}
