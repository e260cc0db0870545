"""Seeing past feedback, which makes a biased track agree with the others.

Only its newest measurement still has the whole bias. So a track that has had feedback is compared
by the position measurement that would explain its last update.
"""

import numpy as np

from ..functions.densities import Gaussian
from ..functions.linalg import Array
from ..functions.registration import equivalent_measurements
from ..picture import Estimates
from ..picture.memory import Memory, schema_of
from ..picture.table import Table
from ..picture.times import NEVER


class Echoes(Memory):
    schema = schema_of("tracks")

    def __init__(self) -> None:
        # ``measured`` is that measurement less the track's position, with its covariance.
        self.tracks = Table(fed=False, measured=Estimates.blank(1))

    def follow(self, rows: Array, now: Gaussian, before: Gaussian, known: Array) -> Array:
        """Note some updates of position, and say which of them could be explained."""
        shifts, covars, valid = equivalent_measurements(now, before, known)
        measured = Estimates.blank(len(rows), known.shape[1]).with_moments(shifts, covars)
        measured.known, measured.times = known & valid[:, None], np.where(valid, 0, NEVER)
        self.tracks.measured.put(rows, measured)
        return valid

    def replaced(self, rows: Array, tracks: Estimates, axes: Array) -> Estimates:
        """Gaussian estimates of some tracks, with a measurement for each that has had feedback."""
        self.tracks.reserve(rows.max() + 1)
        index = self.tracks.fed[rows].nonzero()[0]
        if not len(index):
            return tracks
        tracks, measured = tracks[np.arange(len(rows))], self.tracks.measured[rows[index]]
        measured, places = measured.cut(len(axes)), (index[:, None], axes)
        tracks.means[:, 0][places] += measured.mean
        # The track's own covariance stays in, to allow for the time since the measurement.
        tracks.covars[:, 0][index[:, None, None], axes[:, None], axes] += measured.covar
        tracks.known[index] = False
        tracks.known[places] = measured.known & (measured.times != NEVER)[:, None]
        return tracks
