"""The attributes that tell what a result is, and what made it."""

import json
from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr

from bigspatial import __version__
from bigspatial.errors import DataError
from bigspatial.io.write.metadata import inherited, without_dangling
from bigspatial.solvers.observations import Labels
from bigspatial.space.templates import result_names


def describe_result(
    result: xr.Dataset,
    labels: Labels,
    made_by: dict[str, str],
    params: dict[str, Any],
    settings: dict[str, Any],
) -> xr.Dataset:
    value, attrs = labels.value, labels.attrs
    name = attrs.get("long_name", value)
    units = {"units": attrs["units"]} if "units" in attrs else {}
    share = f"{100 * (settings.get('interval') or 0):g}%"
    companions = {
        f"{value}_sd": {
            "long_name": f"standard deviation of the prediction of {name}",
            "comment": f"In the units of {value}.",
        },
        f"{value}_lower": {"long_name": f"lower bound of the {share} interval of {name}"},
        f"{value}_upper": {"long_name": f"upper bound of the {share} interval of {name}"},
    }
    above = f"probability that {name} exceeds {settings.get('threshold')}"
    companions[f"{value}_exceedance"] = {"long_name": above, "units": "1"}
    seen = f"share of the area in which {name} was observed"
    companions[f"{value}_share_observed"] = {"long_name": seen, "units": "1"}
    companions[f"{value}_anomaly"] = {"long_name": f"{name} less its background"}
    if "standard_name" in attrs:
        companions[f"{value}_sd"]["standard_name"] = f"{attrs['standard_name']} standard_error"
    present = [key for key in companions if key in result]
    for key in present:
        result[key].attrs |= units | companions[key]
    result[value].attrs |= {"long_name": name} | attrs
    if present:
        result[value].attrs["ancillary_variables"] = " ".join(present)

    plain = {key: v.to_dict() if isinstance(v, pd.Series) else v for key, v in params.items()}
    result.attrs = {
        "Conventions": "CF-1.8",
        "bigspatial_version": __version__,
        **{f"bigspatial_{key}": text for key, text in made_by.items() if text},
        "bigspatial_parameters": json.dumps(plain),
        "bigspatial_settings": json.dumps({"error": labels.error, **settings}),
    }
    return without_dangling(result)


def with_source_attributes(result: xr.Dataset, source: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """A map on its source's own grid is described as that is, but must not pass for it."""
    result = without_dangling(result)
    result.attrs = inherited(source.attrs if isinstance(source, xr.Dataset) else {}) | result.attrs
    return result


def joined(results: Sequence[xr.Dataset]) -> xr.Dataset:
    """Several variables' results as one Dataset."""
    if len(results) == 1:
        return results[0]
    names = [name for result in results for name in result.data_vars]
    if twice := [name for name in names if names.count(name) > 1]:
        raise DataError(f"The result needs the name {twice[0]!r} twice. Rename that variable.")
    first = results[0].drop_vars(result_names(names) & {*results[0].coords} - {*results[0].dims})
    return first.assign({name: r[name].variable for r in results[1:] for name in r.data_vars})
