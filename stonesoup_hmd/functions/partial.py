"""Densities that cover only some coordinates of a state."""

from collections.abc import Callable, Sequence

import numpy as np

from .densities import Mixture
from .linalg import Array, apply, gram, symmetric, transpose, whiten


def marginal(mixture: Mixture, index: Sequence[int]) -> Mixture:
    """The density of some coordinates, in the order given."""
    if tuple(index) == tuple(range(mixture.means.shape[-1])):
        return mixture
    rows = np.array(index, int)
    return mixture._replace(
        means=mixture.means[..., rows], covars=mixture.covars[..., rows[:, None], rows]
    )


def embedded(mixture: Mixture, index: Sequence[int], mean: Array, covar: Array) -> Mixture:
    """Place a density at some coordinates of a larger Gaussian, uncorrelated with the rest."""
    rows = np.array(index, int)
    shape = mixture.log_weights.shape
    means = np.array(np.broadcast_to(mean[..., None, :], (*shape, mean.shape[-1])))
    covars = np.array(np.broadcast_to(covar[..., None, :, :], (*shape, *covar.shape[-2:])))
    covars[..., rows, :] = covars[..., :, rows] = 0
    means[..., rows], covars[..., rows[:, None], rows] = mixture.means, mixture.covars
    return mixture._replace(means=means, covars=covars)


def transformed(mixture: Mixture, means: Array, jacobians: Array) -> Mixture:
    """The mixture with new means, and its covariances carried through the Jacobians."""
    covars = symmetric(jacobians @ mixture.covars @ transpose(jacobians))
    return mixture._replace(means=means, covars=covars)


def fuse_overlap(
    rule: Callable[[Mixture, Mixture], Mixture],
    inputs: tuple[Mixture, Mixture],
    known: tuple[Sequence[int], Sequence[int]],
) -> Mixture:
    """Fuse two densities of one state, each of which knows only some of its coordinates.

    The rule sees the coordinates that both know. One that a single input knows then follows by
    that input's regression on the shared ones, so that no rule counts it twice.
    """
    n = inputs[0].means.shape[-1]
    shared = [i for i in known[0] if i in known[1]]
    if len(shared) == n:
        return rule(*inputs)
    if not shared:
        return embedded(marginal(inputs[1], known[1]), known[1], *inputs[0].gaussian)
    fused = rule(marginal(inputs[0], shared), marginal(inputs[1], shared))
    batch = fused.means.shape[:-2]
    slope, offset, noise = (np.zeros((*batch, n, *tail)) for tail in [(len(shared),), (), (n,)])
    slope[..., shared, :] = np.eye(len(shared))
    only_second = [i for i in known[1] if i not in shared]
    rest = [i for i in range(n) if i not in known[1]]
    for mixture, own in zip(inputs, (rest, only_second)):
        if own:
            rows = np.array(own)
            slope[..., rows, :], offset[..., rows], noise[..., rows[:, None], rows] = _regression(
                mixture, own, shared
            )
    slope = slope[..., None, :, :]
    result = transformed(fused, apply(slope, fused.means) + offset[..., None, :], slope)
    return result._replace(covars=result.covars + noise[..., None, :, :])


def _regression(mixture: Mixture, own: list[int], given: list[int]) -> tuple[Array, Array, Array]:
    """Slope, offset and residual covariance of some coordinates, given others."""
    mean, covar = marginal(mixture, given + own).gaussian
    k = len(given)
    rows = whiten(covar[..., :k, :k], covar[..., :k, k:], np.eye(k)).rows
    explained, whitener = np.split(rows, [len(own)], -1)
    slope = gram(explained, whitener)
    residual = covar[..., k:, k:] - gram(explained, explained)
    return slope, mean[..., k:] - apply(slope, mean[..., :k]), residual
