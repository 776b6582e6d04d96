"""The functions that each model's module names for its paper's results."""

import re
from importlib import import_module
from pkgutil import resolve_name

import pytest

ENTRY = re.compile(r"(?:^    \S.*\n)+(?:^        (.*)\n)?", re.MULTILINE)


@pytest.mark.parametrize("model", ["nngp", "boragp", "visgp", "fgp", "graphical"])
def test_every_result_names_a_function_that_exists(model):
    entries = ENTRY.findall(import_module(f"bigspatial.models.{model}").__doc__)
    assert len(entries) >= 8
    assert "" not in entries
    for name in ", ".join(entries).split(", "):
        assert callable(resolve_name(f"bigspatial.{name}"))
