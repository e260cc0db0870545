"""An associator's decision, and how fused ids follow their tracks through it."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..functions.errors import FusionError
from ..functions.linalg import Array
from ..picture import Picture
from ._assignment import best_pairs
from ._gating import Gate

_NONE = np.zeros(0, int)
#: Whether a track (by row) may take over the id of a group (by row) that has lost its tracks.
MayInherit = Callable[[Array, Array], Array]


class Grouping(NamedTuple):
    """The tracks that are to move to another group. Most associators build it with :meth:`of`.

    A group that is left with no tracks by the moves is deleted, and its fused id ends.
    """

    #: The rows of the local tracks that move.
    tracks: Array = _NONE
    #: For each, the row of its new group. Each different negative number starts a new group.
    groups: Array = _NONE
    #: The rows of groups that have held a wrong track, whose past a strategy must forget.
    restart: Array = _NONE
    #: Optional, for every row of ``picture.tracks``: True to leave the track out of the fusion
    #: for now, while it stays in its group.
    idle: Array | None = None
    #: Optional, for every row of ``picture.tracks``: the probability that the track belongs with
    #: the rest of its group. A group that is in doubt gets no feedback.
    certainty: Array | None = None

    @classmethod
    def of(cls, picture: Picture, sets: Iterable[Iterable[int]]) -> "Grouping":
        """The moves that put some tracks together, keeping as many fused ids as possible.

        When groups merge, the oldest id survives. When one splits, its id stays with most of its
        tracks, or else with the one that joined first. A new track takes over the id of a group
        that has just lost its tracks nearby.

        Parameters
        ----------
        picture : :class:`Picture`
        sets : iterable of lists of int
            The rows of the local tracks that are to form each group. A track that is not listed
            stays with the others of its group that are not listed.

        Returns
        -------
        :class:`Grouping`
        """
        labels = picture.tracks.group.copy()
        for number, rows in enumerate(map(list, sets), 1):
            if not all(0 <= row < len(labels) and labels[row] >= 0 for row in rows):
                raise FusionError(
                    f"the set {list(map(int, rows))} lists a row that is not in picture.in_use, "
                    "or is in another set"
                )
            labels[rows] = -1 - number
        return regrouped(picture, labels, Gate(0.9999, 0.0))


def regrouped(
    picture: Picture,
    labels: Array,
    gate: Gate,
    strayed: Array | None = None,
    jumped: Array | None = None,
    may_inherit: MayInherit | None = None,
) -> Grouping:
    """The grouping in which tracks of equal label are together.

    A label is a group's row, or below -1. A track that has ``strayed`` from its own path is the
    one to give way when two part, and one that has ``jumped`` has no claim to its old id at all.
    """
    tracks, groups, used = picture.tracks, picture.groups, picture.in_use
    moved = used[labels[used] != tracks.group[used]]
    affected = np.zeros(len(groups), bool)
    affected[tracks.group[moved]] = affected[labels[moved][labels[moved] >= 0]] = True
    orphans = groups.confirmed & (groups.expires >= picture.now)
    orphans[tracks.group[used]] = False
    if orphans.any():
        affected |= ~groups.confirmed
    rows = used[affected[tracks.group[used]]]
    if not len(rows):
        return Grouping()
    rows = rows[np.argsort(tracks.joined[rows])]
    old = tracks.group[rows]
    strayed, jumped = (
        np.zeros(len(rows), bool) if m is None else m[rows] for m in (strayed, jumped)
    )
    _, leaders, cluster = np.unique(labels[rows], return_index=True, return_inverse=True)
    homes = -1 - np.argsort(np.argsort(leaders))
    # A track that is joined by a newcomer has found a better partner, and is the same target.
    youngest = np.zeros(len(leaders), int)
    np.maximum.at(youngest, cluster, groups.serial[old])
    upgraded = youngest[cluster] > tracks.joined[rows]
    say = 1 + 0.5 * upgraded - 0.02 * strayed
    claimed, by = _claims(picture, old[~jumped], cluster[~jumped], say[~jumped])
    homes[by] = claimed
    if orphans.any() or jumped.any():
        orphans[old[jumped]] |= groups.confirmed[old[jumped]]
        orphans[claimed] = False
        nameless = ((homes < 0) | ~groups.confirmed[np.maximum(homes, 0)]).nonzero()[0]
        heirs, left = _heirs(picture, rows[leaders[nameless]], orphans, gate, may_inherit)
        homes[nameless[heirs]] = left
    new = homes[cluster]
    leaving = new != old
    return Grouping(rows[leaving], new[leaving], np.unique(old[leaving & ~jumped]))


def _claims(picture: Picture, old: Array, cluster: Array, say: Array) -> tuple[Array, Array]:
    """The old groups that live on, and the cluster that each lives on in."""
    if not len(old):
        return old, cluster
    senior = np.zeros(len(old), bool)
    senior[np.unique(old, return_index=True)[1]] = True
    pairs, index = np.unique(old << 32 | cluster, return_inverse=True)
    overlap = np.bincount(index, say + 0.01 * senior)
    group, cluster = pairs >> 32, pairs & 0xFFFFFFFF
    most = np.zeros(len(picture.groups))
    np.maximum.at(most, group, overlap)
    # An id goes only where most of its tracks do. Of two that claim one cluster, the older wins.
    worthy = overlap > most[group] - 0.25
    group, cluster, overlap = group[worthy], cluster[worthy], overlap[worthy]
    age = -picture.groups.serial[group] + (picture.groups.confirmed[group].astype(int) << 50)
    rank = np.unique(age, return_inverse=True)[1] + 1
    chosen = best_pairs(group, cluster, rank + overlap / (1 + overlap.sum()))
    return group[chosen], cluster[chosen]


def _heirs(
    picture: Picture, leaders: Array, orphans: Array, gate: Gate, may_inherit: MayInherit | None
) -> tuple[Array, Array]:
    """Which of these tracks take over an id, by their place in the list, and from which group."""
    groups = orphans.nonzero()[0]
    if not len(leaders) or not len(groups):
        return _NONE, _NONE
    last_seen, valid = picture.predicted(picture.groups.estimates[groups])
    groups = groups[valid]

    def allowed(i: Array, j: Array) -> Array:
        fits = True if may_inherit is None else may_inherit(leaders[i], groups[j])
        return picture.tracks.starts[leaders[i]] & fits

    i, j = gate.assign(picture.tracks.estimates[leaders], last_seen[valid], allowed)
    return i, groups[j]


def members_by_group(picture: Picture) -> dict[int, list[int]]:
    """Each group's tracks, in the order in which they joined it."""
    rows = picture.in_use[np.argsort(picture.tracks.joined[picture.in_use])]
    members = defaultdict(list)
    for row, group in zip(rows.tolist(), picture.tracks.group[rows].tolist()):
        members[group].append(row)
    return members
