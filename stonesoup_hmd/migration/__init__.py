"""Opening what earlier releases stored. Every migration is here.

A pickle names the module of each class in it, so a module that has moved keeps its old name too.
"""

import importlib
import importlib.abc
import sys
from collections.abc import Callable, Collection
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NamedTuple

from ..functions.errors import FusionError

#: The version of what is pickled. Version 1 had no number, and held the centre's private objects.
FORMAT_VERSION = 3
#: In a migrated state, the value of a key that is newer. It starts as it does in a new object.
FRESH: Any = object()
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
    "tracker._feeds": "migration._stand_ins",
    "tracker._picture": "migration._stand_ins",
    "tracker._records": "migration._stand_ins",
    "tracker._reports": "migration._stand_ins",
} | {
    f"functions._{name}": f"functions.{name}"
    for name in (
        *("arithmetic", "association", "chernoff", "correlated", "densities", "errors"),
        *("harmonic", "intersection", "log_density", "product", "reduction", "sigma_point"),
        *("union", "weighting"),
    )
}


class ModuleAliases(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports a module under another name. ``real_name`` gives its own, or None if it has none."""

    def __init__(self, real_name: Callable[[str], str | None]) -> None:
        self._real_name = real_name

    def find_spec(
        self, fullname: str, path: object = None, target: object = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if self._real_name(fullname) else None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        sys.modules[name] = importlib.import_module(str(self._real_name(name)))


_NEW_NAMES = {f"{_PACKAGE}.{old}": f"{_PACKAGE}.{new}" for old, new in _MOVED.items()}
sys.meta_path.append(ModuleAliases(_NEW_NAMES.get))


class FillsNewProperties:
    """A component with no memory, whose older pickles get the default of each newer property."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        properties = type(self).properties  # type: ignore[attr-defined]
        given = [key.removeprefix("_property_") for key in state if key.startswith("_property_")]
        Checkpoint(type(self).__name__, state).check(given, properties, "properties", needed=())
        for name, own in properties.items():
            if name not in given and own.default is not own.empty:
                made = own.default_factory is not own.empty
                setattr(self, name, own.default_factory() if made else own.default)
        vars(self).update(state)


class Checkpoint(NamedTuple):
    """One object's stored state, in today's format."""

    #: The name of its class.
    title: str
    state: dict[str, Any]
    #: Whether it was migrated from format version 1, which had only some of today's keys.
    partial: bool = False

    def check(
        self,
        given: Collection[str],
        known: Collection[str],
        path: str,
        needed: Collection[str] | None = None,
    ) -> None:
        """Refuse a key that is not known, or the lack of a needed one: by default, of any."""
        needed = () if self.partial else known if needed is None else needed
        faults = [f"has the unknown key {key!r}" for key in given if key not in known]
        faults += [f"lacks the key {key!r}" for key in needed if key not in given]
        if faults:
            raise FusionError(
                f"this stored {self.title} {' and '.join(faults)} in {path}, so it cannot be "
                "restored whole; it is damaged, or was not written by a release of stonesoup-hmd "
                "as old as this one"
            )


def versioned(state: dict[str, Any]) -> dict[str, Any]:
    """An object's state, with the number of its format."""
    return {"format_version": FORMAT_VERSION, **state}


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
