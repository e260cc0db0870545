"""PDA and JPDA trackers that keep an IMM's modes, which Stone Soup's own collapse."""

import datetime
from typing import Any

from stonesoup.tracker.simple import MultiTargetMixtureTracker, SingleTargetMixtureTracker
from stonesoup.types.detection import Detection
from stonesoup.types.track import Track

from ..functions.errors import FusionError
from ..types.convert import PREDICTION, make_state
from .modes import read_modes
from .updater import IMMUpdater


def _extend_tracks(tracker: Any, detections: set[Detection], time: datetime.datetime) -> set:
    """Add a state to each track, and return the detections that some track claims."""
    if not isinstance(tracker.updater, IMMUpdater):
        raise FusionError(f"{type(tracker).__name__} needs an IMMUpdater as its updater")
    claimed = set()
    associations = tracker.data_associator.associate(tracker.tracks, detections, time)
    for track, hypotheses in associations.items():
        state = tracker.updater.update(hypotheses)
        missed = hypotheses.get_missed_detection_probability() or 0
        likely = {each.measurement for each in hypotheses if each.probability > missed}
        if not likely:
            # As in the stock trackers, deleters then see that the track is coasting.
            state = make_state(read_modes(state, "the update"), PREDICTION)
        track.append(state)
        claimed |= likely
    return claimed


class IMMPDATracker(SingleTargetMixtureTracker):
    """:class:`~.SingleTargetMixtureTracker` for an :class:`IMMUpdater`: it keeps the modes."""

    _track: Track | None

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        time, detections = next(self.detector_iter)
        if self._track is not None:
            _extend_tracks(self, detections, time)
        if self._track is None or self.deleter.delete_tracks(self.tracks):
            self._track = next(iter(self.initiator.initiate(detections, time)), None)
        return time, self.tracks


class IMMJPDATracker(MultiTargetMixtureTracker):
    """:class:`~.MultiTargetMixtureTracker` for an :class:`IMMUpdater`: it keeps the modes."""

    def __next__(self) -> tuple[datetime.datetime, set[Track]]:
        time, detections = next(self.detector_iter)
        claimed = _extend_tracks(self, detections, time)
        self._tracks -= self.deleter.delete_tracks(self.tracks)
        self._tracks |= self.initiator.initiate(set(detections) - claimed, time)
        return time, self.tracks
