"""Choosing, from the data, each setting that no flag gives."""

import argparse
from collections.abc import Hashable, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
from stonesoup.predictor.kalman import KalmanPredictor

from ...associator import LikelihoodAssociator
from ...bias import BiasEstimator
from ...experiments.scenes.motion import constant_velocity
from ...functions import differences
from ...functions.errors import FusionError
from ...functions.linalg import Array
from ...tracker import FusionCentre, FusionSource, MetadataFuser
from ._flags import RULES
from ._ground import check_overlap, choose_ground, variances
from ._sources import Source, shared_keys

#: By default, the fused file has no more than about this many rows for each row read.
_GROWTH = 5
#: This many rows would take some 10 GB, and so are taken for a mistake.
_MOST_ROWS = 2e7
_SECOND = np.timedelta64(1, "s")


class _AllMetadata(MetadataFuser):
    """Where sources disagree, also keeps the values that lose, each under its source's name."""

    def fuse(self, metadatas: Mapping[Hashable, Mapping[Any, Any]]) -> dict[Any, Any]:
        fused = super().fuse(metadatas)
        for name, own in metadatas.items():
            fused |= {f"{key}_{name}": own[key] for key in own if own[key] != fused[key]}
        return fused


class Plan:
    """The sources that have rows, the ground that they share, and a centre to fuse them."""

    def __init__(
        self, sources: Sequence[Source], arguments: argparse.Namespace, reference: str | None
    ) -> None:
        self.sources = sources = [source for source in sources if source.contents.rows_used]
        self.ground = ground = choose_ground(sources, arguments.origin)
        frames = [ground.frame(source) for source in sources]
        #: For each source, shape (N, 3): its positions on the ground, with no bias taken out.
        self.positions = [ground.positions(source) for source in sources]
        self.overlaps = check_overlap(sources, self.positions, ground)
        self.times = np.unique(np.concatenate([source.contents.times for source in sources]))
        known = [key for source in sources for key in source.contents.identity_keys]
        given = shared_keys("--identity", arguments.identity, sources)
        self.identity_keys = list(dict.fromkeys([*given, *known]))
        self._class_keys = shared_keys("--class", arguments.classes, sources)
        self._arguments, self._reference = arguments, reference
        self._noise = arguments.process_noise or max(map(_process_noise, sources, self.positions))
        self._interval = _interval(sources, self.times, arguments.interval)
        self.centre = FusionCentre(
            KalmanPredictor(constant_velocity(self._noise, ground.axes)),
            RULES[arguments.rule][0](),
            sources={
                source.name: FusionSource(source.reader, frame, max_age=_span(source.max_age))
                for source, frame in zip(sources, frames)
            },
            strategy=arguments.strategy,
            associator=LikelihoodAssociator(self.identity_keys, self._class_keys),
            metadata_fuser=_AllMetadata(),
            output_interval=_span(self._interval),
            max_history=1,
            bias_estimator=self._bias_estimator(),
        )

    def _bias_estimator(self) -> BiasEstimator | None:
        if not self._arguments.bias and self._reference is None:
            return None
        if len(self.sources) < 2:
            raise FusionError("--bias and --reference need two files or more with rows to compare")
        if self._reference not in (None, *(source.name for source in self.sources)):
            raise FusionError(f"--reference is {self._reference}, which has no rows")
        # A sensor that is only turned then shows a rotation, and no offset.
        sited = any(source.site and source.site == self.ground.origin for source in self.sources)
        return BiasEstimator(self._reference, pivot=[0.0] * self.ground.axes if sited else None)

    def choices(self) -> list[str]:
        """Sentences that say what was chosen, each with the flag that changes it."""
        arguments, (origin, reason, axes) = self._arguments, self.ground
        lines = ["The files' x and y are all in one frame (--site)."]
        if origin is not None:
            lines = [f"x and y are east and north of {place_text(origin)}, {reason} (--origin)."]
        noise = "as given" if arguments.process_noise else "going by their turns"
        lines += [
            f"Targets move in {axes}-D at nearly constant velocity, with a process noise of "
            f"{self._noise:g} m^2/s^3, {noise} (--process-noise).",
            f"There is an output every {self._interval:g} s (--interval)."
            if self._interval
            else "There is an output at each time in the files (--interval).",
            f"The rule is {RULES[arguments.rule][1]} (--rule), and the strategy is "
            f"{arguments.strategy} (--strategy).",
        ]
        if self.identity_keys:
            lines.append(
                f"Targets are identified by {', '.join(self.identity_keys)} (--identity)."
            )
        if self._class_keys:
            lines.append(f"Tracks that differ in {', '.join(self._class_keys)} are kept apart.")
        if self.centre.bias_estimator is not None:
            trusted = f"{self._reference} is" if self._reference else "most files are"
            lines.append(f"Biases are estimated, taking it that {trusted} sound (--reference).")
        return lines


def place_text(place: Sequence[float]) -> str:
    height = f" at {place[2]:g} m" if place[2] else ""
    return f"latitude {place[0]:.8g}, longitude {place[1]:.9g}{height}"


def _span(seconds: float | None) -> timedelta | None:
    return None if seconds is None else timedelta(seconds=seconds)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _by_track(source: Source) -> tuple[Array, Array, Array]:
    """The rows by track and time, each one's seconds into its track, and its track's first."""
    tracks = source.tracks[1]
    rows = np.argsort(tracks, kind="stable")
    starts, times = np.searchsorted(tracks[rows], tracks[rows]), source.contents.times[rows]
    return rows, (times - times[starts]) / _SECOND, starts


def _process_noise(source: Source, positions: Array) -> float:
    rows, seconds, starts = _by_track(source)
    # An exact position would make the best baseline vanish.
    errors = np.maximum(variances(source)[rows], 1e-12)
    return _rounded(differences.process_noise(seconds, starts, positions[rows, :2], errors))


def _interval(sources: Sequence[Source], times: Array, given: float | None) -> float | None:
    """By default the quickest file's own, or None if the files' times already keep to that."""
    lived = 0.0
    for source in sources:
        steps = np.diff(_by_track(source)[1])
        # A track that is silent for long ends, and has no rows until it is heard again.
        lived += np.clip(steps, 0, 100 * (source.contents.interval or 0)).sum()
    if given is not None:
        if lived / given > _MOST_ROWS:
            raise FusionError(
                f"--interval {given:g} would give about {lived / given:.0e} rows; give a longer "
                "one, in seconds"
            )
        return given
    rows = sum(source.contents.rows_used for source in sources)
    quickest = min(filter(None, (source.contents.interval for source in sources)), default=1.0)
    interval = max(quickest, lived / (_GROWTH * rows))
    if len(times) < 2 or np.percentile(np.diff(times) / _SECOND, 10) >= 0.9 * interval:
        return None
    return _rounded(interval)
