"""Fits as Zarr stores. docs/formats.md describes the layout; nothing in it is executed."""

import json
import os
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from dask.delayed import Delayed

from bigspatial import __version__
from bigspatial.covariance.kernels import DampedCosine, Kernel, Matern, Sum, is_fixed
from bigspatial.covariance.parameters import Parameters, Scales
from bigspatial.data.outputs import replacing
from bigspatial.data.space import Space
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.tasks import Held, compute, task
from bigspatial.errors import DataError
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.surroundings import FittedField
from bigspatial.gaussian.trend import Trend
from bigspatial.models.fitting import Estimate, Report
from bigspatial.models.observed import Labels, Observed
from bigspatial.models.selection import Candidate

FORMAT_VERSION = 1
_ATTRIBUTE = "bigspatial_fit"
_KERNELS = {"Matern": Matern, "DampedCosine": DampedCosine}
_BY_SITE = ("positions", "keys", "counts")


def save_fit(
    path: str | os.PathLike[str],
    model: Any,
    observed: Observed,
    estimate: Estimate,
    overwrite: bool,
) -> None:
    outlines = observed.partitions.outlines
    sizes = [(outline.sites, outline.observations) for outline in outlines]
    most_sites, most_rows = np.max(sizes, axis=0).tolist()
    with replacing(path, overwrite=overwrite) as draft:
        store = str(Path(draft).resolve())
        group = zarr.create_group(store, zarr_format=3, overwrite=True)
        for name, example in vars(observed.partitions.coarse).items():
            shape = (most_sites if name in _BY_SITE else most_rows, *example.shape[1:])
            dims = ["partition", "site" if name in _BY_SITE else "observation", f"{name}_column"]
            group.create_array(
                name,
                shape=(len(sizes), *shape),
                chunks=(1, *shape),
                dtype=example.dtype,
                dimension_names=dims[: len(shape) + 1],
            )
        parts = enumerate(observed.partitions.tasks())
        compute([task(_write_partition, part, store=store, index=index) for index, part in parts])
        group.attrs[_ATTRIBUTE] = _plain(_describe(model, observed, estimate) | {"sizes": sizes})


def _write_partition(sites: Sites, store: str, index: int) -> None:
    group: Any = zarr.open_group(store, mode="r+")
    for name, array in vars(sites).items():
        group[name].with_config({"write_empty_chunks": True})[index, : len(array)] = array


def _describe(model: Any, observed: Observed, estimate: Estimate) -> dict[str, Any]:
    field = estimate.field
    return {
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": _settings(model),
        "kernel": _settings(estimate.parameters.kernel),
        "values": estimate.values,
        "jitter": field.covariance.jitter,
        "trend": asdict(field.trend),
        "beta": field.beta,
        "beta_covariance": field.beta_covariance,
        "metric": field.metric,
        "report": asdict(estimate.report),
        "labels": asdict(observed.labels),
        "scales": asdict(observed.scales),
        "digest": str(observed.digest),
    }


def _settings(thing: Any) -> Any:
    """A model or kernel as JSON. A prior becomes None: `fit` ignored it."""
    if isinstance(thing, Kernel):
        return [_fields(part) for part in thing.parts]
    return _fields(thing)


def _fields(thing: Any) -> dict[str, Any]:
    described: dict[str, Any] = {"type": type(thing).__name__}
    for name, value in ((f.name, getattr(thing, f.name)) for f in fields(thing)):
        plain = value if is_fixed(value) or isinstance(value, str | np.bool_) else None
        described[name] = _settings(value) if isinstance(value, Kernel) else plain
    return described


def _plain(value: Any) -> Any:
    """Strict JSON, which has no NaN."""
    text = json.dumps(value, default=lambda array: array.tolist())
    return json.loads(text, parse_constant=lambda _: None)


def is_fit(path: str | os.PathLike[str]) -> bool:
    return _header(path) is not None


