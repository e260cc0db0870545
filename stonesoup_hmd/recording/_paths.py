"""Where the tracks of a table are at any time, by interpolation between their rows."""

import numpy as np

from ..functions.linalg import Array
from .sources import Source

#: A track is absent in a gap over this many times its mean step and those beside it.
_LONGEST_GAP = 5


class Paths:
    """A source's tracks, from its rows' ``positions`` on the ground. Only x and y are used."""

    def __init__(self, source: Source, positions: Array) -> None:
        self.source, self.positions = source, positions[:, :2]
        ids, tracks = source.tracks
        self._rows = np.argsort(tracks, kind="stable")
        self._micros = source.contents.times[self._rows].astype(float)
        # Complex numbers sort by one part and then the other, so one search serves every track.
        self._keys = tracks[self._rows] + 1j * self._micros
        edges = np.searchsorted(tracks[self._rows], np.arange(len(ids) + 1))
        self._first, self._last = edges[:-1], edges[1:] - 1
        steps = np.diff(self._micros, prepend=0)
        steps[self._first] = 0
        means = np.bincount(tracks[self._rows], steps) / np.maximum(np.diff(edges) - 1, 1)
        usual = np.max([means[tracks[self._rows]], np.roll(steps, 1), np.roll(steps, -1)], 0)
        self._bridged = steps <= _LONGEST_GAP * usual

    def at(self, tracks: Array, times: Array) -> tuple[Array, Array]:
        """Each numbered track's position at its time, or NaN if absent, and its nearest row."""
        micros, first = times.astype(float), self._first[tracks]
        after = np.minimum(np.searchsorted(self._keys, tracks + 1j * micros), self._last[tracks])
        before = np.maximum(after - 1, first)
        gaps = self._micros[after] - self._micros[before]
        shares = (micros - self._micros[before]) / np.maximum(gaps, 0.5)
        present = (shares >= 0) & (shares <= 1) & (self._bridged[after] | (shares == 1))
        start, end = self.positions[self._rows[before]], self.positions[self._rows[after]]
        positions = start + np.where(present, shares, np.nan)[:, None] * (end - start)
        return positions, self._rows[np.where(shares < 0.5, before, after)]

    def present(self, time: np.datetime64) -> tuple[Array, Array, Array]:
        """The numbers of the tracks that exist at one time, their positions and nearest rows."""
        positions, rows = self.at(np.arange(len(self._first)), np.asarray(time))
        tracks = np.flatnonzero(~np.isnan(positions[:, 0]))
        return tracks, positions[tracks], rows[tracks]
