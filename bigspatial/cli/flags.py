"""The flags that commands share, and the model that they name.

Each has the name of the Python argument that it sets.
"""

import math
import os
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import click

import bigspatial
from bigspatial.errors import DataError

if TYPE_CHECKING:
    from bigspatial.models.model import Model

_COMMON = ("neighbors", "order", "trend", "transform", "uneven")

# The name on the command line: the class, and the flags that are its arguments.
MODELS = {
    "nngp": ("NNGP", (*_COMMON, "family", "patterns")),
    "boragp": ("BORAGP", (*_COMMON, "family", "search_radius", "routes")),
    "visgp": (
        "VisGP",
        (*_COMMON, "search_radius", "max_distance", "likelihood", "predictor", "optimizer"),
    ),
    "fgp": ("FGP", ("trend", "transform", "cells", "tiling", "field", "basis")),
    "graphical": ("GraphicalGP", ("neighbors", "trend", "transform")),
}
DOMAIN_OPTIONS = ("layer", "buffer", "tolerance")
_FAMILIES = (
    *("gaussian", "binomial", "poisson", "negative_binomial"),
    *("gamma", "beta", "tweedie", "student"),
)


Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

_FLAGS: dict[str, dict[str, Any]] = {
    "coords": {
        "nargs": 2,
        "metavar": "X Y",
        "help": "The two coordinates, east first, if they are not recognised.",
    },
    "crs": {"metavar": "CRS", "help": "Their reference system, such as EPSG:32633, or plane."},
    "time": {"metavar": "NAME", "help": "The variable that holds the times."},
    "time_units": {
        "metavar": "UNITS",
        "help": "What times that are plain numbers count, such as 'days since 2020-01-01', "
        "hours or julian.",
    },
    "depth": {
        "metavar": "NAME",
        "help": "The vertical coordinate: a depth, a height or a pressure. With false, rows at "
        "several depths are pooled.",
    },
    "quality": {
        "multiple": True,
        "metavar": "RULE",
        "help": "Keep the rows that pass this, such as 'quality_level >= 5', in place of the "
        "product's recommended screening.",
    },
    "no_quality": {"is_flag": True, "help": "Keep the values that a product flags as bad."},
    "region": {
        "metavar": "W S E N|FILE",
        "help": "Only this box or polygon. fill fits a margin of data too.",
    },
    "period": {"nargs": 2, "metavar": "START END", "help": "Only these dates, both included."},
    "select": {
        "multiple": True,
        "metavar": "COLUMN=VALUE",
        "help": "Only these rows or layers. Repeat the flag for more.",
    },
    "distance": {
        "type": click.Choice(["auto", "sphere", "plane"]),
        "help": "How to measure distance. The default, auto, takes the sphere for longitude and "
        "latitude, and where a projection distorts.",
    },
    "skip_bad": {"is_flag": True, "help": "Skip damaged or unreadable files, with a warning."},
    "sheet": {"metavar": "NAME", "help": "The sheet of a workbook, or layer of a vector file."},
    "date_order": {
        "type": click.Choice(["dmy", "mdy", "ymd"]),
        "help": "How to read dates such as 03/04/2021.",
    },
    "decimal": {
        "type": click.Choice([".", ","]),
        "help": "The decimal mark, for numbers such as 1,234.",
    },
    "censored": {
        "type": click.Choice(["bound", "half", "limit", "drop"]),
        "help": "What entries such as <0.01 become. By default, bounds in the likelihood.",
    },
    "detection_limit": {
        "metavar": "NAME|NUMBER",
        "help": "Each row's limit. A value at or under it, or written as ND, is censored.",
    },
    "detection_flag": {
        "metavar": "NAME",
        "help": "The column that marks censored values, as with <, U, ND or true.",
    },
    "encoding": {"metavar": "NAME", "help": "The encoding of a text file, such as cp1251."},
}


input_argument = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)


at_flag = click.option(
    "--at", metavar="FILE", help="Predict at a table's sites, on a grid, or over polygons."
)
grid_flag = click.option(
    "--grid", metavar="CRS|FILE", help="The map's CRS, or a file whose grid to take."
)

