"""Mappings: where each coordinate of a smaller state sits in a larger one."""

import operator
from collections.abc import Sequence

from ..functions.errors import FusionError


def checked_mapping(mapping: Sequence[int] | None, ndim: int | None, name: str) -> tuple[int, ...]:
    """Distinct indices into a state of ``ndim`` dimensions, if known. None means all."""
    if mapping is None and ndim is not None:
        return tuple(range(ndim))
    try:
        indices = tuple(map(operator.index, mapping))  # type: ignore[arg-type]
    except TypeError:
        indices = ()
    if not indices or min(indices) < 0 or len(set(indices)) < len(indices):
        raise FusionError(f"{name} is {mapping!r}; give distinct whole numbers from 0 up")
    if ndim is not None and max(indices) >= ndim:
        raise FusionError(f"{name} is {mapping!r}, but the state has only {ndim} dimensions")
    return indices
