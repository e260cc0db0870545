"""Sphinx configuration."""

import sys
import warnings
from importlib.metadata import version as installed_version
from pathlib import Path

# The gallery imports tutorial_claims from this folder.
sys.path.insert(0, str(Path(__file__).parent))

project = "stonesoup-hmd"
author = "The stonesoup-hmd contributors"
copyright = f"2026, {author}"
release = installed_version(project)

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
html_theme = "sphinx_rtd_theme"
html_static_path = ["_static"]
html_css_files = ["tables.css"]

autodoc_default_options = {"members": True, "show-inheritance": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "matplotlib_animations": (True, "jshtml"),
    "capture_repr": (),
    "image_scrapers": ("matplotlib", "tutorial_claims.keep_variables"),
    "reset_modules": ("matplotlib", "tutorial_claims.around_tutorial"),
    "reset_modules_order": "both",
}
warnings.filterwarnings("ignore", message=".*non-interactive.*")


def _short_signature(app, what, name, obj, options, signature, returns):
    """Leave out the reprs that Stone Soup puts in a signature for default factories."""
    return signature and signature.replace("<class '", "").replace("'>", "()"), returns


def _hide_private_bases(app, name, obj, options, bases):
    """Show each base by its nearest public ancestor."""
    if hasattr(obj, "properties"):
        bases[:] = [
            next(cls for cls in base.__mro__ if "._" not in cls.__module__) for base in bases
        ]


def setup(app):
    app.connect("autodoc-process-signature", _short_signature)
    app.connect("autodoc-process-bases", _hide_private_bases)
