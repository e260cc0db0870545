"""How much of each local track's error is new since it was last used as a sample of the biases."""

import numpy as np

from ..functions.densities import Gaussian
from ..functions.linalg import Array
from ..picture import Picture
from ..picture.memory import Memory, schema_of
from ..picture.table import Table
from ..picture.times import NEVER
from ._echoes import Echoes
from ._model import Model, usable

#: One report counts as no more news than this, so that raw reports do not each cost a look.
_MOST_NEWS = 0.2


class Steps(Memory):
    schema = schema_of("tracks", "echoes")

    def __init__(self) -> None:
        # ``fresh`` is the share of a track's error that has not yet been used as a sample.
        self.tracks = Table(fresh=1.0)
        self.echoes = Echoes()

    @np.errstate(all="ignore")
    def follow(self, picture: Picture, model: Model) -> float:
        """Learn from the newest report, and say roughly how many new samples it holds."""
        arrival, news, memory = picture.arrival, picture.innovations, self.tracks
        rows = arrival.tracks
        memory.reserve(len(picture.tracks))
        self.echoes.tracks.reserve(len(picture.tracks))
        self.echoes.tracks.fed[rows] |= arrival.fed
        memory.fresh[rows] = np.minimum(memory.fresh[rows] + news.renewal, 1)
        if (fed := self.echoes.tracks.fed[rows] & (news.renewal > 0)).any():
            now, before, axes = (
                picture.tracks.estimates[rows[fed]],
                news.predicted[fed],
                model.axes,
            )
            after, prior = (
                Gaussian(mean[:, axes], covar[:, axes][..., axes])
                for mean, covar in (now.gaussian, before.gaussian)
            )
            known = (usable(now) & before.known)[:, axes]
            memory.fresh[rows[fed]] = self.echoes.follow(rows[fed], after, prior, known)
        first = arrival.basis.times == NEVER
        return float(first.sum() + np.minimum(news.renewal, _MOST_NEWS).sum())

    def clear(self, rows: Array) -> None:
        self.tracks.clear(rows)
        self.echoes.tracks.clear(rows)
