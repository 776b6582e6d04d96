"""What a file holds, and what to do with it next."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path

import bigspatial
from bigspatial.cli.sources import expand
from bigspatial.data.describe import candidate_values, describe
from bigspatial.errors import DataError
from bigspatial.models.storage import is_fit

_BOOKKEEPING = {"id", "index", "unnamed", "x", "y", "lon", "lat", "flag", "flags", "quality"}


def report(patterns: Sequence[str], coords: Sequence[str] | None, crs: str | None) -> str:
    sources = expand(patterns)
    typed = [_not_a_flag(pattern) for pattern in patterns]
    if len(sources) == 1 and is_fit(sources[0]):
        command = ["predict", *typed, "--out", _unused_name("map")]
        return _with_next(bigspatial.load(sources[0]).summary(), command)
    text = describe(sources, coords=coords, crs=crs)
    values = _values(sources, coords, crs)
    if not values or "\nUnreadable:" in text:
        raise DataError(f"Found nothing that can be mapped.\n{text}")
    command = ["fill", *typed, "--value", min(values, key=_is_bookkeeping)]
    command += ["--coords", *coords] if coords else []
    command += ["--crs", crs] if crs else []
    return _with_next(text, [*command, "--out", _unused_name("filled")])


def _values(sources: list[str], coords: Sequence[str] | None, crs: str | None) -> list[str]:
    try:
        return candidate_values(sources, coords=coords, crs=crs)
    except DataError:  # The description gives the reason.
        return []


def _is_bookkeeping(name: str) -> bool:
    """Names such as `x_km` and `site_id` are seldom what someone wants mapped."""
    return not _BOOKKEEPING.isdisjoint(re.findall(r"[a-z]+", name.lower()))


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
