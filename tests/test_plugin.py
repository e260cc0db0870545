"""The package as a Stone Soup plugin, each time in a fresh process."""

import subprocess
import sys

import pytest

CHECK = """
import importlib, pkgutil, stonesoup.plugins.hmd, stonesoup_hmd
assert stonesoup.plugins.hmd is stonesoup_hmd
for found in pkgutil.walk_packages(stonesoup_hmd.__path__, "stonesoup_hmd."):
    alias = importlib.import_module(found.name.replace("stonesoup_hmd", "stonesoup.plugins.hmd"))
    assert alias is importlib.import_module(found.name), found.name
    assert alias.__spec__.name == found.name
"""


@pytest.mark.parametrize(
    "first",
    [
        "import stonesoup_hmd",
        "from stonesoup.plugins.hmd.fuser.base import Fuser",
        "from stonesoup.serialise import YAML; YAML()",
    ],
)
def test_plugin_modules_are_the_real_ones(first):
    result = subprocess.run([sys.executable, "-c", first + CHECK], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
