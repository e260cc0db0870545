"""The ``fuse`` command, which fuses recorded track files."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...functions.errors import FusionError
from ...types.warning import warn
from . import _demo
from ._console import Console, printable
from ._figure import draw
from ._flags import add_flags, source_named
from ._folder import staging
from ._ground import clock
from ._page import write_page
from ._plan import Plan
from ._recording import Recording
from ._sources import named, read_sources
from ._summary import describe, summarise, write_left_out

__all__ = ["add_commands", "printable"]

_RESULTS = _TRACKS, _FIGURE, _PAGE, _SUMMARY, _LEFT_OUT = (
    "fused.csv",
    "fused.png",
    "fused.html",
    "summary.txt",
    "left_out.csv",
)


def add_commands(commands: Any) -> None:
    """Add ``fuse`` to the program's subcommands."""
    parser = commands.add_parser(
        "fuse",
        help="fuse recorded track files",
        usage="%(prog)s FILE [FILE ...] [--out DIR] [flags]\n       %(prog)s --demo [--out DIR]",
        description="Fuse recorded track files into one track for each target. A file needs a "
        "time, a track id and a position in each row. The rest is worked out from the data and "
        f"printed. It writes {', '.join(_RESULTS[:-1])} and {_RESULTS[-1]}.",
    )
    parser.set_defaults(run=_run)
    add_flags(parser)


def _run(arguments: argparse.Namespace) -> None:
    if arguments.demo == bool(arguments.files):
        raise FusionError(
            "give either files or --demo, not both"
            if arguments.demo
            else "give the files to fuse, or try --demo"
        )
    console, names = Console(), [*_RESULTS, *(_demo.FILES if arguments.demo else ())]
    with console.catching_warnings(), staging(arguments.out, names, arguments.files) as stage:
        if arguments.demo:
            console.say(*_demo.STORY, "")
            arguments.files, arguments.bias = _demo.write_sources(stage), True
        _fuse(arguments.files, arguments, stage, console)
    console.say("", f"Wrote {', '.join(_RESULTS[:-1])} and {_RESULTS[-1]} to {arguments.out}")
    if arguments.demo:
        console.say(
            "The demo's own files are there too, as examples of the format. To fuse them again:",
            f"  stonesoup-hmd fuse {' '.join(str(arguments.out / n) for n in _demo.FILES)} --bias",
        )


def _fuse(
    files: Sequence[Path], arguments: argparse.Namespace, stage: Path, console: Console
) -> None:
    paths = named(files)
    reference = arguments.reference and source_named(arguments.reference, paths)
    if arguments.reference is not None and not reference:
        raise FusionError(
            f"--reference is {arguments.reference!r}, but the files are {', '.join(paths)}"
        )
    sources = read_sources(paths, arguments)
    plan = Plan(sources, arguments, reference)
    for source in sources:
        console.say(*describe(source))
    console.say("Fusion", *(f"  {line}" for line in plan.choices()))
    console.tell_warnings()

    recording = Recording(plan)
    recording.write(stage / _TRACKS)
    if not recording.track_count:
        raise FusionError(" ".join(["no track could be fused.", *console.warnings[-1:]]))
    if plan.overlaps and len(plan.sources) > 1 and not recording.paired:
        warn(
            "No track was paired. If the files show the same targets, check --site, --timezone "
            "and --accuracy, or try --bias."
        )
    console.tell_warnings()
    summary = summarise(sources, plan, recording, console.suspicions())
    console.say("", "Summary", *(f"  {line}" for line in summary))

    start, end = map(clock, np.array(recording.times, "datetime64[us]")[[0, -1]])
    title = f"Fused tracks, {start} to {end.removeprefix(start[:11])} UTC"
    local, fused = recording.local(), recording.fused()
    draw(stage / _FIGURE, title, plan.ground.origin is not None, local, *fused)
    console.tell_warnings()
    write_page(stage / _PAGE, title, console.lines, recording.times, local, *fused)
    write_left_out(stage / _LEFT_OUT, sources)
    (stage / _SUMMARY).write_text("\n".join(console.lines) + "\n", encoding="utf-8")
