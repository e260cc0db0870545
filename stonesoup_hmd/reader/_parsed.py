"""A file's table and times, from which its contents are made: all of it, or one sensor's rows."""

from collections.abc import Mapping

import numpy as np

from ..functions.errors import warnings_to
from ..functions.linalg import Array
from ._assemble import assemble
from ._layout import ColumnLayout
from ._log import CLASH, Log
from ._numbers import Numbers
from ._positions import split_position
from ._states import Given
from ._text import SHARE_OF_WORK, TextTable
from ._time_texts import TimeSettings
from ._times import read_times
from .contents import TrackFileContents
from .format import MAX_SENSORS
from .names import PLACING, recognise


class Parsed:
    def __init__(
        self,
        table: TextTable,
        columns: Mapping[str, str | None],
        units: Mapping[str, str],
        decimal: str | None,
        settings: TimeSettings,
        log: Log,
    ) -> None:
        columns = split_position(table, columns, log)
        self._table, self._decimal, self._log = table, decimal, log
        said = len(log.assumptions)
        self._layout = ColumnLayout(table, columns, units, log)
        #: Each sensor's rows have a layout of their own, of which these may not be true.
        self._of_layout = log.assumptions[said:]
        self._numbers = Numbers(table, self._layout, decimal, log)
        self._times = read_times(table, self._layout, self._numbers, settings, log)
        log.progress(2 * SHARE_OF_WORK)
        #: Each sensor's rows, by its name.
        self.sensors = self._find_sensors()

    def _find_sensors(self) -> dict[str, Array]:
        if (column := self._layout.roles.get("sensor")) is None:
            return {}
        cells = [cell.strip() or "unnamed" for cell in self._table.column(column.place)]
        timed = ~np.isin(self._table.lines, list(self._log.left_out))
        names = sorted({cell for cell, known in zip(cells, timed) if known})
        if len(names) > MAX_SENSORS:
            self._log.doubt(
                f"{column.label!r} has {len(names):,} values, which is over the limit of "
                f"{MAX_SENSORS} sensors, so the file is one source."
            )
            return {}
        own = np.array(cells, object)
        sensors = {name: np.flatnonzero(own == name) for name in names}
        # A sensor may fill columns that the layout of the whole file has no use for.
        roles = {i: n.role for i, name in enumerate(self._table.header) if (n := recognise(name))}
        roles |= {column.place: role for role, column in self._layout.roles.items()}
        placed = np.any([self._filled(i) for i, role in roles.items() if role in PLACING], 0)
        for name in names if placed.any() else ():
            if not placed[sensors[name]].any():
                self._log.doubt(f"Sensor {name!r} gives no position, and is not used.")
                del sensors[name]
        return sensors

    def _filled(self, place: int) -> Array:
        return np.array(self._table.column(place), object) != ""

    def whole(self, given: Given) -> TrackFileContents:
        """Every row. If sensors give one number to different tracks, ids gain their names."""
        table, layout, log = self._table, self._layout, self._log
        if len(self.sensors) < 2:
            return assemble(table, layout, self._numbers, self._times, given, log)
        log, choose = log.copy(), f"set {log.setting('sensor', *self.sensors)}"
        is_placed = self._filled(next(layout.roles[r].place for r in PLACING if r in layout.roles))
        if not all(is_placed[rows].any() for rows in self.sensors.values()):
            raise log.error(f"its sensors give positions in different forms; {choose}")
        log.assume(f"It holds the tracks of several sensors; to read those of one, {choose}.")
        if (column := layout.roles.get("id")) and column.place not in layout.metadata.values():
            ids = np.array([cell.strip() for cell in table.column(column.place)], object)
            used = [set(ids[rows]) - {""} for rows in self.sensors.values()]
            if sum(map(len, used)) > len(set().union(*used)) and self._ids_clash(given):
                log.assume("Sensors share track numbers, so each id starts with its sensor.")
                for name, rows in self.sensors.items():
                    ids[rows] = [own and f"{name}:{own}" for own in ids[rows]]
                table = table.take(np.arange(len(ids)), {column.place: ids})
        return assemble(table, layout, self._numbers, self._times, given, log)

    def _ids_clash(self, given: Given) -> bool:
        """Whether some id is not one path, as it is where sensors take turns to update it."""
        with warnings_to(lambda warning: None):
            log = self._log.copy()
            found = assemble(self._table, self._layout, self._numbers, self._times, given, log)
        return bool(np.any(found.paths)) or CLASH in found.left_out.values()

    def part(self, sensor: str, given: Given) -> TrackFileContents:
        """One sensor's rows, read without the columns that it leaves empty."""
        if sensor not in self.sensors:
            has = ", ".join(self.sensors) or "no column that names one"
            raise self._log.error(f"{self._log.setting('sensor')} is {sensor!r}, but it has {has}")
        rows, roles = self.sensors[sensor], self._layout.roles
        table = self._table.take(rows)
        log = self._log.copy(np.setdiff1d(self._table.lines, table.lines), self._of_layout)
        unused = {i for i in range(len(table.header)) if not "".join(table.column(i)).strip()}
        layout = self._layout.of_part(table, unused | {roles["sensor"].place}, log)
        numbers = Numbers(table, layout, self._decimal, log)
        return assemble(table, layout, numbers, self._times[rows], given, log)
