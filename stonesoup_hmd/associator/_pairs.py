"""The history of each pair of local tracks that gates.

Two tracks of one target differ by noise alone. So each pair has a fading estimate of its mean
difference, in information form. The nearer that is to zero, the better the pair scores.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..functions.linalg import Array
from ..migration import Checkpoint
from ..picture import Picture
from ..picture.memory import Memory, schema_of
from ._scale import Scales

Columns = dict[str, Array]
#: A pair is ``first << 32 | second``, with the lower row first.
_BLANK = {
    "key": 0,
    # The number of coordinates that the two tracks share, and of positions among those.
    "dof": 0,
    "axes": 0,
    "samples": 0,
    # Whether its newest sample passed the gate. Its history outlasts that by a little.
    "inside": False,
    # The independent samples that the history is worth.
    "weight": 0.0,
    # The squared distance of the mean from zero, and half the log determinant of its covariance.
    "distance": 0.0,
    "spread": 0.0,
    # The part of that distance which is due to the rates alone, and not to the positions.
    "drift": 0.0,
    # Half the log determinant of the difference's covariance at the newest detections.
    "volume": 0.0,
    # While one track is stale, the squared distance if its target has not manoeuvred since.
    "unmoved": np.inf,
    # The row of the track that is failing the gate, and how many of its reports have.
    "suspect": -1,
    "misses": 0,
}


def keys_of(first: Array, second: Array) -> Array:
    return np.minimum(first, second) << 32 | np.maximum(first, second)


def find(keys: Array, wanted: Array) -> tuple[Array, Array]:
    """Where each wanted key is among sorted keys, and whether it is there at all."""
    if not len(keys):
        return np.zeros(wanted.shape, int), np.zeros(wanted.shape, bool)
    places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return places, keys[places] == wanted


class Pairs(Memory):
    """Columns with a row for each pair, in order of key."""

    schema = schema_of("columns", "single", "mean")

    def __init__(self) -> None:
        self.columns: Columns = {}
        #: For each pair of sources, the scale of single differences, and of their means.
        self.single, self.mean = Scales(), Scales()

    def restore(self, state: dict[str, Any], checkpoint: Checkpoint, path: str) -> None:
        super().restore(state, checkpoint, path)
        if self.columns:
            checkpoint.check(self.columns, _blank(np.zeros(0, int), 0), f"{path}/columns")

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def tracks(self) -> tuple[Array, Array]:
        return self["key"] >> 32, self["key"] & 0xFFFFFFFF

    def keep(self, usable: Array) -> None:
        """Drop the pairs of every track that this mask leaves out."""
        if self.columns:
            first, second = self.tracks()
            kept = usable[first] & usable[second]
            if not kept.all():
                self.columns = taken(self.columns, kept.nonzero()[0])

    def among(self, changed: Array, more: Sequence[Array], ndim: int) -> Columns:
        """A copy of the pairs of the tracks in this mask, and of those with some more keys."""
        self.columns = self.columns or _blank(np.zeros(0, int), ndim)
        first, second = self.tracks()
        keys = np.unique(np.concatenate([self["key"][changed[first] | changed[second]], *more]))
        places, old = find(self["key"], keys)
        if old.all():
            return taken(self.columns, places)
        pairs = _blank(keys, ndim)
        for name, column in pairs.items():
            column[old] = self[name][places[old]]
        return pairs

    def replace(self, changed: Array, pairs: Columns) -> None:
        """Put these in place of the pairs of the tracks in this mask."""
        self.keep(~changed)
        if len(self["key"]):
            pairs = {name: np.concatenate([self[name], pairs[name]]) for name in pairs}
            pairs = taken(pairs, np.argsort(pairs["key"], kind="stable"))
        self.columns = pairs

    def scales(self, kind: Scales, picture: Picture, others: Array) -> Array:
        """The scale between the reporting source and the source of each of these tracks."""
        values = [c and kind.get(source_key(picture, c.name)) or 1.0 for c in picture.channels]
        return np.array(values)[picture.tracks.source[others]]


def source_key(picture: Picture, other: Any) -> tuple:
    return tuple(sorted([picture.source_name(picture.arrival.source), other], key=str))


def _blank(keys: Array, ndim: int) -> Columns:
    columns = {name: np.full(len(keys), blank) for name, blank in _BLANK.items()}
    information, mean = np.zeros((len(keys), ndim, ndim)), np.zeros((len(keys), ndim))
    return columns | {"key": keys, "information": information, "mean": mean, "vector": mean.copy()}


def taken(columns: Columns, index: Array) -> Columns:
    return {name: column.take(index, 0) for name, column in columns.items()}
