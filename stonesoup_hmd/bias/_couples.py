"""Which two sources to search for a bias between, and when."""

from collections.abc import Callable, Hashable

import numpy as np

from ..functions.linalg import Array
from ..picture import Picture
from ..picture.memory import Memory, schema_of
from ._search import COMPLETE, FEWEST, Finding

#: After each search, the wait for the next grows by this factor, up to so many looks.
_PATIENCE, _LONGEST_WAIT = 1.3, 30


class Couples(Memory):
    schema = schema_of("searches")

    def __init__(self) -> None:
        #: For two sources that need searching: the looks until the next search, the wait after
        #: that, and whether the centre's pairs between them are in doubt.
        self.searches: dict[tuple, tuple[float, float, bool]] = {}

    @property
    def doubted(self) -> list[tuple]:
        return [couple for couple, (_, _, doubtful) in self.searches.items() if doubtful]

    def hurry(self) -> None:
        """Make every search due."""
        self.searches = dict.fromkeys(self.doubted, (0, 0, True))

    def searched(
        self,
        picture: Picture,
        attempt: Callable[[int, int], Finding],
        suspects: Array,
        reference: Hashable,
    ) -> dict[int, Array]:
        """Make the searches that are due, and give the new pairs by the number of the source.

        Two sources need one if many of their tracks are apart, if their pairs are in doubt, or if
        the mask ``suspects`` has either.
        """
        names = [channel and channel.name for channel in picture.channels]
        together = _together(picture)
        counts = together.diagonal()
        fewer = np.minimum(counts, counts[:, None])
        needed = fewer - together >= np.maximum(FEWEST, (1 - COMPLETE) * fewer)
        needed |= suspects
        for couple in self.doubted:
            if set(couple) <= set(names):
                needed[tuple(map(names.index, couple))] = True
        # Of two sources, the one that agrees less with the rest is the one to move.
        standing = together.sum(1) / counts.clip(1) + [1e-6 * (n == reference) for n in names]
        ranks = np.argsort(np.argsort(standing, kind="stable"))
        couples = np.argwhere(
            (needed | needed.T) & (fewer > 0) & (ranks[:, None] < ranks)
        ).tolist()
        couples.sort(key=lambda couple: (ranks[couple[0]], -ranks[couple[1]]))
        found: dict[int, Array] = {}
        searches, budget = {}, np.count_nonzero(counts)
        for own, other in couples:
            couple = tuple(sorted([names[own], names[other]], key=str))
            due, wait, doubtful = self.searches.get(couple, (0.0, 0.5, False))
            if due < 1 and budget and own not in found and other not in found:
                pairs, doubtful = attempt(own, other)
                if len(pairs):
                    found[own] = pairs
                due, wait, budget = wait + 1, min(wait * _PATIENCE, _LONGEST_WAIT), budget - 1
            searches[couple] = due - 1, wait, doubtful
        self.searches = searches
        return found


def _together(picture: Picture) -> Array:
    """For each two sources, the number of groups that have tracks of both."""
    members = picture.members
    groups, slots = (members >= 0).nonzero()
    has = np.zeros((len(members), len(picture.channels)))
    has[groups, picture.tracks.source[members[groups, slots]]] = 1
    return has.T @ has
