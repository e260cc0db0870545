"""Opening what earlier releases stored. Every migration is here.

A pickle names the module of each class in it, so a module that has moved keeps its old name too.
"""

import importlib
import importlib.abc
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Format version 1 had these modules, whose classes can be in a pickle or a user's import.
_MOVED = {
    "experiments._methods": "experiments.engines.methods",
    "experiments._results": "experiments.results",
    "experiments._scenarios": "experiments.engines.scenarios",
    "experiments._study": "experiments.engines.study",
    "functions._imm": "functions.imm",
    "imm._modes": "imm.modes",
    "imm._setup": "imm.setup",
    "tracker.frame": "frame",
} | {
    f"functions._{name}": f"functions.{name}"
    for name in (
        *("arithmetic", "association", "chernoff", "correlated", "densities", "errors"),
        *("harmonic", "intersection", "log_density", "product", "reduction", "sigma_point"),
        *("union", "weighting"),
    )
}


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(
        self, fullname: str, path: object = None, target: object = None
    ) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == __package__ and name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        new_name = _MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"{__package__}.{new_name}")


sys.meta_path.append(_OldModules())


class FillsNewProperties:
    """A component whose older pickles get the default of each property added since."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, own in type(self).properties.items():  # type: ignore[attr-defined]
            if f"_property_{name}" not in state and own.default is not own.empty:
                made = own.default_factory is not own.empty
                setattr(self, name, own.default_factory() if made else own.default)
        vars(self).update(state)
