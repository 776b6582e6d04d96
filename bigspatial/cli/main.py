"""The commands and their flags. Each imports its work when run, so that `--help` is quick."""

from typing import Any

import click

from bigspatial import __version__
from bigspatial.cli.commands import Command, CommandGroup
from bigspatial.cli.flags import (
    append_flag,
    at_flag,
    data_flags,
    input_argument,
    job_flags,
    length_flag,
    map_flags,
    model_flags,
    out_flag,
    parse_folds,
    prediction_flags,
    quiet_flag,
    reading_flags,
    resolution_flag,
    save_fit_flag,
    uncertainty_flags,
)
from bigspatial.markup import printable


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="bigspatial")
def main() -> None:
    """Gap-free maps, with an error bar on each cell, from gappy or scattered measurements.

    New here? Try `bigspatial demo`, or `bigspatial info FILE` on a file of your own.
    `bigspatial samples` writes the files that the commands' examples use.
    """


@main.command(cls=Command, resumes=True)
@input_argument
@out_flag("The map: .zarr, .nc, .tif, .csv or .parquet.")
@data_flags
@map_flags
@click.option(
    "--period-mean", is_flag=True, help="With --every: map each period's mean, not one instant."
)
@model_flags
@click.option("--quicklook", metavar="FILE", help="Draw the data, the map and its sd in this .png.")
@save_fit_flag
@append_flag
@job_flags
@click.option("--dry-run", is_flag=True, help="Only estimate the time, memory and size.")
def fill(**flags: Any) -> None:
    """Fit a model to INPUT and write a gap-free map.

    INPUT is one or more files, stores or quoted globs. If the job is cut short, the same
    command resumes it.

    \b
      bigspatial fill scene.nc --value sst --out filled.nc
      bigspatial fill stations.csv --value salinity --inside bay.geojson --out map.tif
    """
    from bigspatial.cli import fitting

    fitting.fill(flags)


@main.command(cls=Command, resumes=True)
@input_argument
@out_flag("The saved fit, a .zarr store.")
@data_flags
@model_flags
@job_flags
def fit(**flags: Any) -> None:
    """Fit a model to INPUT and save it for `predict`.

    \b
      bigspatial fit soils.csv --value nickel --out fit.zarr
    """
    from bigspatial.cli import fitting

    fitting.fit(flags)


@main.command(cls=Command, resumes=True)
@click.argument("fit")
@out_flag("The predictions: .zarr, .nc, .tif, .csv or .parquet.")
@at_flag
@resolution_flag("Predict on a new grid over the data; by default, one near their spacing.")
@prediction_flags
@uncertainty_flags(noise=False)
@append_flag
@job_flags
def predict(**flags: Any) -> None:
    """Predict from a saved FIT.

    \b
      bigspatial predict fit.zarr --resolution 0.25 --out map.nc
      bigspatial predict fit.zarr --at survey.csv --out nickel.csv
    """
    if flags["at"] is not None and (flags["resolution"] is not None or flags["bounds"]):
        raise click.UsageError("--at gives the sites, so leave out --resolution and --bounds.")
    from bigspatial.cli import predicting

    predicting.predict(flags)


@main.command(cls=Command, resumes=True)
@input_argument
@click.option(
    "--out",
    "-o",
    metavar="OUT",
    default="report.html",
    show_default=True,
    help="The report, a web page.",
)
@click.option("--map", metavar="FILE", help="For a saved fit: the map that was written from it.")
@click.option(
    "--folds",
    type=parse_folds,
    default="5",
    metavar="N|loo",
    show_default=True,
    help="How many folds; loo leaves out one value at a time.",
)
@click.option(
    "--by",
    type=click.Choice(["gaps", "blocks", "places", "random"]),
    help="What a fold hides. By default, squares as wide as the map's gaps.",
)
@length_flag("--block-size", "The side of a square, under --by blocks.")
@click.option("--refit", is_flag=True, help="Estimate the covariance afresh in each fold.")
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    metavar="N",
    default=0,
    help="Another seed gives other folds.",
)
@data_flags
@map_flags
@model_flags
@job_flags
def validate(**flags: Any) -> None:
    """Test a map on hidden values, and write a report.

    The map is the one that `fill` writes with the same INPUT and the same flags for the data, the
    model and the map. INPUT may also be a saved fit. The report is one web page, which says how far
    to trust the map, and where.

    \b
      bigspatial validate scene.nc --value sst --out report.html
      bigspatial validate fit.zarr --map map.nc --out nickel.html
    """
    from bigspatial.cli import validating

    validating.validate(flags)


@main.command(cls=Command)
@input_argument
@click.option("--value", metavar="NAME", help="Describe this variable alone.")
@click.option("--all", is_flag=True, help="Show every variable, flag and note, not one screen.")
@reading_flags
def info(**flags: Any) -> None:
    """Describe data or a saved fit, and suggest the next command.

    It shows the variables, a product's main one first, and the extent, the times and the flags.
    A variable's count of valid values is before any quality screening, and "Keeps" is after it.
    """
    from bigspatial.cli.info import report

    click.echo(printable(report(flags)))


@main.command(cls=Command)
@click.argument("folder", default=".")
@click.option("--overwrite", is_flag=True, help="Replace other files that have the same names.")
def samples(folder: str, overwrite: bool) -> None:
    """Write small simulated files to try the other commands on.

    They go in FOLDER, by default the current one. Nothing is downloaded.
    """
    from bigspatial.cli.demo import write_samples

    write_samples(folder, overwrite)


@main.command(cls=Command)
@click.option(
    "--out", metavar="FOLDER", default="demo-output", show_default=True, help="Where to write."
)
@click.option(
    "--width",
    type=click.IntRange(32, 4000),
    metavar="CELLS",
    default=320,
    show_default=True,
    help="The scene's size from west to east.",
)
@quiet_flag
def demo(out: str, width: int, quiet: bool) -> None:
    """Fill a simulated cloudy scene, score it and draw it.

    Needs no download. Writes filled.zarr and demo.png in FOLDER, replacing earlier ones.
    """
    from bigspatial.cli.demo import run_demo

    run_demo(out, width)


@main.command(cls=Command)
@click.argument(
    "parts", nargs=-1, type=click.Choice(["nngp", "boragp", "visgp", "fgp", "graphical", "latent"])
)
@quiet_flag
def warm(parts: tuple[str, ...], quiet: bool) -> None:
    """Compile the numerical code of these models now, by default of all.

    Run it once after installing on a cluster or in an image, so that no worker has to.
    """
    from bigspatial.cli import warming

    warming.warm(parts)
