"""Positions that a file does not give as two plain columns, and checks of their scale."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..functions.linalg import Array
from ._layout import ColumnLayout, find_column
from ._log import Log, quoted
from ._numbers import Numbers
from ._text import TextTable
from .names import PLACING, UNITS, recognise, squashed

_EARTH_RADIUS = 6_371_000.0
#: Things that are tracked move faster than this in m/s, and slower than this in degrees a second.
_CREEP = 0.01
#: A radar's ranges in kilometres or miles are below the first, and change by less than the second
#: in a second.
_FURTHEST, _FASTEST = 500.0, 0.4
#: Nothing that is tracked on the Earth crosses so many degrees in a second.
_RUSH = 0.2
#: A pressure altitude may exceed the range of an aircraft overhead by so many metres.
_OVERHEAD = 1000.0
#: What may lie between the two halves of a position. The first that gives two halves is used.
_BETWEEN = tuple(map(re.compile, (r"[;/]", r", | ,", r"(?<=[NS]) ", " ", ",")))
#: Ends the names of the columns that are made from one.
_HALF = " in one cell"


class Rows(NamedTuple):
    """Each row's line, its time in microseconds, and the number of its track."""

    lines: Array
    times: Array
    tracks: Array

    def pace(self, points: Array) -> float:
        """How fast the quicker points (N, d) move, in their unit a second; NaN if none shows."""
        order = np.lexsort((self.times, self.tracks))
        steps = np.linalg.norm(np.diff(points[order], axis=0), axis=1)
        seconds = np.diff(self.times[order] / 1e6)
        known = (np.diff(self.tracks[order]) == 0) & (seconds > 0) & (steps > 0)
        return float(np.percentile(steps[known] / seconds[known], 75)) if known.any() else np.nan

    def filled(self, values: Array) -> Array:
        """The values, with each NaN replaced by its track's latest, if it has had one."""
        order = np.lexsort((self.times, self.tracks))
        is_start = np.diff(self.tracks[order], prepend=-2) != 0
        kept = np.where(is_start | ~np.isnan(values[order]), np.arange(len(order)), 0)
        return values[order][np.maximum.accumulate(kept)][np.argsort(order)]


def split_position(
    table: TextTable, columns: Mapping[str, str | None], log: Log
) -> dict[str, str | None]:
    """Split a position that is in one cell in two, and return ``columns`` for the new table."""
    rest = {role: name for role, name in columns.items() if role != "position"}
    roles = {own.role: i for i, name in enumerate(table.header) if (own := recognise(name))}
    is_needed = "position" not in columns and not set(PLACING) & {*roles, *columns}
    if wanted := columns.get("position"):
        place = find_column(table.header, "position", wanted, log)
    elif is_needed and "position" in roles:
        place = roles["position"]
    else:
        return rest
    label, cells = table.header[place].strip(), table.column(place)
    pairs = list(map(_halves, cells))
    if any(cells) and not any(pairs):
        example = quoted(next(filter(None, cells)))
        raise log.error(f"{label!r} holds {example}, not two angles; split it into columns")
    order = ["latitude", "longitude"]
    # Well-known text puts the longitude first, as does GeoJSON, whose name for it is coordinates.
    if any("POINT" in cell for cell in cells) or squashed(label).startswith(("lon", "lng")):
        order.reverse()
    note = log.doubt if squashed(label).startswith("coord") and not wanted else log.assume
    note(f"{label!r} holds the {order[0]} and then the {order[1]}; if not, split it in two.")
    names = [role + _HALF for role in order]
    table.split_column(place, names, [two or (c, c and "?") for two, c in zip(pairs, cells)])
    return rest | dict(zip(order, names))


def _halves(cell: str) -> list[str] | None:
    text = " ".join(cell.split()).removeprefix("POINT").strip(" ()[]")
    for between in _BETWEEN:
        halves = between.split(text)
        if len(halves) == 2 and all(re.search(r"\d", half) for half in halves):
            return halves
    return None


def check_degrees(positions: list[Array], rows: Rows, layout: ColumnLayout, log: Log) -> None:
    """Refuse a position in one cell that is too quick to be in degrees, as no name said it was."""
    is_split = layout.roles["latitude"].label.endswith(_HALF)
    if is_split and rows.pace(np.column_stack(positions)) > _RUSH:
        raise log.error(
            "the positions in one cell change too fast to be degrees; if they are x and y, split "
            "them into two columns"
        )


