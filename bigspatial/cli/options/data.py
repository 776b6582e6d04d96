"""The flags that say what is fitted."""

import click

from bigspatial.cli.options import reading, values
from bigspatial.cli.options.building import length, together

inputs = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)

flags = together(
    click.option(
        "--value",
        multiple=True,
        callback=lambda _, __, names: list(names) if len(names) > 1 else next(iter(names), None),
        metavar="NAME",
        help="The variable to map, if there are several. Repeat the flag to map some jointly.",
    ),
    reading.flags,
    click.option(
        "--covariates",
        "--covariate",
        "covariates",
        multiple=True,
        callback=lambda _, __, given: tuple(map(values.name_or_raster, given)),
        metavar="NAME[=FILE]",
        help="A variable for the trend, or a raster on any grid. Repeat the flag for more.",
    ),
    click.option(
        "--background",
        multiple=True,
        callback=values.backgrounds,
        metavar="[NAME=]FILE",
        help="A raster, such as a climatology, to take off before the fit and add back after.",
    ),
    click.option(
        "--outliers",
        default="auto",
        callback=lambda _, __, text: (
            None if text.lower() == "none" else values.number_or_text(text.lower())
        ),
        metavar="auto|none|SDS",
        help="By default only wild values are left out. A number, often 4, rejects all that are "
        "so many sds from what the others predict.",
    ),
    click.option("--error", metavar="NAME", help="A variable of known standard deviations."),
    click.option("--trials", metavar="NAME", help="For binomial counts: their numbers of trials."),
    click.option("--exposure", metavar="NAME", help="For Poisson counts: their exposure."),
    click.option(
        "--sensor",
        metavar="NAME",
        help="A variable that names sensors, each with an offset and a noise.",
    ),
    click.option(
        "--footprint",
        metavar="NAME",
        help="For fgp: a column of the polygons that rows average over, or of their widths.",
    ),
    click.option(
        "--shared-error",
        metavar="NAME",
        help="A variable whose groups, such as overpasses, share an error.",
    ),
    length("--average", "Merge the observations in cells of this size, with their errors."),
)
