"""Every source's rows on the ground, in pieces of track that are each of one target."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...functions.densities import Mixture
from ...functions.linalg import Array, diagonal
from ...functions.trajectory import Model, Paths, Plots, joined, smooth, take
from ...reader.contents import NO_ALTITUDE
from ...types.label import compared_label
from .._ground import Placed
from .._measure import Measured
from ..options import Options
from ..sources import Labels
from .tuning import Tuning

SECOND = np.timedelta64(1, "s")
#: The rows that change frame at once.
_BATCH = 20_000


def ranges(firsts: Array, counts: Array) -> tuple[Array, Array]:
    """Runs of consecutive integers, end to end: each entry's run, and its value."""
    runs = np.repeat(np.arange(len(counts)), counts)
    return runs, firsts[runs] + np.arange(len(runs)) - np.searchsorted(runs, runs)


@dataclass
class Pieces:
    """All the rows, in order of piece and then of time, in seconds from the first."""

    #: The horizontal plots, and any vertical ones, which are NaN for a source with no heights.
    parts: list[Plots]
    models: list[Model]
    #: For each row: its place in its source's table, a number for its local track, and shape
    #: (N, keys) a number for each identity and class, or 0 for none.
    rows: Array
    locals: Array
    codes: Array
    identities: int
    #: By source: the time between a track's rows.
    intervals: Array

    def __post_init__(self) -> None:
        level = self.parts[0]
        self.firsts = np.flatnonzero(np.diff(level.tracks, prepend=-1))
        self.sizes = np.diff(self.firsts, append=len(level.times))
        self.sources, self.starts = level.sources[self.firsts], level.times[self.firsts]
        self.ends = level.times[self.firsts + self.sizes - 1]

    @cached_property
    def labels(self) -> Array:
        """Shape (pieces, keys): the commonest codes, since a label may flicker."""
        found = np.zeros((len(self.firsts), self.codes.shape[1]), int)
        for column, codes in zip(found.T, self.codes.T):
            votes = Counter(
                zip(self.parts[0].tracks[codes > 0].tolist(), codes[codes > 0].tolist())
            )
            for (piece, code), _ in reversed(votes.most_common()):
                column[piece] = code
        return found

    def mean(self, values: Array) -> Array:
        """Each piece's mean of a value that each row has."""
        return np.add.reduceat(values, self.firsts) / self.sizes

    def cut(self, rows: Array) -> "Pieces":
        """With a new piece starting at each of these rows."""
        starts = np.isin(np.arange(len(self.rows)), np.append(self.firsts, rows))
        return replace(
            self, parts=[own._replace(tracks=starts.cumsum() - 1) for own in self.parts]
        )

    def smooth(self, tracks: Array, rounds: int) -> tuple[list[Paths], Plots]:
        """Each part's paths for a track of each row, or -1; and the revised horizontal plots."""
        order, found = np.lexsort([self.parts[0].times, tracks]), []
        level = self.parts[0]._replace(wild=self.parts[0].wild.copy())
        for part, model in zip(self.parts, self.models):
            rows = order[((tracks >= 0) & ~np.isnan(part.values[:, 0]))[order]]
            if len(rows):
                paths, revised = smooth(take(part._replace(tracks=tracks), rows), model, rounds)
                found.append(paths)
                if part is self.parts[0]:
                    level = level._replace(covars=level.covars.copy(), noises=level.noises.copy())
                    level.covars[rows], level.noises[rows] = revised.covars, revised.noises
                    level.wild[rows] = revised.wild
                level.wild[rows, 0] |= revised.wild[:, 0]
        return found, level


