"""Build the manual with `sphinx-build -W docs site`, after `pip install ".[docs]"`."""

import re
from importlib.metadata import version as installed_version

project, release = "jaxmfgp", installed_version("jaxmfgp")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"  # docstrings quote names as Markdown does

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_title = project
html_show_copyright = False
html_theme_options = {"footer_content_items": [], "navbar_persistent": []}


def _without_private_signatures(app, what, name, thing, options, signature, returns):
    """Only the library makes such objects."""
    is_private = what == "class" and re.search(r"[( ]_\w", signature or "")
    return ("", returns) if is_private else None


def setup(app):
    app.connect("autodoc-process-signature", _without_private_signatures)
