"""Warnings about a track or a report that had to be left out."""

import warnings

from ..functions.errors import FusionWarning


def warn(message: str) -> None:
    # The usual record of warnings already shown would grow with every track id that is named.
    warnings.warn_explicit(message, FusionWarning, "stonesoup_hmd", 0, "stonesoup_hmd", None)
