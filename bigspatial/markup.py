"""Text for a terminal, and small pieces of HTML. Whatever they are given stays text."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import fields
from html import escape
from typing import Any

# Greys with transparency suit a light theme and a dark one.
_CARD = "border:1px solid #8885;border-radius:8px;padding:10px 14px;max-width:860px;overflow-x:auto"
_CELL = "padding:3px 10px;border-bottom:1px solid #8883;font-variant-numeric:tabular-nums"
_FAINT = "opacity:.7"
_NOTE = "border-left:3px solid #d9a02b;padding:1px 10px;margin:6px 0"
_MOST_ROWS = 25  # A longer table is folded away.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Names come from files, and must not be able to steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def card(title: str, lines: Iterable[str], markup: str) -> str:
    facts = "".join(f'<div style="{_FAINT}">{escape(line)}</div>' for line in lines)
    return f'<div style="{_CARD}"><div><strong>{escape(title)}</strong></div>{facts}{markup}</div>'


def table_of(header: Sequence[str], rows: Sequence[Sequence[str]], numbers: bool = True) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        sides = ["left", *["right" if numbers else "left"] * (len(cells) - 1)]
        each = (
            f'<{tag} style="{_CELL};text-align:{side}">{escape(cell)}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(each)}</tr>"

    head = f"<thead>{line('th', header)}</thead>" if header else ""
    body = "".join(line("td", row) for row in rows)
    table = (
        f'<table style="border-collapse:collapse;margin:8px 0">{head}<tbody>{body}</tbody></table>'
    )
    if len(rows) > _MOST_ROWS:
        return f"<details><summary>{len(rows):,} rows</summary>{table}</details>"
    return table


def paragraph(lines: Sequence[str]) -> str:
    text = escape("\n".join(lines))
    return f'<div style="{_FAINT};white-space:pre-wrap">{text}</div>'


def note_box(note: str) -> str:
    return f'<div style="{_NOTE}">{escape(note)}</div>'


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
    defaults = f'<div style="{_FAINT}">By default: {escape(", ".join(usual))}</div>' * bool(usual)
    return card(type(model).__name__, [about], table_of([], given, numbers=False) + defaults)


def _brief(value: Any) -> str:
    text = "<prior>" if hasattr(value, "logpdf") else repr(value)
    if "\n" in text:
        return f"<{type(value).__name__}>"
    return text if len(text) <= 300 else f"{text[:300]}..."
