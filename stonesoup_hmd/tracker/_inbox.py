"""Putting reports in time order, judging their stamps, and sharing them out among the steps."""

import datetime
from collections import Counter, deque
from collections.abc import Hashable
from itertools import islice, pairwise

from ..picture.table import Memory
from ..picture.times import NEVER, SECOND, stamp
from ._ledger import Ledger
from ._life import AGE_IN_INTERVALS, LEAST_LIFE
from ._snapshots import Report
from ._sources import Sources

#: With no interval to judge by, a leap is in doubt from this size.
FIRST_LEAP = 600 * SECOND
#: This many reports in a row, each later than the last but all behind the source's newest, show
#: that its clock has gone back.
_RUN = 3
#: For each source: the stamps kept to know a repeat by, and those that set its pace.
_RECENT, _PACING = 64, 9

Step = tuple[datetime.datetime, list[Report]]


class Inbox(Memory):
    def __init__(self) -> None:
        #: The first time seen, which shows how times are written, and the newest let in.
        self.like: datetime.datetime | None = None
        self.newest = NEVER
        #: By source: its newest stamps in order, and its run of reports that are behind them.
        self.stamps: dict[Hashable, deque[int]] = {}
        self.behind: dict[Hashable, list[Report]] = {}
        #: Reports so far ahead that they wait for another to bear them out.
        self.held: list[Report] = []
        #: Reports let in: those not yet looked at, and those of the open interval.
        self.queue: deque[Report] = deque()
        self.open: list[Report] = []
        #: When the open interval ends.
        self.due: int | None = None

    def forget(self, source: Hashable) -> None:
        self.stamps.pop(source, None)
        self.behind.pop(source, None)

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
        """Believe the reports that are held."""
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
                self.release(sources)
                self.put(report, sources)
                return
        self.held.append(report)

    def _refute(self, by: Report, ledger: Ledger) -> None:
        for report in self.held:
            refuse_leap(report, by, ledger)
        self.held = []

    def _order(self, report: Report, sources: Sources) -> None:
        at, source, ledger = report["at"], report["source"], sources.ledger
        stamps = self.stamps.setdefault(source, deque(maxlen=_RECENT))
        if not stamps or at >= stamps[-1] or at >= stamps[-1] - _slack(sources, source):
            self.behind.pop(source, None)
            self._let_in(report)
            return
        run = self.behind.setdefault(source, [])
        if run and at < run[-1]["at"]:
            run.clear()
        run.append(report)
        repeats = [own["at"] in stamps for own in run]
        steady = len({own["at"] for own in run}) >= _RUN
        ledger.count(source, "repeated" if repeats[-1] else "late")
        if steady and not any(repeats):
            self._rewind(run, sources)
        elif steady or not repeats[-1]:
            ledger.warn(
                source,
                "late",
                f"source {source!r} reported for {report['time']} after it had reported for "
                f"{stamp(stamps[-1], report['time'])}. A report older than its source's newest is "
                "left out; the centre's counts show any more.",
            )
        if steady or len(run) > _RECENT:
            del run[0]

    def _rewind(self, run: list[Report], sources: Sources) -> None:
        """Follow a source's clock back, and the centre's too if no other source keeps to it."""
        first, source = run[0], run[0]["source"]
        others = [name for name in self._active() if not self.behind.get(name)]
        first["rewinds"] = True
        first["restarts"] = not others and self.newest - first["at"] > sources[source].life
        outcome = "starts again from there, with new ids" if first["restarts"] else "follows it"
        sources.ledger.warn(
            source,
            f"clock {outcome}",
            f"the clock of source {source!r} has gone back from "
            f"{stamp(self.stamps[source][-1], first['time'])} to {first['time']} and stayed "
            f"there, so the centre {outcome}",
        )
        sources.ledger.count(source, "late", -len(run))
        if first["restarts"]:
            self.newest = NEVER
        for name in self.stamps if first["restarts"] else [source]:
            while self.stamps[name] and self.stamps[name][-1] >= first["at"]:
                self.stamps[name].pop()
        for report in self.behind.pop(source):
            self._let_in(report)

    def _let_in(self, report: Report) -> None:
        at, stamps = report["at"], self.stamps[report["source"]]
        if not stamps or at > stamps[-1]:
            stamps.append(at)
        if at > self.newest:
            self.newest = at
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
            time = max(reports, key=lambda report: report["at"])["time"]
        return None if time is None else (time, reports)


def _slack(sources: Sources, name: Hashable) -> int:
    """In an incremental source order goes by track, so a report may be behind its newest."""
    return sources[name].longest_life if sources.channel(name).incremental else 0


def _with(earlier: Report, report: Report) -> bool:
    return report["at"] == earlier["at"] and not report["restarts"]


def refuse_leap(report: Report, by: Report, ledger: Ledger) -> None:
    source = report["source"]
    ledger.count(source, "refused")
    ledger.warn(
        source,
        "leap",
        f"source {source!r} reported for {report['time']}, far ahead of the report for "
        f"{by['time']} that came next, so that report is left out; check its clock",
    )
