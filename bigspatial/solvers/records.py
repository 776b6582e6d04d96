"""What a solver hands over to be saved, and gets back: a JSON header, and groups of arrays.

docs/saved-fits.md has what all stores share. These are each family's own keys, in format 2.

A response model
    kernel                   The kernel that was fitted
    values, jitter           The covariance parameters
    trend                    The fields of `Trend`: the centres and scales of the mean's columns
    beta, beta_covariance    The coefficients of those standardised columns
    metric                   The linear map under which neighbours are nearest
    scales                   The data's spacing, extent and local axes
    labels                   Names, units, CRS and calendar. `namesakes` are covariates that are
                             only called like coordinates, and `terms` the classes and curves
    report                   Standard errors, convergence, notes; in `resolved`, what "auto" chose
    digest                   A hash of the observations
    uneven, patterns, sampled    Whether it has a group `surfaces`, `patterns` or `draws`

A latent model
    responses                Each one's `labels`, `trend` and `scales`
    size, days               The name of the trials or exposures; a dynamic model's times
    kernel, notes            The kernel that was fitted, and the summary's notes
    beta_prior               Any normal prior on the coefficients
    outcome                  The estimates and their errors, and of a fit by windows `betas`: the
                             standardised coefficients, then a root of their covariance; or the
                             sampler, the priors, the criteria, and which draws' fields were `kept`
    referenced, sampled      Whether it has a group `reference`; and groups `draws` and `fields`

    The last two columns of its `values` are the response's number and the time's. Any trials or
    exposures are in `error_variances`. A fit stores no field, and finds the mode again.

A Graphical GP
    variables                Each one's `labels`, `trend` and `scales`
    parts                    How many of the partitions, taken in turn, are each one's
    jitter, report           The jitter as a share of each variance; errors, convergence and notes
    priors, beta_prior       A posterior's descriptions of its priors, and any on the coefficients

    Its group `estimates` holds flat arrays, whose `shapes` are in the group's attribute. A fit has
    `state` and `beta_covariance`. A posterior has `rows`, a state for each chain and draw, and the
    latent `fields` at the draws numbered in `field_draws`. `reference` has any sites that were
    given. A state is one row of numbers: each variable's variance, range, nu, nugget, two shifts
    and any further sensors' nuggets; all the coefficients, of standardised columns; the edges, as
    a q + b with -1 for a spare slot; and their correlations. Factors follow the variables, and
    count in q.

A Fused GP
    labels, trend            As above
    least_squares            The trend's least-squares coefficients
    tiling, conversion       The kind of cells, and the way to their coordinates
    problem, estimate        The data's scales, and the parameters

    The root's arrays are named `<subject>-<array>`. The subject is `tiling`; `wanted`, for the runs
    of its cells that are used; `basis`; `supports`, for the runs of cells under each function among
    barriers; `members`, for a user's functions; `barriers`; or `free`, for the root of a free K.
    Release 0.1.0 had a mask in `cells`, and supports in `members`. The group `observations` has a
    part for each batch of rows, with the sparse matrix that averages the cells.

The groups
    barriers     One part for each state of the barriers, with the days of the `changes` in the
                 attribute. `points` are the vertices. `kinds` are 0 where no edge leads to the next
                 point, 1 for a line, and 2 for a shore with the barrier on its left. `cover` counts
                 the barriers over a fixed reference point, and `format` numbers this layout
    surfaces     Two parts, for the field and the nugget, whose `logs` are a spline's coefficients.
                 The attribute has the mesh's `axes`, `origin`, `step` and `shape`, and any factors
                 `by_layer`
    patterns     One part for each tile: its `places`, its `patterns` (two versions × places ×
                 patterns, laid flat), their layers' `spans` (more than the patterns, if those are
                 principal components), which values were `completed`, and what is needed to krige
                 them. The attribute has the `tiling`, the levels' `climate` and the covariates'
                 `slopes`. The fit's own values are as observed, and its amplitudes are fitted again
                 on loading
    draws        One part for each chain: `values` in the header's order, `beta` of the standardised
                 columns, and for a response model `log_likelihood`, with the `priors` described in
                 the attribute. The header's own `values` are then medians
    component1, component2, ...
                 A whole fit for each of a direction's or a vector's `components`. The root's one
                 array has their `axes`. Its attribute has the variables' `labels`, a direction's
                 `circle`, which of the vector's `halves` each variable is, and whether those point
                 east and north (`is_geographic`)
    steps        Described by the root attribute `bigspatial_steps`, which has its own
                 `format_version`. `covariates0`, `backgrounds0` and so on have `values` (layer,
                 row, column) and the cells' centres in `first` and `second`; the attribute has each
                 one's name, `units`, `space`, and the layers' `keys`, which are `by` month, day of
                 the year or time. `rejected0` and so on have `rows`, `places`, `days` and `scores`
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from bigspatial.covariance.kernels import (
    DampedCosine,
    ExtendedCosine,
    ExtendedMatern,
    Kernel,
    Matern,
    SpaceTime,
    is_fixed,
    joined,
)
from bigspatial.covariance.parameters import Scales
from bigspatial.covariance.terms import DepthFactors, LayerFactors, Mesh, Unevenness
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.stores import read_header, read_parts, stored_headers
from bigspatial.engine.tasks import Persisted, compute, task
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.normal_prior import NormalPrior
from bigspatial.gaussian.sites import Sites
from bigspatial.geometry.barriers import Barriers, Epochs
from bigspatial.io.storage import Place
from bigspatial.solvers.observations import Labels
from bigspatial.solvers.sites import ObservedSites
from bigspatial.solvers.terms import restored_term
from bigspatial.space.crs import Space
from bigspatial.space.times import Clock

Header = dict[str, Any]  # JSON.

_KERNELS = {kind.__name__: kind for kind in (Matern, DampedCosine, ExtendedMatern, ExtendedCosine)}


GROUP_ATTRIBUTE = "bigspatial_group"


class Group(NamedTuple):
    """Each part is a task that gives a dataclass of arrays. The workers write them."""

    parts: list[Delayed]
    header: Header | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """All of a `Field` but its model and its barriers, which every store keeps alike."""

    header: Header
    parts: list[Delayed]
    groups: Mapping[str, Group] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class StoredRecord:
    path: Place
    header: Header
    barriers: Barriers | Epochs | None = None

    def parts(self, make: Callable[..., object] = SimpleNamespace) -> Persisted:
        """`make` is given each part's arrays by name, on a worker."""
        return read_parts(self.path, self.header, make)

    def group(self, name: str) -> "StoredRecord":
        """Its header is its one attribute, whose name differed among the groups of version 1."""
        for attribute in stored_headers(self.path / name):
            return StoredRecord(self.path / name, read_header(self.path / name, attribute, "fit"))
        raise FileNotFoundError(f"its group {name!r} is missing")

    def arrays(self) -> list[dict[str, np.ndarray]]:
        """Each part's, on the client."""
        return [vars(part) for part in compute(self.parts().tasks())]


