"""Passing the centre's output on to the writer, while keeping enough of it to draw."""

import datetime
from collections import Counter
from collections.abc import Generator, Hashable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...bias import Bias
from ...functions.linalg import Array
from ...writer import TrackFileWriter
from ._console import printable, progress
from ._plan import Plan
from ._sources import Source

#: The pictures keep at most this many times and fused positions, evenly thinned.
MOST_FRAMES, MOST_POINTS = 2000, 200_000
#: Metadata that a person would call a target by, before its identity.
_NAMES = "name", "shipname", "ship_name", "vesselname", "vessel_name", "callsign", "call_sign"
_MOST_DETAILS, _LONGEST_TEXT = 8, 60


class _Numbered(NamedTuple):
    """A fused track, under a number that people can read out."""

    id: int
    states: list
    metadata: Mapping


class Caption(NamedTuple):
    """What the pictures say of a fused track at one time."""

    #: Its name or identity, or "".
    label: str
    #: Pairs of a source's name and its own id for the track.
    sources: tuple[tuple[str, str], ...]
    #: Pairs of a metadata key and its value.
    details: tuple[tuple[str, str], ...]


class _Frame(NamedTuple):
    time: datetime.datetime
    numbers: Array
    #: Shape (N, 6): x, y, speed, course, height and pairing probability.
    values: Array
    captions: list[Caption]


class Layer(NamedTuple):
    """Tracks at the times that were kept. The rows are sorted by track, and then by time."""

    ids: list[str]
    #: Shape (tracks + 1,): each track's first row, and then the number of rows.
    edges: Array
    #: Shape (N,): each row's place among the times.
    frames: Array
    #: Shape (N, 2 or more), starting with x and y.
    values: Array

    def paths(self) -> list[Array]:
        return np.split(self.values[:, :2], self.edges[1:-1])


class _Writer(TrackFileWriter):
    """Shows its progress."""

    def write(self) -> int:
        self._bar: Any = None
        try:
            return super().write()
        finally:
            if self._bar is not None:
                self._bar.close()

    def show_progress(self, share: float) -> None:
        if self._bar is None:
            self._bar = progress(f"Writing {self.path.name}")
        self._bar.update(share - self._bar.n)


