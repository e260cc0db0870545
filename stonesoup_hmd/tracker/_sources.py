"""The sources that the centre has heard from."""

from collections import deque
from collections.abc import Hashable
from typing import Any

from ..picture.channel import Channel
from ..picture.table import Memory, Records
from ..picture.times import NEVER, SECOND
from ._ledger import Ledger


class Source(Memory):
    def __init__(self) -> None:
        self.number = -1
        #: The rows of its tracks, by id.
        self.rows: dict[Hashable, int] = {}
        #: The time of its newest report. This and the rest are in microseconds.
        self.time = NEVER
        #: Recent times between its reports, between detections of one track, and from a
        #: detection to its report.
        self.intervals: deque[int] = deque(maxlen=8)
        self.revisits: deque[int] = deque(maxlen=8)
        self.lags: deque[int] = deque(maxlen=8)
        #: How long its tracks usually last without a detection, and how long the slowest does.
        self.life = self.longest_life = 20 * SECOND
        #: For recent scans, how many tracks ended less how many went on.
        self.turnover: deque[int] = deque(maxlen=16)


class Sources(Memory):
    """A record and a channel for each source, which is added when it is first named."""

    #: These follow from the centre's properties, so they are made anew and never stored.
    derived = ("settings", "channels")

    def __init__(self) -> None:
        self.records, self.ledger = Records(Source), Ledger()
        self.settings: Any = None
        #: By source number.
        self.channels: list[Any] = []

    def configure(self, settings: Any) -> None:
        self.settings = settings
        self.channels = [None] * (1 + max((s.number for s in self.records.values()), default=-1))
        for name, source in self.records.items():
            self.channels[source.number] = settings.channel(name)

    def __getitem__(self, name: Hashable) -> Source:
        if name not in self.records:
            channel = self.settings.channel(name)
            if None not in self.channels:
                self.channels.append(None)
            self.records[name] = source = Source()
            source.number = self.channels.index(None)
            self.channels[source.number] = channel
        return self.records[name]

    def channel(self, name: Hashable) -> Channel:
        return self.channels[self[name].number]

    def remove(self, name: Hashable) -> None:
        self.channels[self.records.pop(name).number] = None
        self.ledger.forget(name)
