"""Judging a model on observations that it has not seen, and ranking several on the same folds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bigspatial.aliases import Source
from bigspatial.arrays import BoolArray, IntArray
from bigspatial.docstrings import sharing
from bigspatial.errors import DataError, kind_of
from bigspatial.evaluate.cells import MapCells
from bigspatial.evaluate.folds import Scheme, hold_out, leave_one_out, noting
from bigspatial.evaluate.map_folds import MapDepths, MapScheme
from bigspatial.evaluate.places import Nearness, time_slices
from bigspatial.evaluate.scores import mean_and_error, scores_of
from bigspatial.evaluate.validation import FoldResults, Validation
from bigspatial.fit.fit import Fit, fitted_model
from bigspatial.fit.fitted import FittedModel
from bigspatial.models.model import Model

_FEWEST_UNDER_GAPS = 300


@sharing(Model.fit)
def cross_validate(
    model: Model | Fit,
    data: Source | None = None,
    value: str | Sequence[str] | None = None,
    *,
    folds: int | str = 5,
    by: str = "random",
    block_size: float | str | None = None,
    variables: str | Sequence[str] | None = None,
    refit: bool | None = None,
    seed: int = 0,
    **fitting: Any,
) -> Validation:
    """Test a model: hide some observations, predict them from the rest, and score that.

    To test a particular map, whose cells may lie far from the data, use `bs.validate`.

    Parameters
    ----------
    model : model or Fit
        Any model, such as ``bs.NNGP()``. Or a fit, which brings its own data.
    data, value
    folds : int or "loo"
        How many groups to hide in turn, from 2 to 1,000. "loo" leaves out one value at a time,
        which is quick, since the covariance is held as fitted.
    by : {"random", "places", "blocks", "gaps"}
        What each fold hides.

        - "random" hides sites, which tests predictions close to the data. For a cloudy scene it is
          far too hopeful.
        - "places" hides places with all their times, which tests a new station.
        - "blocks" hides squares, with all their times, which tests predictions far from the data.
        - "gaps" hides what lies under shifted copies of the data's own gaps, which tests filled
          clouds.
    block_size : float or str, optional
        The side of a square under ``by="blocks"``, such as ``"20km"``. By default each fold has
        about eight.
    variables : str or list of str, optional
        Of several values, those to hide and score. The others stay, and help to predict them.
    refit : bool, optional
        Estimate the covariance afresh in each fold. The mean always is. By default this is True for
        a model, and False for a fit or under "loo".
    seed : int
        Another seed gives other folds.
    **fitting
        Any other arguments of `model.fit`, such as `covariates`.

    Returns
    -------
    Validation
        The scores, a verdict in words, each prediction, and plots.

    Examples
    --------
    >>> import bigspatial as bs
    >>> model = bs.NNGP(bs.Matern(nu=0.5))
    >>> check = bs.cross_validate(model, bs.samples.soils(), "nickel", by="blocks")
    >>> check.scores[["rmse", "coverage"]].round(2).to_dict()
    {'rmse': 5.53, 'coverage': 0.91}

    Notes
    -----
    The manual's reference has more under :ref:`folds` and :ref:`the verdict`.
    """
    scheme = Scheme(folds, by, block_size, seed)
    refitted = to_refit(model, refit, scheme)
    fitted = _to_validate(model, data, value, fitting)
    return Validation(validate(fitted, scheme, scheme.hidden(fitted), refitted, variables))


def suitably_validated(
    fitted: FittedModel, scheme: Scheme, is_open: bool, refit: bool, maps: Mapping[int, MapCells]
) -> FoldResults:
    """If the kind of fold `is_open`, it suits the maps; or without any, the data's own gaps."""
    model, hidden = to_refit(fitted.fit, refit, scheme), None
    depths = {i: MapDepths.of(fitted, i, one) for i, one in maps.items() if len(one.probes)}
    if is_open and depths:
        scheme = MapScheme(scheme.folds, seed=scheme.seed, maps=(*depths.values(),))
    elif is_open and (hidden := _if_enough(gaps := replace(scheme, by="gaps"), fitted)):
        scheme = gaps
    return replace(validate(fitted, scheme, hidden or scheme.hidden(fitted), model), maps=depths)


def _if_enough(gaps: Scheme, fitted: FittedModel) -> list[BoolArray] | None:
    try:
        folds = gaps.hidden(fitted) or []
    except DataError:  # The data have none.
        return None
    return folds if np.any(folds, axis=0).sum() >= _FEWEST_UNDER_GAPS * len(fitted.labels) else None


def validate(
    fitted: FittedModel,
    scheme: Scheme,
    hidden: list[BoolArray] | None,
    model: Model | None = None,
    variables: str | Sequence[str] | None = None,
) -> FoldResults:
    """`model` is fitted in each fold. Without one, the covariance is held."""
    wanted = np.ones(fitted.count, dtype=np.bool_)
    if variables is not None:
        names = [variables] if isinstance(variables, str) else variables
        wanted = np.isin(fitted.observations.variables, [*map(fitted.variable, names)])
    if hidden is None:
        folds = None
        held, notes = noting(lambda: leave_one_out(fitted, wanted))
    else:
        folds = [fold & wanted for fold in hidden]
        held, notes = noting(lambda: hold_out(fitted, folds, model))
    return FoldResults(fitted, held, scheme, model is not None, notes, folds)


def to_refit(model: object, refit: bool | None, scheme: Scheme) -> Model | None:
    """The model to fit in each fold, if any."""
    if not isinstance(model, Model | Fit):
        raise DataError(f"model must be like bs.NNGP(), or a fit, not {kind_of(model)}.")
    scheme.check_refit(refit)
    if isinstance(model, Fit):
        return fitted_model(model).field.model if refit else None
    return None if refit is False or scheme.one_by_one else model


