"""One look at the picture: which tracks are compared, and what that adds to the evidence."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..functions.linalg import Array, apply, diagonal
from ..functions.registration import bias_information, precisions, shares
from ..picture import Picture
from ..picture.table import Memory
from ..picture.times import NEVER, SECOND
from ._evidence import Evidence
from ._model import Model, usable, weighed
from ._search import COMPLETE, FEWEST, search

#: The most groups that one look uses, and the most tracks that it takes a source's measure from.
_GROUPS, _GLANCE = 300, 50
#: The default prior deviation of an offset, in deviations of a track's position.
_OFFSET_SIGMAS = 20
#: After each search that finds nothing, the wait for the next grows by this, to so many looks.
_PATIENCE, _LONGEST_WAIT = 1.3, 30


class Priors(NamedTuple):
    """Prior deviations: in the state's units, radians, a factor and seconds."""

    offset: float | None = None
    rotation: float = np.radians(1.5)
    scale: float = 0.005
    clock: float = 1.5
    #: The seconds in which a drifting bias changes by its prior deviation.
    drift_time: float = 600.0


class Survey(Memory):
    def __init__(self) -> None:
        self.model, self.evidence = Model(), Evidence()
        self.time = NEVER
        #: Each source's prior deviations, for those that have had tracks.
        self.priors: dict[Hashable, Array] = {}
        #: For two sources with many tracks apart: the looks until the next search, the wait
        #: after that, and whether their pairs are in doubt.
        self.searches: dict[tuple, tuple[float, float, bool]] = {}
        #: For each source at the newest look that used it: the median χ² of the displacement
        #: that the biases put between its tracks and their partners.
        self.compared: dict[Hashable, float] = {}

    def look(
        self,
        picture: Picture,
        fresh: Array,
        applied: Mapping[Hashable, Array],
        priors: Priors,
        reference: Hashable = None,
    ) -> None:
        """Use up the ``fresh`` share of each track's error. ``applied`` has the biases removed."""
        _Look(self, picture, fresh, applied, priors, reference).run()

    def chance(self, name: Hashable) -> float:
        """The probability that a source is biased, as far as its likeliest fault goes."""
        names = self.evidence.names
        return float(self.evidence.chances[names.index(name)].max()) if name in names else 0.0

    def suspects(self) -> list[Hashable]:
        """The sources among which one is surely biased, if it is not clear which."""
        chances = self.evidence.chances
        shared = (chances > 0.2) & (chances < 0.8)
        shared &= (chances * shared).sum(0) > 0.95
        return [name for name, own in zip(self.evidence.names, shared) if own.any()]

    def estimate(self, name: Hashable) -> tuple[Array, Array]:
        """A source's parameters and their deviations; the prior's, if it was never compared."""
        evidence = self.evidence
        if name not in evidence.names:
            return np.zeros(self.model.size), self.priors[name]
        index = evidence.places()[evidence.names.index(name)]
        return evidence.mean[index], np.sqrt(diagonal(evidence.covar)[index].clip(0))


