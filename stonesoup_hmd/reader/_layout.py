"""Which of a file's columns plays which role, and in what unit."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

from ..types.label import IDENTITIES
from ._log import Log, quoted
from ._text import LINES_SEARCHED, TextTable
from .format import CARTESIAN, GEODETIC, ORIGIN, VERBATIM, VERSION, metadata_key
from .names import (
    HEIGHTS,
    OPTIONAL,
    POLAR,
    ROLES,
    UNITS,
    Name,
    bracketed_unit,
    kind_of,
    recognise,
    squashed,
    unit_name,
)

_GEODETIC_ONLY = ("longitude", "latitude")


class Column(NamedTuple):
    place: int
    label: str
    alias: str
    #: As stated by the user or the file; "" if it was not.
    unit: str


class ColumnLayout:
    """The columns by role, and the rest by metadata key."""

    def __init__(
        self,
        table: TextTable,
        columns: Mapping[str, str | None],
        units: Mapping[str, str],
        log: Log,
        unused: Collection[int] = (),
    ) -> None:
        self._log, self._header, self._unused = log, table.header, unused
        #: The columns that could have been the id, had there not been a better name.
        self._other_ids: list[Column] = []
        self.roles: dict[str, Column] = {}
        self._named = {checked_role(role, log): name for role, name in columns.items()}
        self._assign()
        self._check_version(table)
        self.has_covariance = any(role.startswith(("cov_", "sigma_")) for role in self.roles)
        #: Whether this is the writer's own file, in which no text may be tidied.
        self.native = "id" in self.roles and any(
            all(f"cov_{a}_{b}" in self.roles for a in names[:4] for b in names[:4])
            for names in (CARTESIAN, GEODETIC)
        )
        if self.native and not self._was_joined(table):
            self._drop(*{"position_age", *OPTIONAL} - set(self._named))
        #: Even a speed that gives no velocity says something of the file's other units.
        self.speed = self.roles.get("speed")
        self.geodetic = self._choose_position()
        self.polar = "range" in self.roles
        self._choose_velocity()
        self._choose_id(table)
        self._read_units(table, units)
        self.speed = self.roles.get("speed", self.speed)
        self.metadata = self._metadata_keys()
        self._require(table)

    def of_part(self, table: TextTable, unused: Collection[int], log: Log) -> "ColumnLayout":
        """The layout of some of the rows, which have nothing in the columns ``unused``."""
        empty = [role for role, column in self.roles.items() if column.place in unused]
        named = {role: name for role, name in self._named.items() if role not in empty}
        units = {
            own.label: own.unit for role, own in self.roles.items() if kind_of(role) != "time"
        }
        units = {label: unit for label, unit in units.items() if unit}
        return ColumnLayout(table, named, units, log, unused)

    @property
    def aviation(self) -> bool:
        """Whether the targets are aircraft, going by what names them or gives their height."""
        by_callsign = "id" in self.roles and self.roles["id"].alias == "callsign"
        return "icao24" in self.roles or by_callsign and bool(set(HEIGHTS) & set(self.roles))

    def _was_joined(self, table: TextTable) -> bool:
        """Whether sensors' files were put end to end. The writer's own rows are in time order."""
        if not {"sensor", "time"} <= set(self.roles):
            return False
        times, ids = (table.column(self.roles[role].place) for role in ("time", "id"))
        return times != sorted(times) or len(set(zip(times, ids))) < len(ids)

    def _assign(self) -> None:
        names = [None if i in self._unused else recognise(n) for i, n in enumerate(self._header)]
        for role, wanted in self._named.items():
            names = [None if name and name.role == role else name for name in names]
            if wanted is not None:
                place = find_column(self._header, role, wanted, self._log)
                own = recognise(self._header[place])
                unit = own.unit if own else _unit_in(self._header[place], kind_of(role))
                self._take(place, Name(role, own.alias if own else "", 0, unit))
        for column in self.roles.values():
            if not (name := names[column.place]) or name.role not in IDENTITIES:
                names[column.place] = None
        found = {name.role for name in names if name} | set(self.roles)
        ranked = sorted((name.rank, place, name) for place, name in enumerate(names) if name)
        for _, place, name in ranked:
            # Beside a speed and some other id, a "track" is a direction, as in aviation.
            other_id = "id" in self.roles or found & set(IDENTITIES)
            if name.alias == "track" and other_id and "speed" in found and "course" not in found:
                name = name._replace(role="course")
            if name.alias in ("altitude", "alt") and self._lacks_barometric(found):
                name = name._replace(role="baro_altitude")
            if (held := self.roles.get(name.role)) is None:
                self._take(place, name)
            elif name.role in OPTIONAL:
                continue
            elif squashed(held.label) == squashed(self._header[place]):
                raise self._log.error(f"two columns are named {held.label!r}; rename one")
            elif name.role == "id" and name.alias != "track":
                self._other_ids.append(Column(place, self._header[place].strip(), name.alias, ""))

    def _lacks_barometric(self, found: set[str]) -> bool:
        """Beside a geometric altitude, a plain one is barometric, unless another column is."""
        held = self.roles.get("altitude")
        geometric = held is not None and held.alias in ("geoaltitude", "altgeom")
        return geometric and "baro_altitude" not in {*found, *self._named}

    def _take(self, place: int, name: Name) -> None:
        self.roles[name.role] = Column(place, self._header[place].strip(), name.alias, name.unit)

    def _drop(self, *roles: str) -> None:
        for role in roles:
            if self.roles.pop(role, None) and self._named.get(role):
                self._log.doubt(f"The column given for {role} is not needed, and is metadata.")

    def _check_version(self, table: TextTable) -> None:
        if column := self.roles.get("format_version"):
            for version in {cell.strip() for cell in table.column(column.place)}:
                if version.isdecimal() and version != str(VERSION):
                    raise self._log.error(
                        f"it is in format version {quoted(version)}, and this release reads "
                        f"version {VERSION}; upgrade stonesoup-hmd"
                    )

    def _choose_position(self) -> bool:
        roles = self.roles
        has_xy, has_degrees = ({*pair} <= set(roles) for pair in ("xy", _GEODETIC_ONLY))
        polar = {*POLAR[:2]} <= set(roles) and (
            not has_xy and not has_degrees or any(map(self._named.get, POLAR))
        )
        self._drop("position", *(("x", "y", *_GEODETIC_ONLY) if polar else POLAR))
        has_xy, has_degrees = has_xy and not polar, has_degrees and not polar
        if "flight_level" in roles and (polar or self._named.get("flight_level")):
            roles.setdefault("baro_altitude", roles.pop("flight_level")._replace(unit="hft"))
        self._drop("flight_level")
        geodetic = has_degrees and (not has_xy or any(map(self._named.get, _GEODETIC_ONLY)))
        placed = not geodetic and set(ORIGIN[:2]) <= set(roles)
        if has_xy and has_degrees and not geodetic and not placed:
            self._log.assume(
                "Positions come from x and y. To use latitude and longitude, name them in "
                f"{self._log.setting('columns')}."
            )
        if not placed:
            self._drop(*ORIGIN)
            if geodetic or has_xy:
                self._drop(*("xy" if geodetic else _GEODETIC_ONLY))
        # In a placed file, the geodetic columns only repeat x, y and z.
        repeats = (*_GEODETIC_ONLY, "altitude") if placed else ()
        self._repeats = {roles.pop(role).place for role in repeats if role in roles}
        flat = not geodetic and self.has_covariance and not self._named.get("altitude")
        if "altitude" in roles and not flat and (geodetic or "z" not in roles):
            roles["z"] = roles.pop("altitude")
        elif "altitude" in roles and "z" not in roles:
            cure = self._log.setting("columns", altitude=...)
            self._log.assume(f"{roles['altitude'].label!r} is metadata; {cure} makes it z.")
        self._drop("altitude", *(["baro_altitude"] if flat else []))
        return geodetic

    def _choose_velocity(self) -> None:
        roles = self.roles
        polar = {"speed", "course"} <= set(roles)
        if {"vx", "vy"} <= set(roles) and not (polar and self._named.get("speed")):
            self._drop("speed", "course")
        else:
            if not polar and (lone := [r for r in ("vx", "vy", "speed", "course") if r in roles]):
                self._log.assume(f"{roles[lone[0]].label!r} alone gives no velocity.")
            self._drop("vx", "vy", *([] if polar else ["speed", "course"]))
        if not {*HEIGHTS, "elevation"} & set(roles):
            self._drop("vz")

    def _choose_id(self, table: TextTable) -> None:
        if self.native or "id" in self._named:
            return
        rivals = [self.roles[key] for key in IDENTITIES if key in self.roles] + self._other_ids
        if column := self.roles.get("id"):
            # A database export numbers its rows, and calls that "id".
            numbers_rows = bool(rivals) and not _repeats(table.column(column.place))
            rivals = [own for own in rivals if numbers_rows and self._lasts(own, table)]
        else:
            labels = enumerate(name.strip() for name in self._header)
            rivals += [
                Column(i, own, "callsign", "") for i, own in labels if squashed(own) == "callsign"
            ]
        if rivals:
            self.roles["id"] = rivals[0]
            self._log.assume(f"Each {rivals[0].label} is one track.")

    def _lasts(self, column: Column, table: TextTable) -> bool:
        """Whether a value comes again at another time, as a track's id does."""
        times = (table.column(own.place) for r, own in self.roles.items() if kind_of(r) == "time")
        return _repeats([row[0] for row in set(zip(table.column(column.place), *times))])

    def _read_units(self, table: TextTable, given: Mapping[str, str]) -> None:
        measured = {role: column for role, column in self.roles.items() if kind_of(role)}
        below = {role: unit_name(table.first_row()[c.place]) for role, c in measured.items()}
        known = [role for role, unit in below.items() if unit in UNITS[kind_of(role)]]
        # A row of dashes says that there are no units.
        blank = len(table.lines) and not squashed("".join(table.first_row()))
        stated = {role: column.unit for role, column in measured.items()}
        if (known or blank) and not any(unit[:1].isdigit() for unit in below.values()):
            self._log.assume(f"Line {table.lines[0]} gives units, not data.")
            table.drop_first_row()
            for role, unit in below.items():
                if unit and (role in known or kind_of(role) != "time"):
                    stated[role] = unit
        for key, unit in given.items():
            wanted = {"altitude": "z"}.get(key, key)
            roles = [
                r for r, c in measured.items() if r == wanted or squashed(c.label) == squashed(key)
            ]
            # The units of a part's columns have been checked against the whole file.
            if not roles and not self._unused:
                raise self._log.error(
                    f"{self._log.setting('units')} names {key!r}; choose from "
                    f"{', '.join(measured)}"
                )
            stated.update(dict.fromkeys(roles, unit_name(unit) or unit))
        for role, unit in stated.items():
            column, choices = measured[role], UNITS[kind_of(role)]
            # A time's brackets may hold its pattern or its zone, which the times' parser judges.
            if unit and unit not in choices and (kind_of(role) != "time" or unit != column.unit):
                usual = {size: name for name, size in reversed(choices.items())}
                raise self._log.error(
                    f"column {column.label!r} is in {unit!r}, which is no known unit of "
                    f"{kind_of(role)}; set {self._log.setting('units', **{role: ...})} to one of "
                    f"{', '.join(reversed(usual.values()))}"
                )
            self.roles[role] = column._replace(unit=unit)

    def _metadata_keys(self) -> dict[str, int]:
        keys = {key: self.roles[key].place for key in IDENTITIES if key in self.roles}
        kept = [
            role for role, own in self.roles.items() if role == "sensor" or own.alias == "callsign"
        ]
        used = {column.place for role, column in self.roles.items() if role not in kept}
        used |= {*self._repeats, *self._unused}
        for place, name in enumerate(self._header):
            if place not in used:
                key = metadata_key(name)
                if not key and not name.startswith(VERBATIM):
                    key = f"column_{place + 1}"
                while key in keys:
                    key += f"_{place + 1}"
                keys[key] = place
        return keys

    def _require(self, table: TextTable) -> None:
        roles, columns = self.roles, partial(self._log.setting, "columns")
        if not {"time", "position_time", "date"} & set(roles):
            lacking, example = "time", columns(time=...)
        elif not self.geodetic and not self.polar and not {"x", "y"} <= set(roles):
            lacking = "position"
            example = f"{columns(x=..., y=...)} or {columns(latitude=..., longitude=...)}"
        elif "id" not in roles and "id" not in self._named and self.metadata:
            lacking = "track id"
            example = f"{columns(id=...)} or, for a single track, {columns(id=None)}"
        else:
            return
        if len(roles) < 2 and max([*table.lines[-1:], *self._log.left_out, 0]) > LINES_SEARCHED:
            example += f". The header must be within the first {LINES_SEARCHED} lines"
        raise self._log.error(
            f"no column gives the {lacking}; {_listing(self._header)}. Set {example}"
        )


