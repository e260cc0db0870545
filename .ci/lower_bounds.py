"""Print a wheel's dependencies and decoders, each pinned at its lower bound in pyproject.toml."""

import sys
from importlib.metadata import distributions

from packaging.requirements import Requirement

(wheel,) = distributions(path=[sys.argv[1]])
oldest_python = wheel.metadata["Requires-Python"] == ">={}.{}".format(*sys.version_info)
if not oldest_python:
    print("# Only Stone Soup is pinned: the other bounds need the oldest Python that we support.")
for needed in map(Requirement, wheel.requires):
    # The other extras are developers' tools, which have no bounds to keep.
    extras = ({"extra": own} for own in ("", "nmea", "asterix"))
    if needed.marker and not any(map(needed.marker.evaluate, extras)):
        continue
    bounds = [own.version for own in needed.specifier if own.operator == ">="]
    if not bounds:
        sys.exit(f"{needed.name} has no lower bound in pyproject.toml")
    if oldest_python or needed.name == "stonesoup":
        print(f"{needed.name}=={bounds[0]}")
