"""The cheap check that a centre with no bias estimator makes on its sources."""

from collections.abc import Hashable

from ..functions.errors import FusionWarning
from ..functions.linalg import Array
from ..picture import Picture
from ..picture.memory import schema_of
from ._survey import Priors, Survey
from .base import BiasMonitor, Revision, listed
from .result import Bias, BiasValue

#: Looks come after each track has had this many reports, and then further apart, to a limit.
_FIRST_WAIT, _PATIENCE, _LONGEST_WAIT = 5.0, 1.4, 60.0
#: An offset matters once its χ² against the two tracks' covariances is this: fusing then does
#: about as much harm as good.
_HARMFUL = 1.0
#: Covariances are plainly too small if they are so by this factor.
_PLAINLY = 4.0
#: A look's memory grows as the square of the number of sources, so with more there is none.
_MOST_SOURCES = 64
_CURE = "give the centre bias_estimator=BiasEstimator({}) to correct it"


class BiasWatch(BiasMonitor):
    """Estimate the biases from an occasional look, correct nothing, and warn of any that matter.

    :meta private:
    """

    _schema = schema_of(survey="_survey", due="_due", wait="_wait", suspected="_suspected")

    def reset(self) -> None:
        self._survey = Survey()
        self._due = self._wait = _FIRST_WAIT
        #: What the last look would have warned of. It takes two in a row.
        self._suspected: list[tuple[Hashable, str]] = []

    def observe(self, picture: Picture) -> None:
        count = len(picture.arrival.tracks)
        if not count or not 1 < sum(map(bool, picture.channels)) <= _MOST_SOURCES:
            return
        self._due -= count / len(picture.in_use)

    def forget(self, picture: Picture, tracks: Array, groups: Array) -> None:
        self._survey.clear(tracks)

    def revise(self, picture: Picture) -> Revision | None:
        if self._due > 1e-9 or not len(picture.in_use):
            return None
        survey, steps = self._survey, self._survey.steps
        self._due = self._wait = min(self._wait * _PATIENCE, _LONGEST_WAIT)
        if not survey.model.size:
            survey.model.set_up(picture)
        survey.couples.hurry()
        survey.compared = {}
        # Looks are far enough apart for every track's error to be new.
        steps.tracks.fresh[:] = 1
        survey.look(picture, {}, Priors())
        found = self._offsets(picture) | self._understated(picture)
        lasting = [warning for key, warning in found.items() if key in self._suspected]
        self._suspected = list(found)
        return Revision(warnings=lasting)

    def _offsets(self, picture: Picture) -> dict[tuple[Hashable, str], FusionWarning]:
        survey, found = self._survey, {}
        harmful = [name for name, size in survey.compared.items() if size > _HARMFUL]
        suspects = survey.suspects()
        if set(suspects) & set(harmful):
            found[suspects[0], "bias"] = FusionWarning(
                f"the tracks of sources {listed(suspects)} lie at a steady "
                "offset from each other, so targets may be doubled or misplaced; one has a bias "
                "in its position, bearing or clock",
                "bias",
                _CURE.format("reference=<the sound one>"),
                source=suspects[0],
                suspects=suspects,
            )
        for name in harmful:
            if survey.chance(name) > 0.9:
                parts = survey.model.described(*survey.estimate(name))
                bias = Bias(picture.time, 1.0, *parts, BiasValue(1.0, float("inf")), None)  # type: ignore[call-arg]
                found[name, "bias"] = FusionWarning(
                    f"the tracks of source {name!r} lie at a steady offset from the others' "
                    f"({bias}), so targets may be doubled or misplaced",
                    "bias",
                    _CURE.format(""),
                    source=name,
                    suspects=[name],
                    bias=bias,
                )
        return found

    def _understated(self, picture: Picture) -> dict[tuple[Hashable, str], FusionWarning]:
        scales = {c.name: a.scale.value for c, a in zip(picture.channels, picture.accounts) if c}
        return {
            (name, "overconfident"): FusionWarning(
                f"the covariances of source {name!r} are about {scale:.0f} times too small for "
                "the steps that its tracks take, so it gets too much weight",
                "overconfident",
                _CURE.format(""),
                source=name,
                scale=scale,
            )
            for name, scale in scales.items()
            if scale > _PLAINLY
        }
