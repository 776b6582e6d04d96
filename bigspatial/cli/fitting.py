"""The work of `fill` and of `fit`, which `validate` shares."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import xarray as xr

import bigspatial
from bigspatial.cli import jobs
from bigspatial.cli.commands import typed_command
from bigspatial.cli.flags import DOMAIN_OPTIONS, MODELS, build_model, reading_keywords
from bigspatial.cli.jobs import Flags, connected
from bigspatial.cli.terminal import say, say_closing, say_summary
from bigspatial.errors import DataError, warn
from bigspatial.evaluate.cells import MapCells
from bigspatial.fit.covariates import Classes, Smooth
from bigspatial.fit.fit import Fit, fitted_model
from bigspatial.io.storage import Place
from bigspatial.io.write.appending import Archive
from bigspatial.io.write.chunks import Reader
from bigspatial.io.write.destinations import WorkFolder, check_destination, fingerprint_of
from bigspatial.io.write.metadata import with_labelled_axes
from bigspatial.jobs.fill import check_quicklook, draw, plan_fill
from bigspatial.jobs.plan import FillPlan
from bigspatial.jobs.request import FillRequest, needs_neighbors
from bigspatial.jobs.summary import summary_lines
from bigspatial.models.model import Model
from bigspatial.solvers.arguments import has_kernel_in_time, takes, with_settings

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
    sources = jobs.expand(flags["inputs"])
    kept = [*sources, *jobs.supporting_files(flags)]  # The fit that it starts from may go.
    path = fit_path(flags, "out", kept, flags["overwrite"])
    with jobs.job("fit", flags, [*kept, *jobs.earlier_fits(flags)], path) as partial:
        data, checkpoint = jobs.one_or_all(sources), checkpoint_of(flags, partial)
        model = model_of(flags)
        result = model.fit(data, flags["value"], checkpoint=checkpoint, **arguments_of(flags))
        say_summary(result, whole=not sys.stdout.isatty())  # A file of it is the fit's record.
        result.save(flags["out"], overwrite=flags["overwrite"])


def checkpoint_of(flags: Flags, partial: WorkFolder) -> str:
    return flags["checkpoint"] or str(partial.checkpoint)


def fit_path(flags: Flags, flag: str, kept: Sequence[str], overwrite: bool) -> Place:
    """Where the fit that `flag` names is to be saved. It may replace none of `kept`."""
    if Path(flags[flag]).suffix.lower() != ".zarr":
        name = flag.replace("_", "-")
        raise DataError(f"A fit is saved as a Zarr store, so end --{name} in .zarr.")
    path = check_destination(flags[flag], overwrite=overwrite, inputs=kept)
    if not flags["overwrite"] and path.exists() and not jobs.is_one_fit([flags[flag]]):
        raise DataError(f"{path} exists, and is not a saved fit. Choose another name.")
    return path


def load_fit(path: str) -> Fit:
    from bigspatial.models import loading  # It imports every model.

    return loading.load_fit(path)


def model_of(flags: Flags) -> Model:
    if (path := jobs.saved_model(flags)) is None:
        is_open = flags["model"] is None and isinstance(flags["value"], list)
        model = build_model(flags, is_open and needs_neighbors(_request(flags)))
    elif given := [flag for flag in _MODEL_FLAGS if flags[flag] not in (None, ())]:
        raise DataError(f"--model {path} settles --{given[0].replace('_', '-')}. Leave that out.")
    else:
        saved = load_fit(path)
        model = saved.model
        if fitted_model(saved).steps.backgrounds and flags["background"] is None:
            warn(f"{path} describes what a background leaves. Give that again with --background.")
        if (error := fitted_model(saved).labels[0].error) and flags["error"] is None:
            warn(f"{path} describes the noise that {error!r} leaves. Give that with --error.")
    if not flags["space_time"] or has_kernel_in_time(model):
        return model
    if not takes(model, "kernel"):
        raise DataError(f"--space-time does not apply to --model {flags['model']}.")
    return with_settings(model, kernel=bigspatial.SpaceTime(model.kernel))


def _request(flags: Flags) -> FillRequest:
    data = jobs.one_or_all(jobs.expand(flags["inputs"]))
    return FillRequest.of(data, flags["value"], **arguments_of(flags))


def arguments_of(flags: Flags) -> dict[str, Any]:
    """Those of a model's `fit`, but for the data, the value and the checkpoint."""
    given = {name: flags[name] for name in _OPTIONAL if flags[name] is not None}
    if flags["start"] is not None:
        given["start"] = load_fit(flags["start"])
    given["error"] = None if flags["error"] == "none" else flags["error"]
    own = [bigspatial.PerVariable({value: one}) for value, one in flags["covariate_of"]]
    given["covariates"] = (*flags["covariates"], *_declared(flags), *own)
    given["vector"] = "auto" if flags["vector"] is None else flags["vector"]
    return jobs.pick(flags, "outliers", "circular") | given | reading_keywords(flags)


