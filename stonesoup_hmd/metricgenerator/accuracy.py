"""Root mean square error, and track loss."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from stonesoup.base import Property
from stonesoup.types.metric import TimeRangeMetric

from ..functions.errors import FusionError
from ..functions.linalg import Array
from ._errors import Error, ErrorMetric, TrackErrors, by_time, picked

#: The paper's limit on the final position error, in metres.
LOSS_THRESHOLD = 500.0


def is_lost(final_error: Array, threshold: float) -> Array:
    """Where the final position error reaches the threshold, or is NaN."""
    if not (isinstance(threshold, Real) and threshold > 0):
        raise FusionError(f"the track loss threshold is {threshold!r}; give a positive distance")
    return ~(final_error < threshold)


def _lost(tracks: Sequence[TrackErrors], mapping: Sequence[int], threshold: float) -> Array:
    finals = [t.final.vector[picked(t.final, mapping, "position_mapping")] for t in tracks]
    return is_lost(np.linalg.norm(finals, axis=-1), threshold)


def _rms(errors: Sequence[Error], mapping: Sequence[int], name: str) -> float:
    squares = [np.square(error.vector[picked(error, mapping, name)]).sum() for error in errors]
    for error, square in zip(errors, squares):
        if not np.isfinite(square):
            raise FusionError(
                f"{error.name} has NaN or infinity in it; check its filter, or set "
                "loss_threshold to leave out tracks that end that way"
            )
    # An exact sum does not depend on the order of a set of tracks.
    return math.sqrt(math.fsum(squares) / len(squares))


class RMSEMetric(ErrorMetric):
    r"""The root mean square error across tracks, at each time.

    For :math:`N` tracks with errors :math:`e_i`, it is :math:`\sqrt{\sum_i \|e_i\|^2 / N}`.

    It gives the metrics ``'Position RMSE'`` and ``'Velocity RMSE'``, and ``'Lost tracks'``, the
    number left out. If every track is lost, the series are empty. A :class:`~.SimpleManager` files
    metrics by title alone, so there a title that another generator keeps gains this one's name:
    beside :class:`TrackLossMetric`, the count is ``'Lost tracks (rmse)'``.

    Tracks are paired with truths by the manager's associator, and unpaired tracks are ignored.
    With no associator there must be one truth, which every track follows. For Monte Carlo runs
    with a truth each, give each track its truth's id and use :class:`~.TrackIDbased`.
    """

    position_mapping: Sequence[int] = Property(doc="The coordinates of position.")
    velocity_mapping: Sequence[int] | None = Property(
        default=None, doc="The coordinates of velocity. By default it is not scored."
    )
    loss_threshold: float | None = Property(
        default=None,
        doc="A track whose final position error reaches this is left out at every time. By "
        "default, none is.",
    )
    generator_name: str = Property(default="rmse", doc="The key of the results in the manager.")

    def claim(self, title: str) -> int:
        """:meta private:"""
        given = title == "Position RMSE" or (
            title == "Velocity RMSE" and self.velocity_mapping is not None
        )
        return int(given or title == "Lost tracks")

    def compute_metric(self, manager: Any, **kwargs: Any) -> list[TimeRangeMetric]:
        """Compute the metrics.

        Parameters
        ----------
        manager : :class:`~.MultiManager` or :class:`~.SimpleManager`
            It holds the tracks and the truths. Each state is read by its mean, so a reference
            track of any state type can stand as the truth.

        Returns
        -------
        list of :class:`~.TimeRangeMetric`
            Each RMSE as a series of :class:`~.SingleTimeMetric`, in the units of the state, and
            the count of lost tracks.

        Raises
        ------
        FusionError
            If no track is paired with a truth, or a mapping does not fit the states.
        """
        kept = tracks = self._track_errors(manager)
        if self.loss_threshold is not None:
            lost = _lost(tracks, self.position_mapping, self.loss_threshold)
            kept = [track for track, gone in zip(tracks, lost) if not gone]
        groups = by_time(kept)
        mappings = {"position": self.position_mapping}
        if self.velocity_mapping is not None:
            mappings["velocity"] = self.velocity_mapping
        metrics = [
            self._series(
                f"{kind.title()} RMSE",
                {
                    time: _rms(errors, mapping, f"{kind}_mapping")
                    for time, errors in groups.items()
                },
            )
            for kind, mapping in mappings.items()
        ]
        metrics.append(self._overall("Lost tracks", len(tracks) - len(kept), by_time(tracks)))
        return self._titled_apart(manager, metrics)


class TrackLossMetric(ErrorMetric):
    """The share of tracks that end too far from their truth.

    It gives the metrics ``'Track loss'``, a fraction, and ``'Lost tracks'``, a count. A track is
    judged at the last time that it shares with the last truth that it was paired with. Pairing is
    as for :class:`RMSEMetric`.
    """

    position_mapping: Sequence[int] = Property(doc="The coordinates of position.")
    threshold: float = Property(
        default=LOSS_THRESHOLD, doc="A track is lost if its final position error reaches this."
    )
    generator_name: str = Property(
        default="track_loss", doc="The key of the results in the manager."
    )

    def claim(self, title: str) -> int:
        """:meta private:"""
        return {"Track loss": 1, "Lost tracks": 2}.get(title, 0)

    def compute_metric(self, manager: Any, **kwargs: Any) -> list[TimeRangeMetric]:
        """Compute the metrics.

        Parameters
        ----------
        manager : :class:`~.MultiManager` or :class:`~.SimpleManager`
            It holds the tracks and the truths. Each state is read by its mean, so a reference
            track of any state type can stand as the truth.

        Returns
        -------
        list of :class:`~.TimeRangeMetric`
            The share of tracks that were lost, from 0 to 1, and their number.

        Raises
        ------
        FusionError
            If no track is paired with a truth, or a mapping does not fit the states.
        """
        tracks = self._track_errors(manager)
        lost, times = _lost(tracks, self.position_mapping, self.threshold), by_time(tracks)
        metrics = [
            self._overall("Track loss", float(lost.mean()), times),
            self._overall("Lost tracks", int(lost.sum()), times),
        ]
        return self._titled_apart(manager, metrics)
