"""The associator that scores pairs by their history, and assigns again at every report."""

from collections.abc import Hashable, Sequence

import numpy as np
from stonesoup.base import Property

from ..functions.association import association_threshold, check_correlation
from ..functions.errors import FusionError
from ..functions.linalg import Array
from ..picture import Picture
from ..picture.memory import schema_of
from ..picture.table import Table
from ._assignment import best_pairs
from ._continuity import Continuity
from ._gating import Gate
from ._labels import agreement, conflict, label_codes
from ._pairs import Pairs, find, keys_of
from ._sampling import add_samples
from ._scores import certainties, log_odds
from .base import FusionAssociator
from .grouping import Grouping, regrouped

#: The log odds of a pair that does not gate, and the least of one that does.
_FLOOR = -30.0
#: What a track gains by staying where it is, so that near ties do not flicker.
_LOYALTY = 0.5
#: What another centre's track gains over its rivals for each source behind it, as if a source
#: missed one target in twenty.
_BACKING = 3.0
#: What a shared identity adds: more than any history within the gate can take away.
_IDENTITY = 100.0


class LikelihoodAssociator(FusionAssociator):
    r"""Pair tracks by the history of their difference, and assign them again at every report.

    Each pair of tracks that passes the gate keeps a fading mean :math:`\bar d` of its difference,
    with covariance :math:`C`. Its score is the log odds

    .. math:: L = \log \mathcal N(\bar d; 0, C) - \log \beta,

    where :math:`\beta` is the density of unrelated tracks there. After each report, the source's
    tracks are taken out of their groups and assigned again for the greatest total score, with
    "unpaired" worth zero, so an early mistake is mended. Time scales come from how fast each
    track's covariance renews itself, and need no tuning.

    Each fused track's ``metadata['pairing_probability']`` says how likely it is that its local
    tracks are all of one target. See :doc:`/association`.
    """

    _schema = schema_of(continuity="_continuity", pairs="_pairs", keys="_keys", labels="_labels")

    identity_keys: Sequence[Hashable] = Property(
        default=(),
        doc="Metadata keys that name one target, such as ``['mmsi']``. Within the gate, a shared "
        "value outweighs distance. Tracks whose values differ are never fused.",
    )
    class_keys: Sequence[Hashable] = Property(
        default=(),
        doc="Metadata keys that name a kind of target, such as ``['label']``. Tracks whose values "
        "differ are never fused, but a shared value counts for nothing.",
    )
    gate_probability: float = Property(
        default=0.9999, doc="The chance that two tracks of one target pass the gate, below 1."
    )
    correlation: float = Property(
        default=0.0, doc="The correlation between sources' errors that is assumed."
    )

    def check_properties(self) -> None:
        if association_threshold(1, self.gate_probability) == np.inf:
            raise FusionError(
                "the gate probability is 1, but LikelihoodAssociator needs a gate; to pair tracks "
                "at any distance, use GateAssociator"
            )
        check_correlation(self.correlation)
        for name in ("identity_keys", "class_keys"):
            keys = getattr(self, name)
            if not isinstance(keys, list | tuple | set | frozenset):
                raise FusionError(f"{name} is {keys!r}; give a list of metadata keys")

    def reset(self) -> None:
        self._continuity, self._pairs = Continuity(), Pairs()
        self._keys = [*self.identity_keys, *self.class_keys]
        self._labels = Table(codes=np.zeros(len(self._keys), np.int64))

    def forget(self, picture: Picture, tracks: Array, groups: Array) -> None:
        if len(tracks):
            self._continuity.tracks.clear(tracks)
            usable = np.ones(len(picture.tracks), bool)
            usable[tracks] = False
            self._pairs.keep(usable)
            names = {channel.name for channel in picture.channels if channel}
            for scales in (self._pairs.single, self._pairs.mean):
                scales.keep(names)

    def associate(self, picture: Picture) -> Grouping:
        gate, tracks = Gate(self.gate_probability, self.correlation), picture.tracks
        self._read_labels(picture)
        steps = self._continuity.follow(picture)
        add_samples(self._pairs, picture, gate, self._continuity, steps, self._same_identity)
        rows, groups, odds = self._links(picture)
        loyal = (groups == tracks.group[rows]) & (odds > -_LOYALTY)
        gain = odds + _LOYALTY * loyal
        if tracks.relayed.any():
            gain += _BACKING * self._backing(picture, rows, groups) * (gain > 0)
        chosen = best_pairs(rows, groups, gain)

        # An unpaired track is labelled as a new group, unless it already has one to itself.
        own = picture.in_use[tracks.source[picture.in_use] == picture.arrival.source]
        alone = (picture.members[tracks.group[own]] >= 0).sum(1) == 1
        labels = tracks.group.copy()
        leaving = own[~alone | steps.jumped[own]]
        labels[leaving] = -2 - leaving
        labels[rows[chosen]] = groups[chosen]
        jumped = steps.jumped & (labels != tracks.group)

        def may_inherit(heirs: Array, orphans: Array) -> Array:
            left = label_codes(picture.groups.metadata[orphans], self._keys)
            return ~conflict(self._labels.codes[heirs], left)

        grouping = regrouped(
            picture, labels, gate, steps.strayed | tracks.idle, jumped, may_inherit
        )
        # With no partner to judge it, a track that strays may have changed its target.
        restart = np.append(grouping.restart, tracks.group[own[alone & steps.strayed[own]]])
        certainty = tracks.certainty.copy()
        certainty[own] = 1
        if len(chosen):
            sure = certainties(rows, groups, odds, chosen)
            # In a group of two, the newer figure speaks for both.
            mates = self._mates(picture, groups[chosen])
            only = (mates >= 0).sum(1) == 1
            certainty[rows[chosen]], certainty[mates[only].max(1)] = sure, sure[only]
        return grouping._replace(restart=restart, idle=self._idle(labels), certainty=certainty)

    def _read_labels(self, picture: Picture) -> None:
        rows, keys = picture.arrival.tracks, [*self.identity_keys, *self.class_keys]
        if keys != self._keys:
            rows, self._keys = picture.in_use, keys
            self._labels = Table(codes=np.zeros(len(keys), np.int64))
        self._labels.reserve(len(picture.tracks))
        if keys:
            self._labels.codes[rows] = label_codes(picture.tracks.metadata[rows], keys)

    def _same_identity(self, first: Array, second: Array) -> Array:
        codes = self._labels.codes[:, : len(self.identity_keys)]
        return agreement(codes[first], codes[second])

    def _mates(self, picture: Picture, groups: Array) -> Array:
        """Each group's tracks from other sources than the one reporting, with -1 for the rest."""
        members = picture.members[groups]
        return np.where(picture.tracks.source[members] == picture.arrival.source, -1, members)

    def _backing(self, picture: Picture, rows: Array, groups: Array) -> Array:
        """For each link, the sources beyond the first that other centres have fused into it.

        A duplicate that goes round a cycle of centres ages out only if they all pass over the same
        copy, so each prefers the one that the centre before it chose.
        """
        tracks = picture.tracks
        relayed = picture.in_use[tracks.relayed[picture.in_use]]
        # The last entry stands for an empty place among the mates.
        extra = np.zeros(len(tracks) + 1)
        extra[relayed] = [len((own or {}).get("sources", ())) for own in tracks.metadata[relayed]]
        extra = np.maximum(extra - 1, 0)
        return extra[rows] + extra[self._mates(picture, groups)].sum(1)

    def _links(self, picture: Picture) -> tuple[Array, Array, Array]:
        """Each track of the reporting source, each group that it could join, and the log odds."""
        tracks, (first, second) = picture.tracks, self._pairs.tracks()
        leads, follows = (
            tracks.source[side] == picture.arrival.source for side in (first, second)
        )
        index = (leads | follows).nonzero()[0]
        if not len(index):
            return index, index, np.zeros(0)
        own = np.where(leads, first, second)[index]
        links = np.unique(own << 32 | tracks.group[(first + second)[index] - own])
        rows, groups = links >> 32, links & 0xFFFFFFFF
        mates = self._mates(picture, groups)
        places, gated = find(self._pairs["key"][index], keys_of(rows[:, None], mates))
        scores = log_odds(picture, self._pairs, index, self.gate_probability)
        scores = np.where(gated, np.maximum(scores[places], _FLOOR), _FLOOR)
        gated &= self._pairs["inside"][index][places]
        known = tracks.estimates.known
        counted = (mates >= 0) & (known[rows][:, None] & known[mates]).any(-1)
        # Each pair's score holds the track's own error, which their sum would count many times.
        scores *= 2 / (1 + counted.sum(1, keepdims=True))
        possible = gated.any(1)
        if self._keys:
            scores += _IDENTITY * (gated & self._same_identity(rows[:, None], mates))
            codes = self._labels.codes
            possible &= ~(conflict(codes[rows][:, None], codes[mates]) & (mates >= 0)).any(1)
        return rows[possible], groups[possible], (scores * counted).sum(1)[possible]

    def _idle(self, labels: Array) -> Array:
        """The tracks that are failing the gate with every other track of their group."""
        (first, second), suspect = self._pairs.tracks(), self._pairs["suspect"]
        together = labels[first] == labels[second]
        idle = np.zeros(len(labels), bool)
        idle[suspect[together & (suspect >= 0)]] = True
        idle[first[together & (suspect < 0)]] = idle[second[together & (suspect < 0)]] = False
        return idle
