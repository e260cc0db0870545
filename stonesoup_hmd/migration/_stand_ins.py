"""Stand-ins for the private classes that a centre's pickle named in format version 1."""

from collections import namedtuple


class _Record:
    """Takes whatever attributes the pickle gives it."""


Picture = Member = Entry = Source = Feeds = Relay = _Feed = _Record
Estimate = namedtuple("Estimate", "mixture known time angles")
Report = namedtuple("Report", "source time tracks")
