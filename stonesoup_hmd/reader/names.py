"""The column names and units that the reader knows."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from .format import CARTESIAN, GEODETIC, ORIGIN, VERBATIM


def _spelt(*units: tuple[float, str]) -> dict[str, float]:
    return {name: size for size, names in units for name in names.split()}


KNOT = 1852 / 3600
DAY = 86400.0
#: A time of day as one number, such as 235959.
HHMMSS = "hhmmss"
#: For each kind of quantity, the size of each unit in metres, seconds and degrees.
UNITS = {
    "length": _spelt(
        (1, "m metre metres meter meters"),
        (1e3, "km kilometres kilometers"),
        (1e-2, "cm"),
        (1e-3, "mm"),
        (0.3048, "ft feet foot"),
        (30.48, "hft"),
        (0.9144, "yd yds yards"),
        (1852, "nm nmi nauticalmiles"),
        (1609.344, "mi miles"),
    ),
    "speed": _spelt(
        (1, "ms mps ms1 msec mpers metrespersecond meterspersecond"),
        (KNOT, "kn kt kts knot knots"),
        (1 / 3.6, "kmh kph kmph kmhr"),
        (1e3, "kms"),
        (0.44704, "mph"),
        (0.3048, "fts fps"),
        (0.3048 / 60, "ftmin fpm"),
    ),
    "angle": _spelt(
        (1, "deg degs degree degrees dd degn dege degt degreesnorth degreeseast"),
        (180 / math.pi, "rad radian radians"),
    ),
    "time": _spelt(
        (1, "s sec secs second seconds"),
        (1e-3, "ms msec millis milliseconds"),
        (1e-6, "us μs usec microseconds"),
        (1e-9, "ns nanoseconds"),
        (60, "minutes min"),
        (3600, "hours h"),
        (DAY, "serial"),
        (1, HHMMSS),
    ),
}

#: Each role's kind of quantity and its names, best first, without case, spaces or punctuation.
ROLES = {
    "time": (
        "time",
        "time timestamp datetime basedatetime t ts epoch unixtime unix utc epochtime posixtime "
        "unixtimestamp dateandtime timeofday now",
    ),
    "position_time": ("time", "lastposupdate timeposition lastposition positiontime"),
    "position_age": ("time", "seenpos positionage posage"),
    "date": ("time", "date"),
    "id": (
        "",
        "id trackid tracknumber trackno tracknum trkid targetid objectid target vesselid shipid "
        "aircraftid vehicleid flightid uid track",
    ),
    "mmsi": ("", "mmsi mmsinumber mmsino sourcemmsi"),
    "icao24": ("", "icao24 icaoaddress icao hexident hex"),
    "x": ("length", "x posx xpos positionx xposition px east easting"),
    "y": ("length", "y posy ypos positiony yposition py north northing"),
    "z": ("length", "z posz zpos positionz zposition pz up"),
    "longitude": ("angle", "longitude lon long lng"),
    "latitude": ("angle", "latitude lat"),
    "altitude": ("length", "geoaltitude altgeom altitude alt height"),
    "baro_altitude": ("length", "baroaltitude altbaro"),
    "flight_level": ("", "flightlevel fl"),
    "range": ("length", "range slantrange rho rng distance"),
    "azimuth": ("angle", "azimuth az bearing brg theta"),
    "elevation": ("angle", "elevationangle elevation elev el"),
    "position": ("", "position latlon latlng latlong lonlat location coordinates geometry"),
    "sensor": ("", "sensor sensorid sensorname source sourceid sourcename"),
    "vx": ("speed", "vx veast ve velx xvel velocityx xvelocity xdot veleast velocityeast"),
    "vy": ("speed", "vy vnorth vn vely yvel velocityy yvelocity ydot velnorth velocitynorth"),
    "vz": (
        "speed",
        "vz vup vu velz zvel velocityz zvelocity zdot velup velocityup vertrate verticalrate "
        "verticalspeed climbrate geomrate barorate",
    ),
    "speed": ("speed", "sog speedoverground groundspeed gs speed velocity spd"),
    "course": (
        "angle",
        "cog courseoverground course truetrack trackangle crs heading trueheading hdg direction",
    ),
    ORIGIN[0]: ("angle", "originlatitude"),
    ORIGIN[1]: ("angle", "originlongitude"),
    ORIGIN[2]: ("length", "originaltitude"),
    "format_version": ("", "formatversion"),
}
POLAR = ("range", "azimuth", "elevation")
#: A role from each form of position.
PLACING = ("latitude", "x", "range")
#: In a file that has no need of these roles, and in the writer's own, their columns are metadata.
OPTIONAL = (*POLAR, "flight_level", "position", "sensor")
#: The roles that give a height, the better first.
HEIGHTS = ("z", "baro_altitude")
#: The place in the state of each coordinate that a covariance column can name.
PLACES = {name: i for names in (CARTESIAN, GEODETIC) for i, name in enumerate(names)}

_ALIASES = {
    alias: (role, rank)
    for role, (_, aliases) in ROLES.items()
    for rank, alias in enumerate(aliases.split())
}
_COORDINATES = {name.replace("_", ""): name for name in PLACES}
_ONE = f"({'|'.join(_COORDINATES)})"
_COVARIANCE = re.compile(f"(?:covariance|covar|cov|p){_ONE}{_ONE}")
_SPREADS = {
    "cov_{0}_{0}": re.compile(f"(?:variance|var){_ONE}|{_ONE}(?:variance|var)"),
    "sigma_{0}": re.compile(f"(?:sigma|stddev|std|sd){_ONE}|{_ONE}(?:sigma|stddev|std|sd)"),
}
#: Words beside a name or a unit that change nothing.
_REMARKS = re.compile(r"utc|gmt|^z$|iso(8601)?|unix|epoch|wgs84|true|a?msl|decimal")


class Name(NamedTuple):
    """What a column's name says."""

    role: str
    alias: str = ""
    #: Of two columns for one role, that with the lower rank is used.
    rank: int = 0
    unit: str = ""


