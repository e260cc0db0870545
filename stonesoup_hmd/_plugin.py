"""The ``stonesoup.plugins`` entry point.

Stone Soup aliases only a plugin's top module. Its submodules would run a second time under the
alias and duplicate every class, so a finder hands back the real modules instead.
"""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

import stonesoup_hmd as package

_ALIAS = "stonesoup.plugins.hmd"


def _real_name(alias: str) -> str:
    return package.__name__ + alias.removeprefix(_ALIAS)


class _AliasImporter(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(
        self, fullname: str, path: object = None, target: object = None
    ) -> ModuleSpec | None:
        if fullname.startswith(f"{_ALIAS}.") and importlib.util.find_spec(_real_name(fullname)):
            return ModuleSpec(fullname, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_real_name(module.__name__))


sys.meta_path.insert(0, _AliasImporter())
if "stonesoup.plugins" in sys.modules:
    # Without the attribute, `import stonesoup.plugins.hmd` succeeds but the dotted name fails.
    vars(sys.modules["stonesoup.plugins"])["hmd"] = package
