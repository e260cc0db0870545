"""How a source's state relates to the centre's."""

from .base import SourceFrame

__all__ = ["SourceFrame"]