def find_column(header: list[str], role: str, wanted: str, log: Log) -> int:
    """The place of the column that the user has named for a role."""
    for form in (str.strip, squashed, lambda name: squashed(bracketed_unit(name)[0])):
        places = [i for i, name in enumerate(header) if form(name) == form(wanted)]
        if len(places) == 1:
            return places[0]
    raise log.error(
        f"{log.setting('columns')} gives {wanted!r} for {role}, but no single column has that "
        f"name; {_listing(header)}"
    )


def _listing(header: list[str]) -> str:
    return "its header has " + ", ".join(quoted(name.strip()) for name in header[:30])


def _repeats(cells: list[str]) -> bool:
    known = [cell for cell in cells if cell.strip()]
    return len(set(known)) < len(known)


def checked_role(role: str, log: Log) -> str:
    name = recognise(role) if isinstance(role, str) else None
    if name is None:
        raise log.error(
            f"{log.setting('columns')} has the key {role!r}; choose from {', '.join(ROLES)}, or a "
            "covariance such as cov_x_vx or sigma_x. Its value is the name in the file"
        )
    return name.role


def _unit_in(name: str, kind: str) -> str:
    """The unit in brackets, or in the last words, of a name that is not recognised."""
    words = name.replace("_", " ").split()
    endings = (unit_name("".join(words[i:])) for i in range(1, len(words)))
    return bracketed_unit(name)[1] or next((u for u in endings if u in UNITS.get(kind, ())), "")


def header_score(cells: list[str], columns: Mapping[str, str | None]) -> int:
    """How many roles a line would fill, were it the header."""
    wanted = {squashed(name) for name in columns.values() if name}
    words = [cell for cell in cells if not cell.lstrip(" -")[:1].isdigit() or wanted]
    roles = {name.role for cell in words if (name := recognise(cell))}
    # A preamble about the sensor may use these words too, but has no time beside them.
    roles -= set() if "time" in roles else set(OPTIONAL)
    return len(roles) + len(wanted & {squashed(cell[:200]) for cell in words})
