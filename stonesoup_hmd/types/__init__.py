"""Gaussian mixture states."""

from .detection import GaussianMixtureDetection
from .mixture import (
    GaussianMixtureState,
    GaussianMixtureStatePrediction,
    GaussianMixtureStateUpdate,
)
from .prediction import GaussianMixtureMeasurementPrediction

__all__ = [
    "GaussianMixtureDetection",
    "GaussianMixtureMeasurementPrediction",
    "GaussianMixtureState",
    "GaussianMixtureStatePrediction",
    "GaussianMixtureStateUpdate",
]
