"""Positions that a file does not give as two plain columns, and checks of their scale."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..functions.linalg import Array
from ._layout import ColumnLayout
from ._log import Log
from ._numbers import Numbers
from ._text import TextTable
from .names import UNITS, recognise, squashed

_EARTH_RADIUS = 6_371_000.0
#: Things that are tracked move faster than this in m/s, and slower than this in degrees a second.
_CREEP = 0.01
#: A radar's ranges in kilometres or miles are below the first, and change by less than the second
#: in a second.
_FURTHEST, _FASTEST = 500.0, 0.4
_PAIR = re.compile(
    r"(POINT ?)?[(\[]?([^,;]+?)\s*(?:[,;/]|(?<=[\dNS]) (?=[-+\d]))\s*([^,;]+?)[)\]]?"
)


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


def split_position(table: TextTable, columns: Mapping[str, str | None], log: Log) -> None:
    """If the only position is in one cell, give the table columns of latitude and longitude."""
    names = [recognise(name) for name in table.header]
    roles = {name.role: place for place, name in enumerate(names) if name}
    if wanted := columns.get("position"):
        labels = list(map(squashed, table.header))
        place = labels.index(squashed(wanted)) if squashed(wanted) in labels else None
    elif "position" in columns or {"x", "latitude", "range"} & {*roles, *columns}:
        return
    else:
        place = roles.get("position")
    if place is None:
        return
    label, cells = table.header[place].strip(), table.column(place)
    found = [_PAIR.fullmatch(cell.strip()) for cell in cells]
    if not any(found):
        return
    pairs = [
        match.group(2, 3) if match else (cell, cell and "?") for match, cell in zip(found, cells)
    ]
    order = ["latitude", "longitude"]
    # Well-known text puts the longitude first, as does GeoJSON, whose name for it is coordinates.
    if any(match[1] for match in found if match) or squashed(label).startswith(("lon", "lng")):
        order.reverse()
    note = log.doubt if squashed(label).startswith("coord") and not wanted else log.assume
    note(f"{label!r} holds the {order[0]} and then the {order[1]}; if not, split it in two.")
    table.split_column(place, order, pairs)


def check_metres(positions: list[Array], rows: Rows, layout: ColumnLayout, log: Log) -> None:
    """Refuse x and y of no stated unit that would be at rest as metres, but fit degrees."""
    x, y, points = layout.roles["x"], layout.roles["y"], np.column_stack(positions)
    if x.unit or y.unit or layout.has_covariance or np.isnan(points).all(0).any():
        return
    sizes = np.nanpercentile(np.abs(points), 95, axis=0)
    if sizes.min() <= 90 and 1 < sizes.max() <= 360 and rows.pace(points) < _CREEP:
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
    if not layout.roles["azimuth"].unit and np.all(np.abs(np.nan_to_num(azimuths)) <= 2 * np.pi):
        raise log.error(
            f"{label!r} could be in radians; set {log.setting('units', azimuth='rad')} or "
            f"{log.setting('units', azimuth='deg')}"
        )
    log.assume(f"{label!r} is clockwise from north.")
    ranges = numbers.read("range", _range_unit(heights, rows, layout, numbers, log))
    ranges[ranges < 0] = np.nan
    site = _EARTH_RADIUS + altitude
    up = ((_EARTH_RADIUS + rows.filled(heights)) ** 2 - site**2 - ranges**2) / (2 * site)
    seen = ranges * np.sin(np.radians(numbers.read("elevation")))
    up = np.where(np.isnan(heights) & ~np.isnan(seen), seen, up)
    level = np.sqrt(np.maximum(ranges**2 - np.nan_to_num(up) ** 2, 0))
    up[np.isnan(heights) & np.isnan(seen)] = np.nan
    return level * np.sin(np.radians(azimuths)), level * np.cos(np.radians(azimuths)), up


def _range_unit(
    heights: Array, rows: Rows, layout: ColumnLayout, numbers: Numbers, log: Log
) -> str:
    column = layout.roles["range"]
    if column.unit:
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