def _plots(placed: Placed, measured: Measured, number: int) -> list[Plots]:
    """One source's plots for each part, carried to the ground."""
    source, frame, axes = placed.sources[number], placed.frames[number], placed.ground.axes
    errors, table = measured.errors[source.name], source.contents
    means, covars = (own[errors.rows] for own in errors.tabled([p.plots() for p in errors.parts]))
    times, count, size = table.times[errors.rows], *means.shape
    for rows in (slice(at, at + _BATCH) for at in range(0, count if frame else 0, _BATCH)):
        local = Mixture.from_gaussian(means[rows], covars[rows])
        moved = frame.into_centre(local, {}, times[rows].tolist(), 2 * axes)  # type: ignore
        means[rows], covars[rows] = moved.mixture.gaussian
    heads = (
        source.tracks[1][errors.rows],
        np.full(count, number),
        (times - placed.times[0]) / SECOND,
    )
    found: list[Plots] = []
    noises = (measured.process_noise, measured.vertical_noise)
    for block, noise in zip(np.array_split(np.arange(2 * axes), [4])[: axes - 1], noises):
        places, slow = block.reshape(-1, 2).T, np.zeros(count)
        values = np.full((count, places.size), np.nan)
        white = np.ones((count, *places.shape, places.shape[1]))
        if places.max() < size:
            part = errors.parts[len(found)]
            values, slow = means[:, places.ravel()], diagonal(part.slow).mean(1)
            values[np.isnan(part.velocities).any(1), places.shape[1] :] = np.nan
            # The reader's stand-in for a missing height is no plot.
            values[(slow > NO_ALTITUDE**2 / 2) & bool(found)] = np.nan
            white = covars[:, places[:, :, None], places[:, None]]
        tails = np.full(count, noise), np.zeros((count, 2), bool)
        found.append(Plots(*heads, values, white, slow, *tails))
    return found


def _codes(placed: Placed, rows: list[Array], keys: list[str]) -> Array:
    found = np.zeros((sum(map(len, rows)), len(keys)), int)
    for column, key in zip(found.T, keys):
        values = [
            source.contents.metadata.get(key, np.full(len(own), None))[own]
            for source, own in zip(placed.sources, rows)
        ]
        numbers, texts = {"": 0}, (compared_label(own, key) for own in np.concatenate(values))
        column[:] = [numbers.setdefault(text, len(numbers)) for text in texts]
    return found


def gather(placed: Placed, measured: Measured, labels: Labels, options: Options) -> Pieces:
    """The local tracks, cut at long silences and where an identity changes for good."""
    errors = list(measured.errors.values())
    parts = list(map(joined, zip(*(_plots(placed, measured, i) for i in range(len(errors))))))
    level, rows = parts[0], [own.rows for own in errors]
    follows = (np.diff(level.tracks, prepend=-1) == 0) & (np.diff(level.sources, prepend=-1) == 0)
    tracks = np.cumsum(~follows) - 1
    intervals = np.array([source.contents.interval or 1.0 for source in placed.sources])
    models, window = [], 0 if options.process_noise else Tuning.manoeuvre
    speed = 3 * np.sqrt(max(own.level.vague.max() for own in errors))
    for part in parts:
        # Two knots to the bandwidth of the best source's smoother lose nothing.
        densities = (part.covars[:, 0, 0, 0] * intervals[part.sources])[part.values[:, 0] < np.inf]
        step = max((np.percentile(densities, 5) / part.noises[0]) ** 0.25, intervals.min() / 2) / 2
        models.append(Model(part.noises[0], speed, step, Tuning.memory, window))
    codes = _codes(placed, rows, [*labels.identities, *labels.classes])
    steps = np.where(follows, np.diff(level.times, prepend=0), 0)
    usual = np.maximum.reduce([np.roll(steps, 1), np.roll(steps, -1), intervals[level.sources]])
    cuts = [np.flatnonzero(steps > np.maximum(Tuning.longest_gap, 3 * usual))]
    for own in codes.T[: len(labels.identities)]:
        named = np.flatnonzero(own)
        named = named[:-2][
            (own[named[:-2]] == own[named[1:-1]]) & (own[named[:-2]] == own[named[2:]])
        ]
        cuts.append(named[1:][(np.diff(own[named]) != 0) & (np.diff(tracks[named]) == 0)])
    parts = [own._replace(tracks=tracks) for own in parts]
    whole = Pieces(
        parts, models, np.concatenate(rows), tracks, codes, len(labels.identities), intervals
    )
    return whole.cut(np.concatenate(cuts))
