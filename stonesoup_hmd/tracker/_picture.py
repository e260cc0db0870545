"""The centre's picture: which local tracks there are, and which fused track each belongs to."""

import datetime
from collections.abc import Hashable, Iterable, Sequence

from stonesoup.predictor import Predictor

from ..functions._densities import Gaussian, Mixture
from ..functions._errors import FusionError
from ..functions._partial import embedded
from ..types._angles import Angles
from ..types._convert import Density
from ..types._reading import common_angles
from ..types._warning import warn
from ._prediction import predict_all
from ._records import Entry, Estimate, Member, Source, track_name
from ._reports import Snapshot


class Picture:
    """Every record that the centre holds, at the centre's time."""

    time: datetime.datetime

    def __init__(self, filling: Gaussian) -> None:
        #: Stands in, during prediction, for coordinates that no source of a track reports.
        self.filling = filling
        self.sources: dict[Hashable, Source] = {}
        #: A dict rather than a set, so that results do not depend on memory addresses.
        self.entries: dict[int, Entry] = {}
        self.angles: Angles = {}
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
        changed, renewed = [], set()
        for snapshot in snapshots:
            member = source.members.get(snapshot.track.id)
            timestamp = snapshot.density.timestamp
            if member is not None and (
                timestamp < member.report.time  # type: ignore[operator]
                or (timestamp == member.report.time and snapshot.digest in member.seen)
            ):
                continue
            try:
                report = self.placed(snapshot.density, source, member.entry if member else None)
            except FusionError as error:
                warn(f"{track_name(source.name, snapshot.track.id)}: {error}. It is left out.")
                continue
            if member is None:
                evidence = snapshot.evidence or report.time
                member = Member(source.name, snapshot.track.id, report, evidence, report, report)
                source.members[member.id] = member
                renewed.add(member.id)
            elif _renew(member, report, snapshot.evidence):
                renewed.add(member.id)
            member.seen = (snapshot.digest,)
            member.track, member.state = snapshot.track, snapshot.state
            if member.entry is None and self.time - member.evidence <= limit:
                self.start_entry(member)
            changed.append(member)
        return changed, renewed

    def placed(self, density: Density, source: Source, entry: Entry | None) -> Estimate:
        """A source's density as an estimate of the whole central state."""
        mixture, angles, timestamp = density
        assert timestamp is not None
        if angles:
            central = {source.known[place]: kind for place, kind in angles.items()}
            self.angles.update(common_angles([self.angles, central], "source"))
        whole = tuple(range(len(self.filling.mean)))
        if source.known == whole:
            return Estimate(mixture, source.known, timestamp)
        filling = entry.estimate.mixture.gaussian if entry and entry.estimate else self.filling
        mixture = embedded(mixture, source.known, *filling)
        return Estimate(mixture, tuple(sorted(source.known)), timestamp)

    def drop(self, member: Member) -> None:
        if member.entry is not None:
            member.entry.remove(member)

    def expire(self, limits: dict[Hashable, datetime.timedelta]) -> None:
        """Take out of the fused tracks whatever has gone too long without a detection."""
        for name, source in self.sources.items():
            oldest = self.time - limits[name]
            # A coasting track's record stays while it is reported, to remember its age.
            forget = source.incremental or source.time is None or source.time < oldest
            for member in [m for m in source.members.values() if m.evidence < oldest]:
                self.drop(member)
                if forget:
                    del source.members[member.id]
                    source.hits.pop(member.id, None)

    def delete_unheld(self, coast_time: datetime.timedelta) -> None:
        """Delete the fused tracks that have had no member for the coasting time."""
        for entry in list(self.entries.values()):
            if entry.members:
                entry.held = self.time
                entry.evidence = max(member.evidence for member in entry.members.values())
            elif not entry.track or self.time - entry.held >= coast_time:  # type: ignore[operator]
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
        for member, result in zip(behind, predict_all(predictor, reports, self.time, self.angles)):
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
        results = iter(predict_all(predictor, given, self.time, self.angles))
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
