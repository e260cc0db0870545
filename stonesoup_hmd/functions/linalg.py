"""Linear algebra on stacks of small symmetric matrices, which may be singular.

One matrix goes straight to LAPACK. A stack is eliminated with the batch axis last in memory, so
that each NumPy call works on long rows. Nearly singular matrices go through eigenvalues. Every
threshold is relative to the matrix's own diagonal, so units do not matter.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

Array = NDArray[Any]

LOG_2PI = math.log(2 * math.pi)
#: A Cholesky pivot below this share of its diagonal entry sends the matrix to the slow path.
_SMALL_PIVOT = 1e-9
#: An eigenvalue of the correlation matrix below this marks an exactly known direction.
NULL_EIGENVALUE = 1e-13
#: The log variance that an exactly known direction counts as. Ratios of determinants then take
#: their limit as that variance shrinks, and stay finite.
_NULL_LOG_VARIANCE = -600.0
_NULL_PIVOT = math.exp(_NULL_LOG_VARIANCE / 2)
#: Up to this many matrices, NumPy's Cholesky costs less than the elimination's overhead.
_FEW = 100
#: Up to this many, so does its solver.
_HANDFUL = 24
#: Up to this many, calling LAPACK for each costs less still.
_VERY_FEW = 4


class Whitened(NamedTuple):
    """``rows = W @ right``, where ``W.T @ W`` inverts a covariance on its range."""

    rows: Array
    #: The factor's pivots, whose product is the square root of the determinant.
    pivots: Array
    singular: bool = False

    @property
    def log_det(self) -> Array:
        return 2 * np.log(self.pivots).sum(-1)

    @property
    def nullity(self) -> Array:
        """The number of exactly known directions."""
        return (self.pivots == _NULL_PIVOT).sum(-1)


def all_finite(array: Array) -> bool:
    """The sum of squares is the quickest proof for a small array, unless it overflows."""
    if array.size < 1000 and math.isfinite(np.vdot(array, array)):
        return True
    return bool(np.isfinite(array).all())


def batch_last(array: Array) -> Array:
    """The same array, stored with its first axis last, so that NumPy works on long rows."""
    rest = range(array.ndim - 1)
    return np.ascontiguousarray(array.transpose(*(i + 1 for i in rest), 0)).transpose(-1, *rest)


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def symmetric(matrix: Array) -> Array:
    # One matrix is added quicker to a copy that is laid out alike.
    return (matrix + (matrix.T.copy() if matrix.ndim == 2 else transpose(matrix))) * 0.5


def outer(vector: Array) -> Array:
    if vector.ndim == 1:
        return vector[:, None].dot(vector[None])
    return vector[..., :, None] * vector[..., None, :]


def gram(left: Array, right: Array) -> Array:
    """``left.T @ right`` for each item, keeping a batch-last layout."""
    if left.ndim == right.ndim == 2:
        return left.T.dot(right)
    return np.einsum("...ki,...kj->...ij", left, right)


def gains(left: Array, right: Array, step: Array) -> tuple[Array, Array]:
    """``left.T @ step`` and ``left.T @ right``: the changes to a mean and a covariance."""
    if left.ndim == 2:
        return step.dot(left), left.T.dot(right)
    return np.einsum("...ki,...k->...i", left, step), gram(left, right)


def apply(matrix: Array, vector: Array) -> Array:
    """``matrix @ vector`` for each item."""
    return np.einsum("...ij,...j->...i", matrix, vector)


def log_sum_exp(values: Array, axis: int = -1) -> Array:
    """As SciPy's, which costs ten times as much on small arrays."""
    return np.logaddexp.reduce(values, axis=axis)


def whiten(covar: Array, *right: Array) -> Whitened:
    """Whiten the blocks ``right``, each (..., n, k), side by side by ``covar`` (..., n, n)."""
    quick = _whiten_one(covar, right) if covar.ndim == 2 else _whiten_few(covar, right)
    if quick is not None:
        return quick
    rows, pivots, regular = _eliminate(covar, right)
    if regular.all():
        return Whitened(rows, pivots)
    hard = ~regular
    picked = [np.broadcast_to(a, hard.shape + a.shape[-2:])[hard] for a in (covar, *right)]
    whitener, pivots[hard] = _spectral_whitener(picked[0])
    if right:
        rows[hard] = whitener @ np.concatenate(picked[1:], -1)
    return Whitened(rows, pivots, singular=True)


def _whiten_one(covar: Array, right: tuple[Array, ...]) -> Whitened | None:
    """:func:`whiten` by LAPACK, or None for a batch or a nearly singular matrix.

    Plain loops are used because, at this size, Python's overhead is most of the cost.
    """
    for block in right:
        if block.ndim > 2:
            return None
    factor, failed = lapack.dpotrf(covar, 1, 0)
    pivots = factor.diagonal()
    for pivot, variance in zip(pivots.tolist(), covar.diagonal().tolist()):
        if failed or not pivot * pivot > _SMALL_PIVOT * variance:
            return None
    if not right:
        return Whitened(covar[:, :0], pivots)
    return Whitened(blas.dtrsm(1.0, factor, np.concatenate(right, 1), 0, 1), pivots)


