"""Information-matrix (tracklet) fusion."""

import numpy as np

from .densities import Gaussian
from .harmonic import divide
from .linalg import Array, diagonal, outer, semidefinite
from .product import multiply

#: Negative information up to this share of a variance is rounding in the source's filter.
_ROUNDING = 1e-7


def adds_information(report: Gaussian, previous: Gaussian) -> Array:
    """Where the report's information less the previous report's is positive semi-definite."""
    variances = diagonal(previous.covar)
    units = outer(np.sqrt(np.where(variances > 0, variances, 1.0)))
    return np.linalg.eigvalsh((previous.covar - report.covar) / units)[..., 0] >= -_ROUNDING


def add_tracklet(central: Gaussian, report: Gaussian, previous: Gaussian) -> Gaussian:
    """Add a report's information to the central track's, less the previous report's."""
    mean, covar = divide(multiply(central, report), previous)[0]
    return Gaussian(mean, semidefinite(covar))
