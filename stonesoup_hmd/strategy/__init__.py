"""How the reports of a group of local tracks become its fused estimate."""

from .base import FreshStrategy, FusionStrategy
from .cross_covariance import CrossCovarianceStrategy
from .recursive import RecursiveStrategy
from .tracklet import TrackletStrategy

#: The strategies that a string can name.
STRATEGIES: dict[str, type[FusionStrategy]] = {
    "fresh": FreshStrategy,
    "recursive": RecursiveStrategy,
    "tracklet": TrackletStrategy,
    "cross-covariance": CrossCovarianceStrategy,
}

__all__ = [
    "CrossCovarianceStrategy",
    "FreshStrategy",
    "FusionStrategy",
    "RecursiveStrategy",
    "TrackletStrategy",
]
