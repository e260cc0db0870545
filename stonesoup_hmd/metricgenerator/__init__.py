"""Metric generators for accuracy, consistency and track loss."""

from .accuracy import RMSEMetric, TrackLossMetric
from .consistency import NEESMetric

__all__ = ["NEESMetric", "RMSEMetric", "TrackLossMetric"]
