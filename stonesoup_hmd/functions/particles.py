"""Weighted particles as a Gaussian mixture, and a mixture as particles."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from .densities import Mixture, match_moments, stacked
from .linalg import (
    NULL_EIGENVALUE,
    Array,
    apply,
    log_det,
    log_sum_exp,
    outer,
    spectrum,
    square_root,
    transpose,
)

#: Rounds of expectation-maximisation for each size of mixture that is tried.
_ROUNDS = 12
#: Added to whitened variances while fitting, so that a flat component still has a density.
_FLOOR = 1e-10


def fit_mixture(points: Array, weights: Array, max_components: int) -> Mixture:
    """A mixture with the shape, mean and covariance of points (K, n) of positive weights (K,).

    It grows from one Gaussian, by splitting components and then refining them all by
    expectation-maximisation. The size with the best Bayesian information criterion is kept.
    """
    # Resampling copies particles, and a copy is no further evidence of the shape.
    points, original = np.unique(points, axis=0, return_inverse=True)
    weights = np.bincount(original.ravel(), weights / weights.sum())
    white = _whitened(points, weights)
    rank, effective = white.shape[1], 1 / (weights @ weights)
    parameters = (rank + 1) * (rank + 2) / 2
    # With a leading 1, a weighted sum of these holds a group's mass, mean and second moment.
    products = outer(np.column_stack([np.ones(len(white)), white]))
    best = shares = np.ones((len(points), 1))
    least = np.inf
    for _ in range(int(np.ceil(np.log2(max_components))) + 1 if rank else 0):
        shares, log_likelihood = _refined(products, weights, shares, parameters)
        size = shares.shape[1]
        criterion = size * parameters * np.log(effective) - 2 * effective * log_likelihood
        if criterion < least:
            best, least = shares, criterion
        shares = _split(products, weights, shares, max_components - size)
    masses = best.T * weights
    groups = [match_moments(points, np.zeros(()), own / own.sum()) for own in masses if own.any()]
    return Mixture(np.log(masses.sum(1)[masses.any(1)]), *stacked(groups))


def _whitened(points: Array, weights: Array) -> Array:
    """The points with zero mean and unit covariance, in the directions in which they differ."""
    mean, covar = match_moments(points, np.zeros(()), weights)
    scale, values, vectors = spectrum(covar)
    spanned = values > NULL_EIGENVALUE
    return (points - mean) / scale @ vectors[:, spanned] / np.sqrt(values[spanned])


def _moments(products: Array, masses: Array) -> tuple[Array, Array, Array]:
    """The weight, mean and covariance of M groups, given each point's mass (K, M) in each."""
    sums = np.tensordot(masses, products, (0, 0))
    weights = np.maximum(sums[:, 0, 0], 1e-300)
    sums = sums / weights[:, None, None]
    means = sums[:, 0, 1:]
    return weights, means, sums[:, 1:, 1:] - outer(means) + _FLOOR * np.eye(means.shape[1])


def _refined(products: Array, weights: Array, shares: Array, fewest: float) -> tuple[Array, float]:
    """Each point's shares (K, M) in the components, improved, and the mean log likelihood.

    A component that rests on under ``fewest`` effective points would collapse, so it is dropped.
    """
    for _ in range(_ROUNDS):
        support, squares = weights @ shares, np.square(weights) @ shares
        kept = np.square(support) > fewest * squares + 1e-200
        kept[support.argmax()] = True
        mass, means, covars = _moments(products, weights[:, None] * shares[:, kept])
        # Each row of ``centring @ (1, x)`` is a coordinate of x less the mean.
        identity = np.broadcast_to(np.eye(means.shape[1]), covars.shape)
        centring = np.concatenate([-means[..., None], identity], -1)
        forms = transpose(centring) @ np.linalg.solve(covars, centring)
        distances = np.tensordot(products, forms, ((1, 2), (1, 2)))
        log_joint = np.log(mass / mass.sum()) - (distances + log_det(covars)) / 2
        shares = softmax(log_joint, axis=1)
    return shares, float(weights @ log_sum_exp(log_joint))


def _split(products: Array, weights: Array, shares: Array, most: int) -> Array:
    """Halve up to ``most`` components, each across the axis that leaves the halves smallest.

    The longest axis would often be a velocity, along which the cloud is already Gaussian.
    """
    white = products[:, 0, 1:]
    masses = weights[:, None] * shares
    # The whole cloud is white, so rounding alone would choose its axes.
    tie_break = 1e-6 * np.diag(np.arange(white.shape[1]))
    gains, sides = [], []
    for own, weight, mean, covar in zip(masses.T, *_moments(products, masses)):
        above = (white - mean) @ np.linalg.eigh(covar + tie_break)[1] > 0
        halves = [_moments(products, own[:, None] * side) for side in (above, ~above)]
        volumes = sum(mass * log_det(covars) for mass, _, covars in halves)
        gains.append(weight * log_det(covar) - np.min(volumes))
        sides.append(above[:, np.argmin(volumes)])
    chosen = np.argsort(gains)[::-1][:most]
    moved = np.zeros_like(shares)
    moved[:, chosen] = (shares * np.transpose(sides))[:, chosen]
    return np.column_stack([shares - moved, moved[:, chosen]])


def unwrapped(points: Array, weights: Array, angles: Sequence[int]) -> Array:
    """The points with each angle's circle cut open where that leaves the least variance."""
    points = points.copy()
    centres = np.linspace(-np.pi, np.pi, 36, endpoint=False)
    for index in angles:
        values = points[:, index, None]
        options = values - 2 * np.pi * np.round((values - centres) / (2 * np.pi))
        offsets = options - np.average(options, 0, weights)
        points[:, index] = options[:, np.argmin(weights @ np.square(offsets))]
    return points


def draw_particles(mixture: Mixture, count: int, generator: np.random.Generator) -> Array:
    """Points (count, n) of equal weight. Each component gets its due number, to within one."""
    places = (np.arange(count) + generator.random()) / count
    drawn = generator.permutation(np.searchsorted(mixture.weights.cumsum()[:-1], places, "right"))
    noise = generator.standard_normal((count, mixture.means.shape[-1]))
    return mixture.means[drawn] + apply(square_root(mixture.covars)[drawn], noise)
