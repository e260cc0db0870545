"""The interacting multiple model filter, and feedback into it."""

from .feedback import feed_back
from .predictor import IMMPredictor
from .tracker import IMMJPDATracker, IMMPDATracker
from .updater import IMMUpdater

__all__ = ["IMMJPDATracker", "IMMPDATracker", "IMMPredictor", "IMMUpdater", "feed_back"]
