"""Pulling reports from sources, in time order and in lock step."""

import datetime
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

from ..functions.errors import FusionError
from ._reports import Report, checked_report


class Relay:
    """A centre's output, shared among all who pull from it.

    Centres may form diamonds and cycles, where a plain iterator would hand each reader only
    some of the steps, or recurse for ever.
    """

    def __init__(self) -> None:
        self.output: Any = None
        self.count = 0
        #: Whether the centre is in mid-step, and so is being asked by way of a cycle.
        self.busy = False
        #: The count when the centre's own iterator last gave a step.
        self.iterated = 0


class _Feed:
    def __init__(self, name: Hashable, source: Any) -> None:
        self.name, self.source = name, source
        self.relay: Relay | None = getattr(source, "_relay", None)
        self.iterator: Iterator | None = None
        self.count = 0
        self.waiting: Report | None = None

    def pull(self, like: datetime.datetime | None) -> None:
        """Advance the source, but only once its last report has been fused and fed back."""
        if self.waiting is not None:
            return
        try:
            item = self._next()
        except StopIteration:
            return
        try:
            time, tracks = item
        except (TypeError, ValueError):
            raise FusionError(
                f"source {self.name!r} gave a {type(item).__name__}; it must give (time, tracks)"
            ) from None
        self.waiting = checked_report(self.name, time, tracks, like)

    def _next(self) -> Any:
        if self.relay is None:
            if self.iterator is None:
                self.iterator = iter(self.source)
            return next(self.iterator)
        if self.count == self.relay.count:
            if self.relay.busy:
                raise StopIteration
            self.source._pull()
        self.count = self.relay.count
        return self.relay.output


class Feeds:
    def __init__(self) -> None:
        self._feeds: dict[Hashable, _Feed] = {}
        self._like: datetime.datetime | None = None

    def earliest(self, sources: Mapping[Any, Any]) -> list[Report]:
        """The waiting reports that share the earliest time; none if every source has ended."""
        for name, source in sources.items():
            if name not in self._feeds or self._feeds[name].source is not source:
                self._feeds[name] = _Feed(name, source)
        feeds = [self._feeds[name] for name in sorted(sources, key=str)]
        for feed in feeds:
            feed.pull(self._like)
            self._like = self._like or (feed.waiting.time if feed.waiting else None)
        reports = [feed.waiting for feed in feeds if feed.waiting is not None]
        first = min((report.time for report in reports), default=None)
        due = [report for report in reports if report.time == first]
        for report in due:
            self._feeds[report.source].waiting = None
        return due
