"""Parameters that several functions share are described once, and `help` shows them in each."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_SECTION = re.compile(r"^((?:Other )?Parameters\n-+\n)(.*?)(?=\n\n[\w ]+\n-+\n|\Z)", re.M | re.S)
_ENTRY = re.compile(r"^([\w, ]+?)(?: : .*)?\n(?:(?: {4}.*)?\n)*? {4}.*(?=\n+\S|\s*\Z)", re.M)
_BARE = re.compile(r"^\w+(?:, \w+)*$(?!\n {4})", re.M)


def described(docstring: str | None) -> dict[str, str]:
    """For each parameter, its whole entry in a NumPy docstring."""
    sections = (found[2] for found in _SECTION.finditer(inspect.cleandoc(docstring or "")))
    entries = (entry for section in sections for entry in _ENTRY.finditer(section))
    return {name: entry[0] for entry in entries for name in entry[1].split(", ")}


def sharing(*sources: Callable[..., Any]) -> Callable[[Function], Function]:
    """Parameters that a docstring only names get their text from the first source that has it."""
    known: dict[str, str] = {}
    for source in reversed(sources):
        known |= described(source.__doc__)

    def entries(names: re.Match[str]) -> str:
        return "\n".join(dict.fromkeys(known[name] for name in names[0].split(", ")))

    def complete(function: Function) -> Function:
        if function.__doc__ is not None:  # As under python -OO.
            text = inspect.cleandoc(function.__doc__)
            function.__doc__ = _SECTION.sub(lambda s: s[1] + _BARE.sub(entries, s[2]), text)
        return function

    return complete
