"""What the associator keeps of each local track's innovations."""

from typing import NamedTuple

import numpy as np

from ..functions.linalg import Array, log_det
from ..picture import Estimates, Picture
from ..picture.memory import Memory, schema_of
from ..picture.table import Table
from ..picture.times import NEVER, SECOND
from ._gating import masked

#: A miss of this many times the gate's χ², which is three times its radius, is no outlier.
FAR = 9.0


class Steps(NamedTuple):
    """The fields of the newest report's ``Innovations``, for each row of the picture's tracks."""

    renewal: Array
    elapsed: Array
    strayed: Array
    jumped: Array


def information_lost(detected: Array, predicted: Array, known: Array) -> Array:
    """The share of a track's information that prediction has taken since its last detection.

    This is less than the innovation's ``renewal`` for a young filter, whose error changes quickly
    although it forgets nothing. Its older estimates then add nothing to its newest.
    """
    loss = log_det(masked(predicted, known)) - log_det(masked(detected, known))
    return np.maximum(-np.expm1(-np.maximum(loss, 0) / np.maximum(known.sum(1), 1)), 0.02)


class Continuity(Memory):
    schema = schema_of("tracks")

    def __init__(self) -> None:
        # ``sharp`` is the estimate at the newest detection, before prediction has blurred it.
        self.tracks = Table(sharp=Estimates.blank(1), interval=0.0, renewal=0.02, surprise=0.0)

    def follow(self, picture: Picture) -> Steps:
        arrival, news, memory = picture.arrival, picture.innovations, self.tracks
        count, rows = len(picture.tracks), arrival.tracks
        memory.reserve(count)
        later = news.elapsed > 0
        renewal = np.zeros(len(rows))
        if later.any():
            known = (picture.tracks.estimates.known[rows] & news.predicted.known)[later]
            sharp = memory.sharp.cut(picture.motion.ndim).covar[rows[later]]
            renewal[later] = information_lost(sharp, news.predicted[later].covar, known)
        fresh = rows[arrival.detected | (memory.sharp.times[rows] == NEVER)]
        memory.sharp.put(fresh, picture.tracks.estimates[fresh].by_moments())
        steps = Steps(np.zeros(count), np.zeros(count), *np.zeros((2, count), bool))
        steps.renewal[rows], steps.elapsed[rows] = renewal, news.elapsed
        steps.strayed[rows], steps.jumped[rows] = news.surprise > 1, news.jumped
        rows = rows[later]
        memory.renewal[rows], memory.interval[rows] = renewal[later], news.elapsed[later]
        memory.surprise[rows] = news.surprise[later]
        return steps

    def rates(self, picture: Picture, rows: Array) -> Array:
        """How many independent samples of its error each track gives in a second."""
        age = (picture.now - picture.tracks.detected[rows]) / SECOND
        return self.tracks.renewal[rows] / np.maximum(self.tracks.interval[rows], age + 1e-9)
