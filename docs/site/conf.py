"""Sphinx's settings. The source is the whole repository, so links work here and on disk alike."""

import sys
from pathlib import Path

import bigspatial

sys.path.append(str(Path(__file__).parent))

project = "bigspatial"
release = bigspatial.__version__
copyright = "the bigspatial developers"

root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**.md", "deployment/**.md", "notebooks/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "reference"]

myst_enable_extensions = ["deflist"]
myst_heading_anchors = 4
myst_update_mathjax = False
default_role = "code"
smartquotes = False  # They would turn --flag into a dash, and a transpose into a quotation mark.

autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"bigspatial {release}"
html_extra_path = ["index.html"]
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
