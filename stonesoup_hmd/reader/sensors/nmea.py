"""An NMEA 0183 log as rows: AIS through pyais, and a radar's targets through pynmea2."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date, time, tzinfo
from typing import Any

import pymap3d

from .._log import Log
from .._text import Line, TextTable
from ..names import DAY, KNOT, UNITS
from ._sentences import Sentence, recognises, sentences, stamp
from .rows import TIME, Row, as_table, library, midnight, nearest

__all__ = ["decode", "recognises"]

#: The bits in each kind of AIS position report, and in the shortest of each static report.
_POSITION_BITS = {1: 168, 2: 168, 3: 168, 9: 168, 18: 168, 19: 312, 27: 96}
_STATIC_BITS = {5: 420, 24: 160}
_STATIC = "shipname", "callsign", "ship_type", "to_bow", "to_stern", "to_port", "to_starboard"
#: The speeds that mean "not available", in the reports that do not use 102.3 knots.
_NO_SPEED = {9: 1023, 27: 63}
#: An AIS report gives the second of its fix, which is believed this long before and after receipt.
_OLDEST_FIX, _LATENCY = 20.0, 2.0
#: Own ship's position and heading serve for this many seconds.
_FRESH = 10.0
#: The metres in TTM's unit of distance. Its speed is so many an hour.
_LENGTHS = {"N": UNITS["length"]["nmi"], "K": UNITS["length"]["km"], "S": UNITS["length"]["mi"]}
_SPEED = "speed (m/s)"
_CLOCKS, _HEADINGS = ("RMC", "ZDA", "GGA", "GLL", "GNS"), ("HDT", "THS", "HDG", "OSD", "VHW")
#: A GPS with no fix keeps the time, and is believed while it goes on by at most so many seconds.
_COASTING = 600.0


class _Unusable(Exception):
    """Says why a sentence gives no row."""


def decode(lines: Iterable[Line], zone: tzinfo | None, log: Log) -> TextTable:
    ais, ship, rows, unused = _Ais(log), _OwnShip(log), list[Row](), set()
    parse = library("pynmea2", "nmea", log).parse
    for sentence in sentences(lines, log):
        body, kind, row = sentence.body, sentence.body[2:5], None
        try:
            ship.receive(stamp(sentence, zone))
            if kind in ("VDM", "VDO"):
                row = ais.read(sentence)
            elif kind in ("TTM", "TLL"):
                row = ship.target(parse(body))
            elif kind in _CLOCKS + _HEADINGS and not body.startswith("P"):
                # pynmea2 lacks THS, which is HDT with a status in place of its "T".
                ship.read(parse(body.replace("THS,", "HDT,")))
            else:
                unused.add("proprietary" if body.startswith("P") else kind)
        except _Unusable as cause:
            log.leave_out(sentence.line, str(cause), body)
        except (ValueError, TypeError, AttributeError, KeyError, OverflowError):
            log.leave_out(sentence.line, "has a field that cannot be read", body)
        if row:
            rows.append(row | {"place": sentence.line, "kind": kind, "ticks": ship.around()})
    ais.finish(rows)
    if unused:
        note = log.doubt if "TTD" in unused else log.assume
        note(f"These kinds of sentence are not used: {', '.join(sorted(unused))}.")
    if rows and not ship.ticks:
        raise log.error(
            "it has no times; record it with tag blocks, with a Unix or ISO 8601 time on each "
            "line, or with a GPS's RMC or ZDA"
        )
    return as_table(list(_timed(rows, ship, log)), "vessel's AIS position, TTM or TLL", log)


def _timed(rows: list[Row], ship: "_OwnShip", log: Log) -> Iterator[Row]:
    """The rows with their times. A radar that sends both TTM and TLL gives one row for both."""
    targets: dict[tuple, tuple[str, Row]] = {}
    vague = 0
    for row in rows:
        before, after = ship.span(row.pop("ticks"))
        kind, second = row.pop("kind"), row.pop("second", None)
        if after - before > 60 + _LATENCY:
            vague, after = vague + (TIME not in row), before
        row[TIME] = nearest(row.get(TIME, before), before)
        if second is not None:
            # A fix is older than its receipt, so where two minutes fit, the earlier is taken.
            fix = nearest(second, (before + after) / 2 - 1, 60)
            if before - _OLDEST_FIX <= fix <= after + _LATENCY:
                row[TIME] = fix
        if "mmsi" not in row:
            other, first = targets.setdefault((row["sensor"], row["id"], row[TIME]), (kind, row))
            if other != kind:
                first |= {name: value for name, value in row.items() if first.get(name) is None}
                continue
        yield row
    if vague:
        log.doubt(f"{vague:,} reports may be timed early: no time is given for over a minute.")


class _Ais:
    """Joins the fragments of AIS messages, and keeps what each vessel has said of itself."""

    def __init__(self, log: Log) -> None:
        self._log, self._pyais = log, library("pyais", "nmea", log)
        self._fragments: dict[tuple[str, ...], list[Sentence]] = {}
        self._static: dict[int, Row] = defaultdict(dict)

    def read(self, sentence: Sentence) -> Row | None:
        address, count, number, serial, channel, *_ = sentence.body.split(",")
        held = self._fragments.pop(key := (address, count, serial, channel), [])
        if int(number) != len(held) + 1:
            self._abandon(held if number == "1" else [*held, sentence])
            if number != "1":
                return None
            held = []
        if number != count:
            self._fragments[key] = [*held, sentence]
            return None
        return self._message([own.body for own in (*held, sentence)])

    def _abandon(self, fragments: list[Sentence]) -> None:
        for own in fragments:
            self._log.leave_out(own.line, "is part of an AIS message that is not whole", own.body)

    def _message(self, bodies: list[str]) -> Row | None:
        payload = "".join(body.split(",")[5] for body in bodies)
        if not re.fullmatch("[0-W`-w]+", payload):
            raise ValueError
        kind = ord(payload[0]) - ord("0")
        if kind not in _POSITION_BITS | _STATIC_BITS:
            self._log.assume("AIS messages that are not about a vessel's passage are not used.")
            return None
        if 6 * len(payload) < (_POSITION_BITS | _STATIC_BITS)[kind]:
            raise _Unusable("is an AIS message that is too short")
        try:
            fields = self._pyais.decode(*(f"!{body}*00" for body in bodies)).asdict()
        except self._pyais.exceptions.AISBaseException:
            raise ValueError from None
        static = {
            name: getattr(fields[name], "value", fields[name])
            for name in _STATIC
            if fields.get(name)
        }
        self._static[fields["mmsi"]] |= static
        if kind in _STATIC_BITS:
            return None
        speed, course, heading = fields["speed"], fields["course"], fields.get("heading", 511)
        return {
            "sensor": "ais",
            "id": fields["mmsi"],
            "mmsi": fields["mmsi"],
            "latitude": fields["lat"],
            "longitude": fields["lon"],
            _SPEED: None if speed == _NO_SPEED.get(kind, 102.3) else speed * KNOT,
            "course": course if course < 360 else None,
            "heading": heading if heading < 360 else None,
            "second": fields["second"] if fields.get("second", 60) < 60 else None,
        }

    def finish(self, rows: list[Row]) -> None:
        """Give every row its vessel's name and size, which may have come later."""
        for held in self._fragments.values():
            self._abandon(held)
        for row in rows:
            row |= self._static.get(row.get("mmsi", -1), {})


