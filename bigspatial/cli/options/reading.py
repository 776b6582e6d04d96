"""The flags of `bs.read`, which every command that reads data shares."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import click

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

_FLAGS: dict[str, dict[str, Any]] = {
    "coords": {
        "nargs": 2,
        "metavar": "X Y",
        "help": "The coordinates, if they are not recognised.",
    },
    "crs": {"metavar": "CRS", "help": "Their reference system, such as EPSG:32633."},
    "time": {"metavar": "NAME", "help": "The variable that holds the times."},
    "quality": {
        "multiple": True,
        "metavar": "RULE",
        "help": "Keep the rows that pass this, such as 'quality_level >= 5', in place of the "
        "product's recommended screening.",
    },
    "no_quality": {"is_flag": True, "help": "Keep flagged values."},
    "region": {"metavar": "W S E N|FILE", "help": "Only this box or polygon."},
    "period": {"nargs": 2, "metavar": "START END", "help": "Only these dates, both included."},
    "select": {
        "multiple": True,
        "metavar": "COLUMN=VALUE",
        "help": "Only these rows or layers. Repeat the flag for more.",
    },
    "distance": {
        "type": click.Choice(["auto", "sphere", "plane"]),
        "help": "The default, auto, takes the sphere where a projection distorts.",
    },
    "skip_bad": {"is_flag": True, "help": "Count damaged or foreign files, and go on."},
    "sheet": {"metavar": "NAME", "help": "The sheet of a workbook, or layer of a vector file."},
    "date_order": {
        "type": click.Choice(["dmy", "mdy", "ymd"]),
        "help": "For dates such as 03/04/2021.",
    },
    "decimal": {"type": click.Choice([".", ","]), "help": "For numbers such as 1,234."},
    "censored": {
        "type": click.Choice(["half", "limit", "drop"]),
        "help": "What entries such as <0.01 become. By default, half their limit.",
    },
    "encoding": {"metavar": "NAME", "help": "For text in a code page such as cp1251."},
}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


FLAG_NAMES = tuple(map(_flag, _FLAGS))


def flags(command: Callable[..., Any]) -> Callable[..., Any]:
    for name, settings in reversed(_FLAGS.items()):
        command = click.option(_flag(name), **settings)(command)
    return command


def keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `bs.read` that were given."""
    chosen = {name: given[name] for name in _FLAGS if given[name]}
    rules = [
        {"false": False, "none": False, "true": True}.get(rule.lower(), rule)
        for rule in given["quality"]
    ]
    if chosen.pop("no_quality", False):
        rules.append(False)
    return chosen | ({"quality": rules} if rules else {})


def as_typed(given: Mapping[str, Any]) -> list[str]:
    """Arguments that set the same reading flags again."""
    arguments = []
    for name in (name for name in _FLAGS if given[name]):
        for one in given[name] if _FLAGS[name].get("multiple") else [given[name]]:
            values = [] if one is True else [one] if isinstance(one, str) else one
            arguments += [_flag(name), *values]
    return arguments


def with_boxes_joined(arguments: list[str]) -> list[str]:
    """--region takes four numbers or one file, which click cannot express."""
    joined = list(arguments)
    for place in reversed([i for i, word in enumerate(joined) if word == "--region"]):
        box = joined[place + 1 : place + 5]
        if len(box) == 4 and all(map(_NUMBER.fullmatch, box)):
            joined[place + 1 : place + 5] = [",".join(box)]
    return joined
