"""Measuring: each number that the fusion needs, and that the caller did not give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..functions import differences
from ..functions.errors import FusionError
from ..functions.linalg import Array
from ._ground import Placed, variances
from .narrator import Spell
from .options import Options
from .sources import Source

#: By default, the fused file has no more than about this many rows for each row read.
_GROWTH = 5
#: This many rows would take some 10 GB, and so are taken for a mistake.
_MOST_ROWS = 2e7
_SECOND = np.timedelta64(1, "s")


class Measured(NamedTuple):
    #: By source: the standard deviation of a typical position along one axis, in metres.
    accuracies: dict[str, float]
    #: In m²/s³.
    process_noise: float
    #: The seconds between outputs, or None for an output at each time in the sources.
    interval: float | None


def measure(placed: Placed, options: Options, spell: Spell) -> Measured:
    """Each source's accuracy is that of its table: what it states, or the reader's default."""
    sources = placed.sources
    return Measured(
        {source.name: float(np.sqrt(np.median(variances(source)))) for source in sources},
        options.process_noise or max(map(_process_noise, sources, placed.positions)),
        _interval(sources, placed.times, options.interval, spell),
    )


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _by_track(source: Source) -> tuple[Array, Array, Array]:
    """The rows by track and time, each one's seconds into its track, and its track's first."""
    tracks = source.tracks[1]
    rows = np.argsort(tracks, kind="stable")
    starts, times = np.searchsorted(tracks[rows], tracks[rows]), source.contents.times[rows]
    return rows, (times - times[starts]) / _SECOND, starts


def _process_noise(source: Source, positions: Array) -> float:
    rows, seconds, starts = _by_track(source)
    # An exact position would make the best baseline vanish.
    errors = np.maximum(variances(source)[rows], 1e-12)
    return _rounded(differences.process_noise(seconds, starts, positions[rows, :2], errors))


def _interval(
    sources: Sequence[Source], times: Array, given: float | None, spell: Spell
) -> float | None:
    """By default the quickest file's own, or None if the files' times already keep to that."""
    lived = 0.0
    for source in sources:
        steps = np.diff(_by_track(source)[1])
        # A track that is silent for long ends, and has no rows until it is heard again.
        lived += np.clip(steps, 0, 100 * (source.contents.interval or 0)).sum()
    if given is not None:
        if lived / given > _MOST_ROWS:
            raise FusionError(
                f"{spell('interval')} {given:g} would give about {lived / given:.0e} rows; give a "
                "longer one, in seconds"
            )
        return given
    rows = sum(source.contents.rows_used for source in sources)
    quickest = min(filter(None, (source.contents.interval for source in sources)), default=1.0)
    interval = max(quickest, lived / (_GROWTH * rows))
    if len(times) < 2 or np.percentile(np.diff(times) / _SECOND, 10) >= 0.9 * interval:
        return None
    return _rounded(interval)
