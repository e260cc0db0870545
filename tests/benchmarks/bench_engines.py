"""The batch engine beside the Stone Soup engine, on one core: time for a run, and memory."""

import tracemalloc
from functools import partial

from timing import Row, best_times

from stonesoup_hmd import HarmonicMeanFuser
from stonesoup_hmd.experiments import Scenario1, Scenario2, run_study
from stonesoup_hmd.experiments.engines.batch import simulate

RUNS = 500


def _study(scenario, engine, runs):
    # Otherwise a repeat would be spared the simulation.
    simulate.cache_clear()
    run_study(scenario, {"hmd": HarmonicMeanFuser()}, runs, engine=engine, jobs=1, progress=False)


def rows() -> list[Row]:
    found = []
    for number, scenario in enumerate([Scenario1(), Scenario2()], 1):
        batch, objects = best_times(
            partial(_study, scenario, "batch", RUNS),
            partial(_study, scenario, "stonesoup", 1),
            repeat=2,
        )
        ratio = objects / (batch / RUNS)
        work = f"A run of scenario {number} in a batch of {RUNS}"
        found.append(
            Row(work, "the Stone Soup engine", ratio, "at least 50 times faster", ratio >= 50)
        )
    tracemalloc.start()
    _study(Scenario2(), "batch", RUNS)
    share = tracemalloc.get_traced_memory()[1] / 2e9
    tracemalloc.stop()
    work = f"Peak memory allocated for {RUNS} runs of scenario 2"
    return [*found, Row(work, "2 GB", share, "at most 1 times as much", share <= 1)]