def check_metres(positions: list[Array], rows: Rows, layout: ColumnLayout, log: Log) -> None:
    """Refuse x and y of no stated unit that would be at rest as metres, but fit degrees."""
    x, y, points = layout.roles["x"], layout.roles["y"], np.column_stack(positions)
    if x.unit or y.unit or layout.has_covariance or np.isnan(points).all(0).any():
        return
    sizes = np.nanpercentile(np.abs(points), 95, axis=0)
    # Degrees to only three places would be no finer than 100 m.
    is_fine = (np.abs(points - points.round(3)) > 1e-9).any()
    if is_fine and sizes.min() <= 90 and 1 < sizes.max() <= 360 and rows.pace(points) < _CREEP:
        east, north = (y, x) if sizes[1] > 90 else (x, y)
        raise log.error(
            f"{x.label!r} and {y.label!r} look like degrees, since as metres they would hardly "
            f"move; set {log.setting('columns', longitude=east.label, latitude=north.label)} if "
            f"they are, or else {log.setting('units', x='m')}"
        )


def from_polar(
    heights: Array, altitude: float, rows: Rows, layout: ColumnLayout, numbers: Numbers, log: Log
) -> tuple[Array, Array, Array]:
    """East, north and up from a site at this altitude. Up is NaN where the row does not say.

    A range is a slant range. With the Earth's radius R, a target at height h seen at range r from
    height s has ``(R + h)² = (R + s)² + r² + 2 (R + s) up``.
    """
    label, azimuths = layout.roles["azimuth"].label, numbers.read("azimuth")
    known, elevations = np.abs(azimuths[~np.isnan(azimuths)]), numbers.read("elevation")
    if not layout.roles["azimuth"].unit and len(known) and known.max() <= 2 * np.pi:
        raise log.error(
            f"{label!r} could be in radians; set {log.setting('units', azimuth='rad')} or "
            f"{log.setting('units', azimuth='deg')}"
        )
    log.assume(f"{label!r} is clockwise from north.")
    ranges = numbers.read("range", _range_unit(heights, rows, layout, numbers, log))
    ranges[ranges < 0] = np.nan
    site = _EARTH_RADIUS + altitude
    up = ((_EARTH_RADIUS + rows.filled(heights)) ** 2 - site**2 - ranges**2) / (2 * site)
    seen = ranges * np.sin(np.radians(elevations))
    up = np.where(np.isnan(heights) & ~np.isnan(seen), seen, up)
    as_height = log.setting("columns", altitude=..., elevation=None)
    for faulty, cause in (
        (np.abs(azimuths) > 360, "has an azimuth of over 360 degrees"),
        (np.abs(elevations) > 90, f"has an elevation of over 90 degrees (a height: {as_height})"),
        (np.abs(up) > ranges + _OVERHEAD, "has a height that is more than its range"),
    ):
        for line in rows.lines[faulty]:
            log.leave_out(line, cause)
    level = np.sqrt(np.maximum(ranges**2 - np.nan_to_num(up) ** 2, 0))
    up[np.isnan(heights) & np.isnan(seen)] = np.nan
    return level * np.sin(np.radians(azimuths)), level * np.cos(np.radians(azimuths)), up


def _range_unit(
    heights: Array, rows: Rows, layout: ColumnLayout, numbers: Numbers, log: Log
) -> str:
    column = layout.roles["range"]
    if column.unit or not len(rows.lines):
        return column.unit
    ranges, angles = numbers.read("range"), np.radians(numbers.read("azimuth"))
    pace = rows.pace(ranges[:, None] * np.column_stack([np.sin(angles), np.cos(angles)]))
    too_short = np.sum(ranges < heights) > np.sum(ranges >= heights)
    if not too_short and (np.nanmax(ranges, initial=0) > _FURTHEST or pace > _FASTEST):
        log.assume(f"{column.label!r} is in metres.")
        return "m"
    if not too_short:
        choices = " or ".join(log.setting("units", range=unit) for unit in ("nmi", "km", "m"))
        raise log.error(f"{column.label!r} is too small and slow to be sure of; set {choices}")
    # Air traffic control uses nautical miles, and speeds in knots can bear that out.
    speeds = numbers.read("speed", "kn")
    ratio = np.nanpercentile(speeds, 75) / pace if np.isfinite(speeds).any() else np.nan
    unit = "km" if abs(ratio / 1000 - 1) < 0.2 else "nmi"
    note = log.assume if abs(ratio / UNITS["length"][unit] - 1) < 0.2 else log.doubt
    note(f"{column.label!r} is in {unit}; set {log.setting('units', range=...)} if it is not.")
    return unit
