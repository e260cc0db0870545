"""The cheap check that a centre with no bias estimator makes on its sources."""

from collections.abc import Hashable

from ..functions.errors import FusionWarning
from ..functions.linalg import Array
from ..picture import Picture
from ..picture.memory import schema_of
from ._filter import BiasFilter, Priors
from .base import BiasMonitor, Revision, listed
from .result import Bias, BiasValue
from .tuning import BiasTuning

_CURE = "give the centre bias_estimator=BiasEstimator({}) to correct it"


class BiasWatch(BiasMonitor):
    """Estimate the biases from an occasional update, correct nothing, and warn of any that matter.

    :meta private:
    """

    _schema = schema_of(filter="_filter", due="_due", wait="_wait", suspected="_suspected")

    def reset(self) -> None:
        self._filter = BiasFilter()
        #: The reports of each track until the next update, and between the last and the next.
        self._due = self._wait = BiasTuning.first_watch_wait
        #: What the last update would have warned of. It takes two in a row.
        self._suspected: list[tuple[Hashable, str]] = []

    def observe(self, picture: Picture) -> None:
        count = len(picture.arrival.tracks)
        if not count or not 1 < sum(map(bool, picture.channels)) <= BiasTuning.most_watched:
            return
        self._due -= count / len(picture.in_use)

    def forget(self, picture: Picture, tracks: Array, groups: Array) -> None:
        self._filter.clear(tracks)

    def revise(self, picture: Picture) -> Revision | None:
        if self._due > 1e-9 or not len(picture.in_use):
            return None
        bias_filter = self._filter
        self._due = self._wait = min(
            self._wait * BiasTuning.wait_growth, BiasTuning.longest_watch_wait
        )
        if not bias_filter.model.size:
            bias_filter.model.set_up(picture)
        bias_filter.schedule.hurry()
        bias_filter.displacements = {}
        # Updates are far enough apart for every track's error to be new.
        bias_filter.samples.tracks.unused[:] = 1
        bias_filter.update(picture, {}, Priors())
        found = self._offsets(picture) | self._understated(picture)
        lasting = [warning for key, warning in found.items() if key in self._suspected]
        self._suspected = list(found)
        return Revision(warnings=lasting)

    def _offsets(self, picture: Picture) -> dict[tuple[Hashable, str], FusionWarning]:
        """A warning of each bias that does harm."""
        bias_filter, found = self._filter, {}
        harmful = [
            name for name, size in bias_filter.displacements.items() if size > BiasTuning.harmful
        ]
        suspects = bias_filter.suspects()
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
            if bias_filter.probability(name) > BiasTuning.sure:
                parts = bias_filter.model.described(*bias_filter.estimate(name))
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
        """A warning of each source whose covariances are plainly too small."""
        scales = {c.name: a.scale.value for c, a in zip(picture.channels, picture.accounts) if c}
        return {
            (name, "overconfident"): FusionWarning(
                f"the covariances of source {name!r} are about {scale:.0f} times too small for "
                "its tracks' innovations, so it gets too much weight",
                "overconfident",
                _CURE.format(""),
                source=name,
                scale=scale,
            )
            for name, scale in scales.items()
            if scale > BiasTuning.plainly_understated
        }
