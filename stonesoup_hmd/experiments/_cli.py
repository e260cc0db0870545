"""The command line."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ..functions._checks import check_count
from ..functions._errors import FusionError
from ._compare import costs, disagreement, single_fusions, tracking
from ._paper import SCENARIOS, VARIATIONS, run_scenarios, scenario_settings
from ._recordings import fuse_recordings, read_dataset
from ._report import PAGES, update_docs, write_report
from ._results import FILE_NAME, add_results, check_folder, load_results
from ._small import run_small_studies
from ._study import ENGINES, check_execution
from ._weighting import weighting_consistency
from .autoferry import Scan

#: New sections of the results, and the settings of each.
Sections = tuple[dict[str, Any], dict[str, Any]]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m stonesoup_hmd", description="Monte Carlo studies of track fusion rules."
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, runs: int | None = None) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        add = own.add_argument
        if runs is not None:
            add("--runs", type=int, default=runs, metavar="N", help=f"runs (default: {runs})")
            add("--seed", type=int, default=0, metavar="S", help="random seed (default: 0)")
            add("--jobs", type=int, default=-1, metavar="J", help="workers (default: one a core)")
        add("--out", type=Path, default="results", metavar="DIR", help="folder (default: results)")
        return own

    reproduce = command("reproduce", "run the paper's experiments", 500)
    reproduce.add_argument(
        "part",
        nargs="?",
        choices=[*SCENARIOS, "studies", "sensitivity"],
        help="one part (default: both scenarios and the smaller studies)",
    )
    reproduce.add_argument(
        "--engine",
        choices=ENGINES,
        default="batch",
        help="step all runs together as arrays (default), or each through Stone Soup objects",
    )
    command("compare", "compare every fusion rule", 200).add_argument(
        "--autoferry", type=Path, metavar="DATASET_DIR", help="a clone of the Autoferry dataset"
    )
    command("report", "redraw the tables and figures from a folder's results").add_argument(
        "--docs", type=Path, metavar="DIR", help="also put them into this project's docs folder"
    )
    return parser


def _reproduce(arguments: argparse.Namespace) -> Sections:
    parts = [arguments.part] if arguments.part else [*SCENARIOS, "studies"]
    common = {name: getattr(arguments, name) for name in ("runs", "seed", "engine")}
    if "sensitivity" in parts:
        varied = {name: scenario for name, (_, scenario) in VARIATIONS.items()}
        described = {name: scenario_settings(scenario) for name, scenario in varied.items()}
        return (
            {"sensitivity": run_scenarios(varied, jobs=arguments.jobs, **common)},
            {"sensitivity": common | {"variations": described}},
        )
    scenarios = {name: SCENARIOS[name] for name in parts if name in SCENARIOS}
    sections = run_scenarios(scenarios, jobs=arguments.jobs, **common) if scenarios else {}
    settings = {name: common | scenario_settings(own) for name, own in scenarios.items()}
    if "studies" in parts:
        sections["studies"] = run_small_studies(arguments.seed)
        settings["studies"] = {"seed": arguments.seed}
    return sections, settings


def _compare(arguments: argparse.Namespace, recordings: dict[str, list[Scan]]) -> Sections:
    runs, seed, jobs = arguments.runs, arguments.seed, arguments.jobs
    section = {
        "costs": costs(runs, seed),
        "autoferry": fuse_recordings(recordings, jobs) if recordings else None,
        "single_fusions": single_fusions(runs, seed, jobs),
        "weighting": weighting_consistency(10 * runs, seed),
        "tracking": tracking(runs, seed, jobs),
        "disagreement": disagreement(runs, seed),
    }
    settings = {"runs": runs, "seed": seed, "autoferry": list(recordings)}
    return {"compare": section}, {"compare": settings}


def _measure(arguments: argparse.Namespace) -> None:
    check_count("--runs", arguments.runs)
    check_execution(arguments.seed, arguments.jobs)
    comparing = arguments.command == "compare"
    recordings = read_dataset(arguments.autoferry) if comparing and arguments.autoferry else {}
    check_folder(arguments.out)
    sections, settings = _compare(arguments, recordings) if comparing else _reproduce(arguments)
    release = {"version": version("stonesoup-hmd")}
    copy = add_results(arguments.out, sections, {n: own | release for n, own in settings.items()})
    if copy is not None:
        print(f"Earlier results with other settings are kept in {copy}\n")
    print(write_report(load_results(arguments.out), sections, arguments.out))
    print(f"\nWrote {FILE_NAME}, tables.rst and the figures to {arguments.out}")


def _report(arguments: argparse.Namespace) -> None:
    results = load_results(arguments.out / FILE_NAME)
    check_folder(arguments.out)
    if arguments.docs is not None and not all((arguments.docs / p).is_file() for p in PAGES):
        raise FusionError(
            f"--docs is {arguments.docs}; give the folder with {' and '.join(PAGES)}"
        )
    print(write_report(results, results["settings"], arguments.out))
    if arguments.docs is not None:
        update_docs(results, arguments.out, arguments.docs)


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A narrow encoding must not turn a table's last symbol into a crash.
        sys.stdout.reconfigure(errors="replace")
    try:
        (_report if arguments.command == "report" else _measure)(arguments)
    except (FusionError, OSError) as error:
        parser.exit(2, f"{parser.prog} {arguments.command}: error: {error}\n")
