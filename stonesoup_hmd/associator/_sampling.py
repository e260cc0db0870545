"""Adding one report's differences to the histories of the pairs that it touches."""

from collections.abc import Callable

import numpy as np

from ..functions.association import chi2_quantiles, cross_covariance
from ..functions.linalg import Array, apply, diagonal, transpose
from ..picture import Picture
from ..picture.estimates import alike
from ..picture.times import SECOND
from ._continuity import FAR, Continuity, Steps
from ._gating import Gate, comparable, masked
from ._neighbours import neighbours
from ._pairs import Columns, Pairs, keys_of, source_key, taken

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

#: Tells, for two arrays of rows, which pairs of tracks have one identity.
SameIdentity = Callable[[Array, Array], Array]


def add_samples(
    history: Pairs,
    picture: Picture,
    gate: Gate,
    continuity: Continuity,
    steps: Steps,
    same: SameIdentity,
) -> None:
    history.keep(picture.tracks.group >= 0)
    changed = np.zeros(len(picture.tracks), bool)
    changed[picture.arrival.tracks] = True
    pairs = history.among(changed, _candidates(history, picture, gate), picture.motion.ndim)
    if len(pairs["key"]):
        sample = _Sample(history, picture, gate, continuity, pairs["key"], changed)
        history.replace(changed, sample.added_to(pairs, steps, same))


