"""The work of `fit`, which `fill` and `validate` share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import bigspatial
from bigspatial.cli import inputs, jobs
from bigspatial.cli.inputs import Flags
from bigspatial.cli.models import DOMAIN_OPTIONS, MODELS, build_model
from bigspatial.cli.options import reading
from bigspatial.cli.terminal import say_summary
from bigspatial.data import outputs
from bigspatial.data.places import Place
from bigspatial.errors import DataError, warn
from bigspatial.models.arguments import has_kernel_in_time
from bigspatial.models.fit import Fit

# Not every model takes these, so they are passed only if given.
_OPTIONAL = (
    *("trials", "exposure", "sensor", "footprint", "shared_error", "average"),
    "background",
)
# A saved fit settles all that these would.
_MODEL_FLAGS = (
    *("barriers", "inside", *DOMAIN_OPTIONS, "nu"),
    *(flag for _, flags in MODELS.values() for flag in flags),
)


def fit(flags: Flags) -> None:
    sources = inputs.expand(flags["inputs"])
    kept = [*sources, *inputs.supporting_files(flags)]  # The fit that it starts from may go.
    path = fit_path(flags, "out", kept, flags["overwrite"])
    with jobs.job("fit", flags, [*kept, *inputs.earlier_fits(flags)], path) as partial:
        result = fitted(flags, sources, partial)
        say_summary(result.summary())
        result.save(flags["out"], overwrite=flags["overwrite"])


def fitted(flags: Flags, sources: list[str], partial: outputs.Partial) -> Fit:
    data, checkpoint = inputs.one_or_all(sources), checkpoint_of(flags, partial)
    return model_of(flags).fit(data, flags["value"], checkpoint=checkpoint, **arguments_of(flags))


def checkpoint_of(flags: Flags, partial: outputs.Partial) -> str:
    return flags["checkpoint"] or str(partial.checkpoint)


def fit_path(flags: Flags, flag: str, kept: Sequence[str], overwrite: bool) -> Place:
    """Where the fit that `flag` names is to be saved. It may replace none of `kept`."""
    if Path(flags[flag]).suffix.lower() != ".zarr":
        name = flag.replace("_", "-")
        raise DataError(f"A fit is saved as a Zarr store, so end --{name} in .zarr.")
    path = outputs.check_destination(flags[flag], overwrite=overwrite, inputs=kept)
    if not flags["overwrite"] and path.exists() and not inputs.is_one_fit([flags[flag]]):
        raise DataError(f"{path} exists, and is not a saved fit. Choose another name.")
    return path


def load_fit(path: str) -> Fit:
    from bigspatial.models import loading  # It imports every model.

    return loading.load_fit(path)


def model_of(flags: Flags) -> Any:
    if (path := inputs.saved_model(flags)) is None:
        model = build_model(flags)
    elif given := [flag for flag in _MODEL_FLAGS if flags[flag] not in (None, ())]:
        raise DataError(f"--model {path} settles --{given[0].replace('_', '-')}. Leave that out.")
    else:
        saved = load_fit(path)
        model = saved.model
        if saved._steps.backgrounds and flags["background"] is None:
            warn(f"{path} describes what a background leaves. Give that again with --background.")
    if not flags["space_time"] or has_kernel_in_time(model):
        return model
    if not hasattr(model, "kernel"):
        raise DataError(f"--space-time does not apply to --model {flags['model']}.")
    return replace(model, kernel=bigspatial.SpaceTime(model.kernel))


def arguments_of(flags: Flags) -> dict[str, Any]:
    """Those of a model's `fit`, but for the data, the value and the checkpoint."""
    given = {name: flags[name] for name in _OPTIONAL if flags[name] is not None}
    if flags["start"] is not None:
        given["start"] = load_fit(flags["start"])
    return jobs.pick(flags, "covariates", "error", "outliers") | given | reading.keywords(flags)
