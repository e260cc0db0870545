"""Each source's bias and covariance scale."""

from .estimator import BiasEstimator
from .result import Bias, BiasValue

__all__ = ["Bias", "BiasEstimator", "BiasValue"]
