"""The batch engine: it steps many runs together, as arrays."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from stonesoup.models.base import GaussianModel

from ...functions.checks import describe, faults
from ...functions.densities import Gaussian, Mixture, select, squared_distance
from ...functions.linalg import Array
from ...functions.modes import ONTO_MODES, labelled, origins
from ...functions.product import CHAIN_COMPONENTS
from ...functions.reduction import merge_down
from ...functions.tracklet import add_tracklet, adds_information
from ...fuser import NaiveFuser
from .filters import ArrayPredictor, ArraySensor
from .methods import DIVERGENCE, Centralised, Distributed, Method, Seeds, Trace
from .scenarios import Scenario

#: Everything that a method remembers. Each mixture has a leading axis of runs.
Memory = list[Mixture]


class Simulation(NamedTuple):
    #: Shape (runs, steps + 1, 2 * axes).
    truth: Array
    #: Shape (runs, steps + 1, sensors, m).
    measurements: Array
    #: The local priors, with the leading axes (runs, sensors).
    starts: Gaussian


@lru_cache(maxsize=2)
def simulate(scenario: Scenario, seed: int, runs: range) -> Simulation:
    """The truths and measurements that Stone Soup's simulators give from the same seeds."""
    seeds = [Seeds.of(scenario, seed, run) for run in runs]
    truth = np.array([scenario.true_states(own.truth) for own in seeds])
    columns = []
    for i, model in enumerate(scenario.sensor_models(truth.shape[-1])):
        # The model's own method would wrap each draw in an Angle, which takes most of the time.
        noise = [GaussianModel.rvs(model, scenario.steps + 1, own.sensors[i]).T for own in seeds]
        columns.append(ArraySensor(model).linearise(truth)[0] + np.array(noise, float))
    measurements = np.stack(columns, 2)
    starts = [scenario.starts(first, own.starts) for first, own in zip(measurements[:, 0], seeds)]
    return Simulation(truth, measurements, Gaussian(*map(np.array, zip(*starts))))


class _CentralisedFilter:
    def __init__(self, scenario: Scenario, method: Centralised) -> None:
        self.scenario = scenario
        self.predictor = ArrayPredictor(
            scenario.central_predictor(method.model), scenario.interval
        )
        self.sensors = [ArraySensor(m) for m in scenario.sensor_models(self.predictor.ndim)]

    def start(self, starts: Gaussian) -> Memory:
        return [Mixture.from_gaussian(*self.scenario.central_start(starts, self.predictor.ndim))]

    def track(self, memory: Memory, measurements: Array) -> Memory:
        state = self.predictor.predict(memory[0])
        for i, sensor in enumerate(self.sensors):
            state = sensor.update(state, measurements[:, i])
        return [state]

    def fuse(self, memory: Memory) -> tuple[Memory, Gaussian]:
        return memory, memory[0].gaussian


class _Network:
    """Local trackers and a centre.

    The memory holds the local tracks, then the central track and the last reports, if kept.
    """

    def __init__(self, scenario: Scenario, method: Distributed) -> None:
        self.method, self.feedback = method, scenario.feedback
        predictor = scenario.local_predictor(method.padding_variance)
        self.predictor = ArrayPredictor(predictor, scenario.interval)
        self.between_reports = ArrayPredictor(predictor, scenario.stride * scenario.interval)
        self.sensors = [ArraySensor(model) for model in scenario.sensor_models(scenario.ndim)]

    def start(self, starts: Gaussian) -> Memory:
        means, covars = (array.swapaxes(0, 1) for array in starts)
        return list(map(Mixture.from_gaussian, means, covars))

    def track(self, memory: Memory, measurements: Array) -> Memory:
        tracks = [
            sensor.update(self.predictor.predict(memory[i]), measurements[:, i])
            for i, sensor in enumerate(self.sensors)
        ]
        return tracks + memory[len(tracks) :]

    def fuse(self, memory: Memory) -> tuple[Memory, Gaussian]:
        reports, kept = memory[: len(self.sensors)], memory[len(self.sensors) :]
        if self.method.strategy != "fresh":
            central = self._in_turn(reports, [self.between_reports.predict(m) for m in kept])
            last = reports if self.method.strategy == "tracklet" else []
            return [*reports, Mixture.from_gaussian(*central), *last], central
        fused = self.method.fuser.fuse_arrays(labelled(reports))
        if self.feedback:
            onto_modes = ONTO_MODES[self.method.feedback_method]
            shares = origins(fused, [report.size for report in reports])
            reports = [onto_modes(fused, s, own.weights) for s, own in zip(shares, reports)]
        return reports, fused.gaussian

    def _in_turn(self, reports: Memory, predicted: Memory) -> Gaussian:
        """Fuse each report into the central track, which the first report of all starts."""
        fuser = self.method.fuser
        if predicted:
            central, *previous = predicted
        else:
            central, reports, previous = reports[0], reports[1:], []
            if self.method.strategy == "tracklet" and self.method.independent_starts:
                fuser = NaiveFuser()
        for i, report in enumerate(reports):
            if previous:
                central = self._add_news(central, report, previous[i])
            else:
                central = fuser.fuse_arrays([merge_down(central, CHAIN_COMPONENTS), report])
        return central.gaussian

    def _add_news(self, central: Mixture, report: Mixture, previous: Mixture) -> Mixture:
        valid = adds_information(report.gaussian, previous.gaussian)
        mean, covar = (np.empty_like(array) for array in report.gaussian)
        if valid.any():
            parts = (select(each, valid).gaussian for each in (central, report, previous))
            mean[valid], covar[valid] = add_tracklet(*parts)
        if not valid.all():
            pair = [select(each, ~valid) for each in (central, report)]
            mean[~valid], covar[~valid] = self.method.fuser.fuse_arrays(pair).gaussian
        return Mixture.from_gaussian(mean, covar)


