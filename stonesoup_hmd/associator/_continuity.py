"""How each local track follows from its past: how fast it learns, and whether it has jumped."""

from typing import NamedTuple

import numpy as np

from ..functions.linalg import Array, diagonal, log_det, whiten
from ..picture import Estimates, Picture
from ..picture.table import Memory, Table
from ..picture.times import NEVER, SECOND
from ._gating import comparable, masked, quantiles
from ._scale import Scales

#: A step that is less likely than this is taken for a change of target, or of motion.
_STRAY = 0.9999
#: A miss of this many times the gate's χ², which is three times its radius, is no outlier.
FAR = 9.0
#: A filter's step is allowed at least this share of its variance, since we only guess its gain.
_LEAST_STEP = 0.05
#: However slowly a filter seems to learn, its error is new after the inverse of this many updates.
_LEAST_RENEWAL = 0.02


class Steps(NamedTuple):
    """For each row of the picture's tracks, what the newest report did."""

    #: The share of an independent sample of its error that the track has just gained.
    renewal: Array
    #: The seconds since its detection before.
    elapsed: Array
    #: Whether it moved more than its own filter could have, and whether far more.
    strayed: Array
    jumped: Array


class Continuity(Memory):
    def __init__(self) -> None:
        # ``sharp`` is the estimate at the newest detection, before prediction has blurred it.
        self.tracks = Table(
            sharp=Estimates.blank(1),
            detected=NEVER,
            interval=0.0,
            renewal=_LEAST_RENEWAL,
            stride=np.inf,
            surprise=0.0,
        )
        self.scales = Scales()

    def follow(self, picture: Picture, gate_probability: float) -> Steps:
        arrival, memory, count = picture.arrival, self.tracks, len(picture.tracks)
        memory.reserve(count)
        steps = Steps(np.zeros(count), np.zeros(count), *np.zeros((2, count), bool))
        fresh = arrival.detected | (memory.detected[arrival.tracks] == NEVER)
        rows = arrival.tracks[fresh]
        now = picture.tracks.estimates[rows].by_moments()
        earlier, detected = memory.detected[rows], picture.tracks.detected[rows]
        sharp = memory.sharp[rows].cut(picture.motion.ndim).covar
        memory.sharp.put(rows, now)
        memory.detected[rows] = detected
        before, known = picture.projected(rows, arrival.basis[fresh])
        known &= earlier != NEVER
        if not known.any():
            return steps
        elapsed = (detected - earlier) / SECOND
        if not known.all():
            rows, elapsed, now, before, sharp = (
                a[known] for a in (rows, elapsed, now, before, sharp)
            )
        own, past, shared = comparable(now, before)
        axes = shared & picture.motion.positions
        axes |= shared & ~axes.any(1, keepdims=True)
        variance, predicted = diagonal(own.covar) + 1e-150, diagonal(past.covar) + 1e-150
        miss = np.square(own.mean - past.mean) * axes

        # What prediction has taken from the track's certainty, a pair's history has to remember.
        loss = log_det(masked(past.covar, shared)) - log_det(masked(sharp, shared))
        lost = -np.expm1(-np.maximum(loss, 0) / np.maximum(shared.sum(1), 1))
        renewal = np.maximum(lost, _LEAST_RENEWAL) * (elapsed > 0)
        steps.renewal[rows], steps.elapsed[rows] = renewal, elapsed
        later = elapsed > 0
        memory.renewal[rows[later]], memory.interval[rows[later]] = renewal[later], elapsed[later]

        # A filter's step has the covariance that its update took away. A source of raw reports
        # takes larger steps, which the scale learns.
        covar = past.covar - (1 - _LEAST_STEP) * own.covar
        step = np.square(whiten(covar, (own.mean - past.mean)[..., None]).rows).sum((1, 2))
        dof = np.maximum(shared.sum(1), 1)
        name, ndim = picture.source_name(arrival.source), axes.shape[1]
        scale = self.scales.learn((name,), step, dof)
        memory.surprise[rows] = step / (scale * quantiles(_STRAY, ndim)[dof])
        steps.strayed[rows] = memory.surprise[rows] > 1

        # No manoeuvre takes a target much further than it was going anyway.
        rates = picture.motion.slopes - np.eye(ndim)
        speed = np.maximum(*(np.square(g.mean @ rates.T * axes).sum(1) for g in (own, past)))
        last = np.where(shared.all(1) & np.isinf(memory.stride[rows]), 0, memory.stride[rows])
        distance = miss.sum(1)
        far = (miss / (predicted + variance)).sum(1) > FAR * quantiles(gate_probability, ndim)[-1]
        steps.jumped[rows] = far & (distance > 4 * np.maximum(speed * elapsed**2, last))
        memory.stride[rows] = np.where(steps.jumped[rows], 0, distance)
        return steps

    def rates(self, picture: Picture, rows: Array) -> Array:
        """How many independent samples of its error each track gives in a second."""
        age = (picture.now - picture.tracks.detected[rows]) / SECOND
        return self.tracks.renewal[rows] / np.maximum(self.tracks.interval[rows], age + 1e-9)
