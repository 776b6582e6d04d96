"""Any model as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np
import pandas as pd

from bigspatial.arrays import FloatArray
from bigspatial.errors import DataError, warn
from bigspatial.models.model import Model
from bigspatial.models.nngp import NNGP

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import _safe_indexing
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'SpatialRegressor needs scikit-learn 1.6 or newer: pip install "scikit-learn>=1.6"'
    ) from error

_FEWEST_SAMPLES = 3
_DEPENDENT = 1e-5  # A covariate's sd, as a share, that the earlier ones leave unexplained.


class SpatialRegressor(RegressorMixin, BaseEstimator):
    """A model as a scikit-learn regressor, for pipelines and searches.

    Two columns of X are the coordinates, and the others are linear covariates. It needs the extra
    ``sklearn``, and takes no sample weights.

    Parameters
    ----------
    model : optional
        Any model of one variable. By default it is ``bs.NNGP()``. To search over kernels, list
        whole models.
    coords : pair of int or str, optional
        The coordinates' columns, east first, by position or by name. By default they are the first
        two. A lone column is a line.
    crs : optional
        Their reference system, such as ``"EPSG:4326"`` for longitude and latitude. By default they
        are on a plane.

    Attributes
    ----------
    fit_ : Fit
        For its summary, plots and report.
    ignored_features_ : array of int
        The positions of covariates that were left out, since they were constant or followed from
        earlier ones, as the last one-hot column does.

    Examples
    --------
    >>> import bigspatial as bs
    >>> soils = bs.samples.soils()
    >>> X, y = soils[["x", "y", "zinc"]], soils["nickel"]
    >>> regressor = bs.SpatialRegressor(bs.NNGP(bs.Matern(nu=0.5))).fit(X[:200], y[:200])
    >>> mean, sd = regressor.predict(X[200:], return_std=True)
    >>> round(regressor.score(X[200:], y[200:]), 1)
    0.7
    """

    def __init__(self, model: Model | None = None, *, coords: Any = None, crs: Any = None) -> None:
        self.model = model
        self.coords = coords
        self.crs = crs

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model. Rows with a masked entry are left out, with a warning.

        Parameters
        ----------
        X : array or DataFrame of shape (n, columns)
            The coordinates and any covariates.
        y : array of shape (n,)
            The observed values.

        Returns
        -------
        SpatialRegressor
            This regressor.
        """
        if not isinstance(self.model, Model | None):
            raise DataError(f"model must be like bs.NNGP(), or None, not {self.model!r}.")
        X, y = _without_masked_rows(X, y)
        X, y = validate_data(
            self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=_FEWEST_SAMPLES
        )
        self._places = self._coordinate_columns()
        others = [i for i in range(X.shape[1]) if i not in self._places]
        self._covariates = [others[i] for i in _independent(X[:, others])]
        self.ignored_features_ = np.setdiff1d(others, self._covariates).astype(np.intp)
        table = self._table(X)
        self.fit_ = (self.model or NNGP()).fit(
            table.assign(target=np.asarray(y, dtype=np.float64)),
            "target",
            covariates=[*table.columns[2:]],
            **self._located(),
        )
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the values. One that needs a masked entry is NaN.

        Parameters
        ----------
        X : array or DataFrame of shape (n, columns)
            The coordinates and any covariates.
        return_std : bool
            Also return the standard deviations, which are of measurements, noise included.

        Returns
        -------
        array, or a pair of arrays
            The means, and with `return_std` the sds.
        """
        check_is_fitted(self)
        is_masked = np.ma.isMaskedArray(X)
        X, blank = (X.filled(0), np.ma.getmaskarray(X)) if is_masked else (X, False)
        X = np.where(blank, np.nan, validate_data(self, X, dtype=np.float64, reset=False))
        table = self._table(X)
        found = self.fit_.predict(table, noise=True, **self._located())
        means, sds = found["target"].to_numpy(), found["target_sd"].to_numpy()
        return (means, sds) if return_std else means

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the coefficient of determination, over the rows in which nothing is masked.

        Parameters
        ----------
        X : array or DataFrame of shape (n, columns)
            The coordinates and any covariates.
        y : array of shape (n,)
            The true values.
        sample_weight : array of shape (n,), optional
            Each row's weight in the score.

        Returns
        -------
        float
            R², which is 1 for perfect predictions.
        """
        if sample_weight is None:
            return super().score(*_without_masked_rows(X, y))
        return super().score(*_without_masked_rows(X, y, sample_weight))

    def _located(self) -> dict[str, Any]:
        return {"coords": ("east", "north"), "crs": "plane" if self.crs is None else self.crs}

    def _coordinate_columns(self) -> list[int]:
        count, names = self.n_features_in_, [*getattr(self, "feature_names_in_", ())]
        if self.coords is None:
            return [0, 1][:count]
        given = self.coords if isinstance(self.coords, list | tuple) else []
        columns = [names.index(one) if one in names else one for one in given]
        if len({*columns}) != 2 or len(columns) != 2 or not {*columns} <= {*range(count)}:
            raise DataError(f"coords must give two of the columns of X, not {self.coords!r}.")
        return [int(column) for column in columns]

    def _table(self, X: FloatArray) -> pd.DataFrame:
        east, *north = X[:, self._places].T
        places = {"east": east, "north": north[0] if north else np.zeros(len(X))}
        return pd.DataFrame(places | {f"X[{i}]": X[:, i] for i in self._covariates})


def _without_masked_rows(*arrays: Any) -> tuple[Any, ...]:
    """scikit-learn drops a mask, and takes whatever lies under it for a value."""
    masks: list[Any] = [
        one.mask for one in arrays if np.ma.isMaskedArray(one) and np.ma.is_masked(one)
    ]
    if not masks:
        return arrays
    check_consistent_length(*arrays)
    is_masked = np.any([mask.reshape(len(mask), -1).any(axis=1) for mask in masks], axis=0)
    warn(f"Left out {is_masked.sum():,} of the {is_masked.size:,} rows, which have masked entries.")
    return tuple(_safe_indexing(one, np.flatnonzero(~is_masked)) for one in arrays)


def _independent(columns: FloatArray) -> list[int]:
    """In a pipeline, one-hot columns and a fold's constant ones are no mistake."""
    basis, kept = np.full((len(columns), 1), len(columns) ** -0.5), []
    for i, column in enumerate(columns.T):
        centred = column - column.mean()
        rest = centred - basis @ (basis.T @ centred)
        size = np.linalg.norm(rest)
        floor = max(_DEPENDENT * np.linalg.norm(centred), 1e-12 * np.linalg.norm(column))
        if size > floor and basis.shape[1] + 2 < len(columns):
            basis = np.column_stack([basis, rest / size])
            kept.append(i)
    return kept
