"""Mixtures with fewer components: pruning, and merging that keeps the moments."""

import numpy as np

from .checks import check_count, checked_mixture
from .densities import (
    Gaussian,
    Mixture,
    blend,
    flattened,
    map_arrays,
    match_moments,
    normalised,
    take_components,
)
from .linalg import Array, log_det, log_sum_exp

#: Greedy merging weighs every pair, so a larger mixture is first gathered into this many groups.
_GREEDY_COMPONENTS = 64


def _heaviest(mixture: Mixture, count: int) -> Array:
    return np.argsort(-mixture.log_weights, axis=-1, kind="stable")[..., :count]


def prune_down(mixture: Mixture, count: int) -> Mixture:
    if mixture.size <= count:
        return mixture
    kept = take_components(mixture, _heaviest(mixture, count))
    return kept._replace(log_weights=normalised(kept.log_weights))


def regroup(mixture: Mixture, membership: Array) -> Mixture:
    """Merge into K groups, given each component's shares (..., M, K) in them, which sum to 1.

    An empty group gets weight zero and the moments of the whole mixture.
    """
    with np.errstate(divide="ignore"):
        joint = np.log(membership).swapaxes(-1, -2) + mixture.log_weights[..., None, :]
    log_weights = log_sum_exp(joint)
    empty = (log_weights == -np.inf)[..., None]
    within = np.exp(normalised(np.where(empty, mixture.log_weights[..., None, :], joint)))
    groups = match_moments(
        mixture.means[..., None, :, :], mixture.covars[..., None, :, :, :], within
    )
    labels = None if mixture.labels is None else within @ mixture.labels
    return Mixture(log_weights, *groups, labels)


def merge_down(mixture: Mixture, count: int) -> Mixture:
    if mixture.size <= count:
        return mixture
    if count == 1:
        return regroup(mixture, np.ones((mixture.size, 1)))
    batch = mixture.means.shape[:-2]
    flat = flattened(mixture)
    if flat.size > _GREEDY_COMPONENTS:
        flat = _gather(flat, max(count, _GREEDY_COMPONENTS))
    if flat.size > count:
        flat = regroup(flat, _greedy_membership(flat, count))
    return map_arrays(lambda array: array.reshape(*batch, *array.shape[1:]), flat)


#: Weight, mean, covariance and log determinant of some components.
_Parts = tuple[Array, ...]


def _parts(mixture: Mixture) -> _Parts:
    weights = np.maximum(mixture.weights, 1e-300)
    return weights, mixture.means.copy(), mixture.covars.copy(), log_det(mixture.covars)


def _merged(first: _Parts, second: _Parts) -> tuple[_Parts, Array]:
    """Two components as one, and Runnalls' bound on the divergence that this costs."""
    weight = first[0] + second[0]
    mean, covar = blend(Gaussian(*first[1:3]), Gaussian(*second[1:3]), second[0] / weight)
    size = log_det(covar)
    cost = first[0] * (size - first[3]) + second[0] * (size - second[3])
    return (weight, mean, covar, size), cost


def _gather(mixture: Mixture, count: int) -> Mixture:
    """Merge each component into the one among the heaviest that costs least."""
    parts = _parts(mixture)
    items = np.arange(len(mixture.means))
    seeds = _heaviest(mixture, count)
    least = np.full(mixture.log_weights.shape, np.inf)
    group = np.zeros(least.shape, int)
    for k in range(count):
        cost = _merged(tuple(part[items, seeds[:, k], None] for part in parts), parts)[1]
        group[cost < least] = k
        least = np.minimum(cost, least)
    group[items[:, None], seeds] = np.arange(count)
    pieces = [regroup(mixture, (group == k)[..., None].astype(float)) for k in range(count)]
    return map_arrays(lambda *arrays: np.concatenate(arrays, 1), *pieces)


def _greedy_membership(mixture: Mixture, count: int) -> Array:
    """Merge the cheapest pair until ``count`` groups are left; one batch axis."""
    parts = _parts(mixture)
    size = mixture.size
    items = np.arange(len(mixture.means))
    rows, columns = np.triu_indices(size, 1)
    costs = np.full((len(items), size, size), np.inf)
    costs[:, rows, columns] = costs[:, columns, rows] = _merged(
        tuple(part[:, rows] for part in parts), tuple(part[:, columns] for part in parts)
    )[1]
    group = np.tile(np.arange(size), (len(items), 1))
    for _ in range(size - count):
        kept, gone = np.divmod(costs.reshape(len(items), -1).argmin(1), size)
        merged = _merged(*(tuple(part[items, i] for part in parts) for i in (kept, gone)))[0]
        for part, value in zip(parts, merged):
            part[items, kept] = value
        group = np.where(group == gone[:, None], kept[:, None], group)
        renewed = _merged(tuple(value[:, None] for value in merged), parts)[1]
        renewed[group != np.arange(size)] = renewed[items, kept] = np.inf
        costs[items, kept] = costs[items, :, kept] = renewed
        costs[items, gone] = costs[items, :, gone] = np.inf
    leaders = np.nonzero(group == np.arange(size))[1].reshape(-1, 1, count)
    return (group[..., None] == leaders).astype(float)


def prune(mixture: Mixture, max_components: int) -> Mixture:
    """Keep the heaviest components, and scale their weights to sum to 1.

    Parameters
    ----------
    mixture : :class:`Mixture`
        The mixture to reduce, with any leading batch axes.
    max_components : int
        The most components that the result may have; at least 1.

    Returns
    -------
    :class:`Mixture`
        The components that were kept. Its mean and covariance differ from the whole mixture's.
    """
    check_count("max_components", max_components)
    return prune_down(checked_mixture(mixture), max_components)


def merge(mixture: Mixture, max_components: int) -> Mixture:
    """Merge components, keeping the mixture's mean and covariance.

    Each step merges the pair with the least bound on the Kullback-Leibler divergence (Runnalls,
    2007). A mixture of more than 64 components is first gathered around its heaviest.

    Parameters
    ----------
    mixture : :class:`Mixture`
        The mixture to reduce, with any leading batch axes.
    max_components : int
        The most components that the result may have; at least 1.

    Returns
    -------
    :class:`Mixture`
        At most ``max_components`` components, with the whole mixture's mean and covariance.
    """
    check_count("max_components", max_components)
    return merge_down(checked_mixture(mixture), max_components)
