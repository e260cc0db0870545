"""ASTERIX target reports as rows, through libasterix."""

import math
from collections import Counter, defaultdict
from functools import cache, partial
from itertools import combinations
from typing import Any

import numpy as np

from .._log import Log
from .._text import SHARE_OF_WORK, TextTable
from ..names import DAY, UNITS
from ._blocks import START, end_of, read_blocks, recognises
from .rows import TIME, Row, as_table, library, through_midnight

__all__ = ["decode", "recognises"]

_RANGE, _SPEED, _ALTITUDE = "range (m)", "speed (m/s)", "geoaltitude (ft)"
_PRESSURE = "baro_altitude (ft)"
#: Where categories 010, 020, 021, 048 and 062 keep each value. The first item present is used.
_CATEGORIES = (10, 20, 21, 48, 62)
_ITEMS = {
    TIME: ("140", "140", "071 073 030 077", "140", "070"),
    "id": ("161/TRK", "161/TRN", "", "161/TRN", "040"),
    "latitude": ("041/LAT", "041/LAT", "131/LAT 130/LAT", "", "105/LAT"),
    "longitude": ("041/LON", "041/LON", "131/LON 130/LON", "", "105/LON"),
    _RANGE: ("040/RHO", "", "", "040/RHO", ""),
    "azimuth (deg)": ("040/TH", "", "", "040/THETA", ""),
    "x (m)": ("042/X", "042/X", "", "", "100/X"),
    "y (m)": ("042/Y", "042/Y", "", "", "100/Y"),
    "flight_level": ("090/FL", "090/FL", "145", "090/FL", "136 135/CTB"),
    _ALTITUDE: ("", "105", "140", "110/3DH", "130"),
    _SPEED: ("200/GSP", "", "160/GS", "200/GSP", ""),
    "course": ("200/TRA", "", "160/TA", "200/HDG", ""),
    "vx": ("202/VX", "202/VX", "", "", "185/VX"),
    "vy": ("202/VY", "202/VY", "", "", "185/VY"),
    "icao24": ("220", "220", "080", "220", "380/ADR"),
    "callsign": ("245/CHR", "245/CHR", "170", "240", "380/ID 390/CS 245/CHR"),
    "simulated": ("020/SIM", "020/SIM", "040/SIM", "020/SIM", "080/SIM"),
    "test_target": ("020/TST", "020/TST", "040/TST", "020/TST", ""),
    "field_monitor": ("020/RAB", "020/RAB", "040/RAB", "020/RAB", ""),
    "garbled": ("090/G", "090/G", "", "090/G", ""),
    "out_of_range": ("", "", "", "020/ERR", ""),
    "too_fast": ("", "", "160/RE", "", ""),
    "address_type": ("", "", "040/ATP", "", ""),
}
#: The items that no sound record lacks, if not only the sensor's codes.
_NEEDED = {21: ["010", "080"]}
#: The kind of address, in every edition of 021, that is not ICAO's.
_ANONYMOUS = 3
#: A sensor's positions all take one form, as its heights mostly do. The better forms come first.
_POSITIONS = (("latitude", "longitude"), ("x (m)", "y (m)"), (_RANGE, "azimuth (deg)"))
_HEIGHTS = ((_PRESSURE,), (_ALTITUDE,))
#: An edition is judged on so many of a sensor's blocks, and must do nearly as well as the best.
_SAMPLE, _NEARLY = 20, 0.9


def decode(data: bytes, edition: str | None, log: Log) -> TextTable:
    rows = []
    log.assume("A record's line is its offset in bytes.")
    for row in read_blocks(data, _Editions(data, edition, log).read, log):
        log.progress(SHARE_OF_WORK * row["end"] / len(data))
        if fault := _fault(row):
            log.leave_out(row["place"], fault)
        elif not any(form[0] in row for form in _POSITIONS):
            log.assume("Records with no position, such as status messages, are not used.")
        elif "id" not in row:
            log.leave_out(row["place"], "is a plot, with no track number or address")
        else:
            rows.append(row)
    sensors = defaultdict(list)
    for row in rows:
        sensors[row["sensor"]].append(row)
    for own in sensors.values():
        # ASTERIX has no checksum, so a changed byte can invent a sensor.
        if len(own) == 1 and len(rows) > _SAMPLE:
            log.leave_out(own[0]["place"], "is the only report of its sensor", own[0]["sensor"])
        _keep_one(_POSITIONS, own)
        _keep_one(_HEIGHTS, own, may_mix=True)
    rows = [row for row in rows if row["place"] not in log.left_out]
    for row, time in zip(rows, through_midnight(np.array([row[TIME] for row in rows]))):
        row[TIME] = float(time)
    return as_table(rows, "report with a position in a form that is read", log)


def _fault(row: Row) -> str | None:
    if not 0 <= row.get(TIME, -1) < DAY + 1:
        return "has no valid time of day"
    if abs(row.get("latitude", 0)) > 90 or abs(row.get("longitude", 0)) > 180:
        return "has a latitude or longitude out of range"
    return "is beyond the greatest range of its category" if row.get("out_of_range") else None


def _keep_one(forms: tuple[tuple[str, ...], ...], rows: list[Row], may_mix: bool = False) -> None:
    """Leave only the usual form. If forms may be mixed, a row that lacks it keeps its own."""
    counts = Counter(form for row in rows for form in forms if form[0] in row)
    best = next(
        form for form in forms if counts[form] >= _NEARLY * max(counts.values(), default=0)
    )
    for name in {name for form in forms for name in form} - set(best):
        for row in rows:
            if best[0] in row or not may_mix:
                row.pop(name, None)


