"""Returning a fused state to a local track."""

from typing import Any

from stonesoup.types.track import Track

from ..functions.checks import check_choice
from ..functions.errors import FusionError
from ..functions.modes import ONTO_MODES
from ..types.convert import origin_of, read_checked, read_state
from ..types.newest import newest_state
from ..types.reading import check_zones, in_utc
from .receiving import with_estimate


def feed_back(track: Track, fused: Any, method: str = "merge") -> None:
    """Replace the estimate in a local track's newest state by a fused one.

    The state keeps its type and hypothesis, and the track its length, id and metadata, so
    deleters count updates as they would without feedback.

    Parameters
    ----------
    track : :class:`~.Track`
        The local track. A Gaussian state, in any stock form, takes the fused moments. An IMM's
        state keeps its modes, and a stock :class:`~.GaussianMixture` its components and tags.
    fused : state or :class:`~.Track`
        The fused estimate, at the time of the track's newest state.
    method : {'merge', 'prune'}
        For an IMM. ``'merge'`` joins the fused components that came from each of its modes, which
        keeps the moments. If the track's newest state was not among those fused, every mode gets
        the fused moments. ``'prune'`` keeps the heaviest components, as the paper does.

    Raises
    ------
    FusionError
        If the two differ in time or dimension, or the track holds particles or an ensemble.
    """
    check_choice("method", method, ONTO_MODES)
    if not isinstance(track, Track):
        raise FusionError(
            f"track is a {type(track).__name__}; give the local Track, then the state"
        )
    fused = newest_state(fused)
    local, density = read_state(track, "the local track"), read_checked(fused, "the fused state")
    times = in_utc(local.timestamp), in_utc(density.timestamp)
    if None not in times and times[0] != times[1]:
        check_zones(*times, "the local track", "the fused state")
        raise FusionError(
            f"the fused state is at {density.timestamp} but the local track is at "
            f"{local.timestamp}; predict one of them to the other's time first"
        )
    own, given = local.mixture.means.shape[-1], density.mixture.means.shape[-1]
    if own != given:
        raise FusionError(
            f"the fused state has {given} dimensions but the local track has {own}; map it into "
            "the track's state space first"
        )
    origin = origin_of(fused, local.mixture)
    track.states[-1] = with_estimate(track.state, density.mixture, origin, method)
