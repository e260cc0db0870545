"""Which local tracks belong together."""

from ._gating import Gate as Gate
from .base import FusionAssociator
from .gate import GateAssociator
from .grouping import Grouping
from .likelihood import LikelihoodAssociator

__all__ = ["FusionAssociator", "GateAssociator", "Grouping", "LikelihoodAssociator"]
