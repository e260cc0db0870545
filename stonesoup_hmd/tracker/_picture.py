"""The centre's picture: which local tracks there are, and which fused track each belongs to."""

import datetime
import statistics
from collections.abc import Hashable, Iterable, Sequence

from stonesoup.predictor import Predictor

from ..functions.densities import Gaussian, Mixture
from ..functions.partial import embedded, marginal
from ..types.convert import Density
from ..types.warning import warn
from ._prediction import predict_all
from ._records import Entry, Estimate, Member, Source
from ._reports import Snapshot

#: A track that is no longer reported is forgotten after this many times its age limit.
_REMEMBERED = 20


class Picture:
    """Every record that the centre holds, at the centre's time."""

    time: datetime.datetime

    def __init__(self, filling: Gaussian) -> None:
        #: Stands in, during prediction, for coordinates that no source of a track reports.
        self.filling = filling
        self.sources: dict[Hashable, Source] = {}
        #: A dict rather than a set, so that results do not depend on memory addresses.
        self.entries: dict[int, Entry] = {}
        self._serial = 0

    def advance(self, time: datetime.datetime) -> None:
        self.time = time
        for entry in self.entries.values():
            entry.commit()
            entry.renewed = False

    def start_entry(self, member: Member) -> None:
        self._serial += 1
        self.entries[self._serial] = entry = Entry(self._serial)
        entry.add(member)

    def take(
        self, source: Source, snapshots: Iterable[Snapshot], limit: datetime.timedelta
    ) -> tuple[list[Member], set[Hashable]]:
        """Record a report's tracks. Returns those that changed, and the ids of those with news."""
        changed, renewed, revisits = [], set(), []
        for snapshot in snapshots:
            member = source.members.get(snapshot.track.id)
            entry = member.entry if member else None
            report = self.placed(snapshot.density, source, entry, snapshot.unreported)
            if member is None:
                evidence = snapshot.evidence or report.time
                member = Member(source.name, snapshot.track.id, report, evidence, report, report)
                source.members[member.id] = member
                renewed.add(member.id)
            else:
                if report.time > member.report.time:
                    member.seen = ()
                elif report.time < member.report.time or snapshot.digest in member.seen:
                    continue
                if snapshot.evidence is not None and snapshot.evidence > member.evidence:
                    revisits.append(snapshot.evidence - member.evidence)
                if _renew(member, report, snapshot.evidence):
                    renewed.add(member.id)
            member.seen += (snapshot.digest,)
            member.track, member.state = snapshot.track, snapshot.state
            member.relayed = "sources" in snapshot.track.metadata
            if member.entry is None and self.time - member.evidence <= limit:
                self.start_entry(member)
            changed.append(member)
        if revisits:
            source.revisits.append(statistics.median_high(revisits))
        return changed, renewed

    def placed(
        self, density: Density, source: Source, entry: Entry | None, unreported: Sequence[int] = ()
    ) -> Estimate:
        """A source's density, less its own ``unreported`` coordinates, on the central state."""
        mixture, own_angles, timestamp = density
        assert timestamp is not None
        known = source.known
        angles = {known[place]: kind for place, kind in own_angles.items()}
        if unreported:
            kept = [place for place in range(len(known)) if place not in unreported]
            mixture, known = marginal(mixture, kept), tuple(known[place] for place in kept)
        if known != tuple(range(len(self.filling.mean))):
            filling = entry.estimate.mixture.gaussian if entry and entry.estimate else self.filling
            mixture = embedded(mixture, known, *filling)
        return Estimate(mixture, tuple(sorted(known)), timestamp, angles)

    def drop(self, member: Member) -> None:
        if member.entry is not None:
            member.entry.remove(member)

    def expire(self, limits: dict[Hashable, datetime.timedelta]) -> None:
        """Clear out whatever has gone too long without a detection."""
        for name, source in self.sources.items():
            oldest = self.time - limits[name]
            # A record outlasts its use, to show how long the track coasts or goes between scans.
            listed = not source.incremental and source.time is not None and source.time >= oldest
            for member in [m for m in source.members.values() if m.evidence < oldest]:
                self.drop(member)
                source.hits.pop(member.id, None)
                if not listed and self.time - member.evidence > _REMEMBERED * limits[name]:
                    del source.members[member.id]
        for entry in [entry for entry in self.entries.values() if not entry.members]:
            if entry.expires is None or entry.expires < self.time:
                del self.entries[entry.serial]

    def delete_unheld(
        self, limits: dict[Hashable, datetime.timedelta], coast_time: datetime.timedelta
    ) -> None:
        """Delete the fused tracks that have had no member for the coasting time."""
        for entry in list(self.entries.values()):
            members = entry.members.values()
            if members:
                entry.held, entry.evidence = self.time, max(m.evidence for m in members)
                entry.expires = max(m.evidence + limits[m.source] for m in members) + coast_time
            elif entry.track and entry.held and entry.held + coast_time > self.time:
                entry.expires = entry.held + coast_time
            else:
                del self.entries[entry.serial]

    def predict_members(self, predictor: Predictor) -> None:
        """Bring every member up to the centre's time."""
        behind = [
            member
            for entry in self.entries.values()
            for member in entry.members.values()
            if member.current.time != self.time
        ]
        reports = [member.report for member in behind]
        for member, result in zip(behind, predict_all(predictor, reports, self.time)):
            if isinstance(result, Exception):
                warn(f"{member.name} cannot be predicted ({result}). It is left out.")
                self.drop(member)
            else:
                member.current = result

    def predicted(
        self, predictor: Predictor, estimates: Sequence[Estimate | None]
    ) -> list[Estimate | None]:
        """Each estimate at the centre's time; None where there is none, or prediction fails."""
        given = [estimate for estimate in estimates if estimate is not None]
        results = iter(predict_all(predictor, given, self.time))
        found = [None if estimate is None else next(results) for estimate in estimates]
        return [None if isinstance(each, Exception) else each for each in found]


def _renew(member: Member, report: Estimate, evidence: datetime.datetime | None) -> bool:
    """Give a member its newer report. Returns whether there is a new detection behind it."""
    revised = evidence == report.time == member.report.time
    news = evidence is not None and (evidence > member.evidence or revised)
    if news:
        if member.entry is not None:
            if member.pending:
                member.entry.commit()
            member.entry.renewed = True
        member.previous, member.baseline, member.pending = member.baseline, report, True
        member.evidence = evidence  # type: ignore[assignment]
    member.earlier, member.report, member.current = member.report, report, report
    return news


def by_moments(estimate: Estimate) -> Estimate:
    if estimate.mixture.size == 1:
        return estimate
    return estimate._replace(mixture=Mixture.from_gaussian(*estimate.mixture.gaussian))
