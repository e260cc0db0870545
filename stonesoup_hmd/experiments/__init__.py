"""The paper's experiments, and comparisons of the rules."""

from .engines.methods import Centralised, Distributed
from .engines.scenarios import Scenario1, Scenario2
from .engines.study import run_study
from .results import load_results

__all__ = ["Centralised", "Distributed", "Scenario1", "Scenario2", "load_results", "run_study"]
