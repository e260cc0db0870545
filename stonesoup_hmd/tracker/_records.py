"""What the centre remembers of its sources, their tracks and its own."""

import datetime
import statistics
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from stonesoup.types.track import Track

from ..functions._densities import Mixture
from ..functions._linalg import Array
from .frame import SourceFrame

_LEAST_AGE = datetime.timedelta(seconds=10)
_AGE_IN_INTERVALS = 5


class Estimate(NamedTuple):
    """A density on the central state. Coordinates outside ``known`` are only filling."""

    mixture: Mixture
    known: tuple[int, ...]
    time: datetime.datetime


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
    #: Digests of the report and of our feedback, to know either if it is sent again.
    seen: tuple[str, ...] = ()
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
    #: When it last had a member.
    held: datetime.datetime | None = None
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
    intervals: deque[datetime.timedelta] = field(default_factory=lambda: deque(maxlen=8))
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
    """How long each source's tracks last without a detection, going by how often it reports."""
    limits = {
        name: max(_LEAST_AGE, _AGE_IN_INTERVALS * statistics.median_high(source.intervals))
        for name, source in sources.items()
        if source.intervals
    }
    # A source that has reported once may be slower than any other.
    unknown = max([2 * _LEAST_AGE, *limits.values()])
    return {name: limits.get(name, unknown) for name in sources}
