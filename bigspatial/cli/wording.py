"""Turning the library's messages, which name Python arguments, into the command line's."""

import re
import shlex
from collections.abc import Collection

# A keyword that starts a word, with the literal that it is given, if any.
_KEYWORD = re.compile(
    r"""(?<![^\s(])`?(?P<name>[a-z_]+)=
    (?P<value>"[^"]*"|'[^']*'|\([^()]*\)|\[[^][]*\]|True|False|\d+(?:\.\d+)?|\.\.\.|)
    `?(?![\w/"'(])""",
    re.VERBOSE,
)
_ITEM = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,()[\]]+)""")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def for_command_line(message: str, flags: Collection[str]) -> str:
    """`message`, naming whichever of `flags` apply, and safe to show and to log."""
    from bigspatial.data.outputs import without_credentials

    reworded = _KEYWORD.sub(lambda match: _as_flag(match, flags), message)
    if "--value" in flags:
        reworded = reworded.replace("Name the value.", "Choose one with --value.")
    return printable(without_credentials(reworded))


def printable(text: str) -> str:
    """Names come from files, and must not be able to steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def _as_flag(match: re.Match[str], flags: Collection[str]) -> str:
    name, value = match["name"].replace("_", "-"), match["value"]
    flag = f"--no-{name}" if value == "False" else f"--{name}"
    if flag not in flags:
        return match[0]
    items = [] if value in ("True", "False") else ["".join(item) for item in _ITEM.findall(value)]
    return shlex.join([flag, *items])
