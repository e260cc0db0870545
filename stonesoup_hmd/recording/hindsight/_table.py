"""The fused rows: when each group is output, its states, and its members' metadata."""

from collections.abc import Sequence

import numpy as np

from ...functions.densities import Mixture
from ...functions.linalg import Array
from ...functions.trajectory import Paths
from ...fuser import Fuser
from .._ground import Placed
from ._pieces import SECOND, Pieces, ranges
from .tuning import Tuning

_OWN_KEYS = "sources", "unreported", "pairing_probability", "existence_probability"
#: The variances of a height and a climb that no source reports.
_UNKNOWN = 1e8, 1e4


def _objects(values: Sequence) -> Array:
    return np.fromiter(values, object, len(values))


class Outputs:
    """A row for each group at each output time in its life, but for its long gaps."""

    def __init__(self, pieces: Pieces, groups: Array, placed: Placed, interval: float | None):
        self._pieces, self._placed, self.times = pieces, placed, placed.times
        if interval:
            count = np.ceil((placed.times[-1] - placed.times[0]) / SECOND / interval - 1e-9) + 1
            self.times = placed.times[0] + np.round(np.arange(count) * interval * 1e6).astype(
                "m8[us]"
            )
        seconds, kept = (self.times - placed.times[0]) / SECOND, np.flatnonzero(groups >= 0)
        kept = kept[np.argsort(pieces.starts[kept], kind="stable")]
        # A piece is a member until its next row is due, and at one output at least.
        due = (pieces.ends + 0.99 * pieces.intervals[pieces.sources])[kept]
        firsts = np.searchsorted(seconds, pieces.starts[kept] - 1e-6).clip(0, len(seconds) - 1)
        runs, outputs = ranges(firsts, np.maximum(np.searchsorted(seconds, due) - firsts, 1))
        held = groups[kept[runs]] * len(seconds) + outputs
        keys = np.unique(held)
        owners, places = np.divmod(keys, len(seconds))
        bridged = (np.diff(owners) == 0) & (np.diff(seconds[places]) <= Tuning.longest_gap)
        keys = ranges(keys, np.append(np.where(bridged, np.diff(keys), 1), 1))[1]
        keys = keys[np.argsort(keys % len(seconds), kind="stable")]
        #: For each row: its group and its place among the times; and each source's piece, or -1.
        self.groups, self.places = np.divmod(keys, len(seconds))
        self.members, order = np.full((len(keys), len(placed.sources)), -1), np.argsort(keys)
        rows = order[np.searchsorted(keys, held, sorter=order)]
        self.members[rows, pieces.sources[kept[runs]]] = kept[runs]
        self.seconds = seconds[self.places]

    def states(self, layers: list[tuple[list[int], list[Paths]]], fuser: Fuser) -> tuple:
        """Means, covariances and which have no height. The rule combines the layers' states."""
        count, size = len(self.groups), 2 * self._placed.ground.axes
        means, covars = np.zeros((count, size)), np.zeros((count, size, size))
        live = np.array([(self.members[:, own] >= 0).any(1) for own, _ in layers])
        for part, axes in enumerate([[0, 2, 1, 3], [4, 5]][: size // 2 - 1]):
            found = [own[part].at(self.groups, self.seconds) for _, own in layers if own[part:]]
            known = np.array([~np.isnan(mean[:, 0]) for mean, _ in found]).reshape(-1, count)
            near = known & live[[bool(own[part:]) for _, own in layers]]
            weights, rows = np.where(near.any(0), near, known).T, np.flatnonzero(known.any(0))
            if len(found) > 1:
                inputs = [Mixture.from_gaussian(mean[rows], covar[rows]) for mean, covar in found]
                fused = fuser.fuse_arrays(inputs, weights[rows] / weights[rows].sum(1)[:, None])
                found[0][0][rows], found[0][1][rows] = fused.gaussian
            if found:
                means[:, axes], covars[:, np.array(axes)[:, None], axes] = found[0]
        if (flat := ~known.any(0)).any():
            means[flat, 4:], covars[flat, 4:, 4:] = 0, np.diag(_UNKNOWN)
        return means, covars, flat

    def metadata(self, flat: Array, identities: list[str]) -> dict[str, Array]:
        """Each member's latest values. The first source's win, and others go under their names."""
        pieces, level, sources = self._pieces, self._pieces.parts[0], self._placed.sources
        stamps, found = level.tracks + 1j * level.times, dict[str, Array]()
        for number, (source, members) in enumerate(zip(sources, self.members.T)):
            rows, first = np.flatnonzero(members >= 0), np.searchsorted(level.sources, number)
            latest = np.searchsorted(stamps, members[rows] + 1j * (self.seconds[rows] + 1e-6)) - 1
            starts = pieces.firsts[members[rows]] - first
            for key in source.contents.metadata.keys() - _OWN_KEYS:
                column = source.contents.metadata[key][pieces.rows[level.sources == number]]
                filled = np.maximum.accumulate(
                    np.where(_given(column), np.arange(len(column)), -1)
                )
                filled = filled[np.maximum(latest - first, starts)]
                own, values = rows[filled >= starts], column[filled[filled >= starts]]
                held = found.setdefault(key, np.full(len(members), None))[own]
                found[key][own] = np.where(_given(held), held, values)
                if (lost := found[key][own] != values).any():
                    found[f"{key}_{source.name}"] = extra = np.full(len(members), None)
                    extra[own[lost]] = values[lost]
        for column in (found[key] for key in identities if key in found):
            names, given = np.full(self.groups.max() + 1, None), _given(column)
            names[self.groups[given]] = column[given]
            column[~given] = names[self.groups[~given]]
        ids = [
            sources[own].contents.ids[row]
            for own, row in zip(pieces.sources, pieces.rows[pieces.firsts])
        ]
        sets, which = np.unique(self.members, axis=0, return_inverse=True)
        named = [{own.name: ids[i] for own, i in zip(sources, row) if i >= 0} for row in sets]
        found["sources"] = _objects(named)[which.ravel()]
        if flat.any():
            found["unreported"] = _objects([None, [4, 5]])[flat.astype(int)]
        return found


def _given(column: Array) -> Array:
    return np.array([own is not None for own in column], bool)