class _Look:
    def __init__(
        self,
        survey: Survey,
        picture: Picture,
        fresh: Array,
        applied: Mapping[Hashable, Array],
        priors: Priors,
        reference: Hashable,
    ) -> None:
        self.survey, self.picture, self.fresh, self.priors = survey, picture, fresh, priors
        self.model, self.evidence, self.reference = survey.model, survey.evidence, reference
        self.names = [channel and channel.name for channel in picture.channels]
        zero = np.zeros(self.model.size)
        self.applied = np.array([applied.get(name, zero) for name in self.names])
        self.source = picture.tracks.source
        used = picture.in_use
        self.rows = {int(s): used[self.source[used] == s] for s in np.unique(self.source[used])}

    def run(self) -> None:
        self.used: list[tuple[Array, Array, Array]] = []
        self._set_priors()
        found, doubted = self._search()
        tracks = self._groups([*doubted, *((source, source) for source in found)])
        parts = [*found.values(), tracks]
        sources = {s for part in parts for s in self.source[part[part >= 0]].tolist()}
        names = [name for name in self.evidence.names if name in self.survey.priors]
        names += [self.names[s] for s in sorted(sources) if self.names[s] not in names]
        self.evidence.arrange(names, self.model.size)
        if not sources:
            return
        own = np.array([self.survey.priors[name] for name in names])
        prior = np.hstack([own, own / self.priors.drift_time]).ravel()
        self.slots = np.array([names.index(n) if n in names else 0 for n in self.names])
        seconds = np.clip(
            (self.picture.now - self.survey.time) / SECOND, 0, self.priors.drift_time
        )
        fresh = self.fresh[tracks] * (tracks >= 0)
        samples = np.sort(fresh)[:, -2].sum() / self.shared.clip(1) if len(tracks) else 0
        self.evidence.advance(seconds, samples)
        self.survey.time = self.picture.now
        for source in found:
            self.evidence.forget(self.slots[source], prior)
        for source, pairs in found.items():
            self._add(pairs, np.ones(pairs.shape), searched=True)
            self.fresh[self.rows[source]] = 0
        if len(tracks):
            self._add(tracks, fresh, searched=False)
            self.fresh[tracks[tracks >= 0]] = 0
        known = self.reference is not None and self.reference in names
        self.evidence.solve(prior, names.index(self.reference) if known else None)
        self._measure()

    def _set_priors(self) -> None:
        model, priors, survey = self.model, self.priors, self.survey
        sigmas, knowns = [], {}
        for source, rows in self.rows.items():
            newest = rows[np.argsort(-self.picture.tracks.detected[rows])[:_GLANCE]]
            estimates = self.picture.tracks.estimates[newest]
            knowns[source] = known = usable(estimates).all(0)[model.axes]
            if known.any():
                variances = np.sort(diagonal(estimates.covar)[:, model.axes[known]].max(1))
                sigmas.append(np.sqrt(variances[len(variances) // 4]))
        offset = priors.offset
        if offset is None:
            # A sensor that is turned about its own site is also displaced at the pivot.
            places = self.picture.tracks.estimates[self.picture.in_use[:_GROUPS]].mean
            reach = np.sqrt(places[:, model.axes].var(0).sum())
            offset = np.hypot(_OFFSET_SIGMAS * max(sigmas, default=0), priors.rotation * reach)
        for source, known in knowns.items():
            turns = [known[:2].all(), known.all(), known.all()][: model.size - len(known) - 2]
            rest = priors.scale * known.any(), priors.clock * bool(len(model.rates))
            own = [*offset * known, *priors.rotation * np.array(turns), *rest]
            survey.priors[self.names[source]] = np.array(own)
        for name in survey.priors.keys() - set(self.names):
            del survey.priors[name]
            survey.compared.pop(name, None)

    def _search(self) -> tuple[dict[int, Array], list[tuple[int, int]]]:
        """New pairs for each source that has been found elsewhere, and the couples in doubt."""
        survey, members = self.survey, self.picture.members
        has = np.zeros((len(members), len(self.names) + 1))
        has[np.arange(len(members))[:, None], np.where(members >= 0, self.source[members], -1)] = 1
        together = has[:, :-1].T @ has[:, :-1]
        self.shared = (has[:, :-1].sum(1) > 1).sum()
        counts = together.diagonal()
        fewer = np.minimum(counts, counts[:, None])
        apart = fewer - together >= np.maximum(FEWEST, (1 - COMPLETE) * fewer)
        # Of two sources, the one that agrees less with the rest is the one to move.
        standing = together.sum(1) / counts.clip(1)
        standing += 1e-6 * np.array([name == self.reference for name in self.names])
        ranks = np.argsort(np.argsort(standing, kind="stable"))
        couples = np.argwhere(apart & (ranks[:, None] < ranks)).tolist()
        couples.sort(key=lambda couple: (ranks[couple[0]], -ranks[couple[1]]))
        found: dict[int, Array] = {}
        searches, doubted, budget = {}, [], len(self.rows)
        for own, other in couples:
            names = self.names[own], self.names[other]
            key = tuple(sorted(names, key=str))
            due, wait, doubtful = survey.searches.get(key, (0.0, 0.5, False))
            if due < 1 and budget and own not in found and other not in found:
                budget -= 1
                pairs, doubtful = search(
                    self.picture,
                    self.model,
                    (self.rows[own], self.rows[other]),
                    self.applied[own] - self.applied[other],
                    np.minimum(*(survey.priors[name] for name in names)),
                    sound=max(map(survey.chance, names)) < 0.4,
                )
                if len(pairs):
                    found[own] = pairs
                due, wait = wait + 1, min(wait * _PATIENCE, _LONGEST_WAIT)
            searches[key] = due - 1, wait, doubtful
            if doubtful:
                doubted.append((own, other))
        survey.searches = searches
        return found, doubted

    def _groups(self, barred: list[tuple[int, int]]) -> Array:
        """The tracks to compare, by group. No source is used beside one that it is barred from."""
        tracks = self.picture.inputs
        tracks = np.where((tracks >= 0) & (self.fresh[tracks] > 0), tracks, -1)
        sources = np.where(tracks >= 0, self.source[tracks], -1)
        for own, other in barred:
            tracks[(sources == own) & (sources == other).any(1, keepdims=True)] = -1
        tracks = tracks[(tracks >= 0).sum(1) > 1]
        if len(tracks) > _GROUPS:
            news = (self.fresh[tracks] * (tracks >= 0)).sum(1)
            tracks = tracks[np.argsort(-news, kind="stable")[:_GROUPS]]
        return tracks

    def _add(self, tracks: Array, fresh: Array, searched: bool) -> None:
        model, present, sources = self.model, tracks >= 0, self.source[tracks]
        means, weights = weighed(self.picture, tracks)
        middles = apply(shares(weights), means).sum(1)
        total = weights.sum(1)
        covars = precisions(total, 0 * middles, diagonal(total) > 0)
        misses = means - middles[:, None]
        if searched:
            middles, covars = means[:, 1], self.picture.tracks.estimates[tracks[:, 1]].covar
        else:
            # Errors that no covariance admits to must not pass for a bias.
            ranks = (diagonal(weights) > 0).sum((1, 2)) - (diagonal(total) > 0).sum(1)
            squares = (misses * apply(weights, misses)).sum((1, 2))
            fresh = fresh / max(np.median(squares / chdtri(ranks.clip(1), 0.5)), 1)
        slopes = model.slopes(model.steadied(middles, covars))
        reported = misses + apply(model.slopes(means), self.applied[sources]) * present[..., None]
        self.used.append((np.where(present, sources, -1), weights, slopes))
        weights = weights * fresh[..., None, None]
        count = len(self.evidence.names)
        self.evidence.add(*bias_information(reported, weights, slopes, self.slots[sources], count))

    def _measure(self) -> None:
        biases = self.evidence.mean[self.evidence.places()]
        for sources, weights, slopes in self.used:
            moves = apply(slopes[:, None], biases[self.slots[sources]])
            moves -= apply(shares(weights), moves).sum(1, keepdims=True)
            squares = (moves * apply(weights, moves)).sum((1, 2))
            for source in self.rows:
                if len(own := squares[(sources == source).any(1)]) >= FEWEST:
                    self.survey.compared[self.names[source]] = float(np.median(own))
