"""The FGP's solver."""

from dataclasses import asdict, fields, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from bigspatial.engine.fused.batches import Batches
from bigspatial.engine.fused.residents import Resident
from bigspatial.engine.stores import (
    PathLike,
    damage_as_error,
    read_header,
    read_parts,
    saving,
    write_parts,
)
from bigspatial.engine.tasks import inline
from bigspatial.gaussian.fused.patches import Basis, Measurements
from bigspatial.geometry.barriers import from_arrays, to_arrays
from bigspatial.io.read.domain import Domain, SavedDomain
from bigspatial.io.storage import Place, place
from bigspatial.models.fgp import FGP, SavedCells
from bigspatial.solvers.fused.basis import CellsAndBasis, LinksAndBasis
from bigspatial.solvers.fused.cells import Cells, is_length
from bigspatial.solvers.fused.components import CAR, SAR, Bisquare, DefaultField, MarkovField
from bigspatial.solvers.fused.estimation import FusedEstimate
from bigspatial.solvers.fused.field import FusedFit
from bigspatial.solvers.fused.problem import FusedProblem
from bigspatial.solvers.fused.system import System
from bigspatial.solvers.fused.tilings import Hexagons, Shapes, Squares, TilingPlane
from bigspatial.solvers.records import restored_errors, restored_labels, restored_trend, tupled
from bigspatial.space.crs import Conversion

_ATTRIBUTE, _OBSERVATIONS = "bigspatial_fgp", "bigspatial_fgp_observations"
_SETTINGS = (FGP, Bisquare, CAR, DefaultField, SAR, SavedCells, SavedDomain)
_TYPES: dict[str, Any] = {kind.__name__: kind for kind in (*_SETTINGS, Squares, Hexagons, Shapes)}
_PLAIN = ("sensors", "variance", "bounds", "spacing", "featureless", "notes")

Groups = dict[str, dict[str, Any]]


def save_fit(
    path: PathLike, model: FGP, system: System, estimate: FusedEstimate, overwrite: bool
) -> None:
    """The workers write the arrays: the cells as one part, and the observations in batches."""
    problem, ground = system.problem, system.problem.ground
    header = {
        "model": _described(model),
        "tiling": ground.sketch.kind,
        "conversion": asdict(ground.sketch.chart.conversion),
        "labels": asdict(problem.labels),
        "trend": asdict(problem.trend),
        "least_squares": problem.least_squares,
        "problem": {name: getattr(problem, name) for name in _PLAIN},
        "estimate": vars(estimate) | {"free_root": None},
    }
    inputs = ground.cells.task(), ground.structure.task()
    cells = inline(_ground_arrays, *inputs, free_root=estimate.free_root)
    rows = [inline(_batch_arrays, batch) for batch in system.patchwork.measurements()]
    with saving(path, overwrite) as draft:
        write_parts(draft, [cells], _ATTRIBUTE, header)
        write_parts(draft / "observations", rows, _OBSERVATIONS, {})


def _ground_arrays(cells: Cells, structure: LinksAndBasis, free_root: Any) -> SimpleNamespace:
    basis = structure.basis
    groups: Groups = {
        "tiling": cells.tiling.arrays(),
        "cells": {"wanted": cells.wanted, "links": structure.links},
        "barriers": {} if cells.barriers is None else to_arrays(cells.barriers),
        "basis": {"centres": basis.centres, "radii": basis.radii, "levels": basis.levels},
        "members": {} if basis.members is None else _sparse_arrays(basis.members),
        "free": {} if free_root is None else {"root": free_root},
    }
    flat = {f"{group}-{name}": a for group, some in groups.items() for name, a in some.items()}
    return SimpleNamespace(**flat)


def _batch_arrays(batch: Measurements) -> SimpleNamespace:
    columns = {name: array for name, array in vars(batch).items() if name != "averages"}
    entries = _sparse_arrays(batch.averages)
    for name in ("indices", "indptr"):  # All the batches must have one type.
        entries[name] = entries[name].astype(np.int64)
    return SimpleNamespace(**entries, **columns)


def _sparse_arrays(matrix: Any) -> dict[str, Any]:
    return {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}


