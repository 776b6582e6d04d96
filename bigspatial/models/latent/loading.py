"""Opens what `save_latent` wrote."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from bigspatial.data.places import place
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.stores import PathLike, damage_as_error, read_header, read_parts
from bigspatial.engine.tasks import Held, compute
from bigspatial.gaussian.latent.ensembles import Known
from bigspatial.gaussian.latent.layouts import Layout
from bigspatial.models.boragp import BORAGP
from bigspatial.models.fit import Fit
from bigspatial.models.headers import restored, restored_kernel
from bigspatial.models.latent.fit import LatentEstimate, LatentFit
from bigspatial.models.latent.posterior import LatentDraws, LatentPosterior
from bigspatial.models.latent.problem import Naming, Problem, Reference
from bigspatial.models.latent.storing import ATTRIBUTE, PART_ATTRIBUTE
from bigspatial.models.nngp import NNGP
from bigspatial.models.storage import checked_sites, read_observed


def load_fit(path: PathLike) -> Fit:
    header = read_header(path, ATTRIBUTE, "fit")
    with damage_as_error(path):
        problem, said = _problem(path, header), header["outcome"]
        kernel = restored_kernel(header["kernel"])
        assert kernel is not None
        unknowns = problem.unknowns(kernel, header["firmness"])
        if not header["sampled"]:
            errors = {name: np.nan if se is None else se for name, se in said["errors"].items()}
            return LatentFit(problem, unknowns, LatentEstimate(**said | {"errors": errors}))
        chains = compute(_part(path, "draws", SimpleNamespace).tasks())
        arrays = {
            name: np.stack([vars(chain)[name] for chain in chains]) for name in vars(chains[0])
        }
        arrays |= {
            "kept": np.array(said["kept"]),
            "criteria": np.array(said["criteria"], dtype=float),
        }
        draws = LatentDraws(**said | arrays)
        return LatentPosterior(problem, unknowns, draws, _part(path, "fields", _checked_known))


def _part(path: PathLike, name: str, kind: Any) -> Held:
    where = place(path) / name
    return read_parts(where, read_header(where, PART_ATTRIBUTE, "fit"), kind)


def _problem(path: PathLike, header: dict[str, Any]) -> Problem:
    settings, observed = read_observed(path, header, tuple(header["notes"]))
    slopes = {name: restored_kernel(parts) for name, parts in header["varying"].items()}
    reference = None
    settings["varying"] = slopes if any(slopes.values()) else tuple(slopes)
    if header["referenced"]:
        settings["reference"] = Reference(None)
        sites = Partitions(_part(path, "reference", checked_sites), settings["order"])
        reference = replace(observed, partitions=sites)
    model = {"NNGP": NNGP, "BORAGP": BORAGP}[settings.pop("type")](**settings)
    labels, trends, scales = zip(*map(restored, header["responses"]), strict=True)
    days = None if header["days"] is None else np.array(header["days"], dtype=float)
    layout = Layout(model.family, trends, tuple(map(labels[0].covariates.index, slopes)), days)
    return Problem(model, observed, layout, Naming(labels, scales, header["size"]), reference)


def _checked_known(**arrays: Any) -> Known:
    if len({len(array) for array in arrays.values()}) > 1:
        raise ValueError("its arrays differ in length")
    return Known(**arrays)
