"""What only some families can do. Every refusal comes from this table, which the manual shows."""

from enum import Enum
from typing import TYPE_CHECKING

from bigspatial.errors import DataError

if TYPE_CHECKING:
    from bigspatial.models.model import Model

_USE_NNGP = "Leave it out, or use the response model of an NNGP."


class Feature(Enum):
    """Each has its name in the manual, and the message of a model that lacks it."""

    SEVERAL_VALUES = (
        "Several values",
        "{} maps one variable, so value must be the name of one variable. To map several jointly, "
        "use an NNGP or a GraphicalGP.",
    )
    LONG_TABLE = (
        "A long table (`variable=`)",
        "{} takes no variable=. For a long table, use a GraphicalGP.",
    )
    COUNTS = "Counts and other families", "{} takes no counts or other family. Use NNGP or BORAGP."
    CENSORED = (
        'Detection limits (`censored="bound"`)',
        "{} takes no bounds. Use a plain NNGP or BORAGP, or pass censored='half'.",
    )
    TIME = (
        "Time",
        "{} maps one time. Select one, or use NNGP, BORAGP or VisGP. To pool the rows of a table "
        "into one map, pass time=False.",
    )
    DEPTH = (
        "A vertical coordinate (`depth=`)",
        "{} maps one level. Choose it with select=, or use NNGP, BORAGP or VisGP.",
    )
    WINDOW = (
        "Maps from a span of days (`window=`)",
        "{} takes no window=, which serves only the plain fit of a Gaussian response. Omit it.",
    )
    SENSOR = "Each sensor's bias and noise (`sensor=`)", f"{{}} takes no sensor=. {_USE_NNGP}"
    SHARED_ERROR = (
        "Errors that a group shares (`shared_error=`)",
        f"{{}} takes no shared_error=. {_USE_NNGP}",
    )
    AVERAGE = "Merging dense data (`average=`)", "{} takes no average=. Average the data first."
    FOOTPRINT = (
        "Values that are areal means (`footprint=`)",
        "{} takes no footprints. Use model=bs.FGP().",
    )
    START = (
        "Starting from an earlier fit (`start=`)",
        "{} takes no start=. To reuse a fit's covariance, fit its `model`.",
    )
    NEIGHBOR_GRAPH = (
        "Reusing the neighbours (`neighbor_graph`)",
        "{} has no neighbor_graph that another fit could take. Use NNGP, BORAGP or VisGP.",
    )
    NEIGHBORS = (
        "More neighbours in `predict` (`neighbors=`)",
        "{} predicts from all the data, exactly. Leave neighbors out.",
    )
    SAMPLE = "Bayesian inference (`sample`)", "{} has no sampler. Use fit."
    CONJUGATE = "Sampling without chains (`conjugate=`)", f"{{}} takes no conjugate=. {_USE_NNGP}"
    BETA_PRIOR = (
        "Priors on the coefficients (`beta_prior=`)",
        "{} takes no beta_prior=. Leave it out, or use an NNGP.",
    )
    SAMPLER = (
        "A choice of sampler (`sampler=`)",
        "{} takes no sampler=, which chooses among the latent model's. Leave it out, or give an "
        "NNGP or a BORAGP latent=True.",
    )
    LOCAL_PARAMETERS = (
        "Maps of the variance (`local_parameters`)",
        "{} has no local_parameters. Its `params` hold everywhere.",
    )
    COEFFICIENTS = (
        "Maps of varying slopes (`coefficients`)",
        "{} has no maps of coefficients. Give an NNGP or a BORAGP varying=.",
    )
    GRAPH = (
        "Links among variables (`graph`)",
        "{} has no graph of variables. Only a GraphicalGP has one.",
    )
    FACTORS = (
        "Unmeasured common causes (`factors`)",
        "{} has no unmeasured factors. Use GraphicalGP(factors=1).",
    )
    HISTORY = (
        "The likelihood at each step (`history`)",
        "{} keeps no history of its likelihood. Only an FGP does.",
    )

    def __init__(self, label: str, refusal: str) -> None:
        self.label, self.refusal = label, refusal


class Unsupported(DataError, AttributeError):
    """So that `hasattr` and tools that inspect a fit pass over a property that it lacks."""


def require(model: "Model", variables: int, *features: Feature) -> None:
    """Refuse the first that the model lacks, when it is fitted to so many variables."""
    solver = model.solver(variables)
    for feature in features:
        if feature not in solver.supports:
            raise Unsupported(feature.refusal.format(solver.title or type(model).__name__))
