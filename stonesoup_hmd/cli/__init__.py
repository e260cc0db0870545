"""The command line."""

import argparse
import io
import sys
from collections.abc import Sequence

from ..functions.errors import FusionError
from . import scenes, studies

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> None:
    """Run one command. ``argv`` holds its words, by default those of the program."""
    parser = argparse.ArgumentParser(
        prog="python -m stonesoup_hmd", description="Monte Carlo studies of track fusion rules."
    )
    commands = parser.add_subparsers(dest="command", required=True)
    studies.add_commands(commands)
    scenes.add_commands(commands)
    arguments = parser.parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A narrow encoding must not turn a table's last symbol into a crash.
        sys.stdout.reconfigure(errors="replace")
    try:
        arguments.run(arguments)
    except (FusionError, OSError) as error:
        parser.exit(2, f"{parser.prog} {arguments.command}: error: {error}\n")
