"""The history of each pair of local tracks that gates, and the score that follows from it.

Two tracks of one target differ by noise alone. So each pair has a fading estimate of its mean
difference, in information form, and scores by how near to zero that is.
"""

from typing import Any

import numpy as np

from ..functions.association import cross_covariance
from ..functions.linalg import Array, apply, diagonal, transpose
from ..picture import Picture
from ..picture.estimates import alike
from ..picture.table import Memory
from ..picture.times import SECOND
from ._continuity import FAR, Continuity, Steps
from ._gating import Gate, comparable, masked, quantiles
from ._neighbours import neighbours
from ._scale import Scales

#: A pair's history fades over this many independent samples.
_MEMORY = 6.0
#: A difference that is less likely than this, given the pair's mean, starts the history again.
_CHANGE = 0.9975
#: After this many samples a pair is trusted to ride out an outlier, at most so many in a row.
_MATURE, _MISSES = 4, 2
#: A track is stale once the other has had time for this many detections since its last.
_STALE = 5
#: A pair with less history than this has not yet been seen with both tracks fresh.
_UNSAMPLED = 0.25
#: A pair's history is kept until its χ² is this many times the gate's.
_KEPT = 2.0
#: With fewer pairs than this, their scatter is measured about each one's own past.
_SEVERAL = 3
#: The gate widens by no more than this for sources that understate their errors.
_WIDEST = 4.0

