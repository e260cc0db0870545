"""Information-matrix (tracklet) fusion, with negative information clipped."""

import numpy as np

from .densities import Gaussian, Mixture, normalised
from .errors import FusionError
from .linalg import Array, all_finite, apply, gram, semidefinite, symmetric, transpose, whiten

#: A filter's update shrinks its covariance, and an IMM's change of mode widens it a little. A
#: report with this many times its prediction's variance is from a filter that has started anew.
_RESTARTED = 4.0
#: A variance that shrinks by more than this is treated as if it had shrunk by just this.
_LEAST_RATIO = 1e-10


def _ratios(report: Gaussian, previous: Gaussian) -> tuple[Array, Array]:
    """The report's variances on axes where the previous one's are 1, and the map to those axes."""
    whitener = whiten(previous.covar, np.eye(previous.mean.shape[-1])).rows
    ratios, axes = np.linalg.eigh(symmetric(whitener @ report.covar @ transpose(whitener)))
    return ratios, gram(axes, whitener)


def is_continuation(report: Gaussian, previous: Gaussian) -> Array:
    """Where the report could have come from updating the previous one, predicted to its time."""
    return _ratios(report, previous)[0][..., -1] <= _RESTARTED


def add_tracklet(central: Mixture, report: Gaussian, previous: Gaussian) -> Mixture:
    """Update each central component, and its weight, by what a report adds to the one before.

    With ``W`` and ``s`` from :func:`_ratios`, the news is the likelihood ``exp(ηᵀu − ½ uᵀΛu)`` of
    ``u = W (state − m)``, where ``Λ = max(1/s − 1, 0)`` and ``η = (1 + Λ) W (x − m)``.
    """
    ratios, axes = _ratios(report, previous)
    gained = np.maximum(1 / np.maximum(ratios, _LEAST_RATIO) - 1, 0)
    pull = (1 + gained) * apply(axes, report.mean - previous.mean)
    axes, gained, pull = axes[..., None, :, :], gained[..., None, :], pull[..., None, :]
    offsets = apply(axes, central.means - previous.mean[..., None, :])
    slope = pull - gained * offsets
    # In this form the matrix to solve is symmetric, and at least the identity.
    sensing = np.sqrt(gained)[..., None] * axes
    cross = sensing @ central.covars
    white = whiten(np.eye(ratios.shape[-1]) + symmetric(cross @ transpose(sensing)), cross)
    covars = central.covars - gram(white.rows, white.rows)
    force = apply(transpose(axes), slope)
    shifts = apply(covars, force)
    if not (all_finite(covars) and all_finite(shifts)):
        raise FusionError("the tracklet overflowed")
    log_weights = central.log_weights
    if central.size > 1:
        fit = (offsets * (pull + slope)).sum(-1) + (force * shifts).sum(-1) - white.log_det
        log_weights = normalised(log_weights + fit / 2)
    return Mixture(log_weights, central.means + shifts, semidefinite(covars), central.labels)
