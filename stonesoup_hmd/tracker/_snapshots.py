"""Copying a source's report as it arrives, since its tracks are live objects."""

import datetime
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypedDict

from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.prediction import Prediction
from stonesoup.types.state import WeightedGaussianState
from stonesoup.types.track import Track
from stonesoup.types.update import Update

from ..functions.errors import FusionError
from ..migration import first_evidence
from ..picture.times import NEVER, micros, steady
from ..types.convert import read_packed
from ..types.evidence import FusionEvidence
from ._ledger import COUNTED, Ledger

#: A state that its own source gives less than even odds of existing is no detection, and one
#: that it all but rules out is not used at all.
_DOUBTED, _RULED_OUT = 0.5, 1e-3


class Report(TypedDict):
    source: Hashable
    time: datetime.datetime
    #: The time in microseconds.
    at: int
    #: A plain tuple for each track, with the fields of :class:`Snapshots`.
    snapshots: list[tuple]
    #: The ids of tracks that are listed, but could not be read.
    unread: list[Hashable]
    #: Whether the source's clock has gone back to this report, and whether the centre's has too.
    rewinds: bool
    restarts: bool


class Snapshots(NamedTuple):
    """Some tracks' newest states, as a sequence for each field."""

    ids: Sequence[Hashable]
    #: As ``read_packed`` gives it, or None for a track that has ended.
    packed: Sequence[Any]
    times: Sequence[int]
    #: The time of the newest detection found behind the state.
    detected: Sequence[int]
    ruled_out: Sequence[bool]
    #: For a state from another centre, the coordinates that it only filled in. Otherwise None.
    unreported: Sequence[Any]
    metadata: Sequence[Any]
    #: The live track and its state, kept only for feedback.
    live: Sequence[Any]


def check_report(source: Hashable, time: Any, tracks: Any, like: Any) -> None:
    """Refuse a report unless its time is missing, or can be compared with the time ``like``."""
    if isinstance(tracks, Track) or not isinstance(tracks, Iterable):
        raise FusionError(
            f"source {source!r} gave a {type(tracks).__name__}; give a collection of tracks"
        )
    if time is None or time != time:
        return
    if not isinstance(time, datetime.datetime):
        raise FusionError(f"source {source!r} gave the time {time!r}; give a datetime")
    if like is not None and (time.tzinfo is None) != (like.tzinfo is None):
        raise FusionError(
            f"source {source!r} gave the time {time}, but another is {like}; give every time "
            "with a time zone, or none"
        )


