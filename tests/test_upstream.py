"""Each slice works inside Stone Soup without the rest of this package, and is in its style."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import stonesoup
from upstream import HOMES, SLICES, modules_of, move, path_of

import stonesoup_hmd

MODULES = sorted({module for name in SLICES for module in modules_of(name)})
NODES = [
    node for module in MODULES for node in ast.walk(ast.parse(path_of(module).read_text("utf-8")))
]


@pytest.mark.parametrize("name", SLICES)
def test_a_slice_passes_its_tests_at_its_upstream_home(name, tmp_path):
    installed, skipped = Path(stonesoup.__file__).parent, shutil.ignore_patterns("tests")
    move(name, shutil.copytree(installed, tmp_path / "stonesoup", ignore=skipped))
    shutil.copy(Path(__file__).parent / "slices" / f"check_{name}.py", tmp_path / "test_slice.py")
    (tmp_path / "conftest.py").write_text("import sys\nsys.modules['stonesoup_hmd'] = None\n")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "test_slice.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout


def test_the_slices_import_nothing_that_stays_a_plugin_nor_each_other():
    parts = {name: {module.partition(".")[0] for module in modules_of(name)} for name in SLICES}
    assert parts["fusers"] == set(HOMES) - {"imm"}
    assert parts["imm"] == {"functions", "types", "imm"}


def test_the_slices_pass_stone_soups_flake8_settings():
    command = [sys.executable, "-m", "flake8", "--isolated", "--max-line-length=99"]
    done = subprocess.run([*command, *map(path_of, MODULES)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_the_slices_use_no_private_name_but_their_own():
    attributes = [node for node in NODES if isinstance(node, ast.Attribute)]
    ours = {node.name for node in NODES if isinstance(node, ast.FunctionDef)}
    ours |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    used = {node.attr for node in attributes if node.attr[0] == "_" and node.attr[1] != "_"}
    assert used - ours <= {"_replace", "_make", "_fields"}
    imported = [node for node in NODES if isinstance(node, ast.ImportFrom)]
    paths = [f"{node.module}.{own.name}" for node in imported for own in node.names]
    assert not [path for path in paths if path.startswith("stonesoup") and "._" in path]


@pytest.mark.parametrize(
    "name",
    sorted(set(stonesoup_hmd.fuser.__all__) - {"Fuser", "WeightedFuser"})
    + ["FusionUpdater", "IMMPredictor", "IMMUpdater", "IMMSmoother"],
)
def test_a_rules_docstring_has_its_equation_and_its_reference(name):
    text = getattr(stonesoup_hmd, name).__doc__
    assert "math:" in text and "References" in text
