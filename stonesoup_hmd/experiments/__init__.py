"""The paper's experiments, and comparisons of the rules.

:func:`run_study` compares methods, each :class:`Distributed` or :class:`Centralised`, by Monte
Carlo on :class:`Scenario1` or :class:`Scenario2`. :doc:`/reproduction` has the results.
"""

from .engines.methods import Centralised, Distributed
from .engines.scenarios import Scenario1, Scenario2
from .engines.study import run_study
from .results import load_results

__all__ = ["Centralised", "Distributed", "Scenario1", "Scenario2", "load_results", "run_study"]
