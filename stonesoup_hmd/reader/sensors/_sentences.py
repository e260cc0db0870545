"""The sound sentences of an NMEA 0183 log, and the times that are written beside them."""

import io
import re
from collections.abc import Iterator
from datetime import timezone
from typing import BinaryIO, NamedTuple

from dateutil.parser import isoparse

from .._log import Log
from .._text import SHARE_OF_WORK
from ..format import MAX_LINE
from .rows import library

_SENTENCE = re.compile(
    r"(?:\\(?P<tags>[^\\*]*)\*(?P<tag_sum>\w\w?)\\)?"
    r"[$!](?P<body>[A-Z][A-Z\d]{3,6},(?:[^*!$\\]|\$(?![^*]*\*\w\w[^*]+\*))*)(?:\*(?P<sum>\w\w))?"
)
#: A sentence may follow a tag block or a logger's time stamp, but not the cells of a table.
_LINE = re.compile(rb"(\\.*\\|[^,;\t]{0,40}[,;\t]?(\w;)?)[$!][A-Z][A-Z\d]{3,6},")
_STAMP = re.compile(
    r"\b(1\d{9})\.?(\d*)\b|\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?(?:[-+]\d\d:?\d\d)?"
)


class Sentence(NamedTuple):
    line: int
    #: From the talker to the last field.
    body: str
    tags: str
    #: The rest of the line, where a logger may have put the time.
    beside: str


def recognises(head: bytes) -> bool:
    lines = [line for line in head.splitlines() if line.strip()]
    return 2 * sum(bool(_LINE.match(line)) for line in lines) >= len(lines) > 0


def stamp(text: str) -> float | None:
    """The Unix or ISO 8601 time in the text, as seconds since 1970."""
    if not (found := _STAMP.search(text)):
        return None
    if found[1]:
        return float(f"{found[1]}.{found[2]}")
    time = isoparse(found[0])
    return time.replace(tzinfo=time.tzinfo or timezone.utc).timestamp()


def sentences(stream: BinaryIO, size: int, log: Log) -> Iterator[Sentence]:
    checksum = library("pynmea2", "nmea", log).NMEASentence.checksum
    text, checked = io.TextIOWrapper(stream, "latin-1"), set()
    for number, line in enumerate(text, 1):
        if not number % 4096:
            log.progress(SHARE_OF_WORK * stream.tell() / size)
        found = list(_SENTENCE.finditer(line[:MAX_LINE].rstrip()))
        beside = _SENTENCE.sub(" ", line[:MAX_LINE])
        if "*" in beside or not found and line.strip():
            log.leave_out(number, "is not an NMEA sentence", line.strip())
        for each in found:
            body, tags, address = each["body"], each["tags"] or "", each["body"][:5]
            sums = ((body, each["sum"]), (tags, each["tag_sum"]))
            if each["sum"]:
                checked.add(address)
            # Old instruments send no checksum, but then they never do.
            if not each["sum"] and (address in checked or "!" in line or line[-1] != "\n"):
                log.leave_out(number, "is cut off before its checksum", each[0])
            elif any(s and s.upper().zfill(2) != f"{checksum(part):02X}" for part, s in sums):
                log.leave_out(number, "fails its checksum", each[0])
            else:
                yield Sentence(number, body, tags, beside)
