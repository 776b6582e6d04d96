"""Fits as Zarr stores. docs/saved-fits.md describes the layout; nothing in it is executed."""

from dataclasses import asdict, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from bigspatial.covariance.kernels import FittedNoise
from bigspatial.covariance.parameters import Parameters
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.stores import (
    PathLike,
    damage_as_error,
    read_header,
    read_parts,
    saving,
    stored_header,
    write_parts,
)
from bigspatial.engine.tasks import compute, task
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.geometry.barriers import Barriers, Epochs, as_epochs, from_arrays, to_arrays
from bigspatial.inference.chains import ResponseDraws
from bigspatial.io.storage import Place, place
from bigspatial.solvers.records import (
    described,
    restored,
    restored_errors,
    restored_kernel,
    settings_of,
)
from bigspatial.solvers.response.estimation import Candidate, ResponseEstimate, ResponseReport
from bigspatial.solvers.response.uneven import read_surfaces, write_surfaces
from bigspatial.solvers.sites import ObservedSites
from bigspatial.space.crs import Space
from bigspatial.space.regions import WaterBody

_ATTRIBUTE = "bigspatial_fit"
_BARRIERS, _BARRIERS_ATTRIBUTE = "barriers", "bigspatial_barriers"
_DRAWS, _DRAWS_ATTRIBUTE = "draws", "bigspatial_draws"


def save_fit(
    path: PathLike,
    model: Any,
    observed: ObservedSites,
    estimate: ResponseEstimate,
    overwrite: bool,
    draws: tuple[ResponseDraws, dict[str, str]] | None = None,
) -> None:
    with saving(path, overwrite) as draft:
        header = _describe(estimate)
        header["sampled"] = draws is not None
        header["uneven"] = estimate.field.covariance.uneven is not None
        write_observed(draft, _ATTRIBUTE, model, observed, header)
        if surfaces := estimate.field.covariance.uneven:
            write_surfaces(draft, surfaces)
        if draws is not None:
            chains, priors = draws
            each = [
                task(ResponseDraws, **{name: a[i] for name, a in vars(chains).items()})
                for i in range(len(chains.beta))
            ]
            write_parts(draft / _DRAWS, each, _DRAWS_ATTRIBUTE, {"priors": priors})


def write_observed(
    path: Place, attribute: str, model: Any, observed: ObservedSites, own: dict[str, Any]
) -> None:
    """The model, its data and its barriers, under a header that `own` completes."""
    header = {
        "model": settings_of(model),
        "fixed_noise": getattr(model.nugget, "values", None),
        **described(observed.labels, observed.trend, observed.scales),
        "digest": str(observed.digest),
    }
    write_sites(
        path, attribute, header | own, observed.partitions.tasks(), model, observed.barriers
    )


def write_sites(
    path: Place,
    attribute: str,
    header: dict[str, Any],
    parts: list[Delayed],
    model: Any,
    barriers: Barriers | Epochs | None,
) -> None:
    """With all that `with_domain` needs."""
    tolerance = getattr(getattr(model, "domain", None), "_given_tolerance", None)
    waters = getattr(getattr(model, "domain", None), "_waters", [])
    write_parts(path, parts, attribute, header | {"tolerance": tolerance, "waters": waters})
    if barriers is not None:
        states, changes = as_epochs(barriers)
        edges = [task(SimpleNamespace, **to_arrays(one)) for one in states]
        about = {"changes": changes}
        write_parts(place(path) / _BARRIERS, edges, _BARRIERS_ATTRIBUTE, about)


def _describe(estimate: ResponseEstimate) -> dict[str, Any]:
    field = estimate.field
    return {
        "kernel": settings_of(estimate.parameters.kernel),
        "values": estimate.values,
        "jitter": field.covariance.jitter,
        "trend": asdict(field.trend),
        "beta": field.beta,
        "beta_covariance": field.beta_covariance,
        "metric": field.metric,
        "report": asdict(estimate.report),
    }


def is_fit(path: PathLike) -> bool:
    return stored_header(path, _ATTRIBUTE) is not None


def read_fit(path: PathLike) -> tuple[dict[str, Any], ObservedSites, ResponseEstimate]:
    """The model's settings, with its `type`, and all else that makes a `Fit`."""
    header = read_header(path, _ATTRIBUTE, "fit")
    with damage_as_error(path):
        return _restore(header, path)


