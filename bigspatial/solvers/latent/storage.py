"""A latent fit or posterior as a Zarr store, laid out as docs/saved-fits.md says."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from bigspatial.engine.stores import PathLike, saving, write_parts
from bigspatial.engine.tasks import Held, task
from bigspatial.solvers.latent.parameters import LatentParameters
from bigspatial.solvers.latent.problem import LatentProblem
from bigspatial.solvers.records import described, settings_of
from bigspatial.solvers.response.storage import write_observed

ATTRIBUTE, PART_ATTRIBUTE = "bigspatial_latent", "bigspatial_latent_part"


def save_latent(
    path: PathLike,
    overwrite: bool,
    problem: LatentProblem,
    unknowns: LatentParameters,
    outcome: Any,
    known: Held | None,
) -> None:
    """`outcome` is a dataclass of estimates or of draws. A posterior has its fields `known`."""
    naming, layout, varying = problem.naming, problem.layout, problem.model.varying
    chains = {name: a for name, a in vars(outcome).items() if np.ndim(a) == 3}
    slopes = varying if isinstance(varying, Mapping) else {}
    header = {
        "responses": [*map(described, naming.labels, layout.trends, naming.scales)],
        "size": naming.size,
        "days": layout.days,
        "varying": {name: slopes.get(name) and settings_of(slopes[name]) for name in varying},
        "kernel": settings_of(unknowns.kernel),
        "firmness": unknowns.firmness,
        "notes": (problem.reference or problem.observed).notes,
        "referenced": problem.reference is not None,
        "sampled": known is not None,
        "outcome": {name: v for name, v in vars(outcome).items() if name not in chains},
    }
    parts = {} if problem.reference is None else {"reference": problem.reference.partitions.tasks()}
    if known is not None:
        each = (
            dict(zip(chains, arrays, strict=True)) for arrays in zip(*chains.values(), strict=True)
        )
        parts |= {"fields": known.tasks(), "draws": [task(SimpleNamespace, **one) for one in each]}
    with saving(path, overwrite) as draft:
        write_observed(draft, ATTRIBUTE, problem.model, problem.observed, header)
        for name, tasks in parts.items():
            write_parts(draft / name, tasks, PART_ATTRIBUTE, {})
