"""What a source's own steps say: how fast its errors renew, and whether they are understated.

A step is a report less the prediction of the one before. With covariances P and P⁻, a filter's
steps are independent, with covariance P⁻ - P. Raw reports' steps have P⁻ + P, and each tends to
undo the last.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..functions.densities import Gaussian
from ..functions.linalg import Array, diagonal
from ..picture import Picture
from ..picture.table import Memory, Table
from ..picture.times import NEVER
from ._echoes import Echoes
from ._model import Model, usable
from .result import BiasValue

#: The newest samples that are kept for each source, and the fewest that are judged.
_WINDOW, _FEWEST = 600, 30
#: The median of χ² with one degree of freedom, and the relative error of one sample's median.
MEDIAN, _MEDIAN_ERROR = 0.4549, 2.33
#: Covariances are far too small if they are surely so by this factor.
_FAR = 2.0
#: A filter's step has at least this share of its variance, and renews at least this much of it.
_LEAST = 0.05
#: One report counts as no more news than this, so that raw reports do not each cost a look.
_MOST_NEWS = 0.2
#: A filter's position and velocity are at least this correlated.
_FILTERED = 0.2
#: The share of steps that reverse the last: 1/2 for a filter, and 2/3 for raw reports.
_REVERSING = 0.58


class Steps(Memory):
    def __init__(self) -> None:
        # ``fresh`` is the share of a track's error that has not yet been used as a sample, and
        # ``signs`` has a bit for each axis on which its last step was positive.
        self.tracks = Table(fresh=1.0, signs=-1, stepped=NEVER)
        self.echoes = Echoes()
        #: By source: rows of a step's χ² as a filter's and as a raw report's, whether the
        #: covariance is like a filter's, and whether it reversed the step before.
        self.samples: dict[Hashable, Array] = {}
        #: The sources whose steps reverse as those of raw reports do.
        self.raw: set[Hashable] = set()
        self.scales: dict[Hashable, tuple[float, float]] = {}

    @np.errstate(all="ignore")
    def follow(self, picture: Picture, model: Model, most: int | None = None) -> float:
        """Learn from the newest report, and say roughly how many new samples it holds."""
        arrival, memory = picture.arrival, self.tracks
        memory.reserve(len(picture.tracks))
        self.echoes.tracks.reserve(len(picture.tracks))
        self.echoes.tracks.fed[arrival.tracks] |= arrival.fed
        first = arrival.basis.times == NEVER
        index = (arrival.detected & ~first).nonzero()[0]
        index = index[np.argsort(arrival.tracks[index])[: None if arrival.fed.any() else most]]
        if not len(index):
            return float(first.sum())
        rows, basis = arrival.tracks[index], arrival.basis[index]
        channel = picture.channels[arrival.source]
        now = picture.tracks.estimates[rows]
        if channel.correction is not None:
            channel = replace(channel, correction=None)
            now = channel.project(picture.tracks.reports[rows], picture.time)[0]
        before, failures = channel.project(basis, picture.time)
        (mean, covar), (last, predicted) = now.gaussian, before.gaussian
        valid = (usable(now) & before.known)[:, model.axes]
        valid &= (picture.tracks.reports.times[rows] > basis.times)[:, None]
        valid[list(failures)] = False
        variance, vague = (diagonal(each)[:, model.axes] + 1e-150 for each in (covar, predicted))
        filtered = np.zeros(valid.shape, bool)
        if len(model.rates):
            cross = covar[:, model.axes, model.rates]
            filtered = cross > _FILTERED * np.sqrt(variance * diagonal(covar)[:, model.rates])
            filtered &= now.known[:, model.rates]

        step = (mean - last)[:, model.axes]
        bits = 1 << np.arange(len(model.axes)).clip(max=60)
        reverses = (memory.signs[rows, None] & bits > 0) != (step > 0)
        follows = (memory.stepped[rows] > NEVER)[:, None] & (step != 0)
        memory.signs[rows], memory.stepped[rows] = (step > 0) @ bits, picture.now
        valid &= np.isfinite(np.square(step) / variance)
        columns = [
            np.square(step) / np.maximum(vague - variance, _LEAST * variance),
            np.square(step) / (vague + variance),
            filtered,
            np.where(follows, reverses, np.nan),
        ]
        past = self.samples.get(channel.name, np.zeros((0, len(columns))))
        self.samples[channel.name] = np.vstack([past, np.stack(columns, -1)[valid]])[-_WINDOW:]

        # An update keeps this share of the error, as in a first-order autoregression.
        kept = (np.minimum(variance / vague, 1) * valid).sum(1) / valid.sum(1).clip(1)
        kept *= channel.name not in self.raw
        renewal = np.maximum((1 - kept) / (1 + kept), _LEAST) * valid.any(1)
        memory.fresh[rows] = np.minimum(memory.fresh[rows] + renewal, 1)
        if (fed := self.echoes.tracks.fed[rows]).any():
            scale, axes = self.scale(channel.name).value, model.axes
            after, prior = (
                Gaussian(m[fed][:, axes], scale * c[fed][:, axes][..., axes])
                for m, c in [(mean, covar), (last, predicted)]
            )
            memory.fresh[rows[fed]] = self.echoes.follow(rows[fed], after, prior, valid[fed])
        return float(first.sum() + np.minimum(renewal, _MOST_NEWS).sum())

    def clear(self, rows: Array) -> None:
        self.tracks.clear(rows)
        self.echoes.tracks.clear(rows)

    def judge(self) -> None:
        """Renew each source's covariance scale."""
        for name, samples in self.samples.items():
            if len(samples) < _FEWEST:
                continue
            reversals = samples[~np.isnan(samples[:, 3]), 3]
            excess = reversals.sum() - _REVERSING * len(reversals)
            # A filter stands out by its covariance, and noisy raw reports by their reversals. Any
            # other source's large steps may be manoeuvres, which are no fault of its own.
            noisy = len(reversals) >= _FEWEST and excess > 0
            filtered = samples[:, 2].mean() > 0.5 and len(reversals) >= _FEWEST and not noisy
            noisy &= excess > np.sqrt(len(reversals)) / 2
            self.raw = self.raw | {name} if noisy else self.raw - {name}
            scale = float(np.median(samples[:, 0 if filtered else 1])) / MEDIAN
            error = _MEDIAN_ERROR / np.sqrt(len(samples))
            # Once a source is inflated, it takes less to keep it so.
            if self.scale(name).value > 1:
                inflate = scale > _FAR
            else:
                inflate = (filtered or noisy) and scale > _FAR * np.exp(2 * error)
            self.scales[name] = (scale, scale * error) if inflate else (1.0, error)

    def scale(self, name: Hashable) -> BiasValue:
        return BiasValue(*map(float, self.scales.get(name, (1.0, np.inf))))

    def keep(self, names: set[Hashable]) -> None:
        for name in self.samples.keys() - names:
            del self.samples[name]
            self.scales.pop(name, None)
            self.raw.discard(name)
