"""visGP's three likelihoods: their limits, the choice among them, and what each reports."""

import math
from typing import Any

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.engine.cliques import CliqueGraph, tiled_cliques, whole_cliques
from bigspatial.engine.likelihood import subsample
from bigspatial.engine.tasks import Persisted, compute
from bigspatial.engine.tiles import Tiles
from bigspatial.engine.visibility import isolated_sites, visibility_patch, visible_patches
from bigspatial.errors import DataError
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.kriging import VisibleRule
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.solvers.conditioning import VisibleConditioning, isolation_notes
from bigspatial.solvers.sites import ObservedSites

# At these limits a fit of one kernel takes a few minutes of one core.
MOST_SITES = {"exact": 500, "chordal": 10_000}
MOST_EXACT_FILL = 2500
MOST_EDGES = 5_000_000
MOST_WORK = 3e11

# Under a max_distance, a larger graph is completed in tiles, and has only these limits.
EDGES_A_SITE = 100
LARGEST_CLIQUE = 5000  # Its task takes about 1.5 GiB.

# Up to these the default search among kernels takes seconds.
AUTO_SITES = {"exact": 50, "chordal": 400}

_SAMPLED_SITES = 500
_REMEDIES = {
    "exact": 'Use likelihood="chordal" (which is exact where it needs no fill) or "nearest".',
    "chordal": 'Set a max_distance that holds a few dozen sites, or use likelihood="nearest".',
}


def form_by_size(sites: int, stochastic: bool) -> str:
    forms = ["chordal"] if stochastic else ["exact", "chordal"]
    return next((form for form in forms if sites <= AUTO_SITES[form]), "nearest")


def _heading(form: str, automatic: bool, sites: int) -> str:
    return f'Likelihood: "{form}"' + (
        f', which "auto" chose for {sites:,} sites.' * automatic or "."
    )


class NearestForm(VisibleConditioning):
    """Each site on the nearest earlier sites that see it and one another."""

    def __init__(
        self, observed: ObservedSites, neighbors: int, rule: VisibleRule, automatic: bool
    ) -> None:
        super().__init__(observed, neighbors, rule, "visGP's nearest cliques")
        self._automatic = automatic

    def resolved(self) -> dict[str, Any]:
        return {"likelihood": "nearest"}

    def notes(self) -> list[str]:
        return [
            f"{_heading('nearest', self._automatic, self.partitions.sites)} Sites that do not see "
            "each other stay conditionally independent, but variances, and covariances between "
            "sites in sight, are only near the kernel's and depend on the order.",
            *super().notes(),
        ]