reach_flag = click.option(
    "--reach",
    default="auto",
    callback=lambda _, __, text: None if text.lower() == "none" else number_or_text(text.lower()),
    metavar="auto|none|LENGTH",
    help="How far from the data to map. By default, a new grid is filled over the area that "
    "the data cover, with its gaps and a margin.",
)

quiet_flag = click.option(
    "--quiet",
    "-q",
    is_flag=True,
    help="Show only warnings and errors. fill skips its held-out test.",
)
save_fit_flag = click.option(
    "--save-fit", metavar="FIT", help="Save the fit too, as this .zarr store."
)
append_flag = click.option(
    "--append",
    is_flag=True,
    help="Add these times to the Zarr store OUT. One that is there is redone if its inputs differ.",
)


def build_model(flags: Mapping[str, Any], needs_neighbors: bool = False) -> "Model":
    """Kernel, trend and transform are left to the data, as in `fill`, unless a flag sets them."""
    from bigspatial.fit.options import FAMILY_OF

    bounded = bool(flags["barriers"] or flags["inside"])
    is_joint = isinstance(flags["value"], list) and not needs_neighbors
    usual = "graphical" if is_joint else "boragp" if bounded else "nngp"
    name = flags["model"] or ("fgp" if flags["footprint"] else usual)
    if flags["footprint"] and name != "fgp":
        raise DataError(f"--footprint does not apply to --model {name}. Use fgp.")
    if name not in ("fgp", "graphical") and bounded == (name == "nngp"):
        need = (
            "knows no barriers; use boragp or visgp" if bounded else "needs --barriers or --inside"
        )
        raise DataError(f"--model {name} {need}.")
    class_name, arguments = MODELS[name]
    usable = {*arguments, *(DOMAIN_OPTIONS if bounded else ())}
    for flag in (*DOMAIN_OPTIONS, *(flag for _, names in MODELS.values() for flag in names)):
        if flags[flag] is not None and flag not in usable:
            raise DataError(f"--{flag.replace('_', '-')} does not apply to --model {name}.")

    given = {flag: flags[flag] for flag in arguments if flags[flag] is not None}
    transform = given.get("transform", "auto")
    given["transform"] = None if transform == "none" else transform
    for flag, family in FAMILY_OF.items():
        if flags[flag] is not None and "family" not in arguments:
            raise DataError(f"--{flag} does not apply to --model {name}. Use nngp or boragp.")
        if flags[flag] is not None:
            given.setdefault("family", family)
    if name == "graphical":
        given.setdefault("neighbors", "auto")
    given = {choice: "auto" for choice in ("uneven", "patterns") if choice in arguments} | given
    if bounded:
        barriers, inside = (list(flags[role]) or None for role in ("barriers", "inside"))
        options = {option: flags[option] for option in DOMAIN_OPTIONS}
        given["domain"] = bigspatial.Domain(barriers, inside=inside, **options)
    if name == "fgp":
        return _fused(flags, given)
    kernel = None if flags["nu"] is None else bigspatial.Matern(nu=flags["nu"])
    return getattr(bigspatial, class_name)(kernel, **({"trend": "auto"} | given))


def _fused(flags: Mapping[str, Any], given: dict[str, Any]) -> "Model":
    if flags["nu"] is not None:
        raise DataError("--nu does not apply to --model fgp, which fits its own smoothness.")
    if "field" in given:
        fields = {"car": bigspatial.CAR(), "sar": bigspatial.SAR(), "auto": "auto", "none": None}
        given["field"] = fields[given["field"]]
    if "basis" in given:
        given["basis"] = bigspatial.Bisquare(given["basis"]) if given["basis"] else None
    return bigspatial.FGP(**given)


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def setting_or_none(text: str) -> float | str | None:
    return None if text.lower() == "none" else number_or_text(text.lower())


def model_or_fit(text: str) -> str:
    if text.lower() in MODELS:
        return text.lower()
    if not text.lower().rstrip("/\\").endswith(".zarr"):
        names = ", ".join(map(repr, MODELS))
        raise click.BadParameter(f"{text!r} is not one of {names}, or a saved fit.")
    return text


