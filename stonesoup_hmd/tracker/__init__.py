"""The fusion centre."""

from ..frame import SourceFrame
from .centre import FusionCentre
from .manager import TrackManager
from .metadata import MetadataFuser
from .source import FusionSource

__all__ = ["FusionCentre", "FusionSource", "MetadataFuser", "SourceFrame", "TrackManager"]