class _Editions:
    """Reads each block in the edition that its sensor's blocks show, since none states it."""

    def __init__(self, data: bytes, given: str | None, log: Log) -> None:
        self._data, self._given, self._log = data, given and str(given), log
        self._base = library("asterix.base", "asterix", log)
        specs = library("asterix.generated", "asterix", log).manifest["CATS"]
        self._records = {
            category: {"{}.{}".format(*s.cv_edition): s.cv_record for s in specs[category][::-1]}
            for category in _CATEGORIES
        }
        if given and not any(self._given in known for known in self._records.values()):
            known = "; ".join(f"{c:03} has {', '.join(e)}" for c, e in self._records.items())
            raise log.error(f"{log.setting('edition')} is {given!r}, but category {known}")
        self._starts = defaultdict(list)
        for found in START.finditer(data):
            if not found.start() or end_of(data, found.start()) <= len(data):
                self._starts[self._sensor(found.start())].append(found.start())
        self._fitting = cache(self._find_fitting)

    def read(self, start: int) -> list[Row]:
        readings = map(partial(self._parse, start), self._fitting(self._sensor(start)))
        return next(filter(None, readings), [])

    def _sensor(self, start: int) -> str:
        """The name in a block's first record. Its codes follow the first even octet."""
        head = self._data[start + 3 : start + 16]
        at = next((i for i, octet in enumerate(head, 1) if not octet & 1), 0)
        return _name(self._data[start], head[at : at + 2])

    def _find_fitting(self, sensor: str) -> list[str]:
        log, starts = self._log, self._starts[sensor]
        if not (sample := starts[:: len(starts) // _SAMPLE + 1]):
            return []
        editions = self._records[self._data[sample[0]]]
        read = {name: [self._parse(start, name) for start in sample] for name in editions}
        scores = {n: sum(not all(map(_fault, rows)) for rows in read[n]) for n in editions}
        least = max(_NEARLY * max(scores.values()), len(sample) / 2)
        fitting = [name for name in editions if scores[name] >= least]
        choices = log.setting("edition", *fitting)
        if fitting and self._given in editions:
            if self._given not in fitting:
                raise log.error(f"{sensor} is not in edition {self._given}; set {choices}")
            return [self._given]
        for one, other in combinations(fitting, 2):
            if any(a and b and a != b for a, b in zip(read[one], read[other])):
                raise log.error(f"{sensor} fits editions that read it differently; set {choices}")
        if fitting:
            log.assume(f"{sensor} is read as edition {' or '.join(fitting[::-1])}.")
        return fitting

    def _parse(self, start: int, edition: str) -> list[Row]:
        """A sound block's rows, or those before the cut if the file ends within it."""
        category, end = self._data[start], end_of(self._data, start)
        parse, rows = self._records[category][edition].parse, list[Row]()
        rest, stop = self._base.Bits.from_bytes(self._data[start + 3 : end]), len(self._data)
        while len(rest):
            place = min(end, stop) - len(rest) // 8
            result = parse(self._base.ParsingMode.StrictParsing, rest)
            if isinstance(result, ValueError):
                return rows if end > stop else []
            record, rest = result
            if not set(_NEEDED.get(category, ["010"])) <= record.items_regular.keys():
                return []
            row = _row(record, category)
            rows.append(row | {"place": place, "end": min(end, stop) - len(rest) // 8})
        return rows


def _name(category: int, codes: bytes) -> str:
    return f"cat{category:03}" + "".join(f"_{code}" for code in codes)


def _row(record: Any, category: int) -> Row:
    row: Row = {"sensor": _name(category, record.get_item("010").unparse().to_bytes())}
    for column, paths in _ITEMS.items():
        values = (_value(record, path) for path in paths[_CATEGORIES.index(category)].split())
        if (value := next((each for each in values if each is not None), None)) is not None:
            row[column] = value
    if "icao24" in row:
        # As readsb writes it, a tilde keeps such an address from being taken for an identity.
        row["icao24"] = "~" * (row.pop("address_type", 0) == _ANONYMOUS) + f"{row['icao24']:06X}"
        row.setdefault("id", row["icao24"])
    if row.pop("too_fast", False):
        del row[_SPEED]
    if "vx" in row:
        vx, vy = row.pop("vx"), row.pop("vy")
        row[_SPEED], row["course"] = math.hypot(vx, vy), math.degrees(math.atan2(vx, vy)) % 360
    # Older editions of 048 leave the level unsigned, though radars send negative ones.
    if (level := row.pop("flight_level", None)) is not None and not row.get("garbled"):
        row["flight_level"] = level - 4096 * (level >= 2048)
        # Category 010 is of an airport's surface, where a pressure altitude only misleads.
        if category != 10:
            row[_PRESSURE] = 100 * row["flight_level"]
    flags = ("simulated", "test_target", "field_monitor", "garbled", "out_of_range")
    return {name: value for name, value in row.items() if value or name not in flags}


def _value(record: Any, path: str) -> Any:
    """An item or a part of one, with nautical miles as metres. None if it is absent."""
    number, _, part = path.partition("/")
    item = record.get_item(number)
    if item is not None and part:
        # Editions differ in an item's parts, and even in whether it has any.
        parts = item.variation
        item = parts.get_item(part) if part in getattr(parts, "cv_items_dict", ()) else None
    if item is None:
        return None
    content = item.variation.content
    if hasattr(content, "as_string"):
        return content.as_string().strip("\0 ")
    if not hasattr(content, "as_quantity"):
        return content.as_uint()
    if number == "202":
        # libasterix scales 010's by 1/16 m/s. Its range of 8,192 m/s, and real files, need 1/4.
        return content.as_quantity() / content.cv_lsb / 4
    return content.as_quantity() * (
        UNITS["length"]["nmi"] if content.cv_unit.startswith("NM") else 1
    )
