"""Variable names that Zarr and NetCDF can hold. A column may be called "zinc mg/kg"."""

import re
from collections.abc import Hashable

import xarray as xr

# Zarr makes a path of each name, and NetCDF is strict about the first and last characters.
_UNSTORABLE = re.compile(r"[/\\\x00-\x1f\x7f]|^\W|\s$|^$")


def storable_names(dataset: xr.Dataset) -> dict[Hashable, str]:
    """New names for those variables that need one."""
    taken = {str(name) for name in dataset.variables}
    renamed = {}
    for name in dataset.variables:
        storable = _UNSTORABLE.sub("_", str(name))
        if storable != name:
            while storable in taken and storable != str(name):
                storable += "_"
            taken.add(storable)
            renamed[name] = storable
    return renamed
