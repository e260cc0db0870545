"""The fusion centre."""

from .centre import FusionCentre
from .frame import SourceFrame

__all__ = ["FusionCentre", "SourceFrame"]
