"""From the AIS antenna to the middle of the hull, which is where other sensors see a ship."""

from contextlib import suppress

import numpy as np

from ..functions.linalg import Array
from ._layout import ColumnLayout
from ._text import TextTable
from .names import bracketed_unit, squashed

#: The names of the antenna's distances from bow, stern, port and starboard, and AIS's largest.
_SIDES = {"a bow": 511, "b stern": 511, "c port": 63, "d starboard": 63}
_PREFIXES = ("", "to", "dim", "dimto", "dimension", "dimensionto", "size", "ref", "distanceto")
_HEADINGS = ("heading", "trueheading", "hdg")
#: A course stands in for the heading above this speed in m/s. Either may be this many radians out.
_STEERAGE, _YAW = 0.5, 0.1


def hull_offsets(
    table: TextTable, layout: ColumnLayout, rows: Array, tracks: Array, velocities: Array
) -> tuple[Array, Array] | None:
    """Each row's way to its hull's middle, in metres east and north, and the variance of each.

    ``velocities`` (N, 2) is NaN where it gives no course. The result is None with no dimensions.
    """
    places = {squashed(bracketed_unit(name)[0]): i for i, name in enumerate(table.header)}

    def read(names: list[str], largest: float) -> Array:
        place = next((places[name] for name in names if name in places), None)
        if place is None:
            return np.full(len(rows), np.nan)
        cells = table.column(place)
        numbers = dict.fromkeys(cells, np.nan)
        for cell in numbers:
            with suppress(ValueError):
                numbers[cell] = float(cell.replace(",", "."))
        values = np.array([numbers[cell] for cell in cells])[rows]
        return np.where((values >= 0) & (values <= largest), values, np.nan)

    if "mmsi" not in layout.roles or layout.native or not len(rows):
        return None
    sides = np.full((4, tracks.max() + 1), np.nan)
    for side, (names, largest) in zip(sides, _SIDES.items()):
        values = read([start + name for name in names.split() for start in _PREFIXES], largest)
        # Dimensions come in messages of their own, so they may be in only some of a ship's rows.
        np.fmax.at(side, tracks, values)
    bow, stern, port, starboard = sides[:, tracks]
    # AIS gives zero for both bow and port if the antenna's place is not known.
    ahead, abeam = np.nan_to_num([bow - stern, starboard - port]) / 2 * ((bow > 0) | (port > 0))
    if not ahead.any() and not abeam.any():
        return None
    course = np.where(np.hypot(*velocities.T) > _STEERAGE, np.arctan2(*velocities.T), np.nan)
    heading = np.radians(read(list(_HEADINGS), 359.99))
    heading = np.where(np.isnan(heading), course, heading)
    sin, cos = np.sin(heading), np.cos(heading)
    offsets = np.nan_to_num([ahead * sin + abeam * cos, ahead * cos - abeam * sin]).T
    return offsets, (ahead**2 + abeam**2) * np.where(np.isnan(heading), 1 / 2, _YAW**2)
