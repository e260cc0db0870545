"""How long a local track is used without a new detection, going by its source's own rates."""

from statistics import median_high

import numpy as np

from ..functions.linalg import Array
from ..picture.channel import Channel
from ..picture.times import SECOND
from ._sources import Source

LEAST_LIFE = 10 * SECOND
AGE_IN_INTERVALS = 5
#: The intervals between detections that are kept for each track of an incremental source.
GAPS = 4


def usual_life(source: Source) -> int:
    usual = [median_high(own) for own in (source.intervals, source.revisits) if own]
    least = LEAST_LIFE if source.revisits else 2 * LEAST_LIFE
    lag = median_high(source.lags) if source.lags else 0
    return max([least, *(AGE_IN_INTERVALS * interval for interval in usual)]) + lag


def lives(source: Source, channel: Channel, gaps: Array, slowest: int) -> Array:
    """The life of each of a source's tracks, given its newest intervals, with 0 for none.

    ``slowest`` is the longest usual life of any source.
    """
    if channel.max_age is not None:
        return np.full(len(gaps), channel.max_age)
    # A source that has reported once may be slower than any other.
    usual = source.life if source.intervals else max(source.life, slowest)
    counts = np.count_nonzero(gaps, 1) if channel.incremental else np.zeros(0, int)
    if not counts.any():
        return np.full(len(gaps), usual)
    ordered = np.sort(gaps, 1)
    median = ordered[np.arange(len(gaps)), np.minimum(GAPS - 1 - counts // 2, GAPS - 1)]
    # One long interval is enough to keep a ship that has just moored.
    own = np.maximum(AGE_IN_INTERVALS * median, AGE_IN_INTERVALS * ordered[:, -1] // 2)
    lag = median_high(source.lags) if source.lags else 0
    # A track that has been heard once may be one of the slow ones.
    timed = np.sort(median[counts > 0])
    first = max(usual, 2 * int(timed[9 * len(timed) // 10]))
    return np.where(counts > 0, np.maximum(own, LEAST_LIFE) + lag, first)
