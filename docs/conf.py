"""Sphinx's settings for `make docs`."""

import pathlib
import re
import shutil
import sys

import ruq_jax

_HERE = pathlib.Path(__file__).parent
sys.path.insert(0, str(_HERE))  # For offline.py.

project = "ruq-jax"
release = ruq_jax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "offline"]
html_theme = "furo"
html_title = f"ruq-jax {release}"
html_math_renderer = "mathml"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run the notebooks.
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_default_options = {"exclude-members": "run, interval_kind, tree_flatten, tree_unflatten"}
napoleon_use_ivar = True

# Sphinx reads only what lies under this folder.
shutil.copytree(_HERE.parent / "notebooks", _HERE / "notebooks", dirs_exist_ok=True)


def _keep_formulas(app, what, name, member, options, lines):
    """Docstrings write |x| for a magnitude and u* for a design point, which are markup in reStructuredText."""
    for number, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            parts = re.split(r"(``.*?``)", line)
            lines[number] = "".join(
                part if "``" in part else re.sub(r"([|*])", r"\\\1", part) for part in parts
            )


def setup(app):
    app.connect("autodoc-process-docstring", _keep_formulas, priority=100)
