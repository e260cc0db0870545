"""Opening what earlier releases stored. Every migration is here.

A pickle names the module of each class in it, so a module that has moved keeps its old name too.
"""

import importlib
import importlib.abc
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from ..functions.errors import FusionError

#: The version of what is pickled. Version 1 had no number, and held the centre's private objects.
FORMAT_VERSION = 2
_PACKAGE = "stonesoup_hmd"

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
    "tracker._feeds": "migration._version1",
    "tracker._picture": "migration._version1",
    "tracker._records": "migration._version1",
    "tracker._reports": "migration._version1",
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
        return ModuleSpec(fullname, self) if package == _PACKAGE and name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        new_name = _MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"{_PACKAGE}.{new_name}")


sys.meta_path.append(_OldModules())


class FillsNewProperties:
    """A component whose older pickles get the default of each property added since."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, own in type(self).properties.items():  # type: ignore[attr-defined]
            if f"_property_{name}" not in state and own.default is not own.empty:
                made = own.default_factory is not own.empty
                setattr(self, name, own.default_factory() if made else own.default)
        vars(self).update(state)


def versioned(state: dict[str, Any]) -> dict[str, Any]:
    """An object's state, with the number of its format."""
    return {"format_version": FORMAT_VERSION, **state}


def current(state: dict[str, Any], name: str) -> dict[str, Any]:
    """What :func:`versioned` was given, unless a later release wrote it."""
    state = dict(state)
    version = state.pop("format_version")
    if version > FORMAT_VERSION:
        raise FusionError(
            f"this {name} was stored in format version {version} by a newer release of "
            f"stonesoup-hmd, and this one reads up to version {FORMAT_VERSION}; upgrade it"
        )
    return state


def first_evidence(update: Any) -> dict[str, Any] | None:
    """The properties of a ``FusionEvidence``, if this is a fused update of format version 1.

    That had a plain detection at the state's own mean, and no prediction.
    """
    hypothesis = update.hypothesis
    if getattr(hypothesis, "prediction", True) is not None:
        return None
    found = hypothesis.measurement
    metadata = getattr(found, "metadata", None) or {}
    if not isinstance(metadata.get("sources"), dict) or found.measurement_model is not None:
        return None
    if found.state_vector.shape != update.state_vector.shape:
        return None
    return {
        "state_vector": found.state_vector,
        "timestamp": found.timestamp,
        "metadata": metadata,
        "unreported": metadata.get("unreported", ()),
    }
