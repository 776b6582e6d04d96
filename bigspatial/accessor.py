"""`.bigspatial` on xarray objects."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from bigspatial.evaluate.validation import Validation
    from bigspatial.fit.fit import Fit
    from bigspatial.models.model import Model

Names = str | Sequence[str] | None


@xr.register_dataarray_accessor("bigspatial")
@xr.register_dataset_accessor("bigspatial")
class Accessor:
    """Every DataArray and Dataset has ``.bigspatial``, once the package is imported.

    Its methods call the package's functions, with that object as their data.
    """

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data, self._package = data, import_module("bigspatial")

    def fill(self, value: Names = None, **options: Any) -> xr.Dataset:
        """Fill the gaps in this DataArray or Dataset.

        Parameters
        ----------
        value : str or list of str, optional
            The variable, or several. It may be left out if there is only one.
        **options
            Any other arguments of `bs.fill`.

        Returns
        -------
        xarray.Dataset
            ``<value>`` and ``<value>_sd``.

        Examples
        --------
        >>> import bigspatial as bs
        >>> filled = bs.samples.scene(width=32)["sst"].bigspatial.fill()
        >>> bool(filled["sst"].notnull().all())
        True
        """
        return self._package.fill(self._data, value, **options)

    def fit(self, value: Names = None, *, model: "Model | None" = None, **options: Any) -> "Fit":
        """Fit a model to this DataArray or Dataset.

        Parameters
        ----------
        value : str or list of str, optional
            The variable, or several. It may be left out if there is only one.
        model : optional
            By default it is the model that `bs.fill` would choose.
        **options
            Any other arguments of `model.fit`.

        Returns
        -------
        Fit
            The fitted model.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.samples.scene(width=32).bigspatial.fit("sst", model=bs.NNGP(bs.Matern(nu=1.5)))
        """
        return _model(model, self._data, value, options).fit(self._data, value, **options)

    def cross_validate(
        self, value: Names = None, *, model: "Model | None" = None, **options: Any
    ) -> "Validation":
        """Test a model on this DataArray or Dataset, by hiding observations.

        Parameters
        ----------
        value : str or list of str, optional
            The variable, or several. It may be left out if there is only one.
        model : optional
            By default it is the model that `bs.fill` would choose.
        **options
            Any other arguments of `bs.cross_validate`.

        Returns
        -------
        Validation
            The scores and the verdict.

        Examples
        --------
        >>> import bigspatial as bs
        >>> sst, model = bs.samples.scene(width=32)["sst"], bs.NNGP(bs.Matern(nu=1.5))
        >>> check = sst.bigspatial.cross_validate(model=model, by="gaps", folds=2)
        """
        model = _model(model, self._data, value, options)
        return self._package.cross_validate(model, self._data, value, **options)


def _model(model: "Model | None", data: object, value: Names, options: dict[str, Any]) -> "Model":
    if model is not None:
        return model
    return import_module("bigspatial.jobs.request").default_model(data, value, options)
