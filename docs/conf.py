"""Sphinx settings for the manual."""

from importlib.metadata import version as installed

project = "varma"
author = "the varma developers"
project_copyright = f"2026, {author}"
version = release = installed("varma")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
napoleon_use_ivar = True
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "inherited-members": "object, str, BaseException"}