def _invalid(memory: Memory) -> dict[int, str]:
    """The runs whose tracks can no longer be used, and why."""
    found: dict[int, str] = {}
    for track in memory:
        codes = faults(track.means, track.covars).max(-1)
        found |= {int(i): f"a track {describe(codes[i])}" for i in np.flatnonzero(codes)}
    return found


def _culprits(work: Callable[[Memory], object], memory: Memory, runs: Array) -> dict[int, str]:
    """The runs for which the work fails, and why, found by halving."""
    try:
        work([select(each, runs) for each in memory])
    except DIVERGENCE as error:
        if len(runs) == 1:
            return {int(runs[0]): str(error)}
        first, second = np.array_split(runs, 2)
        return _culprits(work, memory, first) | _culprits(work, memory, second)
    return {}


def _without(
    broken: dict[int, str], memory: Memory, live: Array, trace: Trace
) -> tuple[Memory, Array]:
    if not broken:
        return memory, live
    trace.failures.extend(broken.values())
    kept = np.delete(np.arange(len(live)), list(broken))
    return [select(each, kept) for each in memory], live[kept]


def _score(
    trace: Trace, where: tuple[Array, int], fused: Gaussian, truth: Array, scored: Sequence[int]
) -> None:
    own = np.array(scored)
    mean, covar = fused.mean[:, own], fused.covar[:, own[:, None], own]
    trace.estimates[where] = mean
    trace.position_error[where] = np.linalg.norm((mean - truth)[:, ::2], axis=-1)
    trace.velocity_error[where] = np.linalg.norm((mean - truth)[:, 1::2], axis=-1)
    trace.nees[where] = squared_distance(truth, mean, covar)[0]


def run_batch(scenario: Scenario, method: Method, seed: int, runs: range) -> Trace:
    """Run one method. A run that breaks down is dropped, and the others go on."""
    truth, measurements, starts = simulate(scenario, seed, runs)
    system: _CentralisedFilter | _Network = (
        _CentralisedFilter(scenario, method)
        if isinstance(method, Centralised)
        else _Network(scenario, method)
    )
    scored = scenario.scored(system.predictor.ndim)
    trace = Trace.blank(scenario, len(runs))
    memory, live = system.start(starts), np.arange(len(runs))
    for step in range(1, scenario.steps + 1):
        with np.errstate(all="ignore"):
            memory = system.track(memory, measurements[live, step])
            memory, live = _without(_invalid(memory), memory, live, trace)
        if len(live) and step in scenario.fusion_steps:
            try:
                memory, fused = system.fuse(memory)
            except DIVERGENCE:
                broken = _culprits(system.fuse, memory, np.arange(len(live)))
                memory, live = _without(broken, memory, live, trace)
                if not len(live):
                    break
                memory, fused = system.fuse(memory)
            where = live, scenario.fusion_steps.index(step)
            _score(trace, where, fused, truth[live, step], scored)
        if not len(live):
            break
    return trace
