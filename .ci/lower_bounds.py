"""Print a wheel's dependencies, each pinned at the lower bound that pyproject.toml gives it."""

import sys
from importlib.metadata import distributions

from packaging.requirements import Requirement

(wheel,) = distributions(path=[sys.argv[1]])
oldest_python = wheel.metadata["Requires-Python"] == ">={}.{}".format(*sys.version_info)
if not oldest_python:
    print("# Only Stone Soup is pinned: the other bounds need the oldest Python that we support.")
for needed in map(Requirement, wheel.requires):
    if needed.marker and not needed.marker.evaluate({"extra": ""}):
        continue
    bounds = [own.version for own in needed.specifier if own.operator == ">="]
    if not bounds:
        sys.exit(f"{needed.name} has no lower bound in pyproject.toml")
    if oldest_python or needed.name == "stonesoup":
        print(f"{needed.name}=={bounds[0]}")
