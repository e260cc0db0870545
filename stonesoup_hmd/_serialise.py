"""The ``stonesoup.serialise.yaml`` entry point: load this package's classes back from YAML."""

from typing import Any

from ruamel.yaml.constructor import ConstructorError
from stonesoup.base import Base, BaseMeta

import stonesoup_hmd

_HINT = "if a newer release of stonesoup-hmd wrote this file, upgrade to read it"


def register(yaml: Any) -> None:
    yaml.constructor.add_multi_constructor("!stonesoup_hmd.", _construct)


def _construct(constructor: Any, tag_suffix: str, node: Any) -> Base:
    # Going by the public name builds our classes only, and lets them move between modules.
    name = tag_suffix.rpartition(".")[2]
    cls: Any = getattr(stonesoup_hmd, name) if name in stonesoup_hmd.__all__ else None
    context = f"while constructing stonesoup_hmd.{tag_suffix}"
    if not isinstance(cls, BaseMeta):
        problem = f"stonesoup_hmd has no component or state named {name!r}; {_HINT}"
        raise ConstructorError(context, node.start_mark, problem, node.start_mark)
    constructor.deep_construct = True
    # The generator yields the mapping first and fills it afterwards.
    properties, *_ = constructor.construct_yaml_omap(node)
    if unknown := [key for key in properties if key not in cls.properties]:
        problem = f"{name} has no property named {unknown[0]!r}; {_HINT}"
        raise ConstructorError(context, node.start_mark, problem, node.start_mark)
    try:
        return cls(**properties)
    except (TypeError, ValueError) as error:
        raise ConstructorError(context, node.start_mark, str(error), node.start_mark) from error