def _header(path: str | os.PathLike[str]) -> Any:
    try:
        return json.loads((Path(path) / "zarr.json").read_bytes())["attributes"][_ATTRIBUTE]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def read_fit(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Observed, Estimate]:
    """The model's settings, with its `type`, and all else that makes a `Fit`."""
    header = _header(path)
    if not isinstance(header, dict):
        why = "is not a saved fit" if Path(path).exists() else "does not exist"
        raise DataError(f"{path} {why}. Fits are written by fit.save, or by `bigspatial fit`.")
    if header.get("format_version") != FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {header.get('format_version')!r}, but this release reads "
            f"version {FORMAT_VERSION}. Upgrade bigspatial."
        )
    try:
        return _restore(header, str(Path(path).resolve()))
    except (KeyError, TypeError, ValueError, OSError, RuntimeError, IndexError) as error:
        raise DataError(f"The fit {path} is damaged ({error}). Copy or save it again.") from error


def _restore(header: dict[str, Any], store: str) -> tuple[dict[str, Any], Observed, Estimate]:
    settings = header["model"] | {"kernel": _kernel(header["model"]["kernel"])}
    scales = Scales(**header["scales"] | {"frame": np.array(header["scales"]["frame"])})
    arrays = {name: np.array(header["trend"][name]) for name in ("centres", "spreads")}
    axes = np.reshape(header["trend"]["axes"], (-1, len(scales.frame)))
    trend = Trend(**header["trend"] | arrays | {"axes": axes})

    named = header["labels"]
    tuples = {name: tuple(named[name]) for name in ("covariates", "coords")}
    labels = Labels(**named | tuples | {"space": Space(**named["space"])})
    said = header["report"]
    errors = {name: np.nan if se is None else se for name, se in said["standard_errors"].items()}
    candidates = tuple(Candidate(**line) for line in said["candidates"])
    report = Report(
        **said
        | {"standard_errors": errors, "candidates": candidates, "notes": tuple(said["notes"])}
    )

    kernel = _kernel(header["kernel"])
    assert kernel is not None
    parameters = Parameters(kernel, settings["nugget"], scales)
    field = FittedField(
        parameters.covariance(header["values"], header["jitter"]),
        trend,
        np.array(header["beta"], dtype=float),
        np.reshape(header["beta_covariance"], (trend.size, trend.size)),
        np.array(header["metric"]),
    )
    partitions = Partitions(Held(partial(_read_tasks, store, header["sizes"])), settings["order"])
    observed = Observed(
        labels, partitions, trend, scales, int(header["digest"]), report.notes, False
    )
    return settings, observed, Estimate(parameters, header["values"], field, report)


def _kernel(parts: list[dict[str, Any]] | None) -> Kernel | None:
    if parts is None:
        return None
    terms = [_KERNELS[p["type"]](**{k: v for k, v in p.items() if k != "type"}) for p in parts]
    return terms[0] if len(terms) == 1 else Sum(tuple(terms))


def _read_tasks(store: str, sizes: list[list[int]]) -> list[Delayed]:
    return [task(_read_partition, store=store, index=i, size=size) for i, size in enumerate(sizes)]


def _read_partition(store: str, index: int, size: list[int]) -> Sites:
    group: Any = zarr.open_group(store, mode="r")
    arrays = {}
    for name in (f.name for f in fields(Sites)):
        array = group[name]
        # Zarr would read a lost chunk as zeros.
        if not Path(store, name, "c", str(index), *"0" * (array.ndim - 1)).is_file():
            raise FileNotFoundError(f"partition {index} of {name!r} is missing")
        arrays[name] = np.ascontiguousarray(array[index, : size[name not in _BY_SITE]])
    sites = Sites(**arrays)
    if (
        [len(sites), sites.counts.sum()] != size
        or len(sites.rows) != size[1]
        or sites.counts.min() < 1
    ):
        raise ValueError(f"partition {index} has the wrong size")
    return sites