def arrays_group(*parts: Mapping[str, np.ndarray], header: Header | None = None) -> Group:
    """Of arrays that the client holds."""
    return Group([task(SimpleNamespace, **part) for part in parts], header)


def chains_group(arrays: Mapping[str, np.ndarray], header: Header | None = None) -> Group:
    """A part for each chain, which is the arrays' first axis."""
    chains = zip(*arrays.values(), strict=True)
    return arrays_group(*(dict(zip(arrays, one, strict=True)) for one in chains), header=header)


def stacked_chains(record: StoredRecord) -> dict[str, Any]:
    chains = record.arrays()
    return {name: np.stack([chain[name] for chain in chains]) for name in chains[0]}


def sites_header(observed: ObservedSites) -> Header:
    header = described(observed.labels, observed.trend, observed.scales)
    return header | {"digest": str(observed.digest)}


def restored_sites(record: StoredRecord, order: str, notes: Sequence[str]) -> ObservedSites:
    """From its own parts, and what `sites_header` put in its header."""
    labels, trend, scales = restored(record.header)
    partitions = Partitions(record.parts(checked_sites), order)
    digest = int(record.header["digest"])
    return ObservedSites(
        labels, partitions, trend, scales, digest, (*notes,), False, record.barriers
    )


def checked_sites(**arrays: Any) -> Sites:
    """Compiled code trusts these sizes."""
    sites = Sites(**arrays)
    by_site = {len(sites.positions), len(sites.keys), len(sites.counts)}
    by_row = {len(sites.values), len(sites.error_variances), len(sites.rows), sites.counts.sum()}
    if len(by_site) > 1 or len(by_row) > 1 or sites.counts.min() < 1:
        raise ValueError("its arrays differ in length")
    return sites


