r"""Registration: the biases of several sources, from their tracks of the same targets.

A source with bias :math:`b` reports a state :math:`x` as :math:`x + H(x) b`, plus noise. All that
its tracks say of :math:`b` is then in an information matrix :math:`J` and a vector :math:`h`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from .densities import Gaussian
from .linalg import Array, apply, diagonal, symmetric, transpose

#: An update that keeps more than this share of the variance is lost in rounding.
_MOST_KEPT = 0.999


def precisions(covars: Array, means: Array, known: Array) -> Array:
    """The inverse of each covariance (..., n, n) on its ``known`` coordinates, and zero elsewhere.

    A coordinate with no variance is given one at the level of its mean's rounding.
    """
    both = known[..., :, None] & known[..., None, :]
    extra = np.where(known, 1e-9 * diagonal(covars) + np.square(1e-10 * means) + 1e-30, 1.0)
    return np.linalg.inv(covars * both + extra[..., None] * np.eye(means.shape[-1])) * both


def equivalent_measurements(
    updated: Gaussian, predicted: Gaussian, known: Array
) -> tuple[Array, Array, Array]:
    r"""The direct measurements with which a Kalman filter would have made some updates.

    .. math:: R = (P^{-1} - M^{-1})^{-1}, \qquad z - x = R M^{-1} (x - m).

    The updates are :math:`(x, P)` and the predictions :math:`(m, M)`. Both means and the mask of
    ``known`` coordinates have shape (K, n). Returns :math:`z - x`, :math:`R`, and a mask (K,) that
    is False where no measurement explains the update.
    """
    after, before = (precisions(each.covar, each.mean, known) for each in (updated, predicted))
    unknown = ~known[..., None] * np.eye(known.shape[-1])
    valid = np.linalg.eigvalsh(_MOST_KEPT * after - before + unknown)[:, 0] > 0
    covars = precisions(after - before, 0 * updated.mean, known & valid[:, None])
    return apply(covars @ before, updated.mean - predicted.mean), covars, valid


def joint_covars(weights: Array) -> Array:
    r"""The covariance :math:`(\sum_j W_j)^{-1}` of each group's mean, shape (G, n, n).

    ``weights`` (G, M, n, n) are the members' precisions, zero where a group has no member. A
    coordinate that no member knows has a variance of 1.
    """
    total = weights.sum(1)
    return np.linalg.inv(total + (diagonal(total) == 0)[..., None] * np.eye(total.shape[-1]))


def shares(weights: Array) -> Array:
    r"""Each member's matrix weight :math:`(\sum_j W_j)^{-1} W_i` in its group's mean."""
    return joint_covars(weights)[:, None] @ weights


def bias_information(
    states: Array, weights: Array, slopes: Array, sources: Array, count: int
) -> tuple[Array, Array]:
    r"""What groups of tracks say of their sources' biases, with each target's state unknown.

    With :math:`K_i` from :func:`shares` and :math:`\bar x = \sum_i K_i x_i`, a group gives

    .. math:: J_{ij} = H^T (\delta_{ij} W_i - W_i K_j) H, \qquad h_i = H^T W_i (x_i - \bar x).

    One :math:`H` serves the whole group, so a bias that all share is rightly invisible.

    Parameters
    ----------
    states : array of shape (G, M, n)
        The tracks as they were reported.
    weights : array of shape (G, M, n, n)
        Their precisions :math:`W`, zero where a group has no member.
    slopes : array of shape (G, n, p)
        :math:`H` at each target.
    sources : int array of shape (G, M)
        Each track's source, below ``count``.
    count : int
        The number of sources, N.

    Returns
    -------
    tuple of arrays of shapes (N p, N p) and (N p,)
        :math:`J` and :math:`h`.
    """
    (groups, _, ndim), size = states.shape, slopes.shape[-1]
    gains, slopes = shares(weights), slopes[:, None]
    residuals = states - apply(gains, states).sum(1, keepdims=True)
    member = (sources[..., None] == np.arange(count)).astype(float)
    pulls = weights @ slopes

    def by_source(parts: Array) -> Array:
        placed = transpose(member) @ parts.reshape(groups, -1, ndim * size)
        return placed.reshape(groups, count, ndim, size).swapaxes(1, 2).reshape(groups * ndim, -1)

    matrix = -by_source(pulls).T @ by_source(gains @ slopes)
    own = np.tensordot(member, transpose(slopes) @ pulls, ((0, 1), (0, 1)))
    index = np.arange(count)
    matrix.reshape(count, size, count, size)[index, :, index] += own
    vector = np.tensordot(member, apply(transpose(pulls), residuals), ((0, 1), (0, 1)))
    return symmetric(matrix), vector.ravel()


def without(matrix: Array, vector: Array, index: Array, prior: Array) -> tuple[Array, Array]:
    """Information with some parameters integrated out, as when they have jumped to new values.

    ``index`` lists those parameters, and ``prior`` has their prior standard deviations. The matrix
    (P, P) and the vector (P,) that are returned are both zero there.
    """
    cross = matrix[:, index] * prior
    gain = np.linalg.solve(prior[:, None] * cross[index] + np.eye(len(index)), cross.T).T
    matrix, vector = symmetric(matrix - gain @ cross.T), vector - gain @ (prior * vector[index])
    matrix[index], matrix[:, index], vector[index] = 0, 0, 0
    return matrix, vector


class Average(NamedTuple):
    """A posterior that is averaged over which blocks of parameters are not zero."""

    mean: Array
    covar: Array
    #: Shape (S, blocks): which blocks are not zero in each set, with the likeliest set first.
    sets: Array
    #: Shape (S,): each set's probability.
    weights: Array


def sparse_average(
    matrix: Array,
    vector: Array,
    blocks: Sequence[Array],
    log_odds: Sequence[float],
    kinds: Sequence[int],
    start: frozenset[int] = frozenset(),
    margin: float = np.inf,
) -> Average:
    r"""The posterior of parameters that come in blocks, most of which are exactly zero.

    The others have unit Gaussian priors. A set of them has the mean :math:`(I + J)^{-1} h`, and
    the log weight :math:`\frac12 h^T (I + J)^{-1} h - \frac12 \log |I + J|` plus its prior log
    odds. There are too many sets to try, so this climbs from ``start`` and averages over those
    that it meets, at a cost that is polynomial in the number of blocks.

    Parameters
    ----------
    matrix, vector : arrays of shapes (P, P) and (P,)
        :math:`J` and :math:`h`.
    blocks : sequence of int arrays
        The parameters of each block. Blocks may overlap.
    log_odds : sequence of float
        Each block's prior log odds of not being zero.
    kinds : sequence of int
        Blocks of one kind can explain the same data, so the climb also exchanges them.
    start : frozenset of int
        A likely set of blocks.
    margin : float
        The climb goes on from each set within this log weight of the best, for as many rounds as
        it could take to reach any set.

    Returns
    -------
    Average
    """
    matrix = matrix + np.eye(len(vector))
    fits = {frozenset[int](): (0.0, np.zeros(0, int), np.zeros(0))}

    def fit(chosen: frozenset[int]) -> None:
        index = np.unique(np.concatenate([blocks[block] for block in chosen]))
        root, mean, failed = dposv(matrix[index][:, index], vector[index])
        weight = -np.inf if failed else mean @ vector[index] / 2 - np.log(root.diagonal()).sum()
        fits[chosen] = weight + sum(log_odds[block] for block in sorted(chosen)), index, mean

    tried: set[frozenset[int]] = set()
    for _ in range(len(blocks) + 1):
        tried.add(start)
        for chosen in _neighbours(start, kinds):
            if chosen not in fits:
                fit(chosen)
        ranked = sorted(fits, key=lambda chosen: -fits[chosen][0])
        top = fits[ranked[0]][0]
        start = next((chosen for chosen in ranked if chosen not in tried), ranked[0])
        if start in tried or fits[start][0] < top - margin:
            break

    weights = np.exp([fits[chosen][0] - top for chosen in ranked])
    weights /= weights.sum()
    ranked, weights = ranked[: (weights > 1e-12).sum()], weights[weights > 1e-12]
    means, sets = np.zeros((len(ranked), len(vector))), np.zeros((len(ranked), len(blocks)), bool)
    covar = np.zeros(matrix.shape)
    for row, (chosen, weight) in enumerate(zip(ranked, weights)):
        _, index, means[row, fits[chosen][1]] = fits[chosen]
        covar[index[:, None], index] += weight * np.linalg.inv(matrix[index][:, index])
        sets[row, list(chosen)] = True
    mean = weights @ means
    return Average(mean, covar + (means - mean).T * weights @ (means - mean), sets, weights)


def _neighbours(chosen: frozenset[int], kinds: Sequence[int]) -> Iterator[frozenset[int]]:
    """The set, and those with one block more or less, one exchanged, or one kind reversed."""
    yield chosen
    yield from (chosen ^ {block} for block in range(len(kinds)))
    for kind in sorted({kinds[block] for block in chosen}):
        alike = {block for block, own in enumerate(kinds) if own == kind}
        yield chosen ^ alike
        for out in sorted(chosen & alike):
            yield from (chosen ^ {out, new} for new in sorted(alike - chosen))
