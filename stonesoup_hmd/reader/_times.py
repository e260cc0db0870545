"""Each row's time, from its columns of times, dates and ages, in microseconds since 1970 UTC."""

import re
from datetime import datetime, timezone
from functools import partial

import numpy as np

from ..functions.linalg import Array
from ..types.label import MISSING
from ._layout import Column, ColumnLayout
from ._log import Log, quoted
from ._midnight import days_passed
from ._numbers import Numbers
from ._text import TextTable
from ._time_texts import CLOCK, COMPACT, NO_TIME, TimeSettings, TimeTexts
from .names import DAY, HHMMSS, UNITS, squashed

#: 1970 and 2100 as spreadsheet serial numbers, which count days.
_SERIALS = 25569, 73051
#: A number above this cannot be a time of day, even as hhmmss with milliseconds. It is in 1977.
_LEAST_EPOCH = 2.4e8
#: The share of rows that must fit a reading, so that a few bad ones cost only themselves.
_NEARLY_ALL = 0.95
_NUMBER = re.compile(r"[-+]?\d[\d\s,]*(\.\d{3})*([.,]\d*)?([eE][-+]?\d+)?( ?[a-z]{1,2})?")
_HAS_DAY = re.compile("%[djxc]")
_MIDNIGHT = re.compile(r"[ T]00:00(:00(\.0+)?)?$")


def read_times(
    table: TextTable, layout: ColumnLayout, numbers: Numbers, settings: TimeSettings, log: Log
) -> Array:
    """Each row's time. A row without one is left out."""
    # The Danish Maritime Authority documents its exports as day-first.
    if settings.day_first is None and "typeofmobile" in map(squashed, table.header):
        settings = settings._replace(day_first=True)
    roles = [str(role) for role in ("time", "position_time") if role in layout.roles] or ["date"]
    read = partial(_read_columns, roles, table, layout, numbers, log)
    column, calendar = layout.roles[roles[0]], layout.roles.get("date")
    kind = "" if calendar else _undated(table, column, numbers, roles[0], settings)
    if not kind:
        if settings.day:
            log.assume(f"The times have their own dates, so {log.setting('date')} is not needed.")
        return read(settings, calendar and (calendar, table.column(calendar.place)))
    if column.alias == "timeofday" and kind != "clock" and not (column.unit or settings.day):
        _check_seconds(numbers.read(roles[0]), column, log)
    if column.alias == "utc":
        settings = settings._replace(zone=None)
    given = Column(-1, log.setting("date"), "date", "")
    times = read(
        settings, (given, [str(settings.day)] * len(table.lines)) if settings.day else None
    )
    known, days = times != NO_TIME, np.zeros(len(times), np.int64)
    ids = table.column(layout.roles["id"].place) if "id" in layout.roles else [""] * len(times)
    days[known] = days_passed(times[known] / 1e6, np.array(ids, object)[known], kind, column, log)
    if settings.day and settings.zone and days.any():
        # The clocks may change in the night.
        return read(settings, (given, (np.datetime64(settings.day) + days).astype(str).tolist()))
    return times + days * int(DAY * 1e6)


def _undated(
    table: TextTable, column: Column, numbers: Numbers, role: str, settings: TimeSettings
) -> str:
    """What times that have no date are, as :func:`days_passed` names it; or "" if they have."""
    sample = [cell.strip() for cell in _sample(table.column(column.place))]
    clock = "time of day" if settings.day else "clock"
    if settings.time_format:
        return "" if _HAS_DAY.search(settings.time_format) else clock
    if not _are_numbers(sample):
        return clock if 2 * sum(bool(CLOCK.fullmatch(c)) for c in sample) > len(sample) else ""
    if column.unit == "serial" or np.median(np.nan_to_num(numbers.read(role))) > _LEAST_EPOCH:
        return ""
    is_of_day = settings.day or column.alias == "timeofday" or column.unit == HHMMSS
    return "time of day" if is_of_day else "count"


def _check_seconds(numbers: Array, column: Column, log: Log) -> None:
    """Refuse a time of day that is too large for seconds, unless it only runs on past midnight."""
    late = numbers[numbers > DAY + 60]
    if 4 * len(late) > len(numbers) and (
        late.min() > 3 * DAY or np.isfinite(_from_hhmmss(late)).all()
    ):
        choices = " or ".join(log.setting("units", time=unit) for unit in ("ms", HHMMSS, "s"))
        raise log.error(f"{column.label!r} is {late[0]:.0f}, over a day's seconds; set {choices}")


