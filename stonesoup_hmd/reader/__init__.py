"""Tracks from recorded files."""

from .contents import TrackFileContents
from .file import TrackFileReader

__all__ = ["TrackFileContents", "TrackFileReader"]
