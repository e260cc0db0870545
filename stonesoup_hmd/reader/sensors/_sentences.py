"""The sound sentences of an NMEA 0183 log, and the times that are written beside them."""

import re
from collections.abc import Iterable, Iterator
from datetime import timezone, tzinfo
from typing import NamedTuple

from dateutil.parser import isoparse

from .._log import Log
from .._text import Line
from ..format import MAX_LINE
from .rows import library

_START = r"[A-Z][A-Z\d]{3,6},"
#: A dollar may be part of a name, unless a second sentence that broke into this one follows it.
_FIELDS = r"(?:[^*!$\\]|\$(?![^*]{0,99}\*\w\w[^*]{1,99}\*))*"
_TAGS = r"\\(?P<tags>[^\\*]*)\*(?P<tag_sum>\w\w?)\\"
_SENTENCE = re.compile(rf"(?:{_TAGS})?[$!](?P<body>{_START}{_FIELDS})(?:\*(?P<sum>\w\w))?")
_UNIX = re.compile(r"\b(1\d{9})\.?(\d*)\b")
_WRITTEN = re.compile(
    r"(\d{4})[-/.](\d\d)[-/.](\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d+|,\d{3}\b)?)"
    r" ?(Z|UTC|[-+]\d\d(?::?\d\d)?\b)?"
)


class Sentence(NamedTuple):
    line: int
    #: From the talker to the last field.
    body: str
    tags: str
    #: The rest of the line, where a logger may have put the time.
    beside: str


def recognises(start: str) -> bool:
    lines = [line for line in start.splitlines() if line.strip() and not line.startswith("#")]
    return 2 * sum(bool(_SENTENCE.search(line)) for line in lines) >= len(lines) > 0


def stamp(sentence: Sentence, zone: tzinfo | None) -> float | None:
    """The time that a tag block or a logger gives, as seconds since 1970."""
    tag = re.search(r"\bc:([\d.]+)", sentence.tags)
    if not tag and (found := _WRITTEN.search(sentence.beside)):
        time = isoparse("{}-{}-{}T{}{}".format(*found.groups("")).replace("UTC", "Z"))
        return time.replace(tzinfo=time.tzinfo or zone or timezone.utc).timestamp()
    found = _UNIX.search(tag[1] if tag else sentence.beside)
    return float(f"{found[1]}.{found[2]}") if found else None


def sentences(lines: Iterable[Line], log: Log) -> Iterator[Sentence]:
    checksum, checked = library("pynmea2", "nmea", log).NMEASentence.checksum, set()
    for number, line in lines:
        if len(line) > MAX_LINE:
            log.leave_out(number, f"is longer than the limit of {MAX_LINE:,} characters")
            continue
        if line.startswith("#"):
            continue
        found, beside = list(_SENTENCE.finditer(line.rstrip())), _SENTENCE.sub(" ", line)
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