def squashed(text: str) -> str:
    """The text without case, spaces or punctuation."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).lower().replace("°", "deg")
    return re.sub(r"[\W_]+", "", text)


def unit_name(text: str) -> str:
    """A unit as :data:`UNITS` spells it."""
    return _REMARKS.sub("", squashed(text))


def kind_of(role: str) -> str:
    """The role's kind of quantity, a key of :data:`UNITS`, or "" if it takes no unit."""
    if role.startswith("sigma_"):
        name = role.removeprefix("sigma_")
        return "speed" if PLACES[name] % 2 else ROLES[name][0]
    return ROLES[role][0] if role in ROLES else ""


def _look_up(alias: str) -> Name | None:
    if alias in _ALIASES:
        return Name(_ALIASES[alias][0], alias, _ALIASES[alias][1])
    if match := _COVARIANCE.fullmatch(alias):
        return Name(f"cov_{_COORDINATES[match[1]]}_{_COORDINATES[match[2]]}", alias)
    for role, pattern in _SPREADS.items():
        if match := pattern.fullmatch(alias):
            return Name(role.format(_COORDINATES[match[1] or match[2]]), alias, 1)
    return None


def bracketed_unit(name: str) -> tuple[str, str]:
    """Split ``Speed (kn)`` into the name and the unit."""
    match = re.fullmatch(r"(.*?)[(\[](.*)[)\]]\s*", unicodedata.normalize("NFKC", name[:200]))
    return (match[1], unit_name(match[2])) if match else (name, "")


@lru_cache(maxsize=4096)
def recognise(name: str) -> Name | None:
    """The role and unit that a column's name gives it, if any."""
    if len(name) > 80 or name.lstrip().lower().startswith(VERBATIM):
        return None
    stem, unit = bracketed_unit(name)
    if found := _look_up(whole := squashed(stem)):
        return found._replace(unit=unit)
    first_word = squashed(re.split(r"[\W_]", stem.strip())[0])
    for cut in range(len(whole) - 1, 0, -1):
        # A short name must stand apart from its unit, or "th" would be a time in hours.
        if (cut > 2 or cut == len(first_word)) and (found := _look_up(whole[:cut])):
            suffix, kind = unit_name(whole[cut:]), kind_of(found.role)
            if kind and (not suffix or suffix in UNITS[kind]):
                return found._replace(unit=unit or suffix)
    return None
