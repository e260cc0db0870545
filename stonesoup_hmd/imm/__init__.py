"""The interacting multiple model filter, and feedback into it."""

from .association import IMMPDAHypothesiser, ModeMahalanobis
from .feedback import feed_back
from .predictor import IMMPredictor
from .smoother import IMMSmoother
from .tracker import IMMJPDATracker, IMMPDATracker
from .updater import IMMUpdater

__all__ = [
    "IMMJPDATracker",
    "IMMPDAHypothesiser",
    "IMMPDATracker",
    "IMMPredictor",
    "IMMSmoother",
    "IMMUpdater",
    "ModeMahalanobis",
    "feed_back",
]