def _whiten_few(covar: Array, right: tuple[Array, ...]) -> Whitened | None:
    """:func:`whiten` by NumPy's own loops, or None for a long batch or a nearly singular one."""
    batch = covar.shape[:-2]
    if math.prod(batch) > _HANDFUL or any(block.shape[:-2] != batch for block in right):
        return None
    try:
        factor = np.linalg.cholesky(covar)
    except np.linalg.LinAlgError:
        return None
    pivots = diagonal(factor)
    if not (pivots * pivots > _SMALL_PIVOT * diagonal(covar)).all():
        return None
    if not right:
        return Whitened(covar[..., :0], pivots)
    # Scaling the rows keeps the solver from pivoting on units.
    scale = np.sqrt(diagonal(covar))[..., None]
    return Whitened(np.linalg.solve(factor / scale, np.concatenate(right, -1) / scale), pivots)


def log_det(covar: Array) -> Array:
    return whiten(covar).log_det


def is_definite(covar: Array) -> bool:
    """Whether every matrix has a Cholesky factor. The entries must be finite."""
    if covar.ndim == 2:
        return not lapack.dpotrf(covar, 1, 0)[1]
    n = covar.shape[-1]
    if covar.size <= _VERY_FEW * n * n:
        stack, failures = covar if covar.ndim == 3 else covar.reshape(-1, n, n), 0
        for i in range(len(stack)):
            failures += lapack.dpotrf(stack[i], 1, 0)[1]
        return not failures
    if covar.size > _FEW * n * n:
        return bool(_eliminate(covar, ())[2].all())
    try:
        np.linalg.cholesky(covar)
    except np.linalg.LinAlgError:
        return False
    return True


def _eliminate(covar: Array, right: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """Cholesky elimination of ``[covar | right]``: whitened rows, pivots, and where it held."""
    n = covar.shape[-1]
    batch = np.broadcast_shapes(*(block.shape[:-2] for block in (covar, *right)))
    work = np.empty((n, n + sum(block.shape[-1] for block in right), *batch))
    view = work.transpose(*range(2, work.ndim), 0, 1)
    start = 0
    for block in (covar, *right):
        view[..., slice(start, start + block.shape[-1])] = block
        start += block.shape[-1]
    with np.errstate(all="ignore"):
        for j in range(n):
            row = work[j, j:]
            if j:
                row -= np.einsum("k...,kc...->c...", work[:j, j], work[:j, j:])
            row /= np.sqrt(row[0])
        pivots = diagonal(view[..., :n]).copy(order="K")
        regular = ((pivots > 0) & (pivots * pivots > _SMALL_PIVOT * diagonal(covar))).all(-1)
    return view[..., n:], pivots, np.asarray(regular)


def spectrum(covar: Array) -> tuple[Array, Array, Array]:
    """Standard deviations (1 where zero), and the correlation matrix's eigenvalues and vectors.

    A matrix with entries that are not finite gets NaN eigenvalues.
    """
    finite = np.asarray(np.isfinite(covar).all((-1, -2)))
    covar = np.where(finite[..., None, None], covar, 0.0)
    known = diagonal(covar) <= 0
    scale = np.sqrt(np.where(known, 1.0, diagonal(covar)))
    correlation = covar * outer(np.where(known, 0.0, 1 / scale))
    values, vectors = np.linalg.eigh(correlation)
    return scale, np.where(finite[..., None], values, np.nan), vectors


def _spectral_whitener(covar: Array) -> tuple[Array, Array]:
    """A whitener with zero rows for exactly known directions, and stand-ins for the pivots."""
    scale, values, vectors = spectrum(covar)
    null = values <= NULL_EIGENVALUE
    roots = np.sqrt(np.where(null, 1.0, values))
    whitener = transpose(vectors / scale[..., None]) * (~null / roots)[..., None]
    # The volume spanned in the caller's units gives the pseudo-determinant.
    spanning = np.flip(vectors * scale[..., None] * roots[..., None, :], -1)
    lengths = np.flip(np.abs(diagonal(np.linalg.qr(spanning)[1])), -1)
    return whitener, np.where(null, _NULL_PIVOT, lengths)


def leaves_range(covar: Array, first: Array, second: Array) -> Array:
    """Where two points differ, beyond rounding, in a direction that ``covar`` rules out."""
    scale, values, vectors = spectrum(covar)
    along = apply(transpose(vectors), (second - first) / scale)
    rounding = 1e-13 * (np.abs(first) + np.abs(second))
    unresolved = 10 * np.sqrt(NULL_EIGENVALUE * np.maximum(diagonal(covar), 0))
    allowed = apply(np.abs(transpose(vectors)), (rounding + unresolved) / scale)
    return np.asarray(((values <= NULL_EIGENVALUE) & (np.abs(along) > allowed)).any(-1))


def square_root(covar: Array) -> Array:
    """Some ``R`` with ``R @ R.T == covar``, negative eigenvalues counting as zero."""
    scale, values, vectors = spectrum(covar)
    scale = np.where(diagonal(covar) > 0, scale, 0.0)
    return scale[..., None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def semidefinite(covar: Array) -> Array:
    """Remove the asymmetry and the negative eigenvalues that rounding leaves."""
    covar = symmetric(covar)
    if is_definite(covar):
        return covar
    hard = ~_eliminate(covar, ())[2]
    root = square_root(covar[hard])
    covar[hard] = symmetric(root @ transpose(root))
    return covar
