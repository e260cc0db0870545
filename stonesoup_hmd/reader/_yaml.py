"""Stone Soup's YAML tracks as rows. A tag only labels its data: nothing is imported or built."""

import io
import json
import re
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any, BinaryIO

import numpy as np
from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.constructor import SafeConstructor

from ..functions.differences import moves_as_stated
from ..functions.linalg import Array
from ..types.label import IDENTITIES
from ._log import Log
from ._text import SHARE_OF_WORK, TextTable
from .format import CARTESIAN, VERBATIM, to_cell
from .sensors.rows import Row, as_table

_SCALARS = str, int, float, datetime
_ORDER = (
    "its states are not x, vx, y, vy[, z, vz]; if you trust the file, read it with Stone Soup's "
    "YAMLTrackReader, and give that to fuse_recordings or TrackFileWriter with a mapping"
)


class _Tagged:
    """The properties of what Stone Soup would have built, and the line where they start."""

    def __init__(self, line: int, properties: dict) -> None:
        self.line = line
        self.get: Callable[..., Any] = properties.get


class _Constructor(SafeConstructor):
    def tagged(self, tag: str, node: Any) -> Any:
        if node.id == "scalar":
            return node.value
        if node.id == "mapping":
            return _Tagged(node.start_mark.line, self.construct_mapping(node, deep=True))
        items = self.construct_sequence(node, deep=True)
        if not all(isinstance(item, dict) for item in items):
            return items
        return _Tagged(node.start_mark.line, {k: v for item in items for k, v in item.items()})


_Constructor.add_multi_constructor("!", _Constructor.tagged)


def recognises(head: bytes) -> bool:
    start = rb"\s*(#.*\s*)*(%YAML|---\s+(time:|!)|time:.*\s+\w+:|(- |\w+:\s+(- )?)?!)"
    return bool(re.match(start, head)) and b"!" in head


def _documents(stream: BinaryIO, size: int, log: Log) -> Iterator[tuple[int, str]]:
    """Each document's first line and its text. Parsed apart, a bad one costs only itself."""
    first, lines = 1, list[str]()
    for number, line in enumerate(io.TextIOWrapper(stream, "utf-8", "replace"), 1):
        if line.startswith("---") and lines and not lines[-1].startswith("%"):
            yield first, "".join(lines)
            first, lines = number, []
            log.progress(SHARE_OF_WORK * stream.tell() / size)
        lines.append(line)
    yield first, "".join(lines)


def decode(stream: BinaryIO, size: int, log: Log) -> TextTable:
    rows: dict[tuple[str, datetime], tuple[Row, Array, Array | None]] = {}
    for first, text in _documents(stream, size, log):
        parser = YAML(typ="safe", pure=True)
        parser.Constructor = _Constructor
        try:
            document = parser.load(text)
        except (YAMLError, RecursionError, ValueError, TypeError) as error:
            problem = str(getattr(error, "problem", error))
            if "constructor for the tag" in problem:
                raise log.error(f"it may hold only tracks and their data: {problem}") from None
            log.leave_out(first, "starts a YAML document that cannot be read", problem)
            continue
        for number, track in enumerate(_tracks(document)):
            name = track.get("id") if isinstance(track.get("id"), _SCALARS) else number
            cells = {"id": to_cell(str(name))} | _cells(track.get("init_metadata"), log)
            for state in (own for own in track.get("states") if isinstance(own, _Tagged)):
                detection = _follow(state, "hypothesis", "measurement", "metadata")
                cells |= _cells(detection or state.get("metadata"), log)
                try:
                    time = datetime.isoformat(state.get("timestamp"))
                    row = cells | {"place": first + state.line, "time": time}
                    # Each scan repeats the track's history. The last state at a time counts.
                    rows[cells["id"], state.get("timestamp")] = (row, *_moments(state))
                except (TypeError, ValueError, AttributeError):
                    log.leave_out(
                        first + state.line, "is a state with no time, mean or covariance"
                    )
    _check_order(rows, log)
    return as_table([_with_moments(*entry) for entry in rows.values()], log)