class Recording:
    """Runs the plan's centre, and counts and keeps what it gives."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._numbers: dict[str, int] = {}
        #: The fused tracks that have had two sources or more at once.
        self.paired: set[int] = set()
        #: By source: the fused rows that it is behind, and those in which another source is too.
        self.rows: Counter[str] = Counter()
        self.paired_rows: Counter[str] = Counter()
        #: How many fused tracks each output had.
        self.sizes: list[int] = []
        #: Each source's bias when it could last be compared with another's, if it is estimated.
        self.biases: dict[Hashable, Bias] = {}
        self._frames: list[_Frame] = []
        self._stride, self._points = 1, 0
        self._captions: dict[Caption, Caption] = {}
        steady = [key for source in plan.sources for key in _steady_keys(source)]
        self._label_keys = [*(key for key in _NAMES if key in steady), *plan.identity_keys]
        self._detail_keys = list(dict.fromkeys([*self._label_keys, *steady]))

    @property
    def track_count(self) -> int:
        return len(self._numbers)

    @property
    def times(self) -> list[datetime.datetime]:
        """The times that were kept."""
        return [frame.time for frame in self._frames]

    def write(self, path: Path) -> None:
        """Run the centre to its end, and write every fused state to a track file."""
        with closing(self._outputs()) as outputs:
            _Writer(path, outputs, origin=self._plan.ground.origin).write()

    def _outputs(self) -> Generator[tuple[datetime.datetime, list[_Numbered]], None, None]:
        centre, times, skipped = self._plan.centre, self._plan.times, None
        ends = {source.name: source.contents.times[-1].item() for source in self._plan.sources}
        last_shared = sorted(ends.values())[-2:][0]
        ends = {name: min(end, last_shared) for name, end in ends.items()}
        with progress("Fusing") as bar:
            for step, (time, tracks) in enumerate(centre):
                for name in [name for name, end in ends.items() if end <= time]:
                    del ends[name]
                    if name in centre.biases:
                        self.biases[name] = centre.biases[name]
                numbered = self._numbered(tracks)
                skipped = (time, numbered) if step % self._stride else None
                if not skipped:
                    self._keep(time, numbered)
                yield time, numbered
                done = np.searchsorted(times, np.datetime64(time), "right") / len(times)
                bar.update(done - bar.n)
        if skipped:
            self._keep(*skipped, thin=False)

    def _numbered(self, tracks: Any) -> list[_Numbered]:
        numbers = self._numbers
        new = [track for track in tracks if track.id not in numbers]
        for track in sorted(new, key=lambda track: sorted(track.metadata["sources"].items())):
            numbers[track.id] = len(numbers) + 1
        numbered = [_Numbered(numbers[t.id], t.states[-1:], t.metadata) for t in tracks]
        self.sizes.append(len(numbered))
        for track in numbered:
            names = track.metadata["sources"].keys()
            self.rows.update(names)
            if len(names) > 1:
                self.paired.add(track.id)
                self.paired_rows.update(names)
        return numbered

    def _keep(self, time: datetime.datetime, tracks: list[_Numbered], thin: bool = True) -> None:
        values = np.full((len(tracks), 6), np.nan)
        if tracks:
            means = np.array([track.states[-1].mean for track in tracks], float)[..., 0]
            x, vx, y, vy, *vertical = means.T
            values[:, :4] = np.transpose([x, y, np.hypot(vx, vy), np.degrees(np.arctan2(vx, vy))])
            if vertical:
                known = [4 not in track.metadata.get("unreported", ()) for track in tracks]
                values[known, 4] = vertical[0][known]
            values[:, 5] = [track.metadata.get("pairing_probability", np.nan) for track in tracks]
        numbers = np.array([track.id for track in tracks], int)
        captions = [self._caption(track.metadata) for track in tracks]
        self._frames.append(_Frame(time, numbers, values, captions))
        self._points += len(tracks)
        full = len(self._frames) > MOST_FRAMES or self._points > MOST_POINTS
        if thin and full and len(self._frames) > 2:
            self._frames, self._stride = self._frames[::2], 2 * self._stride
            self._points = sum(len(frame.numbers) for frame in self._frames)

    def _caption(self, metadata: Mapping) -> Caption:
        details = [(key, str(metadata[key])) for key in self._detail_keys if key in metadata]
        label = details[0][1] if details and details[0][0] in self._label_keys else ""
        sources = tuple(sorted(metadata["sources"].items()))
        caption = Caption(label, sources, tuple(details[:_MOST_DETAILS]))
        return self._captions.setdefault(caption, caption)

    def fused(self) -> tuple[Layer, list[Caption]]:
        """The fused tracks, and each row's caption."""
        numbers = np.concatenate([frame.numbers for frame in self._frames])
        frames = np.repeat(np.arange(len(self._frames)), [len(f.numbers) for f in self._frames])
        values = np.vstack([frame.values for frame in self._frames])
        captions = [caption for frame in self._frames for caption in frame.captions]
        rows = np.argsort(numbers, kind="stable")
        ids, edges = np.unique(numbers[rows], return_index=True)
        layer = Layer(list(map(str, ids)), np.append(edges, len(rows)), frames[rows], values[rows])
        return layer, [captions[row] for row in rows]

    def local(self) -> dict[str, Layer]:
        """Each source's tracks, with the newest row of each that has come by each time."""
        times, layers = np.array(self.times, "datetime64[us]"), {}
        for source, positions in zip(self._plan.sources, self._plan.positions):
            ids, tracks = source.tracks
            frames = np.minimum(np.searchsorted(times, source.contents.times), len(times) - 1)
            _, from_end = np.unique((tracks * len(times) + frames)[::-1], return_index=True)
            rows = len(tracks) - 1 - from_end
            edges = np.searchsorted(tracks[rows], np.arange(len(ids) + 1))
            layers[source.name] = Layer(ids, edges, frames[rows], positions[rows, :2])
        return layers


def _steady_keys(source: Source) -> list[str]:
    """The metadata that describes a track, as against that which changes from row to row."""
    ids, tracks = source.tracks
    return [
        key
        for key, column in source.contents.metadata.items()
        if key not in ("sources", "unreported", "pairing_probability")
        and len(set(zip(tracks.tolist(), map(str, column)))) <= 3 * len(ids)
    ]


def shortened(text: str, length: int = _LONGEST_TEXT) -> str:
    """The text, fit to show in a picture."""
    return printable(text if len(text) <= length else text[: length - 1] + "…")
