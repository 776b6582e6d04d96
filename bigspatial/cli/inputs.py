"""The files that a command's arguments name."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from bigspatial.cli.models import MODELS
from bigspatial.data.places import is_place
from bigspatial.data.rasters.opening import file_and_variable
from bigspatial.data.sources import expand_paths

Flags = Mapping[str, Any]


def expand(patterns: Sequence[str]) -> list[str]:
    """Expand globs once, so that the files checked and fingerprinted are the files read."""
    return [str(path) for path in expand_paths(list(patterns))] if patterns else []


def one_or_all(sources: list[str]) -> Any:
    return sources[0] if len(sources) == 1 else sources


def is_one_fit(sources: Sequence[str]) -> bool:
    from bigspatial.models.loading import is_saved_fit

    return len(sources) == 1 and is_place(sources[0]) and is_saved_fit(sources[0])


def saved_model(flags: Flags) -> str | None:
    return None if flags.get("model") in (None, *MODELS) else flags["model"]


def earlier_fits(flags: Flags) -> list[str]:
    return expand([path for path in (saved_model(flags), flags.get("start")) if path is not None])


def supporting_files(flags: Flags) -> list[str]:
    """Targets, outlines and rasters. A change to one starts a job afresh."""
    outlines = [one for flag in ("barriers", "inside") for one in flags.get(flag, ())]
    maybe = [flags.get(flag) for flag in ("cells", "region", "grid")]  # Or a length, box or CRS.
    targets = [] if flags.get("at") is None else [flags["at"]]
    if flags.get("append"):  # A store may lend its own cells, which an append does not change.
        maybe = [one for one in maybe if not _is_output(one, flags)]
        targets = [one for one in targets if not _is_output(one, flags)]
    return [
        *(one for one in outlines if one != "land"),
        *(one for one in maybe if isinstance(one, str) and os.path.exists(one)),
        *expand([*targets, *_rasters(flags)]),
    ]


def _is_output(given: object, flags: Flags) -> bool:
    if not isinstance(given, str):
        return False
    one, other = (os.path.realpath(os.path.expanduser(path)) for path in (given, flags["out"]))
    return one == other


def _rasters(flags: Flags) -> list[str]:
    """The files of covariates, backgrounds and masks."""
    named = [one for one in flags.get("covariates", ()) if isinstance(one, dict)]
    named.append(given if isinstance(given := flags.get("background"), dict) else {"": given})
    paths = [file_and_variable(path)[0] for one in named for path in one.values() if path]
    return paths + [one for one in flags.get("mask") or () if one not in ("land", "ocean")]
