"""Times with no date, which may run through midnight."""

import numpy as np

from ..functions.linalg import Array
from ._layout import Column
from ._log import Log
from .names import DAY

#: A recording that passes midnight has rows within this many seconds of each other across it.
_HOUR = 3600.0
#: In a file that is in order of time, this share of rows is under a minute before the last.
_IN_ORDER = 0.95


def days_passed(seconds: Array, ids: Array, kind: str, column: Column, log: Log) -> Array:
    """How many midnights lie before each row, going by times that are in the file's order.

    ``kind`` is "time of day", "clock" for one that is refused if this cannot be told, or "count"
    for seconds that need not be of a day at all.
    """
    days = np.zeros(len(seconds), np.int64)
    if not len(seconds) or not DAY / 2 < np.ptp(seconds) < DAY + 1:
        return days
    distinct, steps = np.unique(seconds), np.diff(seconds)
    gaps, falls = np.diff(distinct), steps < _HOUR - DAY
    has_gap = gaps.max() > DAY / 2 and DAY - _HOUR < np.ptp(seconds) < DAY
    if has_gap and (kind != "count" or falls.any()):
        days[seconds <= distinct[gaps.argmax()]] = 1
    elif falls.any():
        # A longer recording must be in order, with a track that lasts through the night.
        turns = np.cumsum(np.append(0, falls.astype(int) - (steps > DAY - _HOUR)))
        night, rising = falls.argmax() + 1, np.diff(seconds + DAY * turns) > -60
        if rising.mean() >= _IN_ORDER and set(ids[:night]) & set(ids[night:]):
            days = turns - turns.min()
    if days.any():
        log.assume(f"{column.label!r} is a time of day, and runs through midnight.")
    elif kind == "clock":
        raise log.error(
            f"{column.label!r} has times with no date, which may pass midnight; add the dates, "
            f"name their column with {log.setting('columns', date=...)}, or if they are all of "
            f"one day set {log.setting('date')}"
        )
    elif has_gap:
        log.doubt(f"If {column.label!r} runs through midnight, set {log.setting('date')}.")
    return days