def _candidates(history: Pairs, picture: Picture, gate: Gate) -> tuple[Array, Array]:
    """The keys of the pairs that could gate, and of those that are in one group."""
    tracks, rows = picture.tracks, picture.arrival.tracks
    others = picture.in_use[tracks.source[picture.in_use] != picture.arrival.source]
    name = picture.source_name(picture.arrival.source)
    widest = max((v for key, v in history.single.values.items() if name in key), default=1.0)
    threshold = chi2_quantiles(gate.probability, picture.motion.ndim)[-1] * min(widest, _WIDEST)
    own, other = (tracks.estimates[side].by_moments() for side in (rows, others))
    i, j = neighbours(own, other, threshold * (1 + abs(gate.correlation)))
    mates = picture.members[tracks.group[rows]]
    held = (mates >= 0) & (mates != rows[:, None])
    return keys_of(rows[i], others[j]), keys_of(rows[:, None], mates)[held]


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
        self.limit = chi2_quantiles(gate.probability, ndim)[self.dof] * np.minimum(
            self.scale, _WIDEST
        )
        self.together = tracks.group[first] == tracks.group[second]

    def added_to(self, pairs: Columns, steps: Steps, same: SameIdentity) -> Columns:
        """The pairs that still stand, with this sample in their histories."""
        passes = (self.distance <= self.limit) & (self.dof > 0)
        other_stale = self._stale(self.other, self.own)
        waiting = passes & (pairs["weight"] < _UNSAMPLED)
        waiting &= other_stale | self._stale(self.own, self.other)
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
        surprise = _squared(self.difference - pairs["mean"], self.information)
        continuing = (pairs["dof"] == self.dof) & ~steps.strayed[self.own]
        self._absorb(pairs, passes | near, surprise, continuing, steps)
        pairs["inside"] = passes | excused
        standing = passes | near | excused
        unrivalled = self._unrivalled(standing)
        informative = passes & self.together | unrivalled & ~excused
        informative &= (steps.renewal[self.own] > 0) & continuing
        if informative.any():
            self._learn_scales(pairs, surprise, informative.nonzero()[0])
        return pairs if standing.all() else taken(pairs, standing.nonzero()[0])

    def _unrivalled(self, standing: Array) -> Array:
        """The pairs with no rival, fused or not, where two sources have several or no others.

        If only fused pairs taught the scales, pairs that were split for want of one would stay so.
        """
        picture, found = self.picture, np.zeros(len(standing), bool)
        if (standing & ~self.together).any():
            own, other = self.own[standing], self.other[standing]
            source = picture.tracks.source[other]
            side = own * len(picture.channels) + source
            sole = (np.bincount(side)[side] == 1) & (np.bincount(other)[other] == 1)
            counts = np.bincount(picture.tracks.source[picture.in_use])
            enough = np.minimum(counts[source], min(counts[picture.arrival.source], _SEVERAL))
            found[standing] = sole & (np.bincount(source, sole)[source] >= enough)
        return found

    def _stale(self, rows: Array, others: Array) -> Array:
        age = (self.picture.now - self.picture.tracks.detected[rows]) / SECOND
        return age > _STALE * self.continuity.tracks.interval[others]

    def _excused(self, pairs: Columns, passes: Array, stale: Array, steps: Steps) -> Array:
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

    def _absorb(
        self, pairs: Columns, passes: Array, surprise: Array, continuing: Array, steps: Steps
    ) -> None:
        # Errors are new only as fast as the slower track renews its own. Each of the two tracks'
        # reports gives a sample, so each sample counts half.
        slower = self.continuity.rates(self.picture, self.other) * steps.elapsed[self.own]
        weight = np.minimum(steps.renewal[self.own], slower) / 2
        changed = surprise > self.scale * chi2_quantiles(_CHANGE, self.shared.shape[1])[self.dof]
        fading = np.where(changed | ~continuing, 0, np.exp(-weight / _MEMORY))
        past = fading[:, None, None] * pairs["information"]
        pull = fading[:, None] * pairs["vector"]
        # The newest sample counts in full, and is remembered for the share that will be lost.
        force = apply(self.information, self.difference)
        information, vector = past + self.information, pull + force
        mean = np.linalg.solve(information, vector[..., None])[..., 0]
        positions = self.picture.motion.positions
        pulled, firmness = vector[:, positions, None], information[:, positions][..., positions]
        apart = (pulled * np.linalg.solve(firmness, pulled)).sum((1, 2))
        values = {
            "information": past + weight[:, None, None] * self.information,
            "vector": pull + weight[:, None] * force,
            "mean": mean,
            "weight": fading * pairs["weight"] + weight,
            "dof": self.dof,
            "axes": self.shared[:, positions].sum(1),
            "samples": pairs["samples"] + ((weight > 0) | (pairs["samples"] == 0)),
            "distance": (mean * vector).sum(1),
            "drift": (mean * vector).sum(1) - apart,
            "spread": -0.5 * np.linalg.slogdet(masked(information, self.shared))[1],
            "volume": 0.5 * np.linalg.slogdet(self.sharp)[1],
        }
        rows = slice(None) if passes.all() else passes
        for name, value in values.items():
            pairs[name][rows] = value[rows]

    def _learn_scales(self, pairs: Columns, surprise: Array, rows: Array) -> None:
        tracks, used = self.picture.tracks, self.picture.in_use
        counts, sources = np.bincount(tracks.source[used]), tracks.source[self.other[rows]]
        members = self.picture.members[
            tracks.group[used[tracks.source[used] == self.picture.arrival.source]]
        ]
        held = tracks.source[members[members >= 0]]
        for index in alike(sources):
            source, own = sources[index[0]], rows[index]
            key = source_key(self.picture, self.picture.source_name(source))
            # Pairs speak for their sources only if most tracks have one. Otherwise they may all be
            # wrong, and would teach the scale to excuse them.
            paired = (held == source).sum() + np.count_nonzero(~self.together[own])
            most = 2 * paired > min(counts[source], counts[self.picture.arrival.source])
            scatter = self._scatter(own) if len(own) >= _SEVERAL else surprise[own]
            self.history.single.learn(key, scatter * most, self.dof[own])
            self.history.mean.learn(key, pairs["distance"][own] * most, self.dof[own])

    def _scatter(self, rows: Array) -> Array:
        """The χ² of some pairs of two sources, less any offset that they have in common."""
        sign = np.where(self.own[rows] < self.other[rows], 1, -1)[:, None]
        differences = sign * self.difference[rows]
        information = self.information[rows]
        common = np.linalg.solve(information.sum(0), apply(information, differences).sum(0))
        return _squared(differences - common, information) * len(rows) / (len(rows) - 1)
