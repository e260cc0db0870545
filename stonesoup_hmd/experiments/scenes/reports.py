"""Local tracks as arrays: the Kalman filters that make them, and their replay as tracks."""

import datetime
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from stonesoup.types.prediction import GaussianStatePrediction
from stonesoup.types.track import Track
from stonesoup.types.update import GaussianStateUpdate

from ...functions.linalg import Array, apply, symmetric, transpose
from .motion import as_states, predicted, time_at
from .sensors import Fault, Scans

#: A local track is reported once it has this many detections.
CONFIRMING_HITS = 3


class SensorReport(NamedTuple):
    """One source's N tracks at one time, in random order, with the truth about each."""

    seconds: float
    #: Shape (N,): random numbers, whose text is each track's id.
    ids: Array
    #: Shape (N,): the target that each follows, or ``FALSE``. The centre is never shown this.
    targets: Array
    #: Shape (N,): whether each had a detection in this scan.
    updated: Array
    #: Shapes (N, n) and (N, n, n).
    means: Array
    covars: Array

    def only(self, rows: Array) -> "SensorReport":
        """The report with just these tracks, given by a mask or by their places."""
        return SensorReport(self.seconds, *(column[rows] for column in self[1:]))


def draw_ids(count: int, rng: Generator) -> Array:
    """Distinct track ids that say nothing of target or age."""
    return rng.choice(max(10**6, count), count, replace=False)


def first_estimates(positions: Array, covars: Array, speed: float) -> tuple[Array, Array]:
    """Tracks from one detection each: at rest, give or take ``speed`` on each axis."""
    still, moving = np.diag([1.0, 0]), np.diag([0, speed**2])
    spread = np.kron(covars, still) + np.kron(np.eye(positions.shape[-1]), moving)
    return as_states(positions, np.zeros(1)), spread


def kalman_reports(
    scans: Scans,
    noise: float,
    speed: float,
    rng: Generator,
    break_rate: float = 0.0,
    trade_rate: float = 0.0,
) -> list[SensorReport]:
    """Run a constant-velocity Kalman filter for each object, all at once.

    Each filter is given its own object's detections, and there is a report for each scan.
    ``noise`` is the process noise in m²/s³, and ``speed`` the standard deviation of a new track's
    velocity in m/s. The two rates are as in :class:`Sensor`.
    """
    spare_ids = draw_ids(scans.present.size, rng).reshape(scans.present.shape)
    ids, hits = spare_ids[0].copy(), np.zeros(len(scans.targets), int)
    starts, spreads = first_estimates(scans.positions, scans.covars, speed)
    means, covars, reports = starts[0], spreads[0], []
    for k, gap in enumerate(np.diff(scans.seconds, prepend=scans.seconds[:1])):
        means, covars = predicted(means, covars, noise, gap)
        hits[~scans.present[k] | (rng.random(len(hits)) < break_rate)] = 0
        seen = scans.detected[k]
        cross = covars[seen, ::2]
        gains = transpose(np.linalg.solve(cross[..., ::2] + scans.covars[k, seen], cross))
        means[seen] += apply(gains, scans.positions[k, seen] - means[seen, ::2])
        covars[seen] = symmetric(covars[seen] - gains @ cross)
        new = seen & (hits == 0)
        means[new], covars[new], ids[new] = starts[k, new], spreads[k, new], spare_ids[k, new]
        hits += seen
        shown = rng.permutation(np.flatnonzero(hits >= CONFIRMING_HITS))
        for one in shown[rng.random(len(shown)) < trade_rate]:
            distances = np.linalg.norm(means[shown, ::2] - means[one, ::2], axis=-1)
            couple = shown[np.argsort(distances)[:2]]
            ids[couple] = ids[couple[::-1]]
        everything = SensorReport(float(scans.seconds[k]), ids, scans.targets, seen, means, covars)
        reports.append(everything.only(shown))
    return reports


def with_fault(reports: Sequence[SensorReport], fault: Fault) -> list[SensorReport]:
    """Sound reports, as a source with this fault sends them."""
    return [
        SensorReport(*report[:4], *fault.applied(report.means, report.covars, report.seconds))
        for report in reports
    ]


def stock_state(report: SensorReport, row: int, time: datetime.datetime) -> GaussianStateUpdate:
    """One track's state: an update if it had a detection, and otherwise a prediction."""
    mean, covar = report.means[row, :, None].copy(), report.covars[row].copy()
    if report.updated[row]:
        return GaussianStateUpdate(mean, covar, hypothesis=None, timestamp=time)
    return GaussianStatePrediction(mean, covar, timestamp=time)


class SensorReplay:
    """A source that gives recorded reports as ``(time, tracks)``, afresh at each iteration.

    As with a tracker, each :class:`~.Track` is one object that grows from report to report.
    """

    def __init__(self, reports: Sequence[SensorReport]) -> None:
        self.reports = reports

    def __iter__(self) -> Iterator[tuple[datetime.datetime, list[Track]]]:
        tracks: dict[int, Track] = {}
        for report in self.reports:
            time = time_at(report.seconds)
            tracks = {i: tracks.get(i) or Track(id=str(i)) for i in report.ids.tolist()}
            for row, track in enumerate(tracks.values()):
                track.append(stock_state(report, row, time))
            yield time, list(tracks.values())
