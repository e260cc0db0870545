"""What the adapters share: their libraries, times of day, and the table that they return."""

import datetime
from importlib import import_module
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from ...functions.linalg import Array
from .._log import Log
from .._text import TextTable
from ..names import DAY

#: A report's cells by column name, and where in the file it starts and may end.
Row = dict[str, Any]
_PLACES = "place", "end"
TIME = "utc (s)"


def library(module: str, extra: str, log: Log) -> Any:
    try:
        return import_module(module)
    except ImportError:
        cure = f'pip install "stonesoup-hmd[{extra}]"'
        raise log.error(f"it is {extra.upper()}, which needs a decoder; run: {cure}") from None


def midnight(date: datetime.date) -> float:
    return (date.toordinal() - datetime.date(1970, 1, 1).toordinal()) * DAY


def nearest(times: Any, about: Any, period: float = DAY) -> Any:
    """The times, each moved by whole periods to lie nearest to ``about``."""
    return times + period * ((about - times + period / 2) // period)


def through_midnight(seconds: Array) -> Array:
    """Times of day as seconds since the first day began. A wild one moves no other."""
    if not len(seconds):
        return seconds
    return nearest(seconds, np.unwrap(median_filter(seconds, 5, mode="nearest"), period=DAY))


def as_table(rows: list[Row], wanted: str, log: Log) -> TextTable:
    """The rows as text. ``wanted`` names what a file must hold to give any."""
    if not rows:
        raise log.error(f"no target can be read: {log.first_causes() or f'it has no {wanted}'}")
    header = list(dict.fromkeys(name for row in rows for name in row if name not in _PLACES))
    cells = ([_cell(row.get(name)) for name in header] for row in rows)
    table = TextTable(header, zip((row["place"] for row in rows), cells))
    table.is_decoded = True
    return table


def _cell(value: Any) -> str:
    # A table keeps its cells apart with NULs.
    return "" if value is None else str(value).replace("\0", " ")
