"""Seeded scenes of many targets, on which to score a fusion centre."""

from .catalogue import FAMILIES, SCENES, SIGMA
from .harbour import Harbour, HarbourScores
from .motion import Crossings, Formation, Road, Scattered
from .scoring import Scores
from .sensors import Fault, Sensor
from .simulation import Outcome, Scene, Simulation, score_scene

__all__ = [
    "FAMILIES",
    "SCENES",
    "SIGMA",
    "Crossings",
    "Fault",
    "Formation",
    "Harbour",
    "HarbourScores",
    "Outcome",
    "Road",
    "Scattered",
    "Scene",
    "Scores",
    "Sensor",
    "Simulation",
    "score_scene",
]