def _declared(flags: Flags) -> list[Classes | Smooth]:
    return [
        kind(name, raster)
        for flag, kind in (("classes", Classes), ("smooth", Smooth))
        for one in flags[flag]
        for name, raster in (one.items() if isinstance(one, dict) else [(one, None)])
    ]


def fill(flags: Flags) -> None:
    sources = jobs.expand(flags["inputs"])
    others = [*jobs.supporting_files(flags), *jobs.earlier_fits(flags)]
    every, data = [*sources, *others], jobs.one_or_all(sources)
    output = jobs.map_output(flags, every)
    if (quicklook := flags["quicklook"]) is not None:
        check_quicklook(quicklook, flags["overwrite"] or flags["append"], every)
    if flags["dry_run"]:
        return _dry_run(data, flags)
    with jobs.job("fill", flags, every, output.path) as partial:
        archive = jobs.archive_of(flags, output)
        if flags["save_fit"] is not None:  # A job that resumes may have saved it already.
            overwrite = flags["overwrite"] or flags["append"] or partial.resumed
            fit_path(flags, "save_fit", [*every, flags["out"]], overwrite)
        checkpoint = checkpoint_of(flags, partial)
        run: dict[str, Any] = {"checkpoint": checkpoint, "quicklook": quicklook}
        plan = plan_fill(data, flags["value"], **run, **fill_arguments(flags))
        how = partial.folder, typed_command()
        if archive is None:
            closing = _made(plan, flags, lambda filled, read: output.write(filled, *how, read))
        elif len(plan.observations.variables) == 1:
            closing = _update(archive, plan, flags, others, partial)
        else:  # Only one variable's observations are fingerprinted.
            closing = _made(plan, flags, lambda one, read: archive.append(one, *how, None, read))
            say(f"Updated {flags['out']}")
    say_closing(closing)


def _dry_run(data: str | list[str], flags: Flags) -> None:
    from bigspatial.jobs.dry_run import dry_run

    arguments = fill_arguments(flags) | {
        "out": flags["out"],
        "checkpoint": True,
    }  # A command has one.
    with connected(flags["scheduler"]):
        click.echo(dry_run(data, flags["value"], **arguments))  # The result, so even if quiet.


def fill_arguments(flags: Flags) -> dict[str, Any]:
    """Those of `bs.fill`, but for the data, the value and the checkpoint."""
    own: dict[str, Any] = {"model": model_of(flags), "times": list(flags["times"]) or None}
    own |= jobs.pick(flags, *jobs.MAP_FLAGS, "resolution", "grid", "at", "every", "reach")
    own |= {"period_mean": True} if flags.get("period_mean") else {}
    own["limits"] = flags["limits"] or "auto"
    own["mask"] = None if flags["mask"] == ["none"] else flags["mask"]
    own["mask"] = "auto" if flags["mask"] in (None, ["auto"]) else own["mask"]
    return own | arguments_of(flags) | ({} if flags["error"] else {"error": "auto"})


def _made(plan: FillPlan, flags: Flags, write: Callable[[xr.Dataset, Reader], None]) -> list[str]:
    """Fits, maps and writes. The lines that end the run are of the map as it was stored."""
    fitted, cells = fitted_model(plan.fit()), list[MapCells]()
    filled = plan.map(fitted.fit)
    say_summary(fitted.fit)
    if flags["save_fit"] is not None:
        fitted.fit.save(flags["save_fit"], overwrite=True)
    if flags["grid"] is None and flags["at"] is None:
        filled = with_labelled_axes(filled, flags["coords"], flags["crs"])

    def read(stored: xr.Dataset) -> None:
        if flags["quicklook"] is not None or not flags["quiet"]:
            cells.extend(plan.cells(fitted, stored))

    write(filled, read)
    draw(fitted, cells, flags["quicklook"])
    return [] if flags["quiet"] else summary_lines(plan, fitted, filled, cells)


def _update(
    archive: Archive, plan: FillPlan, flags: Flags, others: list[str], partial: WorkFolder
) -> list[str]:
    from bigspatial.jobs.append import Update

    digest = fingerprint_of(others, jobs.settings_of(flags, "period", "times"))
    update = Update.of(plan, archive, digest, force=flags["overwrite"])

    def write(filled: xr.Dataset, read: Reader) -> None:
        stamped = update.stamped(filled)
        archive.append(stamped, partial.folder, typed_command(), update.entries, read)

    closing = _made(update.plan, flags, write) if update.entries else []
    redone = len(update.entries) - update.added
    say(f"Times: {update.added:,} added, {redone:,} redone, {update.current:,} up to date.")
    say(f"Updated {flags['out']}" if update.entries else f"Left {flags['out']} as it was")
    return closing