def _follow(item: Any, *names: str) -> Any:
    for name in names:
        item = item.get(name) if isinstance(item, _Tagged) else None
    return item


def _tracks(document: Any) -> list[_Tagged]:
    if isinstance(document, dict):
        document = document.get("tracks", document.get("groundtruth_paths"))
    items = document if isinstance(document, list | set) else [document]
    tracks = [item for item in items if isinstance(_follow(item, "states"), list)]
    return sorted(set(tracks), key=lambda track: track.line)


def _cells(metadata: Any, log: Log) -> Row:
    cells = {}
    for key, value in metadata.items() if isinstance(metadata, dict) else ():
        items = value.values() if isinstance(value, dict) else value
        if isinstance(value, list | dict) and all(isinstance(own, _SCALARS) for own in items):
            value = json.dumps(value, default=str, skipkeys=True)
        if isinstance(value, _SCALARS):
            cells[key if key in IDENTITIES else f"{VERBATIM}{key}"] = to_cell(str(value))
        elif value is not None:
            log.assume(f"The metadata {key!r} is not plain data, and is not read.")
    return cells


def _matrix(rows: Any) -> Array:
    # Aliases can nest a short text into a vast array, so only two levels are converted.
    return np.array([[float(own) for own in row] for row in rows[:100]])


def _moments(state: _Tagged) -> tuple[Array, Array | None]:
    """The mean and covariance of a Gaussian, a mixture or a cloud. A plain state has none."""
    if parts := state.get("components") if state.get("covar") is None else None:
        weights = np.array([_weight(part.get("weight", 1)) for part in parts])
        points = np.hstack([_matrix(part.get("state_vector")) for part in parts])
        within = np.average([_matrix(part.get("covar")) for part in parts], 0, weights)
    else:
        points, within = _matrix(state.get("state_vector")), np.zeros(1)
        if state.get("precision") is not None:
            raise ValueError
        if state.get("covar") is not None:
            return points[:, 0], _matrix(state.get("covar")).reshape(len(points), len(points))
        if state.get("sqrt_covar") is not None:
            root = _matrix(state.get("sqrt_covar")).reshape(len(points), -1)
            return points[:, 0], root @ root.T
        if points.shape[1] == 1:
            return points[:, 0], None
        logs = _matrix([state.get("log_weight") or [0] * points.shape[1]])[0]
        weights = np.exp(logs - logs.max())
    return np.average(points, 1, weights), within + np.cov(points, aweights=weights, ddof=0)


def _weight(text: Any) -> float:
    return float(np.exp(float(text[4:-1])) if str(text).startswith("exp(") else float(text))


def _check_order(rows: dict, log: Log) -> None:
    if (sizes := {len(mean) for _, mean, _ in rows.values()}) not in ({4}, {6}, set()):
        raise log.error(_ORDER)
    keys = sorted(rows, key=lambda key: (key[0], key[1].replace(tzinfo=None)))
    seconds = [
        (time.replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds() for _, time in keys
    ]
    means = np.array([rows[key][1] for key in keys])
    variances = [
        0 * mean if own is None else np.diag(own) for _, mean, own in (rows[key] for key in keys)
    ]
    ids = np.array([name for name, _ in keys])
    if sizes and not moves_as_stated(np.array(seconds), ids, means, np.array(variances)):
        raise log.error(_ORDER)


def _with_moments(row: Row, mean: Array, covar: Array | None) -> Row:
    row |= dict(zip(CARTESIAN, mean.tolist()))
    for (i, j), value in np.ndenumerate(covar) if covar is not None else ():
        row[f"cov_{CARTESIAN[i]}_{CARTESIAN[j]}"] = float(value)
    return row
