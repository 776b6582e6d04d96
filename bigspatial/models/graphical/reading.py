"""Several variables as the model takes them. Each keeps its own sites."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bigspatial.covariance.parameters import Scales
from bigspatial.data.domain import Domain
from bigspatial.data.reading import read_variables
from bigspatial.data.wording import listed
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.tasks import Remade
from bigspatial.engine.variables import Variables, all_parts, keyed_within
from bigspatial.errors import DataError, warn
from bigspatial.gaussian.rules import Rule, VisibleRule
from bigspatial.gaussian.stitched_fields import Reference
from bigspatial.gaussian.trend import Trend
from bigspatial.geometry.barriers import Barriers, fingerprint
from bigspatial.models.arguments import variable_names
from bigspatial.models.conditioning import sight_among
from bigspatial.models.design import check_time_is_used
from bigspatial.models.graphical.copies import check_distinct
from bigspatial.models.observed import Labels, Observed, observe

FEWEST_SITES = 5


@dataclass(frozen=True, eq=False)
class Measured:
    """The variables as the model takes them. Each list has an entry for each."""

    labels: list[Labels]
    trends: list[Trend]
    scales: list[Scales]
    partitions: list[Partitions]
    barriers: Barriers | None
    notes: tuple[str, ...]
    digest: str  # Of the observations and the barriers.

    @property
    def names(self) -> list[str]:
        return [labels.value for labels in self.labels]

    @cached_property
    def whole(self) -> Observed:
        """All their sites, as if of one variable, for what depends on positions alone."""
        finest = min(self.scales, key=lambda scales: scales.spacing)
        scales = replace(finest, extent=max(one.extent for one in self.scales))
        partitions = Partitions(Remade(partial(all_parts, self.partitions)), "random")
        first = self.labels[0], partitions, self.trends[0]
        return Observed(*first, scales, 0, self.notes, False, self.barriers)

    @cached_property
    def variables(self) -> Variables:
        rule = Rule()
        if self.barriers is not None:
            radius = 32 * max(scales.spacing for scales in self.scales)
            rule = VisibleRule(sight_among(self.whole, radius, None))
        sds = [scales.variance**0.5 for scales in self.scales]
        return Variables(self.partitions, self.trends, sds, rule, self.digest)

    @cached_property
    def reference(self) -> Reference:
        return Reference.of([variable.sites for variable in self.variables.here])


def measure(
    sources: dict[str, tuple[Any, str]],
    covariates: Sequence[str],
    error: str | Mapping[str, str] | None,
    domain: Domain | None,
    reading: dict[str, Any],
    **settings: Any,
) -> Measured:
    """`settings` are those of `observe`."""
    each: list[Observed] = []
    said: dict[tuple[str, type[Warning]], list[str]] = {}
    for name, (data, value) in sources.items():
        own_error = error.get(name) if isinstance(error, Mapping) else error
        with (
            _blamed_on(name, value),
            warnings.catch_warnings(record=True, action="always") as raised,
        ):
            located = {key: reading.get(key) for key in ("coords", "crs")}
            covariates = variable_names(data, value, covariates, own_error, **located)[2]
            wanted = [value, *covariates, *([own_error] if own_error else [])]
            others = {other for _, other in sources.values()} - {
                *wanted,
                *(reading.get("select") or ()),
            }
            points = read_variables(_without(data, others, wanted), wanted, **reading)
            check_time_is_used("GraphicalGP", points, reading)
            one = observe(
                points, value, covariates, own_error, order="random", domain=domain, **settings
            )
        _check_variable(name, one, each[0] if each else one)
        notes = tuple(note for note in one.notes if not note.endswith(f"no value of {value!r}."))
        each.append(replace(one, labels=replace(one.labels, value=name), notes=notes))
        for warning in raised or ():
            said.setdefault((str(warning.message), warning.category), []).append(name)
    for (text, category), names in said.items():
        warn(_attributed(text, names, len(each)), category)

    corners = np.vstack(
        [one.partitions.boxes.reshape(-1, one.partitions.boxes.shape[2]) for one in each]
    )
    box = np.array([corners.min(axis=0), corners.max(axis=0)])
    partitions = [keyed_within(one.partitions, box) for one in each]
    near_copies = check_distinct(list(sources), partitions)
    noted: dict[str, list[str]] = {}
    for one in each:
        for note in one.notes:
            noted.setdefault(note, []).append(one.labels.value)
    with warnings.catch_warnings(action="ignore"):  # Each variable has given them.
        barriers = None if domain is None else domain._resolve(each[0].labels.space, *box)
    return Measured(
        [one.labels for one in each],
        [one.trend for one in each],
        [one.scales for one in each],
        partitions,
        barriers,
        (*(_attributed(note, names, len(each)) for note, names in noted.items()), *near_copies),
        f"{[one.digest for one in each]} {barriers is not None and fingerprint(barriers)}",
    )


def _without(data: Any, columns: set[str], wanted: Sequence[str]) -> Any:
    """Reading looks at every column, which for many variables would cost their number squared."""
    if isinstance(data, pd.DataFrame) and {*wanted} <= {*data.columns}:
        return data.drop(columns=[*columns], errors="ignore")
    return data


@contextmanager
def _blamed_on(name: str, value: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        if name == value and repr(name) in str(error):
            raise
        raise DataError(f"For {name!r}: {error}") from error


def _attributed(text: str, names: Sequence[str], total: int) -> str:
    plain = len(names) == total or repr(names[0]) in text
    return text if plain else f"For {listed(names, limit=5)}: {text}"


def _check_variable(name: str, one: Observed, first: Observed) -> None:
    if one.featureless:
        raise DataError(
            f"{name!r} is constant, or equals its trend, so it has no covariance with the other "
            "variables. Leave it out."
        )
    if one.partitions.sites < FEWEST_SITES:
        raise DataError(
            f"{name!r} has too few values: it is known at {one.partitions.sites} sites, and each "
            f"variable needs at least {FEWEST_SITES}. Leave it out, or add data."
        )
    if one.labels.space.spherical != first.labels.space.spherical:
        raise DataError(f"{name!r} is in other coordinates than the rest. Say which with crs=.")
