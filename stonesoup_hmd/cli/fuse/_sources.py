"""Each file as a source: its name, its reader and its place on the Earth."""

import argparse
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from ...functions.errors import FusionError
from ...functions.linalg import Array
from ...reader import TrackFileContents, TrackFileReader
from ...reader.format import metadata_key
from ...reader.places import places_of
from ...types.warning import warn
from ._console import printable, progress
from ._flags import Place, file_settings, spelt


class _Reader(TrackFileReader):
    """Names flags in its messages, and shows its progress."""

    def __init__(self, path: Path, *args: Any, **settings: Any) -> None:
        with progress(f"Reading {path.name}") as self._bar:
            super().__init__(path, *args, **settings)

    def spell_setting(self, name: str, /, *choices: Any, **entries: Any) -> str:
        return spelt(name, choices, entries)

    def show_progress(self, share: float) -> None:
        self._bar.update(share - self._bar.n)


@dataclass
class Source:
    name: str
    reader: TrackFileReader
    #: Where x and y are measured from, if the file has them and that is known.
    site: Place | None
    #: In seconds.
    max_age: float | None

    @property
    def contents(self) -> TrackFileContents:
        return self.reader.contents

    @cached_property
    def tracks(self) -> tuple[list[str], Array]:
        """The distinct ids, and each row's place among them."""
        places = {name: place for place, name in enumerate(sorted(set(self.contents.ids)))}
        return list(places), np.array([places[name] for name in self.contents.ids], int)

    def places(self) -> Array:
        """Shape (N, 2 or 3): each row's latitude, longitude[ and altitude]."""
        positions = self.contents.positions
        if self.site is None:
            return positions[:, [1, 0, 2][: self.contents.axes]]
        return places_of(positions, self.site)


def named(files: Sequence[Path]) -> dict[str, Path]:
    """The files by the shortest kind of name that tells them all apart."""
    for one, other in combinations(files, 2):
        if one == other or one.exists() and other.exists() and one.samefile(other):
            raise FusionError(f"{one} and {other} are the same file; give each source once")
    for names in (
        [path.stem for path in files],
        [path.name for path in files],
        [f"{path.absolute().parent.name}/{path.stem}" for path in files],
        [path.as_posix() for path in files],
    ):
        if len(found := dict(zip(map(printable, names), files))) == len(files):
            return found
    raise FusionError("the files' names cannot be told apart; rename one")


def read_sources(paths: Mapping[str, Path], arguments: argparse.Namespace) -> list[Source]:
    given, sources = file_settings(arguments, paths), []
    for name, path in paths.items():
        common, own = given[None], given[name]
        settings = common | own
        for key in {"columns", "units"} & common.keys() & own.keys():
            settings[key] = common[key] | own[key]
        site, max_age = settings.pop("site", None), settings.pop("max_age", None)
        reader = _Reader(path, max_history=1, **settings)
        if reader.geodetic and "site" in own:
            raise FusionError(f"--site is for files of x and y; {path} has latitude and longitude")
        site = None if reader.geodetic else site or reader.contents.origin or arguments.origin
        sources.append(Source(name, reader, site, max_age))
    if "site" in given[None] and all(source.reader.geodetic for source in sources):
        raise FusionError("--site is for files of x and y, but there is none; try --origin")
    if not any(source.contents.rows_used for source in sources):
        raise FusionError(f"there are no rows to fuse in {' or '.join(map(str, paths.values()))}")
    return sources


def shared_keys(flag: str, texts: Sequence[str], sources: Sequence[Source]) -> list[str]:
    """Put each named column under one metadata key in every file that has it; give the keys."""
    keys = []
    for text in texts:
        names, holders = [metadata_key(name) for name in text.split("=")], []
        seen: dict[str, Array] = {}
        for source in sources:
            contents = source.contents
            columns = {metadata_key(key): column for key, column in contents.metadata.items()}
            if contents.id_column is not None:
                columns.setdefault(metadata_key(contents.id_column), contents.ids)
            seen |= columns
            if found := [columns[name] for name in names if name in columns]:
                contents.metadata[names[0]] = found[0]
                holders.append(source.name)
        if missing := [name for name in names if name not in seen]:
            raise FusionError(
                f"{flag} names {missing[0]!r}, but no file has such a column; choose from "
                f"{', '.join(seen) or 'the columns that hold neither time nor motion'}"
            )
        if len(holders) == 1 < len(sources):
            warn(f"Only {holders[0]} has the column {text!r}, so {flag} cannot help to pair.")
        keys.append(names[0])
    return keys
