"""Named arrays with a row for each track, and their stored form."""

from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from ..functions.linalg import Array
from .estimates import Estimates


class Table:
    """Columns of one length, as attributes. A column is an array, or :class:`Estimates`.

    Each keyword names a column and gives its blank value. None makes a column of objects.
    """

    def __init__(self, **blanks: Any) -> None:
        self._blanks, self._length = blanks, 0
        for name, blank in blanks.items():
            setattr(self, name, _column(blank, 0))

    def __len__(self) -> int:
        return self._length

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

        def __setattr__(self, name: str, value: Any) -> None: ...

    def reserve(self, length: int) -> None:
        """Add blank rows, if there are fewer than this."""
        if length > self._length:
            for name, blank in self._blanks.items():
                column = _column(blank, length)
                _put(column, slice(self._length), getattr(self, name))
                setattr(self, name, column)
            self._length = length

    def clear(self, rows: Array) -> None:
        rows = rows[rows < self._length]
        for name, blank in self._blanks.items() if len(rows) else ():
            _put(getattr(self, name), rows, _column(blank, 1))

    def stored(self) -> dict[str, Any]:
        """The table as plain data."""
        found = {name: getattr(self, name) for name in self._blanks}
        return {n: c.arrays() if isinstance(c, Estimates) else c for n, c in found.items()}

    def load(self, columns: dict[str, Any]) -> None:
        """Take what :meth:`stored` gave. A column that it lacks stays blank."""
        for name, plain in columns.items():
            column = Estimates(**plain) if isinstance(plain, dict) else plain
            self.reserve(len(column))
            _put(getattr(self, name), slice(len(column)), column)


def _column(blank: Any, length: int) -> Any:
    if isinstance(blank, Estimates):
        return blank[np.zeros(length, int)]
    return np.full((length, *np.shape(blank)), blank)


def _put(column: Any, rows: Any, values: Any) -> None:
    if isinstance(column, Estimates):
        column.put(rows, values)
    else:
        column[rows] = values


def objects(items: Any) -> Array:
    """A column of objects, even if they are sequences themselves."""
    return np.fromiter(items, object, len(items))


class Memory:
    """A private helper whose attributes are plain data, tables, records or more such helpers."""

    #: The attributes that its owner sets anew, and that are therefore not stored.
    derived: tuple[str, ...] = ()

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in stored(self).items() if name not in self.derived}


class Records(dict):
    """Helpers of one class, by name."""

    def __init__(self, kind: type[Memory]) -> None:
        self.kind = kind


def stored(owner: Any) -> dict[str, Any]:
    """An object's attributes as plain data, which names no private class."""
    return {name: _plain(value) for name, value in vars(owner).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Records):
        return {name: record.stored() for name, record in value.items()}
    return value.stored() if isinstance(value, Table | Memory) else value


def restore(owner: Any, state: dict[str, Any]) -> None:
    """Put what :func:`stored` gave into a new object, whose own attributes say what each is."""
    for name, value in state.items():
        fresh = vars(owner).get(name)
        if isinstance(fresh, Table):
            fresh.load(value)
        elif isinstance(fresh, Memory):
            restore(fresh, value)
        elif isinstance(fresh, Records):
            for key, record in value.items():
                restore(fresh.setdefault(key, fresh.kind()), record)
        elif isinstance(fresh, deque):
            fresh.extend(value)
        else:
            vars(owner)[name] = value
