"""Sphinx's settings. The source is the whole repository, so links work here and on disk alike."""

import re
from pathlib import Path

import bigspatial
from bigspatial.models.model import Model

project = "bigspatial"
release = bigspatial.__version__
copyright = "the bigspatial developers"

root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**.md", "deployment/**.md", "notebooks/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 4
myst_update_mathjax = False
default_role = "code"
smartquotes = False  # They would turn --flag into a dash, and a transpose into a quotation mark.

autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"bigspatial {release}"
html_extra_path = ["index.html"]
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False

_KINDS = {
    Model: "Models",
    bigspatial.Kernel: "Kernels",
    bigspatial.Fit: "Fits",
    Exception: "Errors and warnings",
}


def complete(app, name, source):
    """List every public name in the reference, and every page somewhere in the contents."""
    if name == "docs/reference":
        entries = dict.fromkeys(("Functions", *_KINDS.values(), "Other classes"), "")
        for public in bigspatial.__all__:
            entries[_heading(getattr(bigspatial, public))] += _entry(public)
        source[0] += "".join(f"\n## {heading}\n{text}" for heading, text in entries.items())
    if name == root_doc:
        listed = set(re.findall(r"[\w/-]+", source[0])) | {"index"}
        pages = sorted(page.stem for page in Path(app.srcdir, "docs").glob("*.md"))
        if unlisted := "\n".join(page for page in pages if page not in listed):
            source[0] += f"\n```{{toctree}}\n:caption: More\n:maxdepth: 1\n{unlisted}\n```\n"


def _heading(thing):
    if not isinstance(thing, type):
        return "Functions"
    return next((text for kind, text in _KINDS.items() if issubclass(thing, kind)), "Other classes")


def _entry(name):
    thing = getattr(bigspatial, name)
    if name == "samples":
        return "\n```{eval-rst}\n.. automodule:: bigspatial.samples\n```\n"
    kind, options = "class" if isinstance(thing, type) else "function", ""
    if kind == "class" and issubclass(thing, Exception):
        kind, options = "exception", "   :no-members:\n   :no-inherited-members:\n"
    return f"\n```{{eval-rst}}\n.. auto{kind}:: bigspatial.{name}\n{options}```\n"


def setup(app):
    app.connect("source-read", complete)
