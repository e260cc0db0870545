"""Deciding, after one source's report, which local tracks belong together."""

from collections.abc import Hashable, Sequence

from stonesoup.predictor import Predictor

from ..fuser import ChernoffFuser
from ._fusion import fuse_groups
from ._gating import Gate
from ._picture import Picture, by_moments
from ._records import Estimate, Member


class Associator:
    def __init__(self, picture: Picture, predictor: Predictor, gate: Gate) -> None:
        self.picture, self.predictor, self.gate = picture, predictor, gate

    def split(self, members: Sequence[Member], remembering: bool) -> None:
        """Part each of these members from its fused track, if it fails the gate on the others.

        The id stays with the majority. Between two, it stays with the one that did not jump, or
        else with the older.
        """
        if self.gate.probability == 1:
            return
        held = [(member, member.entry) for member in members if member.entry is not None]
        paired = [(member, entry) for member, entry in held if len(entry.members) > 1]
        others = [
            [m for m in entry.members.values() if m is not member] for member, entry in paired
        ]
        own = [by_moments(member.current) for member, _ in paired]
        fits = self.gate.passes(list(zip(own, self._references(others))))
        failing = [pair for pair, fit in zip(paired, fits) if not fit]
        if remembering:
            alone = [(member, entry) for member, entry in held if len(entry.members) == 1]
            for (_, entry), jumped in zip(alone, self._jumped([member for member, _ in alone])):
                if jumped:
                    entry.restart()
        for (member, entry), jumped in zip(failing, self._jumped([m for m, _ in failing])):
            leaving = member
            if not jumped and len(entry.members) == 2:
                leaving = list(entry.members.values())[1]
            entry.remove(leaving)
            self.picture.start_entry(leaving)
            if not jumped:
                # The central track has been absorbing both targets.
                entry.restart()

    def join(self, source: Hashable) -> None:
        """Merge fused tracks that have this source with those that lack it, by one assignment."""
        entries = self.picture.entries.values()
        orphans = [entry for entry in entries if not entry.members]
        columns = [entry for entry in entries if entry.members and source not in entry.members]
        rows = [entry for entry in entries if source in entry.members]
        everyone = len(self.picture.sources)
        rows = [entry for entry in rows if len(entry.members) < everyone or entry.track is None]
        if not rows or not (columns or orphans):
            return
        references = self._references([list(entry.members.values()) for entry in rows + columns])
        last_seen = self.picture.predicted(self.predictor, [entry.estimate for entry in orphans])
        for entry, estimate in zip(orphans, last_seen):
            if estimate is not None:
                columns.append(entry)
                references.append(by_moments(estimate))

        def allowed(i: int, j: int) -> bool:
            # A track that has lost its sources may pass its id only to one that has none yet.
            if not columns[j].members:
                return rows[i].track is None
            return rows[i].members.keys().isdisjoint(columns[j].members)

        for i, j in self.gate.assign(references[: len(rows)], references[len(rows) :], allowed):
            kept, gone = sorted([rows[i], columns[j]], key=lambda e: (e.track is None, e.serial))
            for member in gone.members.values():
                kept.add(member)
            del self.picture.entries[gone.serial]

    def _references(self, groups: Sequence[Sequence[Member]]) -> list[Estimate]:
        """A Gaussian for each group, by covariance intersection, whatever the centre's rule."""
        estimates = [[by_moments(member.current) for member in group] for group in groups]
        several = [group for group in estimates if len(group) > 1]
        fused = iter(fuse_groups(ChernoffFuser(), several))
        results = [next(fused) if len(group) > 1 else group[0] for group in estimates]
        return [g[0] if isinstance(r, Exception) else r for g, r in zip(estimates, results)]

    def _jumped(self, members: Sequence[Member]) -> list[bool]:
        """Whether each member fails the gate on its own earlier report."""
        earlier = self.picture.predicted(self.predictor, [member.earlier for member in members])
        pairs = [
            (by_moments(member.current), by_moments(before or member.current))
            for member, before in zip(members, earlier)
        ]
        return [not fits for fits in self.gate.passes(pairs)]
