"""Track-to-track fusion and an interacting multiple model filter for Stone Soup."""

from . import functions
from .functions import FusionError, FusionWarning
from .fuser import ArithmeticMeanFuser, ChernoffFuser, Fuser, HarmonicMeanFuser, NaiveFuser
from .types import GaussianMixtureState, GaussianMixtureStatePrediction, GaussianMixtureStateUpdate

__all__ = [
    "ArithmeticMeanFuser",
    "ChernoffFuser",
    "Fuser",
    "FusionError",
    "FusionWarning",
    "GaussianMixtureState",
    "GaussianMixtureStatePrediction",
    "GaussianMixtureStateUpdate",
    "HarmonicMeanFuser",
    "NaiveFuser",
    "functions",
]
