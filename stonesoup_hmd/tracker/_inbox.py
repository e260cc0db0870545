"""Putting reports in time order, judging their stamps, and sharing them out among the steps."""

import datetime
from collections import Counter, deque
from collections.abc import Hashable
from itertools import islice, pairwise
from operator import itemgetter
from zlib import crc32

from ..picture.table import Memory
from ..picture.times import NEVER, SECOND, stamp
from ._ledger import COUNTED, Ledger
from ._life import AGE_IN_INTERVALS, LEAST_LIFE
from ._snapshots import Report
from ._sources import Sources

#: With no interval to judge by, a leap is in doubt from this size.
FIRST_LEAP = 600 * SECOND
#: This many reports in a row, each later than the last but all behind the source's newest, show
#: that its clock has gone back.
_RUN = 3
#: For each source: the reports remembered to know a repeat by, the stamps that set its pace, and
#: the most late reports that are kept in case its clock has gone back.
_RECENT, _PACING, _LONGEST_RUN = 64, 9, 100_000
_at = itemgetter("at")

Step = tuple[datetime.datetime, list[Report]]


class Inbox(Memory):
    def __init__(self) -> None:
        #: The first time seen, which shows how times are written, and the newest let in.
        self.like: datetime.datetime | None = None
        self.newest = NEVER
        #: Whether that rests on one leap, by a source that had no pace yet to judge it by.
        self.lone = False
        #: By source: its newest stamps in order, checksums of its newest reports, how many of
        #: those it has just sent again, and its run of other reports that are late.
        self.stamps: dict[Hashable, deque[int]] = {}
        self.marks: dict[Hashable, deque[int]] = {}
        self.repeats: dict[Hashable, int] = {}
        self.behind: dict[Hashable, list[Report]] = {}
        #: Reports so far ahead that they wait for another to bear them out.
        self.held: list[Report] = []
        #: Reports let in: those not yet looked at, and those of the open interval.
        self.queue: deque[Report] = deque()
        self.open: list[Report] = []
        #: When the open interval ends.
        self.due: int | None = None

    def forget(self, source: Hashable) -> None:
        for by_source in (self.stamps, self.marks, self.repeats, self.behind):
            by_source.pop(source, None)

    def waiting(self) -> Counter:
        return Counter(report["source"] for report in [*self.held, *self.queue, *self.open])

    def pace(self, source: Hashable) -> int:
        """The longest of the source's recent intervals, or 0 if it has had none."""
        newest = islice(reversed(self.stamps.get(source, ())), _PACING)
        return max((later - earlier for later, earlier in pairwise(newest)), default=0)

    def patience(self, source: Hashable) -> int:
        """How long the source can be silent without it being odd."""
        pace = self.pace(source)
        return max(LEAST_LIFE, AGE_IN_INTERVALS * pace) if pace else FIRST_LEAP

    def put(self, report: Report, sources: Sources, vouched: bool = False) -> None:
        """Let a report in, unless its stamp is in doubt and has not been ``vouched`` for."""
        if not vouched and self._is_far_ahead(report, sources):
            self._hold(report, sources)
            return
        if self.held and (
            report["at"] > self.newest or any(r["source"] == report["source"] for r in self.held)
        ):
            self._refute(report, sources.ledger)
        self._order(report, sources)

    def release(self, sources: Sources) -> None:
        """Believe the reports that are held, since no more will come for now to judge them by."""
        if len(self.held) == 1:
            self.take_on_trust(self.held[0], sources.ledger)
        self._believe(sources)

    def take_on_trust(self, report: Report, ledger: Ledger) -> None:
        """Warn if a last report, which is to be used, is too far ahead for a mere pause."""
        source = report["source"]
        if report["at"] - self.newest > max(FIRST_LEAP, self.patience(source)) and self.pace(
            source
        ):
            ledger.warn(
                source,
                "last leap",
                f"source {source!r} reported for {report['time']}, far ahead of "
                f"{stamp(self.newest, report['time'])}, and no report has followed to bear that "
                "out. It is used, so older tracks end",
                "check its clock",
            )

    def _believe(self, sources: Sources) -> None:
        held, self.held = self.held, []
        for report in held:
            self._order(report, sources)

    def _active(self) -> list[Hashable]:
        """The sources that have been keeping up with the newest time."""
        return [
            n
            for n, own in self.stamps.items()
            if own and self.newest - own[-1] <= self.patience(n)
        ]

    def _is_far_ahead(self, report: Report, sources: Sources) -> bool:
        lead, source = report["at"] - self.newest, report["source"]
        if lead <= LEAST_LIFE or self.newest == NEVER:
            return False
        if self.pace(source) and report["at"] - self.stamps[source][-1] <= self.patience(source):
            return False
        # It is far if believing it would leave some source's next report too old to use.
        return any(
            lead > max(self.patience(n), sources.channel(n).max_age or 0) for n in self._active()
        )

    def _hold(self, report: Report, sources: Sources) -> None:
        at, source = report["at"], report["source"]
        if self.held and at < self.held[-1]["at"] - LEAST_LIFE:
            self._refute(report, sources.ledger)
        if self.held:
            # One source's word is enough only once the others have had time to contradict it.
            paces = [self.pace(name) for name in self._active() if name != source]
            wait = min(2 * min(paces, default=0), LEAST_LIFE)
            if source != self.held[0]["source"] or at > self.held[0]["at"] + wait:
                self._believe(sources)
                self.put(report, sources)
                return
        self.held.append(report)

    def _refute(self, by: Report, ledger: Ledger) -> None:
        for report in self.held:
            refuse_leap(report, by, ledger)
        self.held = []

    def _order(self, report: Report, sources: Sources) -> None:
        """Let a report in if it is in order, or else add it to its source's run of late ones."""
        at, source, ledger = report["at"], report["source"], sources.ledger
        stamps = self.stamps.get(source)
        overtaken = stamps and at < stamps[-1] and at < stamps[-1] - _slack(sources, source)
        if not overtaken and not (self.lone and self.newest - at > _reach(sources, source)):
            self.behind.pop(source, None)
            self._let_in(report)
            return
        run = self.behind.setdefault(source, [])
        if run and not _goes_on(run, at, _slack(sources, source)):
            run.clear()
        repeat = _mark(report) in self.marks.get(source, ())
        repeat |= not report["snapshots"] and at in (stamps or ())
        ledger.count(source, "repeated" if repeat else "late")
        if repeat:
            # One repeat is harmless, but a source that goes on replaying its past is not in use.
            self.repeats[source] = self.repeats.get(source, 0) + 1
            if self.repeats[source] < _RUN:
                return
        else:
            run.append(report)
            if _has_settled(run, sources):
                self._rewind(run, sources)
                return
            if len(run) > _LONGEST_RUN:
                del run[0]
        newest = stamp(self.stamps[source][-1] if overtaken else self.newest, report["time"])
        sent = f"source {source!r} reported for {report['time']} after"
        if overtaken:
            finding = f"{sent} it had reported for {newest}. A report older than its source's "
            ledger.warn(source, "late", finding + "newest is left out", COUNTED)
        else:
            finding = f"{sent} another had reported for {newest}, so it is too old to use"
            ledger.warn(source, "too old", finding, "check its clock, or raise max_age")

    def _rewind(self, run: list[Report], sources: Sources) -> None:
        """Follow a source's clock back, and the centre's too if no other source keeps to it."""
        first, source = min(run, key=_at), run[0]["source"]
        others = not self.lone and any(not self.behind.get(name) for name in self._active())
        # The source's learnt life is no guide here, since a wrong stamp may have stretched it.
        pace = max(later - earlier for earlier, later in pairwise(map(_at, run)))
        wait = max(LEAST_LIFE, sources.channel(source).max_age or AGE_IN_INTERVALS * pace)
        restart = not others and self.newest - first["at"] > (LEAST_LIFE if self.lone else wait)
        outcome = "starts again from there, with new ids" if restart else "follows it"
        then, now = (stamp(own, first["time"]) for own in (self.newest, first["at"]))
        if self.lone and restart:
            ahead = max(self.stamps, key=lambda name: max(self.stamps[name], default=NEVER))
            cause = f"source {ahead!r} reported for {then}, but the reports that followed go on "
            cause += f"from {now}"
        else:
            ahead, then = source, stamp(max(self.stamps.get(source) or [self.newest]), now)
            cause = f"the clock of source {source!r} has gone back from {then} to {now} and "
            cause += "stayed there"
        sources.ledger.warn(ahead, "clock", f"{cause}, so the centre {outcome}", reason=outcome)
        # When the centre's own clock goes back, what others sent for those times is late no more.
        runs = [self.behind.pop(name) for name in (list(self.behind) if restart else [source])]
        again = sorted((r for own in runs for r in own if first["at"] - r["at"] <= wait), key=_at)
        again[0]["rewinds"], again[0]["restarts"] = True, restart
        for name in self.stamps if restart else self.stamps.keys() & {source}:
            while self.stamps[name] and self.stamps[name][-1] >= again[0]["at"]:
                self.stamps[name].pop()
        if restart:
            self.newest = NEVER
        for report in again:
            sources.ledger.count(report["source"], "late", -1)
            self._let_in(report)

    def _let_in(self, report: Report) -> None:
        at, source = report["at"], report["source"]
        if source not in self.marks:
            self.marks[source] = deque(maxlen=_RECENT)
            self.stamps.setdefault(source, deque(maxlen=_RECENT))
        stamps = self.stamps[source]
        self.lone = at - self.newest > LEAST_LIFE and len(stamps) < 2
        if not stamps or at > stamps[-1]:
            stamps.append(at)
        if at > self.newest:
            self.newest = at
        self.marks[source].append(_mark(report))
        self.repeats.pop(source, None)
        self.queue.append(report)

    def next_step(self, interval: int | None, coasting: bool, final: bool) -> Step | None:
        """The time and the reports of the next step that is due.

        An interval with no report gets a step only while there are tracks ``coasting``. If this is
        the ``final`` call for now, the open interval is closed early.
        """
        queue = self.queue
        if interval is None:
            self.due = None
            while queue and (not self.open or _with(self.open[-1], queue[0])):
                self.open.append(queue.popleft())
            return self._closed(None)
        while queue:
            report = queue[0]
            if report["restarts"] and self.open:
                return self._closed(None)
            if self.due is None or report["restarts"]:
                self.due = report["at"] + interval
            if report["at"] <= self.due:
                self.open.append(queue.popleft())
            elif self.open or coasting:
                self.due += interval
                return self._closed(stamp(self.due - interval, report["time"]))
            else:
                self.due += -((self.due - report["at"]) // interval) * interval
        return self._closed(None) if final else None

    def _closed(self, time: datetime.datetime | None) -> Step | None:
        reports, self.open = self.open, []
        if time is None and reports:
            time = max(reports, key=_at)["time"]
        return None if time is None else (time, reports)


def _slack(sources: Sources, name: Hashable) -> int:
    """In an incremental source order goes by track, so a report may be behind its newest."""
    return sources[name].longest_life if sources.channel(name).incremental else 0


def _reach(sources: Sources, name: Hashable) -> int:
    """How far behind the centre a report of this source could still be of use."""
    return max(LEAST_LIFE, sources.channel(name).max_age or sources[name].longest_life)


def _goes_on(run: list[Report], at: int, slack: int) -> bool:
    """Whether a stamp follows on from some late reports, with no step back and no leap."""
    gap, span = at - run[-1]["at"], run[-1]["at"] - run[0]["at"]
    return gap >= -slack and (len(run) < 2 or gap <= max(LEAST_LIFE, AGE_IN_INTERVALS * span))


def _has_settled(run: list[Report], sources: Sources) -> bool:
    """Whether some late reports show a clock that has gone back, and not just a delay."""
    source = run[0]["source"]
    if sources.channel(source).incremental:
        # A few messages are far less than a scan, so they must cover as long as that many scans.
        scan = max(sources[source].revisits, default=LEAST_LIFE // AGE_IN_INTERVALS)
        if run[-1]["at"] - run[0]["at"] < (_RUN - 1) * scan:
            return False
    return len(run) >= _RUN and any(run[0]["at"] < own["at"] < run[-1]["at"] for own in run)


def _mark(report: Report) -> int:
    """A checksum of a report's time and states, whatever their order."""
    mark = report["at"] << 64
    for snapshot in report["snapshots"]:
        if packed := snapshot[1]:
            mark += crc32(packed[1])
    return mark


def _with(earlier: Report, report: Report) -> bool:
    return report["at"] == earlier["at"] and not report["restarts"]


def refuse_leap(report: Report, by: Report, ledger: Ledger) -> None:
    source = report["source"]
    ledger.count(source, "refused")
    ledger.warn(
        source,
        "leap",
        f"source {source!r} reported for {report['time']}, far ahead of the report for "
        f"{by['time']} that came next, so that report is left out",
        "check its clock",
    )
