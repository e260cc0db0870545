"""The fusion centre: many targets, many sources."""

import datetime
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

from stonesoup.base import Property
from stonesoup.predictor import Predictor
from stonesoup.tracker import Tracker
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track

from ..frame.base import SourceFrame
from ..functions.errors import FusionError
from ..fuser import Fuser, HarmonicMeanFuser
from ..types.warning import warn
from ._association import Associator
from ._feeds import Feeds, Relay
from ._gating import Gate
from ._output import adopt_feedback, give_feedback, publish
from ._picture import Picture
from ._records import Entry, Source, age_limits
from ._reports import Report, checked_report, read_report
from ._settings import check_settings, new_source, unreported, warn_of_unused_names
from ._strategies import Estimator


class FusionCentre(Tracker):
    """Associate and fuse the tracks of several sources into one track for each target.

    Pull from it, by giving :attr:`sources` and iterating, or push to it with :meth:`receive`.
    Each report is copied as it arrives and predicted to the newest time that any source has
    reported. A fused track has one state at each such time, and its ``metadata['sources']`` gives
    the local track id for each source's name. A bad track is left out with a
    :class:`FusionWarning`.
    """

    predictor: Predictor = Property(
        doc="Brings reports to a common time. Its model defines the central state, and its "
        "process noise should cover the targets' manoeuvres."
    )
    fuser: Fuser = Property(
        default_factory=HarmonicMeanFuser, doc="The rule. By default, the harmonic mean."
    )
    sources: Mapping[Any, Iterable] = Property(
        default=None,
        doc="Iterables of ``(time, tracks)`` by name: trackers, track readers or other centres.",
    )
    strategy: str = Property(
        default="fresh",
        doc="``'fresh'`` (default) fuses each source's newest report afresh. ``'recursive'`` "
        "keeps a central track and fuses each report into it, as the paper does. ``'tracklet'`` "
        "keeps one too, and adds only the information that is new in each report.",
    )
    feedback: bool = Property(
        default=False,
        doc="Whether to return each fused state to the local tracks that are at its time.",
    )
    feedback_method: str = Property(
        default="merge", doc="``'merge'`` (default) or ``'prune'``; see :func:`feed_back`."
    )
    frames: Mapping[str, SourceFrame | Sequence[int]] = Property(
        default=None,
        doc="For each source whose state is not the centre's: a :class:`SourceFrame`, or just "
        "its mapping.",
    )
    prior: GaussianState = Property(
        default=None,
        doc="Gives the coordinates that no source of a track reports. By default they are "
        "predicted as zero, and output as 0 ± 10,000.",
    )
    gate_probability: float = Property(
        default=0.9999,
        doc="The chance that two tracks of one target pass the gate. 1 turns the gate off.",
    )
    correlation: float = Property(
        default=0.0, doc="The correlation between sources' errors that the gate assumes."
    )
    confirmation: tuple[int, int] = Property(
        default=(1, 1),
        doc="(M, N). A fused track is output once one of its local tracks has been updated in M "
        "of its source's last N reports. By default, at once.",
    )
    max_age: datetime.timedelta = Property(
        default=None,
        doc="How long a local track is used after its last detection. By default, five of its "
        "source's usual intervals between reports or detections, and at least 10 s.",
    )
    coast_time: datetime.timedelta = Property(
        default=datetime.timedelta(0),
        doc="How long a fused track outlives its last local track, so that a new one can take "
        "over its id. By default it is deleted at once.",
    )
    incremental: Collection[str] = Property(
        default=None,
        doc="The sources whose reports list only the tracks that changed, so that a missing "
        "track has not ended. By default, Stone Soup's CSV, dictionary and data frame readers.",
    )
    independent_starts: bool = Property(
        default=False,
        doc="For ``'tracklet'``: whether local tracks start from independent errors, so that a "
        "first report counts in full. By default it goes through :attr:`fuser`.",
    )
    max_history: int = Property(
        default=None, doc="The most states that a fused track keeps. By default, all."
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        check_settings(self)
        filling, self._unknown = unreported(self)
        self._picture = Picture(filling)
        self._time: datetime.datetime | None = None
        self._feeds, self._relay = Feeds(), Relay()

    @property
    def tracks(self) -> set[Track]:
        """The confirmed fused tracks."""
        entries = self._picture.entries.values()
        return {entry.track for entry in entries if entry.track is not None}

    def receive(
        self, source: str, time: datetime.datetime, tracks: Iterable[Track]
    ) -> tuple[datetime.datetime, set[Track]]:
        """Take one source's report: all its tracks at one time, unless it is incremental.

        A report that repeats the source's last, or is older than it, changes nothing. A
        different one for the same time takes its place.

        Returns
        -------
        tuple
            The centre's time, which never runs backward, and the fused tracks.
        """
        report = checked_report(source, time, tracks, self._time)
        self._adopt_feedback()
        self._step([report])
        return self._picture.time, self.tracks

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        # Another centre may already have pulled the step that this caller is waiting for.
        if self._relay.iterated == self._relay.count:
            self._pull()
        self._relay.iterated = self._relay.count
        return self._relay.output

    def _pull(self) -> None:
        """Take reports until time moves on, or raise StopIteration."""
        if self.sources is None:
            raise FusionError("the centre has no sources to pull from; give some, or use receive")
        if self._time is None:
            warn_of_unused_names(self)
        self._relay.busy = True
        try:
            self._adopt_feedback()
            start, late_news = self._time, False
            while self._time == start and (reports := self._feeds.earliest(self.sources)):
                changed = self._step(reports)
                # In a cycle, centres would pass one last report round for ever.
                outside = any(
                    not isinstance(self.sources[r.source], FusionCentre) for r in reports
                )
                late_news |= changed and outside
        finally:
            self._relay.busy = False
        if self._time == start and not late_news:
            raise StopIteration
        self._relay.output = self._time, self.tracks
        self._relay.count += 1

    def _adopt_feedback(self) -> None:
        adopt_feedback(self._picture, self.feedback_method if self.feedback else None)

    def _step(self, reports: Sequence[Report]) -> bool:
        """Take reports that share a time, and return whether anything changed."""
        check_settings(self)
        picture, time = self._picture, reports[0].time
        for report in reports:
            if report.source not in picture.sources:
                picture.sources[report.source] = new_source(self, report.source)
        changed = self._time is None or time > self._time
        if changed:
            self._time = time
            picture.advance(time)
        for report in reports:
            changed |= self._take(report, picture.sources[report.source])
        if changed:
            self._conclude()
        return changed

    def _age_limits(self) -> dict[Hashable, datetime.timedelta]:
        sources = self._picture.sources
        return (
            age_limits(sources) if self.max_age is None else dict.fromkeys(sources, self.max_age)
        )

    def _take(self, report: Report, source: Source) -> bool:
        picture = self._picture
        if source.time is not None and report.time < source.time:
            return False
        repeat = report.time == source.time
        if source.time is not None and not repeat:
            source.intervals.append(report.time - source.time)
        source.time = report.time
        limit = self._age_limits()[source.name]
        if report.tracks and picture.time - report.time > limit:
            warn(
                f"source {source.name!r} reported for {report.time}, over {limit} behind the "
                f"centre, so its tracks are too old to use; check its clock, or raise max_age"
            )
        snapshots, present = read_report(report, source)
        ended = [] if source.incremental else [i for i in source.members if i not in present]
        for track_id in ended:
            picture.drop(source.members.pop(track_id))
        changed, renewed = picture.take(source, snapshots, limit)
        source.count_hits(renewed, self.confirmation[1], repeat)
        if not self.feedback:
            for member in changed:
                member.track = member.state = None
        if changed:
            picture.expire(self._age_limits())
            picture.predict_members(self.predictor)
            gate = Gate(self.gate_probability, self.correlation)
            associator = Associator(picture, self.predictor, gate)
            associator.split(changed, self.strategy != "fresh")
            associator.join(source.name)
        return bool(changed or ended)

    def _conclude(self) -> None:
        """Delete what has ended, fuse the rest, and write the results out."""
        picture, limits = self._picture, self._age_limits()
        picture.expire(limits)
        picture.predict_members(self.predictor)
        picture.delete_unheld(limits, self.coast_time)
        estimator = Estimator(
            picture, self.predictor, self.fuser, self.strategy, self.independent_starts
        )
        for entry, fused, inputs in estimator.estimate_all():
            if entry.track is not None or self._is_confirmed(entry):
                fused = fused.filled(self._unknown)
                publish(entry, fused, inputs, self.max_history)
                if self.feedback and len(inputs) > 1:
                    give_feedback(picture, entry, fused, self.feedback_method)

    def _is_confirmed(self, entry: Entry) -> bool:
        return any(
            self._picture.sources[name].hits.get(member.id, 0).bit_count() >= self.confirmation[0]
            for name, member in entry.members.items()
        )
