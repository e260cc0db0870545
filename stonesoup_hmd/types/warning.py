"""Warnings about a track or a report that had to be left out."""

import warnings
from typing import Any

from ..functions.errors import FusionWarning


def warn(finding: str, cause: str = "", advice: str = "", **fields: Any) -> None:
    """Issue a :class:`FusionWarning` with these arguments."""
    issue(FusionWarning(finding, cause, advice, **fields))


def issue(warning: FusionWarning) -> None:
    # The usual record of warnings already shown would grow with every track id that is named.
    warnings.warn_explicit(warning, FusionWarning, "stonesoup_hmd", 0, "stonesoup_hmd", None)