def _to_validate(
    model: Model | Fit,
    data: Source | None,
    value: str | Sequence[str] | None,
    fitting: dict[str, Any],
) -> FittedModel:
    if isinstance(model, Fit):
        if data is not None or value is not None or fitting:
            raise DataError("A fit brings its own data. Leave them out, or pass its fit.model.")
        return fitted_model(model)
    if data is None:
        raise DataError("A model needs data to be validated on. Pass them after it.")
    return fitted_model(model.fit(data, value, **fitting))


@sharing(cross_validate)
def compare(
    models: Sequence[Model | Fit] | Mapping[str, Model | Fit],
    data: Source | None = None,
    value: str | Sequence[str] | None = None,
    *,
    folds: int | str = 5,
    by: str = "random",
    block_size: float | str | None = None,
    variables: str | Sequence[str] | None = None,
    refit: bool | None = None,
    seed: int = 0,
    **fitting: Any,
) -> pd.DataFrame:
    """Rank several models by cross-validation, on the same folds.

    All are scored on the observations that all of them kept.

    Parameters
    ----------
    models : list or dict
        Models, or fits of the same data. A dict gives them names.
    data, value, folds, by, block_size, variables, refit, seed
    **fitting
        Any other arguments of `model.fit`, which every model gets.

    Returns
    -------
    pandas.DataFrame
        A row for each model, or for each variable and model, best first by CRPS. It has the scores
        of `bs.score`. ``crps_excess`` is how far each is behind the best, and ``crps_excess_se`` is
        the standard error of that. An excess of under two standard errors could be chance.

    Examples
    --------
    >>> import bigspatial as bs
    >>> models = {"rough": bs.NNGP(bs.Matern(nu=0.5)), "smooth": bs.NNGP(bs.Matern(nu=2.5))}
    >>> ranked = bs.compare(models, bs.samples.soils(), "nickel", folds="loo")
    >>> ranked[["rmse", "crps"]].round(1)
            rmse  crps
    model
    rough    3.4   1.9
    smooth   3.5   1.9
    """
    scheme, named = Scheme(folds, by, block_size, seed), _named(models)
    refitted = [to_refit(model, refit, scheme) for model in named.values()]
    each = [_to_validate(model, data, value, fitting) for model in named.values()]
    leader = min(each, key=lambda fitted: (fitted.count, not fitted.step))
    hidden = scheme.hidden(leader)
    tables: dict[str, dict[str, pd.DataFrame]] = {}
    for name, fitted, model in zip(named, each, refitted, strict=True):
        fellows = _fellows(fitted, leader)
        own = None if hidden is None else [fold[fellows] for fold in hidden]
        for variable, table in validate(fitted, scheme, own, model, variables).tables.items():
            by_row = table.set_axis(fitted.observations.rows[table.index])
            tables.setdefault(fitted.labels[variable].value, {})[name] = by_row
    ranked = {variable: _ranked(by_model) for variable, by_model in tables.items()}
    return pd.concat(ranked, names=["variable"]) if len(ranked) > 1 else ranked.popitem()[1]


def _named(models: object) -> dict[str, Model | Fit]:
    if not isinstance(models, Mapping | list | tuple) or not models:
        raise DataError("models must be a list of models, or a mapping from their names.")
    if isinstance(models, Mapping):
        return dict(models)
    names = [repr(fitted_model(one).field.model if isinstance(one, Fit) else one) for one in models]
    unique = [name + f" #{i + 1}" * (names.count(name) > 1) for i, name in enumerate(names)]
    return dict(zip(unique, models, strict=True))


def _fellows(fitted: FittedModel, leader: FittedModel) -> IntArray:
    """For each observation, the leader's of the same row; or, if it dropped that, its nearest."""
    if fitted is leader:
        return np.arange(fitted.count)
    own, theirs = fitted.observations, leader.observations
    names = [[labels.value for labels in one.labels] for one in (fitted, leader)]
    if names[0] != names[1] or fitted.labels[0].space != leader.labels[0].space:
        raise DataError("The models must be fitted to the same variables of the same data.")
    keys = [pd.MultiIndex.from_arrays([one.variables, one.rows]) for one in (own, theirs)]
    fellows = keys[1].get_indexer(keys[0])
    found = fellows >= 0
    first, second = fitted.measured(own)[found], leader.measured(theirs)[fellows[found]]
    if found.mean() < 0.5 or not np.allclose(first, second, atol=1e-9 * np.abs(first).max()):
        raise DataError("The fits are of different data. Fit every model to the same.")
    if not found.all():
        step = leader.step if fitted.step else 0.0
        ours, others = np.split(time_slices(np.r_[own.days, theirs.days], step)[0], [len(own)])
        axes, near = fitted.place_axes, Nearness(theirs.places[:, fitted.place_axes], others)
        fellows[~found] = near.tree.query(near.lifted(own.places[~found, axes], ours[~found]))[1]
    return fellows


def _ranked(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    shared = pd.concat([table["crps"] for table in tables.values()], axis=1, join="inner").index
    tables = {name: table.loc[shared] for name, table in tables.items()}
    scores = pd.DataFrame({name: scores_of(table) for name, table in tables.items()}).T
    scores = scores.sort_values("crps", kind="stable").rename_axis("model")
    best = tables[scores.index[0]]
    excesses = [(tables[name]["crps"] - best["crps"]).to_numpy() for name in scores.index]
    scores[["crps_excess", "crps_excess_se"]] = [mean_and_error(e, best) for e in excesses]
    return scores
