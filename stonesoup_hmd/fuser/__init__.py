"""The fusion rules, as Stone Soup components."""

from .base import Fuser
from .gaussian import (
    CovarianceUnionFuser,
    CrossCovarianceFuser,
    EllipsoidalIntersectionFuser,
    InverseCovarianceIntersectionFuser,
)
from .means import (
    ArithmeticMeanFuser,
    HarmonicMeanFuser,
    SigmaPointChernoffFuser,
)
from .product import ChernoffFuser, NaiveFuser
from .weighted import WeightedFuser

__all__ = [
    "ArithmeticMeanFuser",
    "ChernoffFuser",
    "CovarianceUnionFuser",
    "CrossCovarianceFuser",
    "EllipsoidalIntersectionFuser",
    "Fuser",
    "HarmonicMeanFuser",
    "InverseCovarianceIntersectionFuser",
    "NaiveFuser",
    "SigmaPointChernoffFuser",
    "WeightedFuser",
]
