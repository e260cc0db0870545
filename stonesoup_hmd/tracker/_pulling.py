"""Pulling reports from sources, in time order and in lock step."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import islice
from types import GeneratorType
from typing import Any

from stonesoup.feeder import Feeder
from stonesoup.reader.base import Reader
from stonesoup.reader.yaml import YAMLReader

from ..frame.placement import wrapped_readers
from ..functions.errors import FusionError
from ..picture.table import Memory, Records
from ._inbox import Inbox, refuse_leap
from ._ledger import Ledger
from ._life import LEAST_LIFE
from ._snapshots import Report
from .source import FusionSource

#: Checks and copies a report, given its source's name, its time and its tracks.
Read = Callable[[Hashable, Any, Any], Report | None]


class Relay(Memory):
    """A centre's output, shared among all who pull from it.

    Centres may form diamonds and cycles, where a plain iterator would hand each reader only
    some of the steps, or recurse for ever.
    """

    derived = ("pull",)

    def __init__(self, pull: Callable[[], None]) -> None:
        self.pull = pull
        self.output: Any = None
        self.count = 0
        #: Whether the centre is in mid-step, and so is being asked by way of a cycle.
        self.busy = False
        #: The count when the centre's own iterator last gave a step.
        self.iterated = 0

    def after(self, count: int) -> Any:
        """The output that follows the one with this count, or StopIteration."""
        if count == self.count:
            if self.busy:
                raise StopIteration
            self.busy = True
            try:
                self.pull()
            finally:
                self.busy = False
        return self.output

    def give(self, output: Any) -> None:
        self.output = output
        self.count += 1


def relay_of(source: Any) -> Relay | None:
    relay = getattr(source, "relay", None)
    return relay if isinstance(relay, Relay) else None


class Feed(Memory):
    def __init__(self) -> None:
        self.source: Any = None
        self.iterator: Iterator | None = None
        #: How many items the source has given, and the time of the last.
        self.count = 0
        self.last: Any = None
        #: Items and reports taken from the source, and not yet passed on.
        self.unread: list[Any] = []
        self.waiting: list[Report] = []

    def stored(self) -> dict[str, Any]:
        state = dict(vars(self))
        if isinstance(self.iterator, GeneratorType) and self.iterator is not self.source:
            # A reader's generator cannot be stored, but the reader can be read up to here again.
            state["iterator"] = None
        return state

    def fill(self, name: Hashable, read: Read, count: int) -> None:
        """Advance the source until this many of its reports wait, or it has no more."""
        while len(self.waiting) < count:
            try:
                item = self.unread.pop(0) if self.unread else self._next(name)
            except StopIteration:
                return
            try:
                self.last, tracks = item
            except (TypeError, ValueError):
                raise FusionError(
                    f"source {name!r} gave a {type(item).__name__}; it must give (time, tracks)"
                ) from None
            if (report := read(name, self.last, tracks)) is not None:
                self.waiting.append(report)

    def judge(self, name: Hashable, read: Read, inbox: Inbox, ledger: Ledger, start: int) -> bool:
        """Refuse a leap that the next report goes back on. False if there is no next report.

        Nothing else would ever contradict it, as it holds up all the source's later reports.
        """
        stamps, waiting = inbox.stamps.get(name), self.waiting
        last = stamps[-1] if stamps else start
        while waiting and waiting[0]["at"] - last > LEAST_LIFE and not relay_of(self.source):
            leap = waiting[0]["at"] - last
            if leap <= inbox.patience(name) and (inbox.pace(name) or not _is_record(self.source)):
                break
            self.fill(name, read, 2)
            if len(waiting) < 2:
                return False
            if waiting[0]["at"] - waiting[1]["at"] < leap / 2:
                break
            refuse_leap(waiting.pop(0), waiting[0], ledger)
        return True

    def _next(self, name: Hashable) -> Any:
        if relay := relay_of(self.source):
            item = relay.after(self.count)
            self.count = relay.count
            return item
        if self.iterator is None:
            iterator = iter(self.source)
            if self.count:
                time, _ = next(islice(iterator, self.count - 1, None), (None, None))
                if str(time) != str(self.last):
                    raise FusionError(
                        f"source {name!r} cannot be resumed: read again from its start, its "
                        f"report number {self.count} is for {time}, not {self.last}"
                    )
            self.iterator = iterator
        item = next(self.iterator)
        self.count += 1
        return item


class Feeds(Memory):
    def __init__(self) -> None:
        self.feeds = Records(Feed)

    def earliest(
        self, sources: Mapping[Any, Any], read: Read, inbox: Inbox, ledger: Ledger
    ) -> list[Report]:
        """The waiting reports that share the earliest time; none if every source has ended.

        A source is advanced only once its last report has been fused and fed back.
        """
        feeds = {}
        for name in sorted(sources, key=str):
            if name not in self.feeds or self.feeds[name].source is not sources[name]:
                self.feeds[name] = Feed()
                self.feeds[name].source = sources[name]
            feeds[name] = self.feeds[name]
            feeds[name].fill(name, read, 1)
        start = min((feed.waiting[0]["at"] for feed in feeds.values() if feed.waiting), default=0)
        last_ones = [
            feed
            for name, feed in feeds.items()
            if not feed.judge(name, read, inbox, ledger, start)
        ]
        heads = [feed.waiting for feed in feeds.values() if feed.waiting]
        if len(heads) == 1 and last_ones:
            inbox.take_on_trust(heads[0][0], ledger)
        first = min((waiting[0]["at"] for waiting in heads), default=None)
        return [waiting.pop(0) for waiting in heads if waiting[0]["at"] == first]


def storable(state: dict[str, Any]) -> dict[str, Any]:
    """A centre's state, with each reader that cannot be pickled set to be made and read anew."""
    for name, source in (state["_property_sources"] or {}).items():
        if (remade := _remade(source)) is not source:
            state["_property_sources"] = {**state["_property_sources"], name: remade}
            if feed := state["_feeds"]["feeds"].get(name):
                wrapped = isinstance(source, FusionSource)
                feed.update(source=remade.values["tracks"] if wrapped else remade, iterator=None)
    return state


class _Recipe:
    """Is pickled or copied as a new component with these properties."""

    def __init__(self, cls: type, values: dict[str, Any]) -> None:
        self.cls, self.values = cls, values

    def __reduce__(self) -> tuple:
        return self.cls, tuple(self.values.values())


def _remade(part: Any) -> Any:
    """The part itself, or a recipe if it is or wraps a YAML reader, which holds its parser."""
    if not isinstance(part, FusionSource | Feeder | YAMLReader):
        return part
    values = {name: _remade(getattr(part, name)) for name in type(part).properties}
    if "readers" in values:
        values["readers"] = list(map(_remade, values["readers"]))
    inner = [*values.values(), *values.get("readers", ())]
    needed = isinstance(part, YAMLReader) or any(isinstance(own, _Recipe) for own in inner)
    return _Recipe(type(part), values) if needed else part


def _is_record(source: Any) -> bool:
    """Whether a source can be read ahead at no cost. A tracker would miss its feedback."""
    if isinstance(source, Feeder):
        return all(map(_is_record, wrapped_readers(source)))
    return isinstance(source, Reader | Sequence)