def read_draws(path: PathLike) -> tuple[ResponseDraws, dict[str, str]] | None:
    """A posterior's chains and priors, or None for a plain fit."""
    if not read_header(path, _ATTRIBUTE, "fit")["sampled"]:
        return None
    header = read_header(place(path) / _DRAWS, _DRAWS_ATTRIBUTE, "posterior")
    with damage_as_error(path):
        each = compute(read_parts(place(path) / _DRAWS, header, ResponseDraws).tasks())
        arrays = zip(*(vars(chain).values() for chain in each), strict=True)
        return ResponseDraws(*map(np.stack, arrays)), header["priors"]


def read_observed(
    path: PathLike, header: dict[str, Any], notes: tuple[str, ...]
) -> tuple[dict[str, Any], ObservedSites]:
    """The model's settings, with its `type`, and what else `write_observed` wrote."""
    labels, trend, scales = restored(header)
    settings = header["model"] | {"kernel": restored_kernel(header["model"]["kernel"])}
    settings, barriers = with_domain(path, header, settings, labels.space)
    if header["fixed_noise"]:
        settings["nugget"] = FittedNoise(settings["nugget"], header["fixed_noise"])
    partitions = Partitions(read_parts(path, header, checked_sites), settings["order"])
    digest = int(header["digest"])
    return settings, ObservedSites(
        labels, partitions, trend, scales, digest, notes, False, barriers
    )


def with_domain(
    path: PathLike, header: dict[str, Any], settings: dict[str, Any], space: Space
) -> tuple[dict[str, Any], Any]:
    """A model's settings with the saved barriers as its domain, and those barriers if any."""
    if settings.get("domain") is None:
        return settings, None
    from bigspatial.io.read.domain import SavedDomain

    barriers = _read_barriers(place(path) / _BARRIERS)
    waters = [WaterBody(tuple(box), *rest) for box, *rest in header["waters"]]
    domain = SavedDomain(settings["domain"], barriers, space, header["tolerance"], waters)
    return settings | {"domain": domain}, barriers


def _restore(
    header: dict[str, Any], path: PathLike
) -> tuple[dict[str, Any], ObservedSites, ResponseEstimate]:
    settings, observed = read_observed(path, header, tuple(header["report"]["notes"]))
    scales, trend = observed.scales, observed.trend
    said = header["report"]
    errors = restored_errors(said["standard_errors"])
    candidates = tuple(Candidate(**line) for line in said["candidates"])
    report = ResponseReport(
        **said
        | {"standard_errors": errors, "candidates": candidates, "notes": tuple(said["notes"])}
    )

    kernel = restored_kernel(header["kernel"])
    assert kernel is not None
    parameters = Parameters(kernel, settings["nugget"], scales)
    surfaces = read_surfaces(path) if header["uneven"] else None
    if settings["uneven"] is None:  # The model had them from an earlier fit.
        settings["uneven"] = surfaces
    field = FittedField(
        replace(parameters.covariance(header["values"], header["jitter"]), uneven=surfaces),
        trend,
        np.array(header["beta"], dtype=float),
        np.reshape(header["beta_covariance"], (trend.size, trend.size)),
        np.array(header["metric"]),
    )
    return settings, observed, ResponseEstimate(parameters, header["values"], field, report)


def _read_barriers(path: Place) -> Barriers | Epochs:
    header = read_header(path, _BARRIERS_ATTRIBUTE, "fit")
    each = [
        from_arrays(vars(p)) for p in compute(read_parts(path, header, SimpleNamespace).tasks())
    ]
    return Epochs(tuple(each), np.array(header["changes"])) if len(each) > 1 else each[0]


def checked_sites(**arrays: Any) -> Sites:
    """Compiled code trusts these sizes."""
    sites = Sites(**arrays)
    by_site = {len(sites.positions), len(sites.keys), len(sites.counts)}
    by_row = {len(sites.values), len(sites.error_variances), len(sites.rows), sites.counts.sum()}
    if len(by_site) > 1 or len(by_row) > 1 or sites.counts.min() < 1:
        raise ValueError("its arrays differ in length")
    return sites
