"""The strategy that adds only what is new in each report."""

from collections.abc import Sequence

import numpy as np
from stonesoup.base import Property

from ..functions.densities import Mixture
from ..functions.errors import FusionError
from ..functions.linalg import Array
from ..functions.partial import fuse_overlap, marginal
from ..functions.tracklet import add_tracklet, is_continuation
from ..fuser import NaiveFuser
from ..picture import Estimates, Picture
from ..picture.estimates import alike
from ..picture.fusion import Known, combine, fuse, in_step, joined
from ..picture.table import Table
from ..picture.times import NEVER
from .recursive import RecursiveStrategy


class TrackletStrategy(RecursiveStrategy):
    r"""Keep a central track, and add to it only the information that is new in each report.

    A *tracklet* is a report :math:`(x, P)` less the prediction :math:`(m, M)` of the one before
    it. Its information is :math:`P^{-1} - M^{-1}`, clipped to zero in any direction in which
    that is negative. The result is close to that of one filter that sees every measurement, if
    the sources' measurement errors are independent and the centre knows their motion models.

    A report that cannot be split so goes through the centre's rule: a track's first, one that
    has lost most of what the last one knew, and any from another fusion centre, whose news may be
    this centre's own. The string ``'tracklet'`` names this strategy.

    References
    ----------
    Chong, Mori, Barker and Chang, "Architectures and algorithms for track association and
    fusion", IEEE Aerospace and Electronic Systems Magazine 15(1), 2000.
    """

    independent_starts: bool = Property(
        default=False,
        doc="Whether local tracks start from independent errors, so that a first report counts "
        "in full. By default it goes through the centre's rule.",
    )

    def check_properties(self) -> None:
        if self.independent_starts not in (True, False):
            raise FusionError(
                f"independent_starts is {self.independent_starts!r}; give True or False"
            )

    def reset(self) -> None:
        super().reset()
        # ``baseline`` is what a track's next report will build on, and ``previous`` is what its
        # newest did, provided that the central track holds that.
        self._reports = Table(baseline=Estimates.blank(1), previous=Estimates.blank(1))

    def forget(self, picture: Picture, tracks: Array, groups: Array) -> None:
        super().forget(picture, tracks, groups)
        self._reports.clear(tracks)

    def observe(self, picture: Picture) -> None:
        self._reports.reserve(len(picture.tracks))
        arrival = picture.arrival
        if arrival.fed.any():
            self._reports.baseline.put(arrival.tracks[arrival.fed], arrival.basis[arrival.fed])

    def _prepare(self, picture: Picture, tracks: Array, based: Array) -> None:
        self._reports.reserve(len(picture.tracks))
        baseline, previous = self._reports.baseline, self._reports.previous
        new = tracks[picture.tracks.detections[tracks] != self._tracks.in_newest[tracks, 0]]
        previous.put(new, baseline[new])
        baseline.put(new, picture.tracks.reports[new])
        continuing = based & (self._tracks.in_base[tracks, 1] == picture.tracks.joined[tracks])
        previous.times[tracks[~continuing | picture.tracks.relayed[tracks]]] = NEVER

    def _absorb(
        self, picture: Picture, groups: Array, central: Estimates, tracks: Array, new: Estimates
    ) -> Estimates:
        result, rest = central[np.arange(len(groups))], np.ones(len(groups), bool)
        modes = central if picture.motion.has_modes else central.by_moments()
        before, usable = picture.projected(tracks, self._reports.previous[tracks])
        report, before = new.by_moments(), before.by_moments()
        for rows in alike(report.kinds()):
            known = report.batch(rows[:1])[1]
            now, then = (marginal(each.batch(rows)[0], known) for each in (report, before))
            usable[rows] &= is_continuation(now.gaussian, then.gaussian)
        if usable.any():
            rows = usable.nonzero()[0]
            triples = joined(modes[rows], report[rows], before[rows])
            added, failures = combine(_add, triples, in_step(len(rows), 3))
            result.put(rows, added)
            rest[rows] = np.isin(np.arange(len(rows)), list(failures))
        if self.independent_starts:
            first = (self._tracks.in_base[tracks, 0] == 0) & ~picture.tracks.relayed[tracks]
            if first.any():
                pairs = joined(central[first].by_moments(), report[first])
                multiplied, failures = fuse(NaiveFuser(), pairs, in_step(first.sum(), 2))
                picture.report_failures(groups[first], failures)
                result.put(first, multiplied)
                rest &= ~first
        if rest.any():
            left = groups[rest], central[rest], tracks[rest], new[rest]
            result.put(rest, super()._absorb(picture, *left))
        return result


def _add(inputs: Sequence[Mixture], knowns: Sequence[Known]) -> Mixture:
    central, report, previous = inputs
    before = marginal(previous, [i for i in knowns[0] if i in knowns[1]]).gaussian

    def rule(first: Mixture, second: Mixture) -> Mixture:
        return add_tracklet(first, second.gaussian, before)

    return fuse_overlap(rule, (central, report), (knowns[0], knowns[1]))
