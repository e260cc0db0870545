"""A track's newest state."""

from typing import Any

from stonesoup.types.track import Track


def newest_state(item: Any) -> Any:
    """A track's newest state; anything else, an empty track included, as it is."""
    return item.state if isinstance(item, Track) and item.states else item