class Reader(NamedTuple):
    """Takes snapshots of one source's tracks."""

    source: Hashable
    incremental: bool
    keeps_live: bool
    #: The time of the centre's newest report of a track, by id.
    since: Callable[[Hashable], int]
    ledger: Ledger

    def read(self, time: Any, tracks: Iterable[Any], ended: Iterable[Hashable]) -> Report | None:
        source, ledger = self.source, self.ledger
        if time is None or time != time:
            if list(tracks):
                ledger.count(source, "refused")
                ledger.warn(
                    source,
                    "no time",
                    f"source {source!r} gave a report with the time {time}, which is left out",
                )
            return None
        at = micros(time)
        unread: list[Hashable] = []
        snapshots: dict[Hashable, tuple] = {}
        for track in tracks:
            if (
                type(track) is not Track
                and not isinstance(track, Track)
                or type(track_id := track.id).__hash__ is None
            ):
                kind = type(track).__name__
                unread.append(None)
                ledger.count(source, "tracks_left_out")
                finding = f"source {source!r} sent a {kind}, not a Track with an id"
                ledger.warn(source, "stray", f"{finding}. It is left out", COUNTED)
                continue
            try:
                snapshot = self._snapshot(track, track_id, time, at)
            except FusionError as error:
                unread.append(track_id)
                reason = re.sub(r"[\W\d]+", " ", str(error))[:40]
                ledger.leave_out(source, track_id, "bad state", error, reason=reason)
                continue
            if (first := snapshots.setdefault(track_id, snapshot)) is not snapshot:
                ledger.leave_out(source, track_id, "twice", "is in the report twice")
                # A set has no order, so the choice goes by content.
                snapshots[track_id] = min(
                    first, snapshot, key=lambda own: own[1] and own[1][1] or b""
                )
        for track_id in ended:
            if isinstance(track_id, Track) or not isinstance(track_id, Hashable):
                kind = type(track_id).__name__
                raise FusionError(f"ended holds a {kind}; give a list of track ids")
            snapshots[track_id] = _ending(track_id, at)
        return {
            "source": source,
            "time": steady(time),
            "at": at,
            "snapshots": list(snapshots.values()),
            "unread": unread,
            "rewinds": False,
            "restarts": False,
        }

    def _snapshot(self, track: Track, track_id: Hashable, time: Any, at: int) -> tuple:
        states = track.states
        last = len(states) - 1
        if last < 0 and self.incremental:
            return _ending(track_id, at)
        try:
            # A feeder that reads ahead delivers live tracks that already hold later states.
            while last >= 0 and (moment := _moment(states[last], time, at)) > at:
                last -= 1
            if last < 0:
                raise FusionError(
                    f"has no state at or before the report's time, {time}; check its stamps, and "
                    "that no feeder reads a live tracker ahead"
                )
            state = states[last]
            if _role(state.__class__) is None:
                detected, existence, told = moment, 1.0, None
            else:
                existence, told = _existence(state), _evidence(state)
                detected, found = self._detected(track_id, states, last, time, at)
                told = told or found
        except (AttributeError, TypeError) as error:
            raise FusionError(f"has a state with no usable timestamp ({error})") from None
        if told is not None:
            metadata = told.metadata
        else:
            metadatas = track.metadatas
            metadata = metadatas[last] if len(metadatas) == len(states) else track.metadata
        return (
            track_id,
            read_packed(state, "has a state that"),
            moment,
            detected,
            existence < _RULED_OUT,
            told and tuple(told.unreported),
            dict(metadata) if metadata else None,
            (track, state) if self.keeps_live else None,
        )

    def _detected(
        self, track_id: Hashable, states: Any, last: int, time: Any, at: int
    ) -> tuple[int, FusionEvidence | None]:
        """Walk back over coasting states, but not over those that an earlier report covered."""
        since, doubted = None, False
        for index in range(last, -1, -1):
            state = states[index]
            moment, role = _moment(state, time, at), _role(state.__class__)
            if moment > at:
                continue
            if told := _evidence(state):
                return min(_moment(told, time, moment), moment), told
            if _existence(state) < _DOUBTED:
                doubted = True
            elif role is Update:
                if state.hypothesis is None or _has_detection(state.hypothesis):
                    measurement = getattr(state.hypothesis, "measurement", state)
                    return min(_moment(measurement, time, moment), moment), None
            elif role is not Prediction:
                return moment, None
            since = self.since(track_id) if since is None else since
            if moment <= since:
                return NEVER, None
        return NEVER if doubted or since != NEVER else _moment(states[0], time, at), None


def _has_detection(hypothesis: Any) -> bool:
    return any(hypothesis) if type(hypothesis) is MultipleHypothesis else bool(hypothesis)


def _ending(track_id: Hashable, at: int) -> tuple:
    return track_id, None, at, NEVER, False, None, None, None


def _moment(state: Any, time: datetime.datetime, default: int) -> int:
    """A state's time in microseconds. One that is not a time sorts after every report."""
    own = state.timestamp
    if own is None:
        return default
    if own != own:
        return -NEVER
    if (own.tzinfo is None) != (time.tzinfo is None):
        raise TypeError(
            f"{own} and the report's time, {time}, must both have a time zone, or none"
        )
    return micros(own)


@lru_cache(maxsize=256)
def _role(kind: type) -> type | None:
    """Update or Prediction; ``object`` for another state that can doubt itself; or else None."""
    for role in (Update, Prediction):
        if issubclass(kind, role):
            return role
    return object if _doubt_property(kind) else None


@lru_cache(maxsize=256)
def _doubt_property(kind: type) -> str | None:
    if hasattr(kind, "existence_probability"):
        return "existence_probability"
    return "weight" if WeightedGaussianState in kind.__mro__ else None


def _existence(state: Any) -> float:
    name = _doubt_property(state.__class__)
    value = name and getattr(state, name)
    # A weight that was never given is zero.
    return 1.0 if value is None or (name == "weight" and not value) else float(value)


def _evidence(state: Any) -> FusionEvidence | None:
    """What another centre has said about the state, if it comes from one."""
    role = _role(state.__class__)
    if role is Update:
        found = getattr(state.hypothesis, "measurement", None)
        if type(found) is not FusionEvidence and (properties := first_evidence(state)):
            return FusionEvidence(**properties)
    else:
        found = state.prior if role is Prediction else None
    return found if type(found) is FusionEvidence else None
