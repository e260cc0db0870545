"""Following each input's components through a fusion, to merge the result back onto them."""

from collections.abc import Sequence

import numpy as np

from .densities import Mixture, take_components
from .linalg import Array
from .reduction import prune_down, regroup

#: Labels take memory for each pair of components, and no set of IMMs has more modes than this.
MAX_LABELS = 256


def labelled(inputs: Sequence[Mixture]) -> list[Mixture]:
    """Give every component of every input a label of its own, if feedback could need it."""
    total = sum(mixture.size for mixture in inputs)
    if not len(inputs) < total <= MAX_LABELS:
        return list(inputs)
    identity = np.eye(total)
    result, start = [], 0
    for mixture in inputs:
        own = identity[slice(start, start + mixture.size)]
        labels = np.broadcast_to(own, (*mixture.log_weights.shape, len(identity)))
        result.append(mixture._replace(labels=labels))
        start += mixture.size
    return result


def origins(fused: Mixture, sizes: Sequence[int]) -> list[Array]:
    """For each labelled input, the share (..., M, M_i) of each fused component from each of its.

    A row falls short of 1 as far as the fused component owes nothing to a particular one.
    """
    labels = fused.labels
    if labels is None:
        labels = np.zeros((*fused.log_weights.shape, sum(sizes)))
    return np.split(labels, np.cumsum(sizes)[:-1], axis=-1)


def merge_by_mode(fused: Mixture, origin: Array, mode_weights: Array) -> Mixture:
    """Merge a fused mixture onto one input's modes, keeping its moments.

    What came from no particular mode is shared out by that input's ``mode_weights`` (..., M_i).
    """
    unclaimed = 1 - origin.sum(-1, keepdims=True)
    unclaimed = np.where(unclaimed > 1e-12, unclaimed, 0.0)
    return regroup(fused._replace(labels=None), origin + unclaimed * mode_weights[..., None, :])


def prune_to_modes(fused: Mixture, origin: Array, mode_weights: Array) -> Mixture:
    """Keep one fused component for each of an input's modes: the heaviest, as the paper does.

    In order of weight, each takes the free mode that it owes most to. A fused mixture with too
    few components is merged instead.
    """
    count = origin.shape[-1]
    if fused.size < count:
        return merge_by_mode(fused, origin, mode_weights)
    kept = prune_down(fused._replace(labels=origin), count)
    shares = np.array(kept.labels)
    component_of_mode = np.zeros(kept.log_weights.shape, int)
    for component in np.moveaxis(np.argsort(-kept.log_weights, kind="stable"), -1, 0):
        own = np.take_along_axis(shares, component[..., None, None], -2)[..., 0, :]
        taken = np.arange(count) == own.argmax(-1)[..., None]
        component_of_mode = np.where(taken, component[..., None], component_of_mode)
        shares = np.where(taken[..., None, :], -1.0, shares)
    return take_components(kept._replace(labels=None), component_of_mode)


#: The ways to put a fused mixture back onto an IMM's modes.
ONTO_MODES = {"merge": merge_by_mode, "prune": prune_to_modes}


def onto_modes(local: Mixture, fused: Mixture, origin: Array | None, method: str) -> Mixture:
    """The fused mixture with one component for each of the local one's."""
    if origin is None or origin.shape != (fused.size, local.size):
        origin = np.zeros((fused.size, local.size))
    return ONTO_MODES[method](fused, origin, local.weights)
