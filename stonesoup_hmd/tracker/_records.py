"""What the centre remembers of its sources, their tracks and its own."""

import datetime
import statistics
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from stonesoup.types.track import Track

from ..frame.base import SourceFrame
from ..functions.densities import Gaussian, Mixture
from ..functions.linalg import Array
from ..functions.partial import embedded, marginal
from ..types.angles import Angles

_LEAST_AGE = datetime.timedelta(seconds=10)
_AGE_IN_INTERVALS = 5


class Estimate(NamedTuple):
    """A density on the central state. Coordinates outside ``known`` are only filling."""

    mixture: Mixture
    known: tuple[int, ...]
    time: datetime.datetime
    angles: Angles

    @property
    def layout(self) -> Hashable:
        return self.known, tuple(self.angles.items())

    def filled(self, filling: Gaussian) -> "Estimate":
        """The estimate with new filling."""
        if len(self.known) == len(filling.mean):
            return self
        return self._replace(
            mixture=embedded(marginal(self.mixture, self.known), self.known, *filling)
        )


@dataclass(eq=False, slots=True)
class Member:
    """A source's track."""

    source: Hashable
    id: Hashable
    report: Estimate
    #: The time of the newest detection behind it, wherever in a network that was made.
    evidence: datetime.datetime
    #: The estimate that its source's next report builds on: its report, or our feedback.
    baseline: Estimate
    #: The report, predicted to the centre's time.
    current: Estimate
    #: Digests of the reports and the feedback at the report's time, to know them if sent again.
    seen: tuple[str, ...] = ()
    #: Whether it comes from another centre, and so may hold our own information.
    relayed: bool = False
    #: The report before this one.
    earlier: Estimate | None = None
    #: The baseline that the report built on, if the central track already holds it.
    previous: Estimate | None = None
    #: Whether the central track has yet to absorb the report, and whether it is the first.
    pending: bool = True
    first: bool = True
    entry: "Entry | None" = None
    #: For feedback: the source's live track, the state of it that was read, and the share of
    #: each fused component that came from each of that state's.
    track: Track | None = None
    state: Any = None
    origin: Array | None = None

    @property
    def name(self) -> str:
        return track_name(self.source, self.id)


@dataclass(eq=False, slots=True)
class Entry:
    """A fused track, tentative until it has a ``track``."""

    serial: int
    #: At most one from each source, oldest first.
    members: dict[Hashable, Member] = field(default_factory=dict)
    #: The newest fused estimate, and the one that pending reports are fused into.
    estimate: Estimate | None = None
    base: Estimate | None = None
    evidence: datetime.datetime | None = None
    #: Whether anything but time has changed since the last state's predecessor.
    renewed: bool = True
    #: When it last had a member, and when it goes if it has none by then.
    held: datetime.datetime | None = None
    expires: datetime.datetime | None = None
    track: Track | None = None
    #: The state last put in the track, to tell if a centre above has replaced it.
    state: Any = None

    def add(self, member: Member) -> None:
        self.members[member.source] = member
        member.entry, member.pending, member.previous = self, True, None
        self.renewed = True

    def remove(self, member: Member) -> None:
        del self.members[member.source]
        member.entry = None
        self.renewed = True

    def commit(self) -> None:
        """Make the newest estimate, and the reports in it, the base for later reports."""
        self.base = self.estimate
        for member in self.members.values():
            member.pending = member.first = False

    def restart(self) -> None:
        """Forget the central track, and build it again from the members."""
        self.base = None
        for member in self.members.values():
            member.pending, member.previous = True, None


@dataclass(eq=False, slots=True)
class Source:
    name: Hashable
    frame: SourceFrame
    known: tuple[int, ...]
    #: Whether a report lists only the tracks that have changed.
    incremental: bool
    time: datetime.datetime | None = None
    #: Recent times between its reports, and between detections of one track.
    intervals: deque[datetime.timedelta] = field(default_factory=lambda: deque(maxlen=8))
    revisits: deque[datetime.timedelta] = field(default_factory=lambda: deque(maxlen=8))
    members: dict[Hashable, Member] = field(default_factory=dict)
    #: For each track id, a bit for each recent report: set if the track was updated in it.
    hits: dict[Hashable, int] = field(default_factory=dict)

    def count_hits(self, updated: set[Hashable], window: int, repeat: bool) -> None:
        """Add a report to the last ``window``; a ``repeat`` at one time is the same report."""
        mask = (1 << window) - 1
        if not repeat:
            moved = {i: bits << 1 & mask for i, bits in self.hits.items()}
            if self.incremental:
                moved = self.hits | {i: moved[i] for i in updated & moved.keys()}
            self.hits = {i: bits for i, bits in moved.items() if bits}
        for track_id in updated:
            self.hits[track_id] = self.hits.get(track_id, 0) | 1


def track_name(source: Hashable, track_id: Any) -> str:
    return f"track {track_id!r} of source {source!r}"


def age_limits(sources: dict[Hashable, Source]) -> dict[Hashable, datetime.timedelta]:
    """How long each source's tracks last without a detection, going by how often it has one."""
    limits = {}
    for name, source in sources.items():
        usual = [statistics.median_high(own) for own in (source.intervals, source.revisits) if own]
        least = _LEAST_AGE if source.revisits else 2 * _LEAST_AGE
        limits[name] = max([least, *(_AGE_IN_INTERVALS * interval for interval in usual)])
    # A source that has reported once may be slower than any other.
    longest = max(limits.values())
    return {name: limits[name] if own.intervals else longest for name, own in sources.items()}
