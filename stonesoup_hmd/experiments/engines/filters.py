"""The EKF and the IMM on arrays with a leading axis of runs, from Stone Soup's models."""

import datetime
from typing import Any

import numpy as np

from ...functions.densities import Mixture, normalised, repeated
from ...functions.imm import mix, pad
from ...functions.linalg import Array, gram, symmetric, transpose, whiten
from ...imm import IMMPredictor
from ...imm.setup import read_setup


class ArrayPredictor:
    """A linear predictor, or an :class:`IMMPredictor` of them, over a fixed interval."""

    def __init__(self, predictor: Any, interval: datetime.timedelta) -> None:
        if not isinstance(predictor, IMMPredictor):
            predictor = IMMPredictor([predictor], np.ones((1, 1)))
        setup = read_setup(predictor, None)
        self.ndim, self.transition, self.log_weights = (
            setup.ndim,
            setup.transition,
            setup.log_weights,
        )
        self.padding = setup.gaps, setup.padding
        self.matrices, self.noises = np.zeros((2, len(setup.places), self.ndim, self.ndim))
        for mode, (own, place) in enumerate(zip(predictor.predictors, setup.places)):
            block = place.block
            self.matrices[mode][block] = own.transition_model.matrix(time_interval=interval)
            self.noises[mode][block] = own.transition_model.covar(time_interval=interval)
        self.transposes = transpose(self.matrices).copy()

    def predict(self, modes: Mixture) -> Mixture:
        if len(self.matrices) > 1:
            if modes.size == 1:
                modes = repeated(modes, self.log_weights)
            modes = mix(pad(modes, *self.padding), self.transition)
        means = (self.matrices @ modes.means[..., None])[..., 0]
        covars = self.matrices @ modes.covars @ self.transposes + self.noises
        return pad(Mixture(modes.log_weights, means, covars), *self.padding)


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
        white = whiten(covar, cross, innovation[..., None])
        gained = gram(white.rows[..., :-1], white.rows)
        log_likelihoods = -0.5 * (np.square(white.rows[..., -1]).sum(-1) + white.log_det)
        return Mixture(
            normalised(modes.log_weights + log_likelihoods),
            modes.means + gained[..., -1],
            symmetric(modes.covars - gained[..., :-1]),
        )
