"""The parts that could move to Stone Soup, and a way to move them.

``python tests/upstream.py SLICE FOLDER`` copies one into the ``stonesoup`` package at FOLDER.
With no arguments, it prints each slice's size.
"""

import ast
import re
import sys
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "stonesoup_hmd"
#: Each slice's modules, with which come all that they import.
SLICES = {
    "first": ["fuser.product"],
    "fusers": ["fuser", "updater"],
    "imm": ["imm"],
}
#: Where each part goes in Stone Soup.
HOMES = {
    "functions": "functions.fusion",
    "types": "types.fusion",
    "fuser": "fuser",
    "updater": "updater.fusion",
    "imm": "imm",
}
_IMPORT = re.compile(r"^( *from )(\.+[\w.]*)( import )", re.MULTILINE)


def path_of(module):
    path = PACKAGE.joinpath(*module.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


def _resolved(relative, module):
    package = ".".join(path_of(module).relative_to(PACKAGE.parent).parent.parts)
    return resolve_name(relative, package).partition(".")[2]


def modules_of(name):
    found, waiting = set(), list(SLICES[name])
    while waiting:
        if (module := waiting.pop()) not in found:
            found.add(module)
            for node in ast.walk(ast.parse(path_of(module).read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level:
                    waiting.append(_resolved("." * node.level + (node.module or ""), module))
    return sorted(found)


def home_of(module):
    part, dot, rest = module.partition(".")
    return HOMES[part] + dot + rest


def _moved(module):
    """The module's text, in which nothing changes but where its imports come from."""

    def rehomed(found):
        return f"{found[1]}stonesoup.{home_of(_resolved(found[2], module))}{found[3]}"

    return _IMPORT.sub(rehomed, path_of(module).read_text("utf-8"))


def move(name, stonesoup):
    for module in modules_of(name):
        path = Path(stonesoup, *home_of(module).split("."))
        path = (
            path / "__init__.py" if path_of(module).stem == "__init__" else path.with_suffix(".py")
        )
        path.parent.mkdir(exist_ok=True)
        (path.parent / "__init__.py").touch()
        path.write_text(_moved(module), "utf-8")


if __name__ == "__main__":
    if sys.argv[1:]:
        move(*sys.argv[1:])
    for name in () if sys.argv[1:] else SLICES:
        texts = [path_of(module).read_text("utf-8") for module in modules_of(name)]
        print(
            f"{name}: {len(texts)} modules, {sum(text.count(chr(10)) for text in texts):,} lines"
        )