class WholeGraphForm(VisibleConditioning):
    """The "exact" and "chordal" forms, which start from every pair of sites in sight."""

    is_ordered = False

    def __init__(
        self, observed: ObservedSites, neighbors: int, rule: VisibleRule, form: str, automatic: bool
    ) -> None:
        super().__init__(observed, neighbors, rule, "visibility graph")
        self._form, self._automatic = form, automatic
        self._found: CliqueGraph | None = None

    def resolved(self) -> dict[str, Any]:
        return {"likelihood": self._form}

    def identity(self) -> dict[str, Any]:
        return {"kind": self.kind, "order": self.partitions.order} | self._obstacles()

    def graph(self, metric: FloatArray | None = None) -> Persisted:
        """Who sees whom does not depend on the metric, which only prediction uses."""
        if metric is not None:
            self.metric = metric
        return super().graph()

    def adopt(self, graph: Persisted, metric: FloatArray) -> None:
        self._graph = graph

    def factors(self, metric: FloatArray | None = None) -> Persisted:
        self.graph(metric)
        return self._cliques().factors

    def covariance(self, field: FittedField, times: FloatArray | None = None) -> FloatArray:
        return self._cliques().covariance(field, times)

    def notes(self) -> list[str]:
        heading = _heading(self._form, self._automatic, self.partitions.sites)
        return [f"{heading} {self._describe()}", *isolation_notes(self._isolated())]

    def _isolated(self) -> IntArray:
        return isolated_sites(self.graph())[1]

    def _describe(self) -> str:
        found = self._cliques().completion
        graph = f"The visibility graph has {found.edges:,} edge{'s' * (found.edges != 1)}"
        cliques = f"{found.cliques:,} clique{'s' * (found.cliques != 1)} of up to {found.largest:,}"
        if not found.fill:
            return f"{graph} and is chordal ({cliques}), so it is exact with no fill or iteration."
        if self._form == "exact":
            return f"{graph}; covariance selection on it converged."
        return (
            f"{graph}; completion added a fill of {found.fill:,} ({cliques}). Each fill edge joins "
            "two sites that do not see each other, yet they get the Euclidean covariance, through "
            "any barrier between them, and are no longer conditionally independent."
        )

    def short_lists(self) -> Persisted:
        return visible_patches(self.partitions, self._count(), self.metric, self.rule)

    def trial(self, metric: FloatArray, by_scale: bool) -> Persisted:
        """Among many sites, kernels are first tried with the nearest form, which can be sampled."""
        if not self._is_tiled:
            return super().trial(metric, by_scale)
        self.factors(metric)
        return subsample(self.short_lists(), self.partitions, by_scale)

    @property
    def _has_reach(self) -> bool:
        """Whether the graph is one that can be completed in tiles."""
        return self._form == "chordal" and math.isfinite(self.sight.max_distance)

    @property
    def _is_tiled(self) -> bool:
        return self._has_reach and self.partitions.sites > MOST_SITES["chordal"]

    def _find_graph(self) -> Persisted:
        if not self._is_tiled:
            return visibility_patch(self.partitions, self.rule)
        tiles = Tiles(self.partitions, self.rule)
        pairs, most = tiles.close_pairs(), max(MOST_EDGES, EDGES_A_SITE * self.partitions.sites)
        for count, limit, where in (pairs.sum(), most, ""), (pairs.max(), MOST_EDGES, " in a tile"):
            if count > limit:
                raise self._refusal(
                    f"{limit:,} pairs within max_distance{where}, but there are at least {count:,}"
                )
        return tiles.patches()

    def _cliques(self) -> CliqueGraph:
        if self._found is None:
            self._found = self._by_tiles() if self._is_tiled else self._all_at_once()
        return self._found

    def _all_at_once(self) -> CliqueGraph:
        sites, exact = self.partitions.sites, self._form == "exact"
        if sites > MOST_SITES[self._form]:
            raise self._refusal(
                f"{MOST_SITES[self._form]:,} sites{' with no max_distance' * (not exact)}, but "
                f"there are {sites:,}"
            )
        if sites**2 / 2 > MOST_EDGES and (edges := self._estimate_edges()) > 1.2 * MOST_EDGES:
            raise self._refusal(
                f"{MOST_EDGES:,} edges, but about {round(edges, -3):,} are in sight"
            )
        most_fill = MOST_EXACT_FILL if exact else MOST_EDGES
        cliques = whole_cliques(self.graph(), exact, most_fill, MOST_EDGES)
        if cliques is not None and cliques.completion.work <= MOST_WORK:
            return cliques
        if self._has_reach:  # As one tile.
            return self._by_tiles()
        if cliques is None:
            what = "edges of fill" if exact else "edges, fill included"
            raise self._refusal(f"{most_fill:,} {what}, but making this graph chordal takes more")
        raise self._refusal(
            f"{MOST_WORK:.0e} operations for one likelihood, but cliques of up to "
            f"{cliques.completion.largest:,} sites need {cliques.completion.work:.1e}"
        )

    def _by_tiles(self) -> CliqueGraph:
        cliques = tiled_cliques(self.graph(), self.rule, LARGEST_CLIQUE)
        if cliques is None:
            raise self._refusal(
                f"{LARGEST_CLIQUE:,} sites in a clique, but making this graph chordal takes more",
                'Set a smaller max_distance, or use likelihood="nearest".',
            )
        return cliques

    def _estimate_edges(self) -> int:
        """From a sample, since testing every pair only to refuse them could take minutes."""
        sites = Sites.join(compute(self.partitions.tasks()))
        places = np.random.default_rng(0).permutation(len(sites))[:_SAMPLED_SITES]
        rows = np.argsort(sites.keys)[places].astype(np.int32)[None]
        seen = self.sight.adjacency(sites.positions, rows, rows).sum()
        return int(seen * (len(sites) / rows.size) ** 2)

    def _refusal(self, limit: str, remedy: str | None = None) -> DataError:
        remedy = remedy or _REMEDIES[self._form]
        return DataError(f'likelihood="{self._form}" takes at most {limit}. {remedy}')
