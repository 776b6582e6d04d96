"""What a file holds, and what to do with it next."""

import shlex
from pathlib import Path

import bigspatial
from bigspatial.cli.commands import for_command_line
from bigspatial.cli.flags import FLAG_NAMES, as_typed, reading_keywords
from bigspatial.cli.jobs import Flags, expand, is_one_fit
from bigspatial.errors import DataError, warn
from bigspatial.io.read.description import describe
from bigspatial.io.redaction import without_credentials


def report(flags: Flags) -> str:
    sources = expand(flags["inputs"])
    typed = [_not_a_flag(without_credentials(pattern)) for pattern in flags["inputs"]]
    if is_one_fit(sources):
        command = ["predict", *typed, "--out", _unused_name("map")]
        return _with_next(bigspatial.load(sources[0]).summary(), command)
    reading = {"censored": "bound"} | reading_keywords(flags)  # As `fill` would take them.
    found = describe(sources, flags["value"], flags["all"], **reading)
    if not found.values:
        raise DataError(f"Found nothing that can be mapped.\n{found.text}")
    for warning in found.warnings:
        warn(warning)
    command = ["fill", *typed, "--value", found.values[0]]
    command += as_typed(flags)
    command += [word for layer in found.select for word in ("--select", layer)]
    command += ["--error", found.error] if found.error else []
    text = for_command_line(found.text, {"--value", *FLAG_NAMES})
    return _with_next(text, [*command, "--out", _unused_name("filled")])


def _with_next(text: str, arguments: list[str]) -> str:
    return f"{text}\n\nNext:\n  {shlex.join(['bigspatial', *arguments])}"


def _not_a_flag(path: str) -> str:
    return f"./{path}" if path.startswith("-") else path


def _unused_name(stem: str) -> str:
    name, number = f"{stem}.zarr", 1
    while Path(name).exists():
        number += 1
        name = f"{stem}-{number}.zarr"
    return name