def name_or_raster(text: str) -> str | dict[str, str]:
    found = re.fullmatch(r"([^=/\\:]+)=(.+)", text)
    return {found[1]: found[2]} if found and not os.path.exists(text) else text


def parse_backgrounds(
    _: click.Context, __: click.Parameter, given: tuple[str, ...]
) -> str | dict[str, str] | None:
    each = [*map(name_or_raster, given)]
    named = [one for one in each if isinstance(one, dict)]
    if len(named) == len(each):
        return {name: path for one in named for name, path in one.items()} or None
    if len(each) > 1:
        raise click.BadParameter("give one FILE, or NAME=FILE for each of several values.")
    return each[0]


def parse_limit(text: str) -> float | None:
    return None if text.lower() == "none" or math.isinf(float(text)) else float(text)


def parse_folds(text: str) -> int | str:
    if text != "loo" and not text.isdecimal():
        raise click.BadParameter(f"{text!r} is neither a number of folds nor loo.")
    return text if text == "loo" else int(text)


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def headed(heading: str, *decorators: Decorator) -> Decorator:
    """Flags that `--help` lists under one heading, but for those that have their own."""

    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        earlier = len(vars(command).get("__click_params__", ()))
        for option in vars(together(*decorators)(command))["__click_params__"][earlier:]:
            vars(option).setdefault("heading", heading)
        return command

    return apply


def length_flag(flag: str, help: str) -> Decorator:
    return click.option(flag, type=number_or_text, metavar="LENGTH", help=help)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


FLAG_NAMES = tuple(map(_flag, _FLAGS))


reading_flags = headed(
    "Reading", *(click.option(_flag(name), **settings) for name, settings in _FLAGS.items())
)


