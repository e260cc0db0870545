"""Gaussian mixture states."""

from .detection import GaussianMixtureDetection
from .mixture import (
    GaussianMixtureState,
    GaussianMixtureStatePrediction,
    GaussianMixtureStateUpdate,
)

__all__ = [
    "GaussianMixtureDetection",
    "GaussianMixtureState",
    "GaussianMixtureStatePrediction",
    "GaussianMixtureStateUpdate",
]
