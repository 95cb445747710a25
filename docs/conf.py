"""Sphinx's settings for the manual, which `make docs` builds."""

from sphinx.application import Sphinx

import misspa_dask

project = "misspa-dask"
copyright = "2026, the misspa-dask contributors"
release = misspa_dask.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"  # the docstrings put code in single backticks, as Markdown does

autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"{project} {release}"


def _is_foreign(app: object, what: str, name: str, member: object, skip: bool, options: object) -> bool:
    """Leave out the methods that scikit-learn adds, whose docstrings point into its own manual."""
    return skip or str(getattr(member, "__module__", "")).startswith("sklearn")


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", _is_foreign)
