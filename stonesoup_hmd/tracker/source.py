"""One source's tracks and settings."""

import datetime
from collections.abc import Iterable, Sequence

import numpy as np
from stonesoup.base import Base, Property
from stonesoup.predictor import Predictor

from ..frame import SourceFrame
from ..migration import FillsNewProperties


class FusionSource(FillsNewProperties, Base):
    """One source of a :class:`FusionCentre`, with the settings that apply to it alone.

    The centre reads the settings when it is made, and checks them then.

    Examples
    --------
    >>> from datetime import timedelta
    >>> from stonesoup_hmd import FusionSource
    >>> ais = FusionSource(incremental=True, max_age=timedelta(minutes=6))
    """

    tracks: Iterable = Property(
        default=None,
        doc="An iterable of ``(time, tracks)``, such as a tracker, a track reader or another "
        "centre. Leave it out for a source that is pushed with :meth:`FusionCentre.receive`.",
    )
    frame: SourceFrame | Sequence[int] = Property(
        default=None,
        doc="If the source's state is not the centre's, a :class:`SourceFrame`, or just its "
        "mapping.",
    )
    incremental: bool = Property(
        default=None,
        doc="Whether a report lists only the tracks that have changed, so that a missing track "
        "has not ended. By default this is told from the type of :attr:`tracks`.",
    )
    max_age: datetime.timedelta = Property(
        default=None,
        doc="How long one of its tracks is used after its last detection. By default this is "
        "learnt from how often the source reports.",
    )
    predictor: Predictor = Property(
        default=None,
        doc="The source's own predictor, which is then used for its tracks in place of the "
        "centre's. It acts on the source's own state, except that latitude and longitude are "
        "first converted to the central state.",
    )
    extra_covar: np.ndarray = Property(
        default=None,
        doc="A covariance on the central state, shape (n, n), or its diagonal, shape (n,). It is "
        "added to each of the source's tracks, to cover errors that the source leaves out.",
    )
    starts_tracks: bool = Property(
        default=True,
        doc="If False, the source's tracks only refine those of other sources. They neither "
        "start a fused track nor keep one alive.",
    )
