"""A track's mixture state, passed on as a detection."""

from stonesoup.types.detection import GaussianDetection

from .mixture import GaussianMixtureState


class GaussianMixtureDetection(GaussianDetection, GaussianMixtureState):
    """A :class:`~.GaussianDetection` that keeps the components of a mixture."""
