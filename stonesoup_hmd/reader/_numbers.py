"""Numbers, as people and spreadsheets write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np

from ..functions.linalg import Array
from ..types.label import MISSING
from ._layout import Column, ColumnLayout
from ._log import Log
from ._text import TextTable
from .names import HEIGHTS, UNITS, kind_of, unit_name

#: No measurement is this large, and the square of anything smaller does not overflow.
_LARGEST = 1e100
_OTHER = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{_OTHER[mark]} ']\d{{3}})+([{mark}]\d*)?")
    for mark in _OTHER
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
#: A spreadsheet may show a negative number in brackets, or with its sign last.
_ACCOUNTED = re.compile(r"\(([^()]*)\)|(.*\d) ?-")
_WITH_UNIT = re.compile(r"(.*\d) ?([^\d\s.,][^\d]*)")
_PART = r"(\d+(?:[.,]\d+)?)"
_SEXAGESIMAL = re.compile(
    rf"([-NSEW]?) ?{_PART}(?:[° ] ?{_PART}(?:['′ ] ?{_PART})?)?[°'′\" ]*([NSEW]?)", re.IGNORECASE
)


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip()


def _votes(cells: Iterable[str]) -> Counter[str]:
    """How many cells can be read only with each decimal mark."""
    votes: Counter[str] = Counter()
    for cell in (_tidy(cell).strip("()-") for cell in cells):
        if ("," in cell or "." in cell) and not _EITHER.fullmatch(cell):
            last = cell[max(cell.rfind(","), cell.rfind("."))]
            if _PLAIN.fullmatch(cell) or _GROUPED[last].fullmatch(cell):
                votes[last] += 1
            elif _GROUPED[_OTHER[last]].fullmatch(cell):
                votes[_OTHER[last]] += 1
    return votes


def _number(cell: str, mark: str) -> float:
    if negative := _ACCOUNTED.fullmatch(cell):
        cell = f"-{negative[1] or negative[2]}"
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{_OTHER[mark]} ']", "", cell)
    if not _PLAIN.fullmatch(cell):
        raise ValueError
    return float(cell.replace(",", "."))


def _degrees(cell: str, hemispheres: str) -> float:
    """An angle such as ``50°46'22.8"N`` or ``1.09 W``."""
    match = _SEXAGESIMAL.fullmatch(cell)
    if not match or (sign := (match[1] + match[5]).upper()) not in ("", "-", *hemispheres):
        raise ValueError
    parts = [float((part or "0").replace(",", ".")) for part in match.group(2, 3, 4)]
    if max(parts[1:]) >= 60:
        raise ValueError
    return (-1 if sign in ("-", "S", "W") else 1) * (parts[0] + parts[1] / 60 + parts[2] / 3600)


class Numbers:
    """Reads a table's columns as floats. A missing value is NaN, and a bad one costs its row."""

    def __init__(
        self, table: TextTable, layout: ColumnLayout, decimal: str | None, log: Log
    ) -> None:
        self._table, self._roles, self._decimal, self._log = table, layout.roles, decimal, log
        places = [c.place for r, c in layout.roles.items() if kind_of(r) or r.startswith("cov_")]
        self._votes: dict[int, Counter[str]] = {}
        if decimal is None and any(table.holds(place, ",") for place in places):
            self._votes = {place: _votes(set(table.column(place))) for place in places}

    def _mark(self, column: Column, cells: list[str]) -> str:
        if self._decimal or not self._votes:
            return self._decimal or "."
        for votes in (self._votes[column.place], sum(self._votes.values(), Counter())):
            if votes[","] != votes["."]:
                return "," if votes[","] > votes["."] else "."
        for line, cell in zip(self._table.lines, cells):
            if "," in cell and _EITHER.fullmatch(_tidy(cell)):
                raise self._log.error(
                    f"the comma in {cell.strip()!r} on line {line} could mark decimals or "
                    f"thousands; set {self._log.setting('decimal', ',', '.')}"
                )
        return "."

    def read(self, role: str, unit: str = "") -> Array:
        """The role's values in metres, seconds and degrees; ``unit`` if the file states none."""
        if role not in self._roles:
            return np.full(len(self._table.lines), np.nan)
        column = self._roles[role]
        cells = self._table.column(column.place)
        mark = self._mark(column, cells)
        size = UNITS.get(kind_of(role), {}).get(column.unit or unit, 1)
        values = np.empty(len(cells))
        # Python's own parser is far quicker, wherever it cannot misread.
        quick = not self._table.holds(column.place, "_")
        quick &= mark == "." or not self._table.holds(column.place, ".")
        for i, cell in enumerate(cells):
            try:
                if quick:
                    values[i] = float(cell if mark == "." else cell.replace(",", "."))
                    continue
            except ValueError:
                pass
            values[i] = self._unusual(_tidy(cell), mark, role, size) if cell else np.nan
        for i in np.flatnonzero(np.abs(values) > _LARGEST).tolist():
            cause = f"has no usable number for {column.label}"
            self._log.leave_out(self._table.lines[i], cause, cells[i].strip())
            values[i] = np.nan
        return values * size

    @staticmethod
    def _unusual(cell: str, mark: str, role: str, size: float) -> float:
        """The number in a cell, in its column's unit, or infinity if there is none."""
        # Receivers such as readsb write "ground" for the altitude of an aircraft that has landed.
        if cell.lower() in MISSING or (cell.lower() == "ground" and role in HEIGHTS):
            return np.nan
        try:
            try:
                return _number(cell, mark)
            except ValueError:
                match, units = _WITH_UNIT.fullmatch(cell), UNITS.get(kind_of(role), {})
                if match and unit_name(match[2]) in units:
                    return _number(match[1], mark) * (units[unit_name(match[2])] / size)
                if role not in ("latitude", "longitude"):
                    raise
                return _degrees(cell, "NS" if role == "latitude" else "EW") / size
        except ValueError:
            return np.inf
