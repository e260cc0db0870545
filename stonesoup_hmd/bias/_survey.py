"""One look at the picture: which tracks are compared, and what that adds to the evidence."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..functions.linalg import Array, apply, diagonal
from ..functions.registration import bias_information, joint_covars, shares
from ..picture import Picture
from ..picture.batches import NUMERICAL
from ..picture.memory import Memory, schema_of
from ..picture.times import NEVER, SECOND
from ._couples import Couples
from ._evidence import Evidence
from ._model import Model, usable, weighed
from ._scatter import Scatter
from ._search import FEWEST, Finding, search
from ._steps import Steps
from .result import LIKELY

#: The most groups that one look uses, and the most tracks that it takes a source's measure from.
_GROUPS, _GLANCE = 300, 50
#: The default prior deviation of an offset, in deviations of a track's position.
_OFFSET_SIGMAS = 20


class Priors(NamedTuple):
    """Prior deviations: in the state's units, radians, a factor and seconds."""

    offset: float | None = None
    rotation: float = np.radians(1.5)
    scale: float = 0.005
    clock: float = 1.5
    #: The seconds in which a drifting bias changes by its prior deviation.
    drift_time: float = 600.0
    #: The position at which the offset has its prior, and is stated.
    pivot: Sequence[float] | None = None


class Survey(Memory):
    schema = schema_of(
        "model",
        "evidence",
        "steps",
        "couples",
        "scatter",
        "time",
        "priors",
        "without_velocity",
        "compared",
    )

    def __init__(self) -> None:
        self.model, self.evidence, self.steps = Model(), Evidence(), Steps()
        self.couples, self.scatter = Couples(), Scatter()
        self.time = NEVER
        #: Each source's prior deviations, for those that have had tracks.
        self.priors: dict[Hashable, Array] = {}
        self.without_velocity: list[Hashable] = []
        #: For each source at the newest look that used it: the median χ² of the displacement
        #: that the biases put between its tracks and their partners.
        self.compared: dict[Hashable, float] = {}

    def look(
        self,
        picture: Picture,
        applied: Mapping[Hashable, Array],
        priors: Priors,
        reference: Hashable = None,
    ) -> Exception | None:
        """Learn from what is new in the tracks, from which the biases ``applied`` are removed.

        Extreme numbers must not stop the centre, so any error that they raise is returned.
        """
        self.steps.tracks.reserve(len(picture.tracks))
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                _Look(self, picture, applied, priors, reference).run()
        except NUMERICAL as error:
            return error
        return None

    def clear(self, rows: Array) -> None:
        self.steps.clear(rows)
        self.scatter.clear(rows)

    def chance(self, name: Hashable) -> float:
        """The probability that a source is biased, or 0 if it was never compared."""
        names = self.evidence.names
        return float(self.evidence.chances[names.index(name), -1]) if name in names else 0.0

    def suspects(self) -> list[Hashable]:
        """The sources among which one is surely biased, if it is not clear which."""
        chances = self.evidence.chances
        shared = (chances > 0.3) & (chances < 0.8)
        shared &= (chances * shared).sum(0) > 0.95
        return [name for name, own in zip(self.evidence.names, shared) if own.any()]

    def estimate(self, name: Hashable) -> tuple[Array, Array]:
        """A source's parameters and their deviations; the prior's, if it was never compared."""
        evidence = self.evidence
        if name not in evidence.names:
            return np.zeros(self.model.size), self.priors[name]
        index = evidence.places()[evidence.names.index(name)]
        return evidence.mean[index], evidence.stds[index]


