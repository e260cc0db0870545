"""Gaussian mixture states."""

from .mixture import (
    GaussianMixtureState,
    GaussianMixtureStatePrediction,
    GaussianMixtureStateUpdate,
)

__all__ = ["GaussianMixtureState", "GaussianMixtureStatePrediction", "GaussianMixtureStateUpdate"]
