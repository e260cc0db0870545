"""Imports run one way, and the documented names are the public ones."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import stonesoup_hmd

ROOT = Path(__file__).parents[1]
ORDER = [
    "functions",
    "migration",
    "types",
    "fuser",
    "imm",
    "frame",
    "tracker",
    "updater",
    "feeder",
    "metricgenerator",
    "plotter",
    "experiments",
    "cli",
]


def imports(path):
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_those_before_it(part):
    folder = ROOT / "stonesoup_hmd" / part
    names = [
        name
        for path in list(folder.rglob("*.py")) or [folder.with_suffix(".py")]
        for name in imports(path)
    ]
    ours = {name.split(".")[1] for name in names if name.startswith("stonesoup_hmd.")}
    assert ours <= set(ORDER[: ORDER.index(part) + 1])
    assert part != "functions" or not any(name.startswith("stonesoup.") for name in names)


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.rst").read_text("utf-8")
    listed = re.findall(r"auto(?:class|function|exception):: (\w+)", page)
    assert sorted([*listed, "functions"]) == sorted(stonesoup_hmd.__all__)