def _read_columns(
    roles: list[str],
    table: TextTable,
    layout: ColumnLayout,
    numbers: Numbers,
    log: Log,
    settings: TimeSettings,
    calendar: tuple[Column, list[str]] | None,
) -> Array:
    times = np.full(len(table.lines), NO_TIME)
    unread = f"has a time that cannot be read ({log.setting('time_format')} can give its pattern)"
    for role in roles:
        column = layout.roles[role]
        cells = [" ".join(cell.split()) for cell in table.column(column.place)]
        numeric = _are_numbers(cells) and not (settings.time_format and role == roles[0])
        if role != "date" and calendar:
            dates = _Dates(*calendar, table.lines, settings, log)
            if numeric:
                found = dates.with_numbers(numbers.read(role), cells, column)
            else:
                found = dates.with_texts(cells, column)
        elif numeric:
            found = _from_numbers(numbers.read(role), column, log)
        else:
            found = TimeTexts(settings, column, log).read(cells, table.lines)
        if role != "position_time" and "position_age" in layout.roles:
            found = _less_ages(found, numbers.read("position_age"), table.lines, layout, log)
        if role == "position_time" and (found != NO_TIME).any():
            log.assume(f"Each row's time is {column.label!r}, when its position was measured.")
        times = np.where(found == NO_TIME, times, found)
        for i in np.flatnonzero(found == NO_TIME):
            if cells[i].lower() not in MISSING:
                log.leave_out(table.lines[i], unread, cells[i])
    for line in table.lines[times == NO_TIME]:
        log.leave_out(line, "has no time")
    return times


def _less_ages(times: Array, ages: Array, lines: Array, layout: ColumnLayout, log: Log) -> Array:
    label = layout.roles["position_age"].label
    log.assume(f"{label!r} is the position's age, and is taken from the row's time.")
    for line in lines[(ages < -1) | (ages > DAY)]:
        log.leave_out(line, f"has a {label} that is negative or over a day")
    ages = np.rint(1e6 * np.nan_to_num(ages).clip(0, DAY)).astype(np.int64)
    return times - ages * (times != NO_TIME)


