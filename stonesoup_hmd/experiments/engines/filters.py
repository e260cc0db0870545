"""The update of an EKF or an IMM for many runs at once, from Stone Soup's models."""

from typing import Any

import numpy as np

from ...functions.densities import Gaussian, Mixture, normalised
from ...functions.imm import condition
from ...functions.linalg import Array, symmetric, transpose


class ArraySensor:
    """A model of bearing in 2-D, or of elevation, bearing and range in 3-D."""

    def __init__(self, model: Any) -> None:
        self.mapping = list(model.mapping)
        axes = len(self.mapping)
        self.origin = np.asarray(model.translation_offset, float).ravel()
        self.rotation = np.asarray(model.rotation_matrix, float)[:axes, :axes]
        self.noise = np.asarray(model.covar(), float)
        self.bearing = 0 if axes == 2 else 1

    def linearise(self, states: Array) -> tuple[Array, Array]:
        """The measurements (..., m) of states (..., n), and their Jacobians by position."""
        x, y, *height = np.moveaxis(
            (states[..., self.mapping] - self.origin) @ self.rotation.T, -1, 0
        )
        ground = np.hypot(x, y)
        values, rows = [np.arctan2(y, x)], [[-y / ground**2, x / ground**2]]
        if height:
            (z,) = height
            slant = np.hypot(ground, z)
            tilt = -z / (ground * slant**2)
            values = [np.arctan2(z, ground), *values, slant]
            rows = [
                [x * tilt, y * tilt, ground / slant**2],
                [*rows[0], np.zeros_like(z)],
                [x / slant, y / slant, z / slant],
            ]
        return np.stack(values, -1), np.moveaxis(np.array(rows), (0, 1), (-2, -1)) @ self.rotation

    def update(self, modes: Mixture, measurements: Array) -> Mixture:
        """Update every mode, and the mode probabilities, by each run's measurement (runs, m)."""
        expected, jacobian = self.linearise(modes.means)
        innovation = measurements[:, None] - expected
        innovation[..., self.bearing] = (innovation[..., self.bearing] + np.pi) % (
            2 * np.pi
        ) - np.pi
        cross = jacobian @ modes.covars[..., self.mapping, :]
        covar = cross[..., self.mapping] @ transpose(jacobian) + self.noise
        prior = Gaussian(modes.means, modes.covars)
        (means, covars), log_likelihoods = condition(prior, transpose(cross), covar, innovation)
        return Mixture(normalised(modes.log_weights + log_likelihoods), means, symmetric(covars))
