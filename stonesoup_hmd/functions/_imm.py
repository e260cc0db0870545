"""The interacting multiple model filter's own steps. A mixture's components are its modes."""

from collections.abc import Sequence

import numpy as np

from ._densities import Gaussian, Mixture, match_moments, normalised
from ._linalg import Array
from ._reduction import regroup


def transition_power(matrix: Array, steps: float) -> Array:
    """The transition matrix over any number of steps, linear between whole numbers.

    A true fractional power need not exist, or may have negative entries.
    """
    whole, part = divmod(steps, 1)
    partial = (1 - part) * np.eye(len(matrix)) + part * matrix
    return np.linalg.matrix_power(matrix, int(whole)) @ partial


def mix(modes: Mixture, transition: Array) -> Mixture:
    """Each mode's prior: the modes that could have led to it, merged."""
    return regroup(modes, transition)


def coordinate_groups(mappings: Sequence[Sequence[int]], ndim: int) -> list[tuple[Array, Array]]:
    """Group the coordinates that some mode lacks: (coordinates, which modes have them)."""
    groups: dict[tuple[bool, ...], list[int]] = {}
    for coordinate in range(ndim):
        owners = tuple(coordinate in mapping for mapping in mappings)
        if not all(owners):
            groups.setdefault(owners, []).append(coordinate)
    return [(np.array(index), np.array(owners)) for owners, index in groups.items()]


def pad(modes: Mixture, groups: Sequence[tuple[Array, Array]], fixed: Gaussian | None) -> Mixture:
    """Fill the coordinates that a mode lacks, uncorrelated with those it has.

    They come from ``fixed``, or else from the moments of the modes that have them.
    """
    if not groups:
        return modes
    means, covars = modes.means.copy(), modes.covars.copy()
    for index, owners in groups:
        block = (..., index[:, None], index)
        if fixed is None:
            lenders = owners if owners.any() else ~owners
            # The floor lets modes of probability zero lend equally, when no other can.
            log_weights = np.maximum(modes.log_weights[..., lenders], -1e300)
            filling = match_moments(
                modes.means[..., lenders, :][..., index],
                modes.covars[..., lenders, :, :][block],
                np.exp(normalised(log_weights)),
            )
        else:
            filling = Gaussian(fixed.mean[index], fixed.covar[block])
        for mode in np.flatnonzero(~owners):
            covar = covars[..., mode, :, :]
            covar[..., index, :] = covar[..., :, index] = 0
            covar[block] = filling.covar
            means[..., mode, :][..., index] = filling.mean
    return Mixture(modes.log_weights, means, covars)
