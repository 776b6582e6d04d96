"""Text for a terminal, and small pieces of HTML. Whatever they are given stays text.

The HTML is in `templates/`, where every value is escaped unless it is `Markup`.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import fields
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

_TEMPLATES = Environment(
    loader=PackageLoader("bigspatial"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
    auto_reload=False,
)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Names come from files, and must not be able to steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def render(template: str, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(values)


def _macro(name: str, *arguments: object) -> Markup:
    return getattr(_TEMPLATES.get_template("cards.html").module, name)(*arguments)


def card(title: str, lines: Iterable[str], *parts: Markup) -> str:
    """A plain string, since `Markup` would escape any HTML that a user added to it."""
    return str(_macro("card", title, lines, parts))


def table_of(header: Sequence[str], rows: Sequence[Sequence[str]], numbers: bool = True) -> Markup:
    """A long table is folded away."""
    return _macro("table", header, rows, numbers)


def paragraph(lines: Sequence[str]) -> Markup:
    return _macro("paragraph", lines)


def prose(text: str) -> Markup:
    """A paragraph for each line."""
    return _macro("prose", text)


def note_box(note: str) -> Markup:
    return _macro("note_box", note)


def settings_card(model: Any) -> str:
    """A model's arguments. Those left at their defaults follow the rest, in one line."""
    given, usual = [], []
    for one in fields(model):
        value = getattr(model, one.name)
        if value is one.default or (type(value) is type(one.default) and value == one.default):
            usual.append(f"{one.name}={value!r}")
        else:
            given.append([one.name, _brief(value)])
    about = (type(model).__doc__ or "").strip().partition("\n")[0]
    defaults = [_macro("faint", f"By default: {', '.join(usual)}")] if usual else []
    return card(type(model).__name__, [about], table_of([], given, numbers=False), *defaults)


def _brief(value: object) -> str:
    text = "<prior>" if hasattr(value, "logpdf") else repr(value)
    if "\n" in text:
        return f"<{type(value).__name__}>"
    return text if len(text) <= 300 else f"{text[:300]}..."
