"""Which methods are run on the paper's scenarios, and the variations of what it omits."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from ...fuser import ArithmeticMeanFuser, ChernoffFuser, Fuser, HarmonicMeanFuser, NaiveFuser
from ..engines.methods import Centralised, Distributed, Method
from ..engines.scenarios import Scenario, Scenario1, Scenario2
from ..engines.study import Study, run_studies

SCENARIOS: dict[str, Scenario] = {"scenario1": Scenario1(), "scenario2": Scenario2()}

#: The sensitivity study. Each variation has a description and a scenario.
VARIATIONS: dict[str, tuple[str, Scenario]] = {
    "bunched_sensors": (
        "bunched sensors",
        Scenario1(((-10000, 0, 0), (-10000, 2000, 0), (-11000, -2000, 0)), (50, 50, 0)),
    ),
    "wide_weave": ("50 m weave", Scenario2(amplitude=50)),
    "hard_weave": ("100 m weave", Scenario2(amplitude=100, period=100)),
    "far_start": ("3 km start", Scenario2(range_guess=3000)),
    "symmetric_transition": (
        "symmetric transitions",
        Scenario2(transition_matrix=((0.8, 0.2), (0.2, 0.8))),
    ),
}

TRACKLETS: dict[str, Method] = {
    "tracklet": Distributed(strategy="tracklet", independent_starts=True),
    "tracklet_fused_starts": Distributed(strategy="tracklet"),
}


def _rules(denominator: str = "pairwise", **cap: Any) -> dict[str, Fuser]:
    return {
        "hmd": HarmonicMeanFuser(denominator=denominator, **cap),
        "chernoff": ChernoffFuser(**cap),
        "amd": ArithmeticMeanFuser(**cap),
        "naive": NaiveFuser(**cap),
    }


def set_ups(scenario: Scenario) -> dict[str, tuple[Scenario, dict[str, Method]]]:
    """The methods in the paper's set-up, and with this package's defaults."""
    defaults: dict[str, Method] = {name: Distributed(rule) for name, rule in _rules().items()}
    paper: dict[str, Method]
    central: dict[str, Method]
    if isinstance(scenario, Scenario2):
        paper = {
            name: Distributed(rule, feedback_method="prune", padding_variance=0.01)
            for name, rule in _rules("shared", max_components=2, reduction="prune").items()
        }
        central = {"centralised_cv": Centralised("cv"), "centralised_ca": Centralised("ca")}
        return {
            "paper": (scenario, paper | central),
            "defaults": (scenario, defaults | central),
            "high_noise": (replace(scenario, cv_noise=0.5), {"naive": paper["naive"]}),
        }
    paper = {n: Distributed(rule, "recursive") for n, rule in _rules(max_components=1).items()}
    central = {"centralised": Centralised()}
    return {
        "paper": (scenario, paper | central),
        "defaults": (scenario, defaults | TRACKLETS | central),
    }


def run_scenarios(
    scenarios: Mapping[str, Scenario], runs: int, seed: int, engine: str, jobs: int
) -> dict[str, dict]:
    """For each scenario, the entries by set-up and method."""
    studies = {
        (name, set_up): Study(varied, methods, runs, engine)
        for name, scenario in scenarios.items()
        for set_up, (varied, methods) in set_ups(scenario).items()
    }
    sections: dict[str, dict] = {name: {} for name in scenarios}
    for (name, set_up), entries in run_studies(studies, seed, jobs, "Monte Carlo").items():
        sections[name][set_up] = entries
    return sections


def described(method: Method) -> dict[str, Any]:
    """A method's settings, for JSON."""
    settings = dict(vars(method))
    if isinstance(method, Distributed):
        kind = type(method.fuser)
        properties = {name: getattr(method.fuser, name) for name in kind.properties}
        settings["fuser"] = {"class": kind.__name__, **properties}
    return settings


def scenario_settings(scenario: Any) -> dict[str, Any]:
    methods = {
        set_up: {name: described(method) for name, method in own.items()}
        for set_up, (_, own) in set_ups(scenario).items()
    }
    return {"scenario": asdict(scenario), "methods": methods}
