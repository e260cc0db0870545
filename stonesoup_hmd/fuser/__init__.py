"""The fusion rules, as Stone Soup components."""

from .base import Fuser
from .means import ArithmeticMeanFuser, ChernoffFuser, HarmonicMeanFuser, NaiveFuser

__all__ = ["ArithmeticMeanFuser", "ChernoffFuser", "Fuser", "HarmonicMeanFuser", "NaiveFuser"]