def settings_of(kernel: Kernel) -> Header | list[Header]:
    """A prior becomes None: `fit` ignored it."""
    return _fields(kernel) if isinstance(kernel, SpaceTime) else [*map(_fields, kernel.parts)]


def _fields(thing: Any) -> Header:
    described: Header = {"type": type(thing).__name__}
    for name, value in ((f.name, getattr(thing, f.name)) for f in fields(thing)):
        plain = value if is_fixed(value) or isinstance(value, str | np.bool_ | tuple) else None
        described[name] = settings_of(value) if isinstance(value, Kernel) else plain
    return described


def restored_kernel(parts: list[Header] | Header | None) -> Kernel | None:
    if parts is None:
        return None
    if isinstance(parts, dict):
        return SpaceTime(**tupled(parts) | {"kernel": restored_kernel(parts["kernel"])})
    return joined([_KERNELS[part["type"]](**tupled(part)) for part in parts])


def described(labels: Labels, trend: Trend, scales: Scales) -> Header:
    return {"labels": asdict(labels), "trend": asdict(trend), "scales": asdict(scales)}


def restored(header: Header) -> tuple[Labels, Trend, Scales]:
    """The inverse of `described`."""
    scales = Scales(**tupled(header["scales"]) | {"frame": np.array(header["scales"]["frame"])})
    return (
        restored_labels(header["labels"]),
        restored_trend(header["trend"], len(scales.frame)),
        scales,
    )


def restored_labels(named: Any) -> Labels:
    tuples = {name: tuple(named[name]) for name in ("covariates", "coords", "namesakes")}
    tuples["terms"] = tuple(map(restored_term, named.get("terms", ())))
    clock = Clock(**named["clock"]) if named["clock"] else None
    return Labels(**named | tuples | {"space": Space(**named["space"]), "clock": clock})


def restored_trend(saved: Header, dimensions: int) -> Trend:
    names = saved.keys() & {"centres", "spreads", "scatter", "balance", "patchiness"}
    arrays: Any = {n: None if saved[n] is None else np.array(saved[n], dtype=float) for n in names}
    return Trend(**tupled(saved) | arrays | {"axes": np.reshape(saved["axes"], (-1, dimensions))})


def restored_errors(errors: dict[str, float | None]) -> dict[str, float]:
    """JSON has no NaN."""
    return {name: np.nan if error is None else error for name, error in errors.items()}


def restored_prior(saved: Header | None) -> NormalPrior | None:
    if saved is None:
        return None
    root, target = (np.array(saved[name], dtype=float) for name in ("root", "target"))
    return NormalPrior(root, target, saved["description"])


def tupled(settings: Header) -> Any:
    return {k: tuple(v) if isinstance(v, list) else v for k, v in settings.items() if k != "type"}


def surfaces_group(surfaces: Unevenness) -> Group:
    header = asdict(surfaces.mesh) | {"by_layer": surfaces.by_layer and asdict(surfaces.by_layer)}
    header |= {} if surfaces.by_depth is None else {"by_depth": asdict(surfaces.by_depth)}
    return arrays_group(*({"logs": one.ravel()} for one in surfaces.logs), header=header)


def restored_surfaces(record: StoredRecord) -> Unevenness:
    header, parts = record.header, record.arrays()
    axes, origin = (np.array(header[name], dtype=float) for name in ("axes", "origin"))
    mesh = Mesh(axes, origin, float(header["step"]), tuple(header["shape"]))
    logs = np.reshape([part["logs"] for part in parts], (2, *mesh.shape))
    if by_layer := header.get("by_layer"):
        spans, factors = (np.array(by_layer[name], dtype=float) for name in ("spans", "logs"))
        by_layer = LayerFactors(spans, factors, tuple(by_layer["prior"]))
    if by_depth := header.get("by_depth"):
        by_depth = DepthFactors(**{name: np.array(one, float) for name, one in by_depth.items()})
    return Unevenness(mesh, logs, by_layer, by_depth)
