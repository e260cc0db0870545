"""A file's positions, velocities and covariances, with NaN for whatever it does not give."""

from typing import NamedTuple

import numpy as np

from ..functions.linalg import Array
from ._layout import ColumnLayout
from ._log import Log
from ._numbers import Numbers
from ._positions import Rows, check_degrees, check_metres, from_polar
from .names import HEIGHTS, KNOT, PLACES, UNITS, kind_of

#: AIS sends these for "not available".
_NO_LONGITUDE, _NO_SPEED, _NO_COURSE = 181, 102.3, 360
#: Loggers write these for a height that they lack. No aircraft is outside these heights in metres.
_NO_HEIGHTS = [
    65535,
    -32768,
    *(10**n - 1 for n in range(5, 10)),
    *(1 - 10**n for n in range(4, 10)),
]
_FLOOR, _CEILING = -2000.0, 60_000.0
#: AIS sends a course in 12 bits, as tenths of a degree. Read as signed, it comes out this short.
_OVERFLOW = 409.6
_OVER_GROUND = ("sog", "speedoverground")
_WORDS = {"m": "metres", "ft": "feet", "m/s": "m/s", "kn": "knots", "ft/min": "feet a minute"}


class Values(NamedTuple):
    """In metres, seconds and degrees. Each array has a row for each row of the file."""

    #: Shape (N, 2 or 3).
    positions: Array
    velocities: Array
    #: Shape (N,): the horizontal speed, which may be known where the course is not.
    speeds: Array
    #: Shape (N,): whether the altitude is barometric.
    barometric: Array
    #: Covariances of shape (N,), by the names of their two coordinates.
    covariances: dict[tuple[str, str], Array]

    def take(self, rows: Array) -> "Values":
        covariances = {key: each[rows] for key, each in self.covariances.items()}
        positions, velocities, speeds, barometric = (each[rows] for each in self[:4])
        return Values(positions, velocities, speeds, barometric, covariances)


def speed_unit(layout: ColumnLayout) -> str:
    """The unit that is usual for a speed column of this name, in a file of this kind."""
    alias = layout.speed.alias if layout.speed else ""
    # OpenSky gives m/s beside an address, under another name. A flight's own log gives knots.
    aviation = layout.aviation and (alias in ("groundspeed", "gs") or "icao24" not in layout.roles)
    return "kn" if aviation or alias in _OVER_GROUND or "mmsi" in layout.roles else "m/s"


def speed_unit_is_a_guess(layout: ColumnLayout) -> bool:
    column = layout.roles.get("speed")
    return column is not None and not column.unit and column.alias not in _OVER_GROUND


def _in_feet(layout: ColumnLayout) -> bool:
    """Whether heights and climbs of no stated unit are in feet, and feet a minute."""
    roles, speed = layout.roles, layout.speed
    if not layout.aviation or "mmsi" in roles:
        return False
    # readsb's names are always in feet. Other aircraft logs give feet if they give knots.
    readsb = any(column.alias in ("altgeom", "altbaro") for column in roles.values())
    if speed is not None and speed.unit:
        return UNITS["speed"].get(speed.unit) == KNOT
    return readsb or speed_unit(layout) == "kn"


def read_values(
    layout: ColumnLayout, numbers: Numbers, rows: Rows, site_altitude: float, log: Log
) -> Values:
    roles, feet, lines = layout.roles, _in_feet(layout), rows.lines

    def read(role: str, unit: str) -> Array:
        if role in roles and not roles[role].unit and not layout.native:
            log.assume(f"{roles[role].label!r} is in {_WORDS.get(unit, unit)}.")
        return numbers.read(role, unit.replace("/", ""))

    if layout.geodetic:
        positions = _longitude_and_latitude(layout, numbers, lines, log)
        check_degrees(positions, rows, layout, log)
    elif not layout.polar:
        check_metres(positions := [read("x", "m"), read("y", "m")], rows, layout, log)
    if "speed" in roles:
        speeds, velocities = _speed_and_course(layout, numbers, log)
    else:
        velocities = [read("vx", "m/s"), read("vy", "m/s")]
        speeds = np.hypot(*velocities)
    stated = [roles[role].unit for role in HEIGHTS if role in roles and roles[role].unit]
    unit = [*stated, "ft" if feet else "m"][0].replace("hft", "ft")
    height, pressure = (_real_heights(read(r, unit), r, unit, layout, log) for r in HEIGHTS)
    barometric = np.isnan(height) & ~np.isnan(pressure)
    height = np.where(barometric, pressure, height)
    if layout.polar:
        *positions, height = from_polar(height, site_altitude, rows, layout, numbers, log)
    for line in lines[np.isnan(positions).any(0)]:
        log.leave_out(line, "has no position")
    if not np.isnan(height).all() or ("z" in roles and not len(lines)):
        positions.append(height)
        velocities.append(read("vz", "ft/min" if feet else "m/s"))
    elif set(HEIGHTS) & set(roles):
        log.assume("No row has an altitude, so the file is 2-D.")
    covariances = _covariances(layout, numbers, 2 * len(positions), lines, log)
    return Values(
        np.stack(positions, -1), np.stack(velocities, -1), speeds, barometric, covariances
    )


