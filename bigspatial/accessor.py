"""`.bigspatial` on xarray objects. It is registered without importing xarray, which is slow."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any


class Accessor:
    """bigspatial's verbs, with this DataArray or Dataset as their data."""

    def __init__(self, data: Any) -> None:
        self._data, self._package = data, import_module(__package__)

    def fill(self, value: Any = None, **options: Any) -> Any:
        """As `bigspatial.fill`."""
        return self._package.fill(self._data, value, **options)

    def fit(self, value: Any = None, *, model: Any = None, **options: Any) -> Any:
        """As `model.fit`. By default the model is the one that `fill` would take."""
        return _model(model, value, options).fit(self._data, value, **options)

    def cross_validate(self, value: Any = None, *, model: Any = None, **options: Any) -> Any:
        """As `bigspatial.cross_validate`, with the model of `fit`."""
        model = _model(model, value, options)
        return self._package.cross_validate(model, self._data, value, **options)


def _model(model: Any, value: Any, options: dict[str, Any]) -> Any:
    if model is not None:
        return model
    return import_module("bigspatial.jobs.request").default_model(value, options)


def register() -> None:
    """Now if xarray is loaded, and otherwise as soon as it is."""
    if "xarray" in sys.modules:
        _attach(sys.modules["xarray"])
    else:
        sys.meta_path.insert(0, _Watcher())


def _attach(xarray: ModuleType) -> None:
    if not hasattr(xarray.DataArray, "bigspatial"):
        xarray.register_dataarray_accessor("bigspatial")(Accessor)
        xarray.register_dataset_accessor("bigspatial")(Accessor)


class _Watcher:
    """Finds xarray as the other finders would, and has its loader attach the accessor."""

    _asking = False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "xarray" or self._asking:
            return None
        self._asking = True  # Python asks finders under one lock, so no other thread sees this.
        try:
            spec = find_spec(name)
        finally:
            self._asking = False
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _attach(module)
