"""A track's mixture state, passed on as a detection."""

from stonesoup.types.detection import GaussianDetection

from .mixture import GaussianMixtureState


class GaussianMixtureDetection(GaussianDetection, GaussianMixtureState):
    """A :class:`~.GaussianDetection` that keeps the components of a mixture.

    :class:`TrackDetectionFeeder` makes these from an IMM's tracks, so that :class:`FusionUpdater`
    can fuse the modes. Anything else sees a Gaussian detection with the mixture's moments.
    """
