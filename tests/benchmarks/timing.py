"""Timing that stays fair on a busy machine, and the row that every benchmark reports."""

import timeit
from collections.abc import Callable
from typing import NamedTuple


class Row(NamedTuple):
    """One benchmark: a ratio of two measurements made in the same run."""

    work: str
    beside: str
    ratio: float
    #: What the ratio is and what it should reach, in words: ``"at least 3 times faster"``.
    target: str
    met: bool


def best_times(*functions: Callable[[], object], repeat: int = 15, number: int = 1) -> list[float]:
    """Each function's least time for one call, in seconds.

    The functions take turns, ``number`` calls at a time, so a slow spell hits them all alike.
    """
    timers = [timeit.Timer(function) for function in functions]
    rounds = [[timer.timeit(number) for timer in timers] for _ in range(repeat)]
    return [min(times) / number for times in zip(*rounds)]