def reading_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `bs.read` that were given."""
    chosen = {name: given[name] for name in _FLAGS if given[name]}
    rules = [
        {"false": False, "none": False, "true": True}.get(rule.lower(), rule)
        for rule in given["quality"]
    ]
    if str(chosen.get("depth")).lower() == "false":
        chosen["depth"] = False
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


value_flag = click.option(
    "--value",
    multiple=True,
    callback=lambda _, __, names: list(names) if len(names) > 1 else next(iter(names), None),
    metavar="NAME",
    help="The variable to map, if there are several. Repeat the flag to map some jointly.",
)

_roles = headed(
    "Covariates and errors",
    click.option(
        "--covariates",
        "--covariate",
        "covariates",
        multiple=True,
        callback=lambda _, __, given: tuple(map(name_or_raster, given)),
        metavar="NAME[=FILE]",
        help="A variable for the trend, or a raster on any grid. Repeat the flag for more.",
    ),
    click.option(
        "--classes",
        multiple=True,
        callback=lambda _, __, given: tuple(map(name_or_raster, given)),
        metavar="NAME[=FILE]",
        help="As --covariate, for numbers that stand for classes, such as land cover.",
    ),
    click.option(
        "--smooth",
        multiple=True,
        callback=lambda _, __, given: tuple(map(name_or_raster, given)),
        metavar="NAME[=FILE]",
        help="As --covariate, for one that acts through a curve.",
    ),
    click.option(
        "--covariate-of",
        nargs=2,
        multiple=True,
        callback=lambda _, __, given: tuple((value, name_or_raster(one)) for value, one in given),
        metavar="VALUE NAME[=FILE]",
        help="A covariate that only this one of several values has. Repeat the flag for more.",
    ),
    click.option(
        "--background",
        multiple=True,
        callback=parse_backgrounds,
        metavar="[NAME=]FILE",
        help="A raster, such as a climatology, to take off before the fit and add back after.",
    ),
    click.option(
        "--outliers",
        default="auto",
        callback=lambda _, __, text: setting_or_none(text),
        metavar="auto|none|SDS",
        help="By default only gross errors are left out. A number, often 4, rejects all that are "
        "so many sds from what the others predict.",
    ),
    click.option(
        "--circular",
        default="auto",
        callback=lambda _, __, text: setting_or_none(text),
        metavar="auto|none|PERIOD",
        help="The period of an angle, such as 360. By default a direction is known by its name.",
    ),
    click.option(
        "--vector/--no-vector",
        default=None,
        help="Whether two values are the east and north components of one vector. By default "
        "their names tell.",
    ),
    click.option(
        "--error",
        metavar="NAME",
        help="A variable of known standard deviations, or none. fill tries a product's own.",
    ),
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
    length_flag("--average", "Merge the observations in cells of this size, with their errors."),
)
data_flags = together(value_flag, reading_flags, _roles)

_domain = headed(
    "Barriers",
    click.option(
        "--barriers",
        multiple=True,
        metavar="FILE|land",
        help="What correlation may not cross. Repeat the flag for more.",
    ),
    click.option(
        "--inside", multiple=True, metavar="FILE", help="Polygons to map within, such as a bay."
    ),
    click.option("--layer", metavar="NAME", help="The one layer to take from those files."),
    length_flag("--buffer", "Move the shores back by this much."),
    length_flag("--tolerance", "Move observations this far, at most, off a barrier."),
    length_flag("--search-radius", "How much further a search for visible neighbours goes."),
    click.option(
        "--routes/--no-routes",
        default=None,
        help="For boragp: correlation bends round barriers (the default), or keeps to sight.",
    ),
    length_flag("--max-distance", "For visgp: sites further apart do not see each other."),
    click.option(
        "--likelihood",
        type=click.Choice(["auto", "exact", "chordal", "nearest"]),
        help="For visgp: how the likelihood is computed. The default, auto, chooses by size.",
    ),
    click.option(
        "--predictor",
        type=click.Choice(
            ["by_water", "nearest_clique", "maximum_precision", "precision_weighted", "standard"]
        ),
        metavar="NAME",
        help="For visgp: nearest_clique (the default), maximum_precision, precision_weighted, "
        "standard or by_water.",
    ),
    click.option(
        "--optimizer",
        type=click.Choice(["fisher", "sgd"]),
        help="For visgp: Fisher scoring, or stochastic gradients.",
    ),
)

model_flags = headed(
    "Model",
    click.option(
        "--model",
        type=model_or_fit,
        metavar=f"[{'|'.join(MODELS)}|FIT]",
        help="By default nngp, with barriers boragp, and for several values graphical. What no "
        "flag sets is chosen from the data. A saved FIT gives its model, with a fixed covariance.",
    ),
    click.option("--start", metavar="FIT", help="A saved fit whose estimates to start from."),
    click.option(
        "--space-time",
        is_flag=True,
        help="Fit in space and time, even if nothing else asks for it.",
    ),
    _domain,
    click.option(
        "--neighbors",
        type=click.IntRange(min=1),
        metavar="N",
        help="How many neighbours each site has. More is slower, and closer to exact.",
    ),
    click.option(
        "--nu",
        type=click.FloatRange(min=0, min_open=True),
        metavar="NU",
        help="Use one Matérn of this smoothness; 0.5 is the exponential.",
    ),
    click.option(
        "--trend",
        type=click.Choice(["auto", "constant", "linear", "bounded_linear", "seasonal", "none"]),
        help="The mean. The default, auto, chooses by likelihood.",
    ),
    click.option(
        "--uneven/--even",
        default=None,
        help="Let the variance and the nugget vary in space. By default, held-out gaps decide.",
    ),
    click.option(
        "--patterns/--no-patterns",
        default=None,
        help="In time, learn the spatial patterns that recur. By default, held-out gaps decide.",
    ),
    click.option(
        "--order",
        type=click.Choice(["random", "maxmin", "x", "y", "sum", "given"]),
        help="The order in which sites are conditioned.",
    ),
    click.option(
        "--cells",
        type=number_or_text,
        metavar="LENGTH|FILE",
        help="For fgp: the cells' size, or a file with their grid or polygons.",
    ),
    click.option(
        "--tiling", type=click.Choice(["square", "hexagon"]), help="For fgp: the cells' shape."
    ),
    click.option(
        "--field",
        type=click.Choice(["auto", "car", "sar", "none"]),
        help="For fgp: the fine-scale field on the cells.",
    ),
    click.option(
        "--basis",
        type=click.IntRange(min=0),
        metavar="N",
        help="For fgp: the most basis functions; 0 for none.",
    ),
    click.option(
        "--transform",
        type=click.Choice(["auto", "none", "log", "sqrt", "cbrt", "logit", "arcsine"]),
        help="For skewed or bounded values. The default is auto. Results keep their units.",
    ),
    click.option(
        "--family",
        type=click.Choice(_FAMILIES),
        metavar="NAME",
        help="For heavy tails, student; for counts, binomial, poisson or negative_binomial; for "
        "shares, beta; for amounts, gamma, or with zeros tweedie. --trials implies binomial, and "
        "--exposure poisson.",
    ),
    click.option(
        "--checkpoint", metavar="FOLDER", help="Keep the fit's state here, not in OUT.partial."
    ),
)

prediction_flags = together(
    click.option("--bounds", type=float, nargs=4, metavar="W S E N", help="The new grid's extent."),
    click.option(
        "--neighbors",
        type=click.IntRange(min=1),
        metavar="N",
        help="How many sites each prediction draws on.",
    ),
    click.option(
        "--statistic",
        type=click.Choice(["mean", "median"]),
        default="mean",
        show_default=True,
        help="What to predict. The two differ under a transform or limits.",
    ),
)


def resolution_flag(help: str) -> Decorator:
    """In space, in time and in depth."""
    return together(
        length_flag("--resolution", f"Cell size: 10km, 0.25deg or a number. {help}"),
        click.option("--every", metavar="DURATION", help="A map for each period: 1D, 6h or 1M."),
        click.option(
            "--times",
            type=number_or_text,
            multiple=True,
            metavar="TIME",
            help="Or an instant to predict at, such as 2021-04-03. Repeat the flag for more.",
        ),
        click.option(
            "--window",
            nargs=2,
            metavar="FROM TO",
            help="Use only the data at these offsets from each time, such as -5D 0D.",
        ),
        click.option(
            "--depths",
            callback=lambda _, __, text: text and [*map(number_or_text, text.split(","))],
            metavar="A,B,...",
            help="The levels to map, for data that have a vertical coordinate.",
        ),
        click.option(
            "--bathymetry",
            metavar="FILE",
            help="A raster of the sea bed. Cells under it are left empty.",
        ),
    )


def uncertainty_flags(*, noise: bool) -> Decorator:
    return together(
        click.option(
            "--noise/--no-noise",
            default=noise,
            show_default=True,
            help="Predict a measurement, noise included, or the noise-free field.",
        ),
        click.option(
            "--interval",
            type=click.FloatRange(0, 1, min_open=True, max_open=True),
            metavar="P",
            help="Add lower and upper bounds with this probability, such as 0.95.",
        ),
        click.option(
            "--threshold",
            type=float,
            metavar="LEVEL",
            help="Add the probability of being above this.",
        ),
        click.option(
            "--limits",
            type=parse_limit,
            nargs=2,
            metavar="LOW HIGH",
            help="The possible range of the values. Either may be none. By default, fill "
            "takes the quantity's own.",
        ),
        click.option(
            "--mask",
            multiple=True,
            callback=lambda _, __, given: list(given) or None,
            metavar="land|ocean|FILE|none",
            help="Leave this empty, without blocking correlation. Repeat the flag for more. By "
            "default, fill leaves empty the surface on which a known quantity does not exist.",
        ),
    )


map_flags = headed(
    "The map",
    resolution_flag("By default a grid keeps its cells; for points it is near their spacing."),
    grid_flag,
    at_flag,
    reach_flag,
    uncertainty_flags(noise=True),
)

job_flags = headed(
    "Running",
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, not threads."),
    click.option("--overwrite", is_flag=True, help="Replace OUT, once the new one is whole."),
    quiet_flag,
)


def out_flag(help: str) -> Decorator:
    return click.option("--out", "-o", metavar="OUT", required=True, help=help)
