"""The Graphical GP's solver."""

from collections.abc import Mapping
from dataclasses import asdict, fields
from functools import partial
from types import SimpleNamespace
from typing import Any

from dask.delayed import Delayed

from bigspatial.covariance.kernels import Matern
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.stitching import all_parts
from bigspatial.engine.stores import (
    PathLike,
    damage_as_error,
    read_header,
    read_parts,
    saving,
    write_parts,
)
from bigspatial.engine.tasks import Held, Remade, compute, task
from bigspatial.gaussian.stitching.variables import spans
from bigspatial.io.read.domain import Domain
from bigspatial.io.storage import Place, place
from bigspatial.models.graphical import GraphicalGP
from bigspatial.solvers.graphical.estimation import GraphicalEstimate, GraphicalReport
from bigspatial.solvers.graphical.field import GraphicalFit, GraphicalPosterior
from bigspatial.solvers.graphical.state import (
    GraphicalDraws,
    flattened,
    graphical_problem,
    state_of,
)
from bigspatial.solvers.graphical.variables import MeasuredVariables, form_for
from bigspatial.solvers.records import described, restored, restored_errors
from bigspatial.solvers.response.storage import checked_sites, with_domain, write_sites

_ATTRIBUTE, _ARRAYS = "bigspatial_graphical", "bigspatial_arrays"


def save_fit(fit: GraphicalFit, path: PathLike, overwrite: bool) -> None:
    measured, (state, beta_covariance, report) = fit._problem.measured, vars(fit._estimate).values()
    header = {
        "model": _plain_model(fit._model),
        "variables": list(map(described, measured.labels, measured.trends, measured.scales)),
        "parts": [len(one.outlines) for one in measured.partitions],
        "jitter": state.cross.jitter,
        "report": asdict(report),
    }
    arrays = {"state": flattened(state, len(state.graph.edges)), "beta_covariance": beta_covariance}
    if isinstance(fit, GraphicalPosterior):
        header["priors"], arrays = fit._priors, vars(fit._record)
    with saving(path, overwrite) as draft:
        write_sites(
            draft, _ATTRIBUTE, header, all_parts(measured.partitions), fit._model, measured.barriers
        )
        _write_arrays(draft / "estimates", arrays)


def _write_arrays(path: Place, arrays: Mapping[str, Any]) -> None:
    flat = task(SimpleNamespace, **{name: array.ravel() for name, array in arrays.items()})
    shapes = {name: array.shape for name, array in arrays.items()}
    write_parts(path, [flat], _ARRAYS, {"shapes": shapes})


def _read_arrays(path: Place) -> dict[str, Any]:
    header = read_header(path, _ARRAYS, "fit")
    flat = vars(compute(read_parts(path, header, SimpleNamespace).tasks())[0])
    return {name: flat[name].reshape(shape) for name, shape in header["shapes"].items()}


def _plain_model(model: Any) -> dict[str, Any]:
    """A prior becomes None. Mappings become lists of pairs, so that no name is taken for a key."""
    plain = {f.name: _plain(getattr(model, f.name)) for f in fields(model)}
    return plain | {"domain": model.domain and repr(model.domain)}


def _plain(setting: Any) -> Any:
    if isinstance(setting, Matern):
        return {"matern": [_plain(one) for one in (setting.nu, setting.variance, setting.range)]}
    if isinstance(setting, Mapping):
        return {"mapping": [[key, _plain(one)] for key, one in setting.items()]}
    return None if hasattr(setting, "logpdf") or isinstance(setting, Domain) else setting


def _setting(plain: Any) -> Any:
    if not isinstance(plain, dict):
        return tuple(plain) if isinstance(plain, list) else plain
    if "matern" in plain:
        return Matern(*plain["matern"])
    return {
        key if isinstance(key, str) else tuple(key): _setting(one) for key, one in plain["mapping"]
    }


def _partitions(parts: Held, counts: list[int], variables: int) -> list[Partitions]:
    if len(counts) != variables or min(counts) < 1 or sum(counts) != len(parts.tasks()):
        raise ValueError("its parts are not those of its variables")
    return [Partitions(Remade(partial(_some, parts, own)), "random") for own in spans(counts)]


def _some(parts: Held, chosen: slice) -> list[Delayed]:
    return parts.tasks()[chosen]


def load_fit(path: PathLike) -> GraphicalFit:
    header = read_header(path, _ATTRIBUTE, "fit")
    with damage_as_error(path):
        settings = {name: _setting(one) for name, one in header["model"].items()}
        labels, trends, scales = map(list, zip(*map(restored, header["variables"]), strict=True))
        settings, barriers = with_domain(path, header, settings, labels[0].space)
        model, said = GraphicalGP(**settings), header["report"]
        measured = MeasuredVariables(
            labels,
            trends,
            scales,
            _partitions(read_parts(path, header, checked_sites), header["parts"], len(labels)),
            barriers,
            tuple(said["notes"]),
            "",
        )
        problem, form = graphical_problem(model, measured), form_for(measured, model.neighbors)
        arrays, jitter = _read_arrays(place(path) / "estimates"), header["jitter"]
        if "priors" in header:
            rest = jitter, measured.notes, header["priors"]
            return GraphicalPosterior(model, problem, form, GraphicalDraws(**arrays), *rest)
        errors = restored_errors(said["standard_errors"])
        report = GraphicalReport(**said | {"standard_errors": errors, "notes": measured.notes})
        state = state_of(arrays["state"], problem.blank(jitter))
        return GraphicalFit(
            model, problem, form, GraphicalEstimate(state, arrays["beta_covariance"], report)
        )
