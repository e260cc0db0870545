"""The paper's experiments, and comparisons of the rules."""

from ._methods import Centralised, Distributed
from ._results import load_results
from ._scenarios import Scenario1, Scenario2
from ._study import run_study

__all__ = ["Centralised", "Distributed", "Scenario1", "Scenario2", "load_results", "run_study"]
