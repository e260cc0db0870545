"""Adapters from the formats that sensors write to the table that a CSV file gives."""

import datetime
from collections.abc import Callable
from typing import BinaryIO, Protocol

from .._log import Log
from .._text import TextTable

#: How much of a file's start :func:`decoder_for` should be given, in bytes.
HEAD_SIZE = 8192


class Decoder(Protocol):
    """Gives a table with a ``sensor`` column, and an empty cell for each value not reported."""

    def __call__(
        self, stream: BinaryIO, log: Log, *, date: datetime.date | None, edition: str | None
    ) -> TextTable: ...


_FORMATS: list[tuple[Callable[[bytes], bool], Decoder]] = []


def decoder_for(head: bytes) -> Decoder | None:
    """The decoder for a file that starts with these bytes, if it is in a sensor's format."""
    return next((decoder for recognises, decoder in _FORMATS if recognises(head)), None)