def _sample(cells: list[str]) -> list[str]:
    return cells[:: len(cells) // 200 + 1]


def _are_numbers(cells: list[str]) -> bool:
    sample = [c for c in _sample(cells) if c.lower() not in MISSING]
    count = sum(bool(_NUMBER.fullmatch(c)) and not COMPACT.fullmatch(c) for c in sample)
    return 2 * count > len(sample)


def _from_hhmmss(numbers: Array) -> Array:
    """Seconds since midnight, or NaN for a number that is no time of day."""
    hours, minutes, seconds = numbers // 10_000, numbers // 100 % 100, numbers % 100
    valid = (numbers >= 0) & (hours < 24) & (minutes < 60) & (seconds < 61)
    return np.where(valid, 3600 * hours + 60 * minutes + seconds, np.nan)


class _Dates:
    """A column of dates, which completes another of times of day."""

    def __init__(
        self, column: Column, cells: list[str], lines: Array, settings: TimeSettings, log: Log
    ) -> None:
        self._column, self._settings, self._log, self._lines = column, settings, log, lines
        # A spreadsheet or a data frame may give a date a time of midnight.
        self._cells = [_MIDNIGHT.sub("", cell.strip()) for cell in cells]

    def _texts(self) -> list[str]:
        """The dates, with a spreadsheet's day numbers spelt out."""
        numbers = [re.fullmatch(r"(\d{5})([.,]0+)?", cell) for cell in self._cells]
        if self._column.unit == "serial":
            days = [n and np.datetime64(int(n[1]) - _SERIALS[0], "D") for n in numbers]
            return [c if day is None else str(day) for c, day in zip(self._cells, days)]
        # Five figures may also be ddmmyy that has lost its zero, or a modified Julian date.
        if 2 * sum(map(bool, numbers)) > len(numbers) and not self._settings.time_format:
            raise self._log.error(
                f"the date {next(filter(None, numbers))[0]} may be a spreadsheet's day number; "
                f"set {self._log.setting('units', date='serial')} if it is, or else "
                f"{self._log.setting('time_format')}"
            )
        return self._cells

    def with_texts(self, cells: list[str], column: Column) -> Array:
        """Times from texts, each put after its date unless it has one."""
        pattern = self._settings.time_format
        if pattern and not _HAS_DAY.search(pattern):
            cells = [f"{t:%H:%M:%S.%f%z}" if (t := _parsed(c, pattern)) else c for c in cells]
            pattern = None
        alone = (lambda cell: not _parsed(cell, pattern)) if pattern else CLOCK.match
        if any(map(alone, cells)):
            cells = [f"{day} {c}" if alone(c) else c for day, c in zip(self._texts(), cells)]
        settings = self._settings._replace(time_format=pattern)
        return TimeTexts(settings, column, self._log).read(cells, self._lines)

    def with_numbers(self, numbers: Array, cells: list[str], column: Column) -> Array:
        """Times from numbers that count from each date's midnight, or else from 1970."""
        log, known = self._log, np.isfinite(numbers)
        if not known.any() or np.median(numbers[known]) > _LEAST_EPOCH:
            log.assume(f"{column.label!r} includes the date, so {self._column.label!r} is unused.")
            return _from_numbers(numbers, column, log)
        # The zone applies to the date and the time together, below.
        calendar = TimeTexts(self._settings._replace(zone=timezone.utc), self._column, log)
        days = calendar.read(self._texts(), self._lines)
        dated = days != NO_TIME
        for i in np.flatnonzero(~dated):
            log.leave_out(self._lines[i], "has a date that cannot be read", self._cells[i])
        if not (dated & known).any():
            return np.full(len(days), NO_TIME)
        seconds = _time_of_day(np.where(dated, numbers, np.nan), cells, column, log)
        # Beside a single date, the count may run on past midnight.
        valid = np.abs(seconds) < (DAY + 1 if np.ptp(days[dated]) else _LEAST_EPOCH)
        if valid[dated & known].mean() < _NEARLY_ALL or (days[dated] / 1e6 % DAY).any():
            raise log.error(
                f"{column.label!r} is not the time of day on each {self._column.label!r}; to use "
                f"just one, set {log.setting('columns', date=None)} or "
                f"{log.setting('columns', time=None)}"
            )
        local = days + np.round(np.where(valid, seconds, 0) * 1e6).astype(np.int64)
        texts = np.where(valid, local.astype("datetime64[us]").astype(str), "").tolist()
        return TimeTexts(self._settings, column, log).read(texts, self._lines)


def _parsed(text: str, pattern: str) -> datetime | None:
    try:
        return datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return None


def _time_of_day(numbers: Array, cells: list[str], column: Column, log: Log) -> Array:
    """Seconds since midnight, from numbers that are either those or hhmmss."""
    clock, known = _from_hhmmss(numbers), np.isfinite(numbers)
    if column.unit in UNITS["time"]:
        return clock if column.unit == HHMMSS else numbers
    may_be_clock = np.isfinite(clock[known]).mean() > _NEARLY_ALL
    padded = any(re.match(r"0\d{5}\b", cell) for cell in cells)
    may_be_seconds = not padded and (numbers[known] <= DAY + 1).mean() > _NEARLY_ALL
    if may_be_clock == may_be_seconds and not (may_be_clock and numbers[known].max() < 60):
        raise log.error(
            f"the time {quoted(cells[np.nanargmax(numbers)])} beside a date could be in several "
            f"units; set {log.setting('units', time='s')}, {log.setting('units', time=HHMMSS)} or "
            "another"
        )
    form = "seconds since midnight" if may_be_seconds else HHMMSS
    # Such small numbers could also be hours, or a spreadsheet's share of a day.
    note = log.doubt if may_be_seconds and numbers[known].max() <= 24 else log.assume
    note(f"{column.label!r} is in {form}; set {log.setting('units')} if it is not.")
    return np.where(numbers <= DAY + 1, numbers, np.nan) if may_be_seconds else clock


def _from_numbers(seconds: Array, column: Column, log: Log) -> Array:
    known = seconds[np.isfinite(seconds)]
    if not len(known):
        return np.full(len(seconds), NO_TIME)
    if column.unit not in UNITS["time"]:
        low, middle, high = np.percentile(known, [5, 50, 95], method="nearest")
        in_seconds = log.setting("units", time="s")
        if column.unit:
            raise log.error(f"{column.label!r} has an unknown unit; set {in_seconds}")
        if _SERIALS[0] < low <= high < min(_SERIALS[1], low + 7) and (known % 1).any():
            raise log.error(
                f"the time {float(middle)!r} could be seconds or a spreadsheet's date; set "
                f"{in_seconds} or {log.setting('units', time='serial')}"
            )
        # Each unit puts dates from 1973 to 5138 in a range of its own.
        power = int(np.searchsorted([1e11, 1e14, 1e17], abs(middle)))
        seconds = seconds / 1000**power
        unit = ("seconds", "milliseconds", "microseconds", "nanoseconds")[power]
        log.assume(f"{column.label!r} counts {unit} from the start of 1970, UTC.")
    elif column.unit == HHMMSS:
        seconds = _from_hhmmss(seconds)
    elif UNITS["time"][column.unit] == DAY:
        seconds = np.round(seconds - _SERIALS[0] * DAY, 3)
    valid = (seconds > -6e10) & (seconds < 2.5e11)
    return np.where(valid, np.round(np.where(valid, seconds, 0) * 1e6).astype(np.int64), NO_TIME)