#: A pair is ``first << 32 | second``, with the lower row first.
_BLANK = {
    "key": 0,
    "dof": 0,
    "samples": 0,
    # Whether its newest sample passed the gate. Its history outlasts that by a little.
    "inside": False,
    # The independent samples that the history is worth.
    "weight": 0.0,
    # The squared distance of the mean from zero, and half the log determinant of its covariance.
    "distance": 0.0,
    "spread": 0.0,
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

    def __init__(self) -> None:
        self.columns: dict[str, Array] = {}
        #: For each pair of sources, the scale of single differences, and of their means.
        self.single, self.mean = Scales(), Scales()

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
                self.columns = _taken(self.columns, kept.nonzero()[0])

    def update(
        self, picture: Picture, gate: Gate, continuity: Continuity, steps: Steps, same: Any
    ) -> None:
        """Add the newest report's samples. ``same`` tells pairs of tracks with one identity."""
        tracks, ndim = picture.tracks, picture.motion.ndim
        self.columns = self.columns or _blank(np.zeros(0, int), ndim)
        self.keep(tracks.group >= 0)
        changed = np.zeros(len(tracks), bool)
        changed[picture.arrival.tracks] = True
        first, second = self.tracks()
        touched = changed[first] | changed[second]
        keys = np.unique(np.concatenate([self["key"][touched], *self._candidates(picture, gate)]))
        if not len(keys):
            return
        places, old = find(self["key"], keys)
        if old.all():
            pairs = _taken(self.columns, places)
        else:
            pairs = _blank(keys, ndim)
            for name, column in pairs.items():
                column[old] = self[name][places[old]]
        sampled = _Sample(self, picture, gate, continuity, keys, changed)
        pairs = sampled.added_to(pairs, steps, same)
        if not touched.all():
            rest = _taken(self.columns, (~touched).nonzero()[0])
            pairs = {name: np.concatenate([rest[name], pairs[name]]) for name in pairs}
            pairs = _taken(pairs, np.argsort(pairs["key"], kind="stable"))
        self.columns = pairs

    def _candidates(self, picture: Picture, gate: Gate) -> tuple[Array, Array]:
        """The keys of the pairs that could gate, and of those that are in one group."""
        tracks, rows = picture.tracks, picture.arrival.tracks
        others = picture.in_use[tracks.source[picture.in_use] != picture.arrival.source]
        name = picture.source_name(picture.arrival.source)
        widest = max((v for key, v in self.single.values.items() if name in key), default=1.0)
        threshold = quantiles(gate.probability, picture.motion.ndim)[-1] * min(widest, _WIDEST)
        own, other = (tracks.estimates[side].by_moments() for side in (rows, others))
        i, j = neighbours(own, other, threshold * (1 + abs(gate.correlation)))
        mates = picture.members[tracks.group[rows]]
        held = (mates >= 0) & (mates != rows[:, None])
        return keys_of(rows[i], others[j]), keys_of(rows[:, None], mates)[held]

    def scales(self, kind: Scales, picture: Picture, others: Array) -> Array:
        """The scale between the reporting source and the source of each of these tracks."""
        values = [c and kind.get(_sources(picture, c.name)) or 1.0 for c in picture.channels]
        return np.array(values)[picture.tracks.source[others]]


def _sources(picture: Picture, other: Any) -> tuple:
    return tuple(sorted([picture.source_name(picture.arrival.source), other], key=str))


def _blank(keys: Array, ndim: int) -> dict[str, Array]:
    columns = {name: np.full(len(keys), blank) for name, blank in _BLANK.items()}
    information, mean = np.zeros((len(keys), ndim, ndim)), np.zeros((len(keys), ndim))
    return columns | {"key": keys, "information": information, "mean": mean, "vector": mean.copy()}


def _taken(columns: dict[str, Array], index: Array) -> dict[str, Array]:
    return {name: column.take(index, 0) for name, column in columns.items()}


def _invertible(covars: Array, means: Array) -> Array:
    """A coordinate that is known exactly is given a variance at the level of rounding."""
    extra = 1e-10 * diagonal(covars) + np.square(1e-13 * means) + 1e-60
    return covars + extra[..., None] * np.eye(means.shape[-1])


def _squared(vectors: Array, information: Array) -> Array:
    return np.einsum("ki,kij,kj->k", vectors, information, vectors)


class _Sample:
    """The present difference of some pairs, in each of which one track has just been reported."""

    def __init__(
        self,
        history: Pairs,
        picture: Picture,
        gate: Gate,
        continuity: Continuity,
        keys: Array,
        changed: Array,
    ) -> None:
        self.history, self.picture, self.continuity = history, picture, continuity
        tracks, ndim = picture.tracks, picture.motion.ndim
        first, second = keys >> 32, keys & 0xFFFFFFFF
        self.own = np.where(changed[first], first, second)
        self.other = first + second - self.own
        a, b, self.shared = comparable(tracks.estimates[first], tracks.estimates[second])
        covar = a.covar + b.covar
        if gate.correlation:
            cross = cross_covariance(a.covar, b.covar, gate.correlation)
            covar = covar - cross - transpose(cross)
        self.difference, self.dof = a.mean - b.mean, self.shared.sum(1)
        self.information = np.linalg.inv(_invertible(covar, a.mean))
        sharp = continuity.tracks.sharp.cut(ndim).covar
        self.sharp = _invertible(masked(sharp[first] + sharp[second], self.shared), a.mean)
        self.distance = _squared(self.difference, self.information)
        self.scale = history.scales(history.single, picture, self.other)
        self.limit = quantiles(gate.probability, ndim)[self.dof] * np.minimum(self.scale, _WIDEST)
        self.together = tracks.group[first] == tracks.group[second]

    def added_to(self, pairs: dict[str, Array], steps: Steps, same: Any) -> dict[str, Array]:
        """The pairs that still stand, with this sample in their histories."""
        passes = (self.distance <= self.limit) & (self.dof > 0)
        own_stale, other_stale = (
            self._stale(self.own, self.other),
            self._stale(self.other, self.own),
        )
        waiting = passes & (own_stale | other_stale) & (pairs["weight"] < _UNSAMPLED)
        pairs["unmoved"][:] = np.inf
        if waiting.any():
            rows = waiting.nonzero()[0]
            unmoved = _squared(self.difference[rows], np.linalg.inv(self.sharp[rows]))
            pairs["unmoved"][rows] = unmoved
            # A gate that has only grown with waiting proves little, when a better look is coming.
            known = (pairs["samples"][rows] > 0) | self.together[rows]
            passes[rows] = (unmoved <= FAR * self.limit[rows]) | known
            passes[rows] |= same(self.own[rows], self.other[rows])
        excused = self._excused(pairs, passes, other_stale, steps)
        # Otherwise a wrong pair at the gate's edge would keep coming back with a clean record.
        near = (pairs["samples"] > 0) & (self.distance <= _KEPT * self.limit) & ~excused
        self._absorb(pairs, passes | near, steps)
        pairs["inside"] = passes | excused
        informative = passes & self.together & (steps.renewal[self.own] > 0) & (self.scatter >= 0)
        if informative.any():
            self._learn_scales(pairs, informative.nonzero()[0])
        standing = passes | near | excused
        return pairs if standing.all() else _taken(pairs, standing.nonzero()[0])

    def _stale(self, rows: Array, others: Array) -> Array:
        age = (self.picture.now - self.picture.tracks.detected[rows]) / SECOND
        return age > _STALE * self.continuity.tracks.interval[others]

    def _excused(
        self, pairs: dict[str, Array], passes: Array, stale: Array, steps: Steps
    ) -> Array:
        """The established pairs that fail the gate, but only just and not yet for long."""
        surprise = self.continuity.tracks.surprise
        culprit = np.where(
            stale, ~steps.strayed[self.own], surprise[self.other] > surprise[self.own]
        )
        blamed = np.where(culprit, self.other, self.own)
        suspect = np.where(pairs["suspect"] < 0, blamed, pairs["suspect"])
        misses = pairs["misses"] + ((suspect == self.own) & (steps.renewal[self.own] > 0))
        excused = ~passes & self.together & (pairs["samples"] >= _MATURE) & (misses <= _MISSES)
        excused &= self.distance <= FAR * self.limit
        pairs["suspect"], pairs["misses"] = np.where(excused, suspect, -1), misses * excused
        return excused

    def _absorb(self, pairs: dict[str, Array], passes: Array, steps: Steps) -> None:
        # Errors are new only as fast as the slower track renews its own. Each of the two tracks'
        # reports gives a sample, so each sample counts half.
        slower = self.continuity.rates(self.picture, self.other) * steps.elapsed[self.own]
        weight = np.minimum(steps.renewal[self.own], slower) / 2
        surprise = _squared(self.difference - pairs["mean"], self.information)
        again = surprise > self.scale * quantiles(_CHANGE, self.shared.shape[1])[self.dof]
        again |= steps.strayed[self.own] | (pairs["dof"] != self.dof)
        fading = np.where(again, 0, np.exp(-weight / _MEMORY))
        past, pull = (
            fading[:, None, None] * pairs["information"],
            fading[:, None] * pairs["vector"],
        )
        force = apply(self.information, self.difference)
        information, vector = past + self.information, pull + force
        mean = np.linalg.solve(information, vector[..., None])[..., 0]
        self.scatter = np.where(
            again & (pairs["dof"] != self.dof) | steps.strayed[self.own], np.nan, surprise
        )
        values = {
            "information": past + weight[:, None, None] * self.information,
            "vector": pull + weight[:, None] * force,
            "mean": mean,
            "weight": fading * pairs["weight"] + weight,
            "dof": self.dof,
            "samples": pairs["samples"] + ((weight > 0) | (pairs["samples"] == 0)),
            "distance": (mean * vector).sum(1),
            "spread": -0.5 * np.linalg.slogdet(masked(information, self.shared))[1],
            "volume": 0.5 * np.linalg.slogdet(self.sharp)[1],
        }
        rows = slice(None) if passes.all() else passes
        for name, value in values.items():
            pairs[name][rows] = value[rows]

    def _learn_scales(self, pairs: dict[str, Array], rows: Array) -> None:
        tracks, used = self.picture.tracks, self.picture.in_use
        counts, sources = np.bincount(tracks.source[used]), tracks.source[self.other[rows]]
        members = self.picture.members[
            tracks.group[used[tracks.source[used] == self.picture.arrival.source]]
        ]
        held = tracks.source[members[members >= 0]]
        for index in alike(sources):
            source, own = sources[index[0]], rows[index]
            key = _sources(self.picture, self.picture.source_name(source))
            # Pairs speak for their sources only if most tracks have one. Otherwise they may all be
            # wrong, and would teach the scale to excuse them.
            paired = (held == source).sum()
            most = 2 * paired > min(counts[source], counts[self.picture.arrival.source])
            self.history.single.learn(key, self._scatter(own) * most, self.dof[own])
            self.history.mean.learn(key, pairs["distance"][own] * most, self.dof[own])

    def _scatter(self, rows: Array) -> Array:
        """The χ² of some pairs of two sources, less any offset that they have in common."""
        if len(rows) < _SEVERAL:
            return self.scatter[rows]
        sign = np.where(self.own[rows] < self.other[rows], 1, -1)[:, None]
        differences = sign * self.difference[rows]
        information = self.information[rows]
        common = np.linalg.solve(information.sum(0), apply(information, differences).sum(0))
        return _squared(differences - common, information) * len(rows) / (len(rows) - 1)
