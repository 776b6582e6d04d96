"""Each docstring's examples run as printed, in an empty folder and an empty namespace."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

import bigspatial as bs

PACKAGE = Path(bs.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]
DOCSTRINGS = [
    found
    for name in MODULES
    for found in doctest.DocTestFinder().find(import_module(name), globs={})
    if found.examples
]


@pytest.mark.parametrize("docstring", DOCSTRINGS, ids=lambda found: found.name)
def test_the_examples_run(docstring, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    report = []
    with bs.show_progress(False):  # Whatever an example switches on ends with this.
        failed, _ = runner.run(docstring, out=report.append)
    pyplot.close("all")
    assert not failed, "".join(report)
