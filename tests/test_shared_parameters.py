"""Every public parameter is described in full where `help` shows it."""

import inspect
import re

import pytest

import bigspatial as bs
from bigspatial.accessor import Accessor
from bigspatial.docstrings import described, sharing
from bigspatial.plot.fits import FitPlots
from bigspatial.plot.validations import ValidationPlots

PUBLIC = [getattr(bs, name) for name in (*bs.__all__, "SpatialRegressor")]
CLASSES = [*filter(inspect.isclass, PUBLIC), FitPlots, ValidationPlots, Accessor]
MADE_FOR_USERS = (bs.Fit, bs.Validation, bs.NeighborGraph, FitPlots, ValidationPlots, Accessor)
CALLS = {
    *filter(inspect.isfunction, PUBLIC),
    *(kind for kind in CLASSES if not issubclass(kind, (Exception, *MADE_FOR_USERS))),
    *(
        method
        for kind in CLASSES
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if method.__module__.startswith("bigspatial") and re.match("__call__|(?!solver)[a-z]", name)
    ),
}


@pytest.mark.parametrize(
    "call", sorted(CALLS, key=lambda one: one.__qualname__), ids=lambda one: one.__qualname__
)
def test_a_docstring_describes_its_parameters(call):
    given = inspect.signature(call).parameters.values()
    names = {one.name for one in given if one.kind is not one.VAR_KEYWORD} - {"self"}
    entries = described(call.__doc__)
    assert call.__doc__
    assert names - set(entries) == set()
    assert [text for text in entries.values() if re.search(r"\n +As in `", text)] == []


def test_the_verbs_list_the_keywords_that_they_pass_to_read():
    keywords = set(described(bs.read.__doc__)) - {"source", "variables"}
    for verb in (bs.fill, bs.NNGP.fit, bs.NNGP.sample):
        assert keywords - set(described(verb.__doc__)) == set()


def test_a_parameter_that_is_only_named_gets_its_whole_text():
    def source():
        """Parameters
        ----------
        a : int
            One.

            - And a list.
        b
            Theirs.
        """

    @sharing(source)
    def borrower():
        """Parameters
        ----------
        a
        b
            Its own.
        """

    expected = {"a": "a : int\n    One.\n\n    - And a list.", "b": "b\n    Its own."}
    assert described(borrower.__doc__) == expected
