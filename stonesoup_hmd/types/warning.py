"""Warnings about a track or a report that had to be left out."""

from typing import Any

from ..functions.errors import FusionWarning, issue


def warn(finding: str, cause: str = "", advice: str = "", **fields: Any) -> None:
    """Issue a :class:`FusionWarning` with these arguments."""
    issue(FusionWarning(finding, cause, advice, **fields))
