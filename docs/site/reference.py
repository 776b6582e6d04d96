"""Fills the reference from the docstrings and the commands' help, and links names to it.

In docs/reference/, a line that holds only names in backticks stands for their docstrings.
"""

import base64
import doctest
import inspect
import io
import re
import textwrap
from importlib import import_module
from operator import attrgetter

import click
from docutils import nodes
from matplotlib import pyplot
from sphinx.addnodes import pending_xref
from sphinx.ext.napoleon import NumpyDocstring

import bigspatial as bs
from bigspatial.accessor import Accessor
from bigspatial.cli.commands import by_heading
from bigspatial.cli.main import main
from bigspatial.models.model import Model
from bigspatial.plot.fits import FitPlots
from bigspatial.plot.validations import ValidationPlots

# Objects that users hold but never import, under the names that the manual gives them.
HELD = {
    "model": Model,
    "fit.plot": FitPlots,
    "validation.plot": ValidationPlots,
    "data.bigspatial": Accessor,
}
_ALIASES = {
    r"bs\.": "bigspatial.",
    r"check\.plot\b": "validation.plot",
    r"(Fit|fit)\.(?!plot)": "bigspatial.Fit.",
    r"(Posterior|posterior)\.": "bigspatial.Posterior.",
    r"(Validation|check)\.": "bigspatial.Validation.",
    r"(?=[A-Z])": "bigspatial.",
}
_NAMES = re.compile(r"^`[\w.]+`(, `[\w.]+`)*$", re.MULTILINE)
_TOPIC = re.compile(r"^## (.*)", re.MULTILINE)
_NOT_FOR_USERS = "solver, set_predict_request, set_score_request"


def fill_page(app, name, source):
    if name.startswith("docs/reference/"):
        labelled = _TOPIC.sub(lambda found: f"({found[1].lower()})=\n{found[0]}", source[0])
        source[0] = _NAMES.sub(lambda found: _entries(found[0], app.config), labelled)
    if name == "docs/command-line":
        shown = {}
        source[0] += "".join(_command(name, one, shown) for name, one in main.commands.items())


def _entries(line, config):
    entries = (_entry(name, config) for name in re.findall(r"[\w.]+", line))
    return "\n".join(f"````{{eval-rst}}\n{entry}\n````\n" for entry in entries)


def _entry(name, config):
    if name.startswith("bigspatial."):  # A module's first line is for those who read its code.
        return inspect.getdoc(import_module(name)).partition("\n\n")[2]
    if not name.startswith("bs."):
        return "\n".join(_held(member, function, config) for member, function in _members(name))
    thing, name = attrgetter(name[3:])(bs), name.replace("bs", "bigspatial", 1)
    if inspect.ismodule(thing):
        return f".. automodule:: {name}\n   :members:\n   :imported-members:"
    if not isinstance(thing, type):
        return f".. autofunction:: {name}"
    if issubclass(thing, Exception):
        return f".. autoexception:: {name}"
    is_made_for_users = thing in (bs.Fit, bs.Posterior, bs.Validation, bs.NeighborGraph, bs.Kernel)
    entry = f".. autoclass:: {name}{'()' * is_made_for_users}\n   :members:"
    return f"{entry}\n   :exclude-members: {_NOT_FOR_USERS}"


def _members(name):
    """Of a held object, in the order of their source; or the one member that is named."""
    if name not in HELD:
        holder, _, member = name.rpartition(".")
        return [(name, getattr(HELD[holder], member))]
    found = {key: one for kind in HELD[name].__mro__[::-1] for key, one in vars(kind).items()}
    called = [(name, found["__call__"])] if "__call__" in found else []
    return called + [(f"{name}.{key}", one) for key, one in found.items() if key[0] != "_"]


def _held(name, function, config):
    parameters = [*inspect.signature(function).parameters.values()][1:]
    signature = inspect.Signature([one.replace(annotation=one.empty) for one in parameters])
    lines = NumpyDocstring(inspect.getdoc(function), config).lines()
    if ".plot" in name:
        address = [f"   {part}" for part in textwrap.wrap(_picture(function), 1000)]
        lines += ["", ".. image::", *address, f"   :alt: What {name} draws"]
    body = "".join(f"   {line}\n" for line in lines)
    return f".. py:function:: {name}{signature}\n   :module:\n\n{body}"


def _picture(function):
    """What its example draws."""
    pyplot.switch_backend("agg")
    namespace = {}
    for example in doctest.DocTestParser().get_examples(inspect.getdoc(function)):
        exec(example.source, namespace)
    with io.BytesIO() as picture:
        pyplot.savefig(picture, format="png", dpi=85, bbox_inches="tight")
        pyplot.close("all")
        return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"


def _command(name, command, shown):
    """A group of flags that an earlier command has too is only linked to."""
    context = click.Context(command, info_name=f"bigspatial {name}")
    prose, _, examples = inspect.cleandoc(command.help).partition("\b")
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    text = f"\n## {name}\n\n`{usage}`\n\n{prose}\n"
    if examples:
        text += f"\n```sh\n{inspect.cleandoc(examples)}\n```\n"
    for heading, flags in by_heading(command, context).items():
        owner = shown.setdefault((heading, *flags), name) if heading != "Options" else name
        if owner != name:
            text += f"\n**{heading}:** the flags of [{owner}](#{owner}) under that heading.\n"
            continue
        text += f"\n**{heading}**\n"
        for flag, meaning in flags:
            text += f"\n`{flag}`\n: {re.sub(r'([][<*_])', _escaped, meaning)}\n"
    return text


def _escaped(found):
    return "\\" + found[0]


def link_names(app, doctree):
    """Code such as `bs.read` or `fit.predict` becomes a link, if the reference has that name."""
    for code in [*doctree.findall(nodes.literal)]:
        name = code.astext().removesuffix("()")
        is_linked = isinstance(code.parent, nodes.reference | nodes.title | pending_xref)
        if is_linked or not re.fullmatch(r"\w+(\.\w+)+|[A-Z]\w+", name):
            continue
        for alias, full in _ALIASES.items():
            if found := re.match(alias, name):
                name = full + name[found.end() :]
                break
        link = pending_xref(refdomain="py", reftype="obj", reftarget=name, refdoc=app.env.docname)
        code.replace_self(link)
        link += code


def setup(app):
    app.connect("source-read", fill_page)
    app.connect("doctree-read", link_names)
