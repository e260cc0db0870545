"""Where an ASTERIX file's data blocks lie. Each starts with its category and its length."""

import re
from collections.abc import Callable, Iterator

from .._log import Log
from .rows import Row

#: A block that we read. Its first record's list of items is followed by the sensor's two codes.
START = re.compile(rb"(?=([\x0a\x14\x15\x30\x3e])..(?=[\x80-\xff]))", re.DOTALL)
#: The categories of service and status messages, which hold no targets.
_SERVICE = {2, 8, 19, 23, 25, 34, 63, 65, 247}
_COMMON = {1, 4, 10, 11, 20, 21, 48, 62, 240, *_SERVICE}


def end_of(data: bytes, start: int) -> int:
    return start + max(int.from_bytes(data[start + 1 : start + 3], "big"), 4)


def recognises(head: bytes) -> bool:
    def follow(start: int, count: int) -> int:
        """The end of so many blocks in a row, or of as many as the head holds; or else 0."""
        if not count or start + 3 >= len(head):
            return start
        sound = head[start] in _COMMON and head[start + 3] >= 0x80
        return follow(end_of(head, start), count - 1) if sound else 0

    # A file whose start is damaged or missing takes more to tell it from chance.
    later = (0 < follow(found.start(), 4) <= len(head) for found in START.finditer(head))
    return min(head, default=255) < ord("\t") and (follow(0, 2) > 0 or any(later))


def read_blocks(data: bytes, read: Callable[[int], list[Row]], log: Log) -> Iterator[Row]:
    """The records of each sound block. No length is trusted until its block has been read."""

    def search(start: int) -> tuple[int, list[Row]]:
        starts = (found.start() for found in START.finditer(data, start))
        return next(((at, rows) for at in starts if (rows := read(at))), (len(data), []))

    done, (start, rows) = 0, search(0)
    while rows:
        end = end_of(data, start)
        following = (end, read(end) if START.match(data, end) else [])
        if not following[1] and end != len(data):
            following = search(start + 1)
        # A block that has lost some bytes runs into the next, and may still seem sound.
        if following[0] >= end or not following[1]:
            _explain(data, done, start, log)
            yield from rows
            done = end
            if end > len(data):
                log.leave_out(rows[-1]["end"], "is cut off by the end of the file")
        start, rows = following
    _explain(data, done, len(data), log)


def _explain(data: bytes, start: int, stop: int, log: Log) -> None:
    """Account for the bytes between two sound blocks."""
    while start < stop:
        category, end = data[start], end_of(data, start)
        if end > stop or category not in _COMMON and end < stop and data[end] not in _COMMON:
            cause = "is cut off, or is not an ASTERIX block"
            return log.leave_out(start, cause, f"{stop - start:,} bytes")
        if category in _SERVICE:
            log.assume(f"Blocks of category {category:03} hold no targets, and are not used.")
        elif START.match(data, start):
            log.leave_out(start, f"is damaged, or in no known edition of category {category:03}")
        else:
            log.leave_out(start, f"is a block of category {category:03}, which cannot be read")
        start = end