def _described(thing: Any) -> Any:
    """Settings as JSON. A prior becomes None: `fit` ignored it."""
    if isinstance(thing, FGP | Bisquare | MarkovField | SavedCells):
        settings = {one.name: getattr(thing, one.name) for one in fields(thing)}
        if not isinstance(
            cells := settings.get("cells"), str | SavedCells | None
        ) and not is_length(cells):
            settings["cells"] = SavedCells(type(cells).__name__)
        return {"type": type(thing).__name__} | {k: _described(v) for k, v in settings.items()}
    if isinstance(thing, Domain):
        return {
            "type": "SavedDomain",
            "description": repr(thing),
            "tolerance": thing._given_tolerance,
        }
    if isinstance(thing, tuple):
        return [*map(_described, thing)]
    return None if hasattr(thing, "logpdf") else thing


def _made(described: Any) -> Any:
    if not isinstance(described, dict):
        return described
    return _TYPES[described["type"]](**{k: _made(v) for k, v in described.items() if k != "type"})


def load_fit(path: PathLike) -> FusedFit:
    header = read_header(path, _ATTRIBUTE, "fit")
    with damage_as_error(path):
        store, said = place(path).resolve(), tupled(header["estimate"])
        groups: Resident[Groups] = Resident(partial(_read, store, header, _grouped))
        problem, model = _problem(store, header, groups), _made(header["model"])
        errors, root = restored_errors(said["standard_errors"]), groups.ask(_free_root)
        groups.release()
        estimate = FusedEstimate(**said | {"standard_errors": errors, "free_root": root})
        if model.domain is not None:
            barriers, space = problem.ground.sketch.barriers, problem.labels.space
            placed = barriers, space, model.domain._given_tolerance
            model = replace(model, domain=SavedDomain(repr(model.domain), *placed))
        return FusedFit(model, System(problem, model), estimate)


def _problem(store: Place, header: dict[str, Any], groups: Resident[Groups]) -> FusedProblem:
    labels, plain = restored_labels(header["labels"]), tupled(header["problem"])
    chart = TilingPlane(Conversion(**header["conversion"]), labels.space)
    cells = Resident.of(_cells, groups, kind=header["tiling"], chart=chart)
    ground = CellsAndBasis(cells, Resident.of(_structure, groups, cells))
    rows = store / "observations"
    listing = read_header(rows, _OBSERVATIONS, "fit")
    make = partial(_read, rows, listing, partial(_batch, ground.sketch.cells))
    batches = Batches(make, max(len(plain["sensors"]), 1))
    trend = restored_trend(header["trend"], ground.sketch.basis.positions.shape[1])
    least_squares = np.array(header["least_squares"], dtype=float)
    return FusedProblem(labels, ground, batches, trend, least_squares, **plain)


def _read(store: Place, header: dict[str, Any], kind: Any) -> list[Delayed]:
    return read_parts(store, header, kind).tasks()


def _grouped(**arrays: Any) -> Groups:
    groups: Groups = {}
    for key, array in arrays.items():
        group, _, name = key.partition("-")
        groups.setdefault(group, {})[name] = array
    return groups


def _free_root(groups: Groups) -> Any:
    return groups.get("free", {}).get("root")


def _cells(groups: Groups, kind: str, chart: TilingPlane) -> Cells:
    barriers = from_arrays(groups["barriers"]) if "barriers" in groups else None
    return Cells(_TYPES[kind](chart, **groups["tiling"]), groups["cells"]["wanted"], barriers)


def _structure(groups: Groups, cells: Cells) -> LinksAndBasis:
    functions = len(groups["basis"]["radii"])
    members = _sparse(functions, **groups["members"]) if "members" in groups else None
    basis = Basis(cells.centres, **groups["basis"], members=members)
    if basis.centres.shape != (functions, cells.centres.shape[1]):  # Compiled code trusts this.
        raise ValueError("its basis is misshapen")
    return LinksAndBasis(groups["cells"]["links"], basis)


def _batch(cells: int, data: Any, indices: Any, indptr: Any, **columns: Any) -> Measurements:
    return Measurements(_sparse(cells, data, indices, indptr), **columns)


def _sparse(columns: int, data: Any, indices: Any, indptr: Any) -> Any:
    matrix = sparse.csr_array((data, indices, indptr), (len(indptr) - 1, columns))
    matrix.check_format(full_check=True)
    return matrix
