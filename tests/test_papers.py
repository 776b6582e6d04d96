"""The functions that docs/papers.md names for the papers' results."""

import re
from pathlib import Path
from pkgutil import resolve_name

import pytest

PAGE = (Path(__file__).parents[1] / "docs/papers.md").read_text("utf-8")
DOTTED_NAME = re.compile(r"`(\w+(?:\.\w+){2,})`")


@pytest.mark.parametrize("name", sorted(set(DOTTED_NAME.findall(PAGE))))
def test_a_named_function_can_be_imported(name):
    assert callable(resolve_name(f"bigspatial.{name}"))


@pytest.mark.parametrize("method", ["NNGP", "BORA-GP", "visGP", "FGP", "Graphical GP"])
def test_every_result_names_a_function(method):
    section = PAGE.split(f"\n## {method}\n")[1].split("\n## ")[0]
    table = section.split("| Function |\n|---|---|---|\n")[1].split("\n\n")[0]
    assert [row for row in table.splitlines() if not DOTTED_NAME.search(row)] == []
