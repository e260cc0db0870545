"""The fusion centre."""

from ..frame import SourceFrame
from .centre import FusionCentre

__all__ = ["FusionCentre", "SourceFrame"]