def _real_heights(heights: Array, role: str, unit: str, layout: ColumnLayout, log: Log) -> Array:
    """The heights, with NaN for each number that only stands in for one."""
    if role not in layout.roles or layout.native:
        return heights
    column = layout.roles[role]
    written = (heights / UNITS["length"][column.unit or unit]).round(6)
    unreal = np.isin(written, _NO_HEIGHTS) | (np.abs(written) >= 2**31 - 1)
    if "icao24" in layout.roles and layout.geodetic:
        unreal |= (heights < _FLOOR) | (heights > _CEILING)
    if unreal.any():
        log.assume(f"{column.label!r} is not known where it is {written[unreal][0]:.10g} or such.")
    return np.where(unreal, np.nan, heights)


def _longitude_and_latitude(
    layout: ColumnLayout, numbers: Numbers, lines: Array, log: Log
) -> list[Array]:
    longitude, latitude = numbers.read("longitude"), numbers.read("latitude")
    unavailable = latitude == 91
    if "mmsi" in layout.roles:
        unavailable |= longitude == _NO_LONGITUDE
    longitude[unavailable] = latitude[unavailable] = np.nan
    outside = (np.abs(latitude) > 90) | (longitude < -180) | (longitude > 360)
    if 2 * outside.sum() > len(lines):
        i = outside.argmax()
        raise log.error(
            f"line {lines[i]} has latitude {latitude[i]} and longitude {longitude[i]}, and most "
            "rows are as far out of range; if the two are swapped, or are not degrees, set "
            f"{log.setting('columns')} or {log.setting('units')}"
        )
    for i in np.flatnonzero(outside):
        value = f"{latitude[i]}, {longitude[i]}"
        log.leave_out(lines[i], "has a latitude or longitude out of range", value)
    return [np.where(longitude > 180, longitude - 360, longitude), latitude]


def _speed_and_course(
    layout: ColumnLayout, numbers: Numbers, log: Log
) -> tuple[Array, list[Array]]:
    speed_column, course_column = layout.roles["speed"], layout.roles["course"]
    unit = speed_unit(layout)
    speeds, courses = numbers.read("speed", unit), numbers.read("course")
    if not speed_column.unit and not speed_unit_is_a_guess(layout):
        log.assume(f"{speed_column.label!r} is in {_WORDS[unit]}.")
    log.assume(f"{course_column.label!r} is the direction of travel, clockwise from north.")
    speeds[speeds < 0] = np.nan
    courses[np.abs(courses) > 360] = np.nan
    if "mmsi" in layout.roles or speed_column.alias in _OVER_GROUND:
        if _has_overflowed(courses, layout, log):
            courses = np.where(courses < 0, (courses + _OVERFLOW).round(6), courses)
        speeds[np.isclose(speeds, _NO_SPEED * KNOT, rtol=1e-4)] = np.nan
        courses[courses >= _NO_COURSE] = np.nan
    angles = np.radians(courses)
    return speeds, [speeds * np.sin(angles), speeds * np.cos(angles)]


def _has_overflowed(courses: Array, layout: ColumnLayout, log: Log) -> bool:
    """Whether negative courses are as in MarineCadastre's exports, not just west of north."""
    column = layout.roles["course"]
    if not (courses < 0).any() or UNITS["angle"].get(column.unit, 1) != 1:
        return False
    # Overflowed courses run from -204.8 to -49.6, and on to 204.7. Signed ones stay within 180.
    unavailable = np.isclose(courses, _NO_COURSE - _OVERFLOW)
    overflowed = (unavailable | (np.abs(courses) > 180)).sum()
    signed = (~unavailable & (courses > _NO_COURSE - _OVERFLOW) & (courses < 0)).sum()
    marine_cadastre = any(each.alias == "basedatetime" for each in layout.roles.values())
    if not marine_cadastre and (signed > overflowed or "mmsi" not in layout.roles):
        return False
    note = log.assume if marine_cadastre or overflowed > signed else log.doubt
    note(f"A negative {column.label!r} has overflowed, as in MarineCadastre, so 409.6 is added.")
    return True


def _covariances(
    layout: ColumnLayout, numbers: Numbers, ndim: int, lines: Array, log: Log
) -> dict[tuple[str, str], Array]:
    found = {}
    pairs = {f"cov_{a}_{b}": (a, b) for a in PLACES for b in PLACES}
    pairs |= {f"sigma_{a}": (a, a) for a in PLACES}
    for role, column in layout.roles.items():
        if (pair := pairs.get(role)) is None:
            continue
        in_degrees = {"longitude", "latitude"} & set(pair)
        if max(map(PLACES.__getitem__, pair)) >= ndim or (in_degrees and not layout.geodetic):
            log.doubt(f"{column.label!r} is not used, since the state has no such coordinate.")
            continue
        values = numbers.read(role)
        if kind_of(role):
            for line in lines[values < 0]:
                log.leave_out(line, f"has a negative {column.label}")
            values = values**2
        found[pair] = values
    return found