class _OwnShip:
    """The log's clock, and the latest position and heading of the ship that made it."""

    def __init__(self, log: Log) -> None:
        #: Each time that the log has given: in seconds since 1970, or since the first midnight
        #: until a sentence gives the date.
        self.ticks: list[float] = []
        self._log, self._undated = log, 0.0
        self._is_stamped = self._is_doubted = False
        #: The time, and then latitude and longitude, or the true heading.
        self._fix: tuple[float, float, float] | None = None
        self._heading: tuple[float | None, float] | None = None
        self._velocity = 0j
        self._variation: float | None = None

    @property
    def now(self) -> float | None:
        return self.ticks[-1] if self.ticks else None

    def around(self) -> slice:
        """Which ticks this sentence lies between, or is at. The later is yet to come."""
        return slice(max(len(self.ticks) - 1, 0), len(self.ticks) + (not self._is_stamped))

    def span(self, around: slice) -> tuple[float, float]:
        """The earliest and latest time of receipt, in seconds since 1970 if any date is known."""
        times = [own + self._undated * (own < self._undated) for own in self.ticks[around]]
        return times[0], max(times)

    def _set_clock(self, seconds: float) -> None:
        if self.now is not None and self.now < 365 * DAY <= seconds:
            self._undated = nearest(self.now, seconds) - self.now
        self.ticks.append(seconds)

    def receive(self, stamp: float | None) -> None:
        """Begin a sentence. A tag block's or a logger's stamp outranks a GPS's time in it."""
        self._is_stamped = stamp is not None
        if stamp is not None:
            self._set_clock(stamp)

    def read(self, message: Any) -> None:
        kind, is_void = message.sentence_type, _is_void(message)
        if kind in _HEADINGS:
            return None if is_void else self._read_heading(message)
        if message.timestamp is None:
            return
        seconds, now = _seconds(message.timestamp), self.now
        if is_void:
            if now and not self._is_stamped and 0 < nearest(seconds - now, 0) <= _COASTING:
                self._set_clock(nearest(seconds, now))
            return
        if kind == "ZDA" and message.year is not None:
            year = message.year + 2000 * (message.year < 100)
            seconds += midnight(date(year, message.month, message.day))
        elif kind == "RMC" and message.datestamp:
            seconds += midnight(message.datestamp)
        elif now is not None:
            seconds = nearest(seconds, now)
        if not self._is_stamped:
            self._set_clock(seconds)
        elif abs(lead := nearest(self.ticks[-1] - seconds, 0)) > _FRESH and not self._is_doubted:
            self._is_doubted = True
            self._log.doubt(
                f"The lines' stamps are used, but differ from the GPS's time by {lead:+,.0f} s; "
                f"if they are local times, set {self._log.setting('timezone')}."
            )
        if kind != "ZDA" and _is_placed(message):
            self._fix = self.ticks[-1], message.latitude, message.longitude
        if kind == "RMC":
            self._velocity = _vector(KNOT * (message.spd_over_grnd or 0), message.true_course or 0)
            if message.mag_variation:
                self._variation = _east(message.mag_variation, message.mag_var_dir)

    def _read_heading(self, message: Any) -> None:
        heading = message.heading_true if message.sentence_type == "VHW" else message.heading
        if heading is not None and message.sentence_type == "HDG":
            variation = self._variation
            if message.variation is not None:
                variation = _east(message.variation, message.var_dir)
            if variation is None:
                return
            heading = float(heading) + _east(message.deviation or 0, message.dev_dir) + variation
        if heading is not None:
            self._heading = self.now, float(heading)

    def target(self, message: Any) -> Row | None:
        is_tll = message.sentence_type == "TLL"
        if (message.target_status if is_tll else message.status) == "L":
            raise _Unusable("is of a target that the radar has lost")
        row: Row = {
            "sensor": "radar" if message.talker == "RA" else f"radar_{message.talker.lower()}",
            "id": int(message.target_number),
            "target_name": (message.target_name if is_tll else message.name) or None,
        }
        if message.timestamp:
            row[TIME] = _seconds(message.timestamp)
            if self.now is None:
                self._set_clock(row[TIME])
        if not (_is_placed(message) if is_tll else float(message.distance) >= 0):
            raise _Unusable("has no position")
        if is_tll:
            return row | {"latitude": message.latitude, "longitude": message.longitude}
        unit = _LENGTHS[message.dist_unit or "N"]
        row |= self._place(unit * float(message.distance), message, row.get(TIME, self.now))
        # A relative course may be from north or from the bow, and a new target's is not yet sound.
        if (
            message.cog_unit == "T"
            and message.status != "Q"
            and None not in (message.speed, message.cog)
        ):
            row |= {_SPEED: unit * float(message.speed) / 3600, "course": float(message.cog)}
        return row

    def _place(self, distance: float, message: Any, seconds: Any) -> Row:
        """Where a TTM's target is, from where own ship was at that time."""
        if self._fix is None or abs(age := nearest(seconds - self._fix[0], 0)) > _FRESH:
            raise _Unusable("is a radar target with no recent position of own ship")
        bearing = float(message.bearing)
        if {"T": False, "R": True}[message.brg_ref]:
            when, heading = self._heading or (None, None)
            if heading is None or abs(nearest(seconds - (when or self.ticks[0]), 0)) > _FRESH:
                raise _Unusable("has a relative bearing, and no recent true heading of own ship")
            bearing += heading
        way = _vector(distance, bearing) + age * self._velocity
        latitude, longitude, _ = pymap3d.enu2geodetic(way.real, way.imag, 0, *self._fix[1:], 0)
        return {"latitude": float(latitude), "longitude": float(longitude)}


def _is_void(message: Any) -> bool:
    """Whether an instrument disowns its reading. Each kind of sentence has its own way."""
    status = getattr(message, "status", None) or getattr(message, "hdg_true", None)
    modes = message.mode_indicator if message.sentence_type == "GNS" else "A"
    return status == "V" or getattr(message, "gps_qual", 1) == 0 or not modes.strip("N")


def _is_placed(message: Any) -> bool:
    # pynmea2 gives zero for an angle with no hemisphere.
    has_sides = message.lat_dir in ("N", "S") and message.lon_dir in ("E", "W")
    return bool(message.lat and message.lon and has_sides)


def _seconds(clock: time) -> float:
    return 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6


def _vector(length: float, bearing: float) -> complex:
    """East and north, as the real and imaginary parts."""
    return length * complex(math.sin(math.radians(bearing)), math.cos(math.radians(bearing)))


def _east(degrees: Any, side: str) -> float:
    return -float(degrees) if side == "W" else float(degrees)
