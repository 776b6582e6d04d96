"""Covariates that differ from one variable to the next."""

from collections.abc import Mapping

from bigspatial.aliases import Covariates
from bigspatial.errors import DataError


class PerVariable:
    """Each variable's own covariates, in a fit of several by an NNGP, BORA-GP or Graphical GP.

    A variable that is not named has none of its own. In a list, such as
    ``["elevation", bs.PerVariable(Cd=["pH"])]``, it adds to the covariates that all the variables
    have. A row or a target that lacks a covariate is lost only to the variables that use it.

    Parameters
    ----------
    by_name : dict, optional
        The same as the keywords, for a variable whose name is not a Python word:
        ``bs.PerVariable({"PM2.5": ["wind"]})``.
    **covariates
        For each variable, anything that a fit's `covariates` takes: names, rasters by name,
        `bs.Classes` or `bs.Smooth`.

    Examples
    --------
    >>> import bigspatial as bs
    >>> own = bs.PerVariable(zinc={"height": bs.samples.terrain()["elevation"]})
    >>> model = bs.GraphicalGP(bs.Matern(nu=0.5), transform="log")
    >>> fit = model.fit(bs.samples.soils().head(80), ["nickel", "zinc"], covariates=own)
    >>> list(fit.params["nickel.beta"].index), list(fit.params["zinc.beta"].index)
    (['intercept'], ['intercept', 'height'])
    """

    def __init__(
        self, by_name: Mapping[str, Covariates] | None = None, /, **covariates: Covariates
    ) -> None:
        if not isinstance(by_name, Mapping | None):
            raise DataError(
                'PerVariable takes the variables by name, as in PerVariable(Cd=["pH"]).'
            )
        self.covariates = {**(by_name or {}), **covariates}

    def __repr__(self) -> str:
        return f"PerVariable({self.covariates!r})"
