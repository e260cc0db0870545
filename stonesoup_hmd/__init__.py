"""Track-to-track fusion and an interacting multiple model filter for Stone Soup."""

from . import functions, migration  # noqa: F401 (it lets old module paths import)
from .feeder import TrackDetectionFeeder
from .frame import SourceFrame
from .functions import FusionError, FusionWarning
from .fuser import (
    ArithmeticMeanFuser,
    ChernoffFuser,
    CovarianceUnionFuser,
    CrossCovarianceFuser,
    EllipsoidalIntersectionFuser,
    Fuser,
    HarmonicMeanFuser,
    InverseCovarianceIntersectionFuser,
    NaiveFuser,
    SigmaPointChernoffFuser,
    WeightedFuser,
)
from .imm import (
    IMMJPDATracker,
    IMMPDAHypothesiser,
    IMMPDATracker,
    IMMPredictor,
    IMMSmoother,
    IMMUpdater,
    ModeMahalanobis,
    feed_back,
)
from .metricgenerator import NEESMetric, RMSEMetric, TrackLossMetric
from .plotter import plot_fusion
from .tracker import FusionCentre
from .types import (
    GaussianMixtureDetection,
    GaussianMixtureMeasurementPrediction,
    GaussianMixtureState,
    GaussianMixtureStatePrediction,
    GaussianMixtureStateUpdate,
)
from .updater import FusionUpdater

__all__ = [
    "ArithmeticMeanFuser",
    "ChernoffFuser",
    "CovarianceUnionFuser",
    "CrossCovarianceFuser",
    "EllipsoidalIntersectionFuser",
    "Fuser",
    "FusionCentre",
    "FusionError",
    "FusionUpdater",
    "FusionWarning",
    "GaussianMixtureDetection",
    "GaussianMixtureMeasurementPrediction",
    "GaussianMixtureState",
    "GaussianMixtureStatePrediction",
    "GaussianMixtureStateUpdate",
    "HarmonicMeanFuser",
    "IMMJPDATracker",
    "IMMPDAHypothesiser",
    "IMMPDATracker",
    "IMMPredictor",
    "IMMSmoother",
    "IMMUpdater",
    "InverseCovarianceIntersectionFuser",
    "ModeMahalanobis",
    "NEESMetric",
    "NaiveFuser",
    "RMSEMetric",
    "SigmaPointChernoffFuser",
    "SourceFrame",
    "TrackDetectionFeeder",
    "TrackLossMetric",
    "WeightedFuser",
    "feed_back",
    "functions",
    "plot_fusion",
]
