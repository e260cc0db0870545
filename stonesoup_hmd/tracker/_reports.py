"""Reading a source's report into checked snapshots, leaving out any bad track."""

import datetime
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from stonesoup.types.prediction import Prediction
from stonesoup.types.track import Track
from stonesoup.types.update import Update

from ..functions.checks import describe, faults, is_sound
from ..functions.densities import select
from ..functions.errors import FusionError
from ..functions.linalg import symmetric
from ..types.convert import Density, detached, digest, read_state
from ..types.warning import warn
from ._records import Source, track_name

#: Larger values are taken for corruption: their squares would overflow.
_LARGEST = 1e100


class Report(NamedTuple):
    source: Hashable
    time: datetime.datetime
    tracks: list[Any]


class Snapshot(NamedTuple):
    """A copy of a local track's state, in the central frame but its own coordinates."""

    track: Track
    state: Any
    density: Density
    digest: str
    #: The time of the newest detection found behind the state.
    evidence: datetime.datetime | None
    #: The coordinates that another centre only filled in.
    unreported: Sequence[int]


def checked_report(source: Hashable, time: Any, tracks: Any, like: Any) -> Report:
    """A report whose time can be compared with the time ``like``, if there is one."""
    if not isinstance(time, datetime.datetime):
        raise FusionError(f"source {source!r} gave the time {time!r}; give a datetime")
    if like is not None and (time.tzinfo is None) != (like.tzinfo is None):
        raise FusionError(
            f"source {source!r} gave the time {time}, but another is {like}; give every time "
            "with a time zone, or none"
        )
    if isinstance(tracks, Track) or not isinstance(tracks, Iterable):
        raise FusionError(
            f"source {source!r} gave a {type(tracks).__name__}; give a collection of tracks"
        )
    return Report(source, time, list(tracks))


def read_report(report: Report, source: Source) -> tuple[list[Snapshot], set[Hashable]]:
    """The valid tracks, in an order fixed by their content, and the ids of all tracks."""
    snapshots, present = [], set()
    for track in report.tracks:
        if not isinstance(track, Track) or not isinstance(track.id, Hashable):
            warn(f"source {source.name!r} sent a {type(track).__name__}, not a Track with an id")
            continue
        present.add(track.id)
        try:
            snapshots.append(_snapshot(track, report.time, source))
        except FusionError as error:
            _leave_out(error)
    result, taken = [], set()
    valid = _valid(snapshots, source)
    for snapshot in sorted(valid, key=lambda each: each.density.mixture.means.tolist()):
        try:
            if snapshot.track.id in taken:
                raise FusionError("its id is in the report twice")
            taken.add(snapshot.track.id)
            density = into_centre(source, snapshot.density)
        except (ValueError, ArithmeticError) as error:
            _leave_out(f"{track_name(source.name, snapshot.track.id)}: {error}")
        else:
            result.append(
                snapshot if density is snapshot.density else snapshot._replace(density=density)
            )
    return result, present


def into_centre(source: Source, density: Density) -> Density:
    mixture, angles, time = density
    assert time is not None
    ndim = len(source.known) if source.frame.mapping is None else max(source.known) + 1
    carried = source.frame.into_centre(select(mixture, None), angles, [time], ndim)
    return Density(select(carried.mixture, 0), carried.angles, time)


def _leave_out(reason: object) -> None:
    warn(f"{reason}. It is left out of this report.")


def _snapshot(track: Track, time: datetime.datetime, source: Source) -> Snapshot:
    name = track_name(source.name, track.id)
    states, last = track.states, len(track.states) - 1
    member = source.members.get(track.id)
    try:
        # A feeder that reads ahead delivers live tracks that already hold later states.
        while last >= 0 and (states[last].timestamp or time) > time:
            last -= 1
        evidence = _evidence(states, last, time, member.report.time if member else None)
    except (AttributeError, TypeError) as error:
        raise FusionError(f"{name} has a state with no usable timestamp ({error})") from None
    if last < 0:
        raise FusionError(f"{name} has no state at or before the report's time, {time}")
    mixture, angles, timestamp = read_state(states[last], name)
    ndim = mixture.means.shape[-1]
    if ndim != len(source.known):
        raise FusionError(
            f"{name} has {ndim} dimensions, not {len(source.known)}; if the source "
            "reports other coordinates than the centre's, give its mapping in frames"
        )
    density = Density(detached(mixture), angles, timestamp or time)
    unreported = track.metadata.get("unreported", ()) if source.frame.keeps_axes else ()
    return Snapshot(track, states[last], density, digest(mixture), evidence, unreported)


def _evidence(
    states: Any, last: int, time: datetime.datetime, since: datetime.datetime | None
) -> datetime.datetime | None:
    """Walk back over coasting states, but not over those that an earlier report covered."""
    for index in range(last, -1, -1):
        state = states[index]
        timestamp = state.timestamp or time
        if since is not None and timestamp < since:
            return None
        if isinstance(state, Update):
            if state.hypothesis is None or state.hypothesis:
                # Another centre dates its measurement by the detection, so no rumour is renewed.
                measurement = getattr(state.hypothesis, "measurement", None)
                return min(getattr(measurement, "timestamp", None) or timestamp, timestamp)
        elif not isinstance(state, Prediction):
            return timestamp
    return None if since is not None or last < 0 else states[0].timestamp or time


def _valid(snapshots: list[Snapshot], source: Source) -> list[Snapshot]:
    if not snapshots:
        return []
    mixtures = [snapshot.density.mixture for snapshot in snapshots]
    means = np.concatenate([mixture.means for mixture in mixtures])
    covars = np.concatenate([mixture.covars for mixture in mixtures])
    found = np.zeros(len(means), int)
    if not is_sound(means, covars):
        found = faults(means, covars)
        with np.errstate(all="ignore"):
            for mixture in mixtures:
                mixture.covars[:] = symmetric(mixture.covars)
    huge = (np.abs(means).max(-1) > _LARGEST) | (np.abs(covars).max((-1, -2)) > _LARGEST)
    owners = np.repeat(np.arange(len(mixtures)), [mixture.size for mixture in mixtures])
    reasons = {
        owners[i]: describe(found[i]) or f"has values above {_LARGEST:g}"
        for i in np.flatnonzero(found | huge)
    }
    for owner, reason in reasons.items():
        _leave_out(f"{track_name(source.name, snapshots[owner].track.id)} {reason}")
    return [snapshot for i, snapshot in enumerate(snapshots) if i not in reasons]
