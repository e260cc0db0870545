"""How the reports of a group of local tracks become its fused estimate."""

from .base import FreshStrategy, FusionStrategy
from .recursive import RecursiveStrategy
from .tracklet import TrackletStrategy

#: The strategies that a string can name.
STRATEGIES: dict[str, type[FusionStrategy]] = {
    "fresh": FreshStrategy,
    "recursive": RecursiveStrategy,
    "tracklet": TrackletStrategy,
}

__all__ = ["FreshStrategy", "FusionStrategy", "RecursiveStrategy", "TrackletStrategy"]