class _Look:
    def __init__(
        self,
        survey: Survey,
        picture: Picture,
        applied: Mapping[Hashable, Array],
        priors: Priors,
        reference: Hashable,
    ) -> None:
        self.survey, self.picture, self.priors = survey, picture, priors
        self.fresh = survey.steps.tracks.fresh
        self.model, self.evidence, self.reference = survey.model, survey.evidence, reference
        self.names = [channel and channel.name for channel in picture.channels]
        zero = np.zeros(self.model.size)
        self.applied = np.array([applied.get(name, zero) for name in self.names])
        self.source = picture.tracks.source
        used = picture.in_use
        self.rows = {int(s): used[self.source[used] == s] for s in np.unique(self.source[used])}

    def run(self) -> None:
        self.used: list[tuple[Array, Array, Array]] = []
        if not self.evidence.names:
            self.model.place(self.picture, self.priors.pivot)
        self._set_priors()
        found = self._search()
        doubted = [tuple(map(self.names.index, couple)) for couple in self.survey.couples.doubted]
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
        shared = ((self.picture.members >= 0).sum(1) > 1).sum()
        samples = np.sort(fresh)[:, -2].sum() / shared if len(tracks) else 0
        self.evidence.advance(seconds, samples)
        self.survey.time = self.picture.now
        for source in found:
            self.evidence.forget(self.slots[source], prior)
        for source, pairs in found.items():
            self._add(pairs, np.ones(pairs.shape), None)
            self.fresh[self.rows[source]] = 0
            self.survey.scatter.clear(self.rows[source])
        if len(tracks):
            self._add(tracks, fresh, self.evidence.recent_fit(prior))
            self.fresh[tracks[tracks >= 0]] = 0
        known = self.reference is not None and self.reference in names
        reference = names.index(self.reference) if known else None
        self.evidence.solve(prior, reference, self.survey.scatter.excess)
        self._measure()

    def _set_priors(self) -> None:
        model, priors, survey = self.model, self.priors, self.survey
        sigmas, knowns, survey.without_velocity = [], {}, []
        for source, rows in self.rows.items():
            newest = rows[np.argsort(-self.picture.tracks.detected[rows])[:_GLANCE]]
            estimates = self.picture.tracks.estimates[newest]
            knowns[source] = known = np.asarray(usable(estimates)[:, model.axes].all(0))
            if not estimates.known[:, model.rates].any():
                survey.without_velocity.append(self.names[source])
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

    def _search(self) -> dict[int, Array]:
        """New pairs for each source whose tracks are found to belong elsewhere."""
        survey, names = self.survey, self.names

        def attempt(own: int, other: int) -> Finding:
            if names[other] in survey.without_velocity:
                own, other = other, own
            couple = names[own], names[other]
            named = self.reference is not None and self.reference in couple
            return search(
                self.picture,
                self.model,
                (self.rows[own], self.rows[other]),
                self.applied[[own, other]],
                np.minimum(*(survey.priors[name] for name in couple)),
                suspected=named or max(map(survey.chance, couple)) > LIKELY,
            )

        likely = np.array([survey.chance(name) > LIKELY for name in names])
        uncorrected = likely & ~self.applied.any(1)
        return survey.couples.searched(self.picture, attempt, uncorrected, self.reference)

    def _groups(self, barred: list[tuple[int, ...]]) -> Array:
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

    def _add(self, tracks: Array, fresh: Array, fit: Array | None) -> None:
        """Add the evidence of the centre's groups, or with no ``fit`` of pairs from a search."""
        model, present, sources = self.model, tracks >= 0, self.source[tracks]
        estimates = self.picture.tracks.estimates[tracks[present]].by_moments()
        means, weights = weighed(estimates, present)
        middles = apply(shares(weights), means).sum(1)
        # Tracks that a search has paired are still apart, and the second is the one that stays.
        target = (middles, joint_covars(weights))
        if fit is None:
            target = means[:, 1], estimates.covar[1::2]
        slopes = model.slopes(model.steadied(*target))
        self.used.append((np.where(present, sources, -1), weights, slopes))
        samples = self.survey.steps.echoes.replaced(tracks[present], estimates, model.axes)
        if samples is not estimates:
            means, weights = weighed(samples, present)
        reported = means - middles[:, None] + apply(model.slopes(means), self.applied[sources])
        if fit is not None:
            misses = reported - apply(slopes[:, None], fit[self.slots[sources]])
            self.survey.scatter.add(tracks, misses, weights, fresh, model.axes)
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
