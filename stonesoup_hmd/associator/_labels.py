"""Identity and class labels from the tracks' metadata, as numbers that can be compared."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..functions.linalg import Array
from ..types.label import compared_label


def label_codes(metadatas: Sequence[Mapping | None], keys: Sequence[Any]) -> Array:
    """A row for each track and a column for each key: 0 for no label, or else a hash of it."""
    codes = [
        [_code(compared_label((own or {}).get(key), key)) for key in keys] for own in metadatas
    ]
    return np.array(codes, np.int64).reshape(len(metadatas), len(keys))


@lru_cache(maxsize=4096)
def _code(text: str) -> int:
    digest = hashlib.blake2b(text.encode(errors="backslashreplace"), digest_size=7).digest()
    return int.from_bytes(digest, "big") + 1 if text else 0


def conflict(first: Array, second: Array) -> Array:
    """Where two tracks both have a label under some key, and it differs."""
    return ((first != second) & (first != 0) & (second != 0)).any(-1)


def agreement(first: Array, second: Array) -> Array:
    """Where two tracks have the same label under some key."""
    return ((first == second) & (first != 0)).any(-1)
