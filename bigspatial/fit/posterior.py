"""A fit that averages over draws from the posterior."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.errors import ConvergenceWarning, DataError, warn
from bigspatial.fit.fit import Fit
from bigspatial.inference.mcmc import FEWEST_DRAWS, effective_size, r_hat

WORST_R_HAT, FEWEST_EFFECTIVE = 1.05, 100


class Scored(ABC):
    @abstractmethod
    def _criteria(self) -> FloatArray:
        """Sums over the observations.

        Of the log-density: its mean, its value at the field's mean, the logarithm of the mean
        density, and its variance. Of a replicate: the square of its mean's miss, and its variance.
        """

    def dic(self) -> pd.Series:
        """The deviance information criterion, `dic`, and `effective_parameters`."""
        mean, plug_in = -2 * self._criteria()[:2]
        return pd.Series({"dic": 2 * mean - plug_in, "effective_parameters": mean - plug_in})

    def waic(self) -> pd.Series:
        """Watanabe's criterion, `waic`, on the scale of a deviance, and `effective_parameters`."""
        predictive, penalty = self._criteria()[2:4]
        if math.isnan(penalty):
            raise DataError(
                "WAIC takes each observation's density given the field, and one with no noise has "
                "none. Let the nugget be estimated, or compare by cross_validate."
            )
        return pd.Series({"waic": 2 * (penalty - predictive), "effective_parameters": penalty})

    def gpd(self) -> pd.Series:
        """Gelfand and Ghosh's predictive loss: misfit `G`, penalty `P`, and their sum `D`."""
        misfit, penalty = self._criteria()[4:]
        return pd.Series({"G": misfit, "P": penalty, "D": misfit + penalty})


class Posterior(Fit):
    """What `model.sample` returns. Its `params` are medians, and its predictions are mixtures.

    `log_likelihood`, `covariance` and `correlation` are at the medians.
    """

    _priors: dict[str, str]  # In words, for each sampled parameter but the coefficients.

    @property
    @abstractmethod
    def trace(self) -> xr.Dataset:
        """Each of `params` on (chain, draw). `beta` has a further dimension, `coefficient`."""

    def _sampled(self) -> xr.Dataset:
        trace = self.trace
        return trace[[*self._priors, *(name for name in trace if str(name).endswith("beta"))]]

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        """For each sampled variable of the trace, a row for it or for each of its entries."""
        return {str(name): _summarized(draws) for name, draws in self._sampled().items()}

    @property
    def _table(self) -> pd.DataFrame:
        return pd.concat(
            table.add_prefix(name.removesuffix("beta") * name.endswith("beta"), axis=0)
            for name, table in self._tables.items()
        )

    @property
    def standard_errors(self) -> dict[str, Any]:
        """Posterior standard deviations, keyed like `params`, without the fixed ones."""
        return {
            name: float(table["sd"].iloc[0]) if name in self._priors else table["sd"].rename(name)
            for name, table in self._tables.items()
        }

    @property
    def converged(self) -> bool:
        """Whether every R-hat is under 1.05, and every effective sample size at least 100."""
        return not self._poorly_mixed()

    def _poorly_mixed(self) -> list[str]:
        table = self._table
        good = (table["R-hat"] < WORST_R_HAT) & (table["effective draws"] >= FEWEST_EFFECTIVE)
        return list(table.index[~good])

    def _warn_if_unsettled(self) -> None:
        if poor := self._poorly_mixed():
            named = ", ".join(poor[:8]) + f" and {len(poor) - 8} more" * (len(poor) > 8)
            warn(
                f"The chains have not settled for {named}: R-hat is {WORST_R_HAT} or more, or "
                f"there are under {FEWEST_EFFECTIVE} effective draws. Ask for more draws.",
                ConvergenceWarning,
            )

    def to_arviz(self) -> Any:
        """The sampled parameters, as the installed ArviZ holds them: InferenceData or DataTree."""
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error
        posterior = self._sampled()
        if version("arviz").startswith("0."):
            return arviz.InferenceData(posterior=posterior)
        return xr.DataTree.from_dict({"posterior": posterior})


def _summarized(draws: xr.DataArray) -> pd.DataFrame:
    names = [str(draws.name)] if draws.ndim == 2 else list(map(str, draws[draws.dims[2]].data))
    series = np.moveaxis(np.atleast_3d(draws.data), 2, 0)
    columns = ["median", "sd", "2.5%", "97.5%", "R-hat", "effective draws"]
    rows = [
        [np.median(d), d.std(), *np.quantile(d, [0.025, 0.975])]
        + ([r_hat(d), effective_size(d)] if d.shape[1] >= FEWEST_DRAWS else [np.inf, 0])
        for d in series
    ]
    return pd.DataFrame(rows, names, columns, dtype=float)
