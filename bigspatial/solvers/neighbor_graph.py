"""A fit's neighbour graph, which another fit on the same sites can take over."""

import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from bigspatial.arrays import FloatArray, HoldsArrays, IntArray
from bigspatial.engine.halos import whole_graph
from bigspatial.engine.partitions import Partitions, keys_by_partition, rows_of_keys
from bigspatial.engine.stores import (
    check_seal,
    damage_as_error,
    read_header,
    read_parts,
    saving,
    write_parts,
)
from bigspatial.engine.tasks import Persisted, compute, task
from bigspatial.errors import DataError
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.vecchia.likelihood import Patch
from bigspatial.solvers.conditioning import Conditioning

ATTRIBUTE = "bigspatial_graph"


@dataclass(frozen=True, eq=False)
class _StoredPatch(HoldsArrays):
    """A patch without its observations."""

    positions: FloatArray
    keys: IntArray
    rows: IntArray  # Each site's first row in the data.
    own: IntArray
    neighbors: IntArray  # With no columns where every earlier site is a neighbour.


class NeighborGraph:
    """The earlier sites that each site is conditioned on, from `Fit.neighbor_graph`.

    For visGP's dense forms, they are the sites that it sees. Among barriers the search for
    neighbours can be the slow part of a fit, so a later fit may take the graph as its
    `neighbor_graph`. The sites, the barriers and the settings that shape the graph must be the
    same, or it is refused with what differs. Rows may come in another order, and replicates may
    differ, but a missing value removes its site. An anisotropic fit keeps the metric that the graph
    was made with.

    Examples
    --------
    >>> import bigspatial as bs
    >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
    >>> fit.neighbor_graph.save("graph.zarr")
    >>> model = bs.NNGP(bs.Matern(nu=1.5))
    >>> smoother = model.fit(bs.samples.soils(), "nickel", neighbor_graph="graph.zarr")
    """

    def __init__(self, outlines: Persisted, identity: dict[str, Any], metric: FloatArray) -> None:
        self._outlines, self._identity, self._metric = outlines, identity, metric

    def __repr__(self) -> str:
        return f"<NeighborGraph of {self._identity['sites'][0]:,} sites: {self._identity['kind']}>"

    def to_dataset(self) -> xr.Dataset:
        """List each site's neighbours.

        Returns
        -------
        xarray.Dataset
            ``neighbors`` on (``site``, ``rank``), padded with -1, with the sites in conditioning
            order. A site is named by its first row in the data, which is also the coordinate
            ``site``.

        Examples
        --------
        >>> import bigspatial as bs
        >>> fit = bs.NNGP(bs.Matern(nu=0.5)).fit(bs.samples.soils(), "nickel")
        >>> fit.neighbor_graph.to_dataset()["neighbors"].shape
        (250, 30)
        """
        sites, neighbors = whole_graph(Persisted(partial(_tasks, _bare_patch, self._outlines)))
        if neighbors is None:
            earlier = np.tri(len(sites), len(sites) - 1, -1)
            neighbors = np.where(earlier, np.arange(len(sites) - 1), -1)
        named = np.where(neighbors >= 0, sites.rows[neighbors], -1)
        return xr.Dataset({"neighbors": (("site", "rank"), named)}, {"site": sites.rows})

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the graph as a Zarr store, which `bs.load` opens and `model.fit` takes.

        Parameters
        ----------
        path : str or path
            The store's name, such as ``"graph.zarr"``.
        overwrite : bool
            Replace an existing store, once the new one is whole.
        """
        header = {"identity": self._identity, "metric": self._metric}
        with saving(path, overwrite) as draft:
            write_parts(draft, self._outlines.tasks(), ATTRIBUTE, header)


def graph_of(conditioning: Conditioning) -> NeighborGraph:
    outlines = Persisted(partial(_outlines, conditioning.graph()))
    return NeighborGraph(outlines, _identity(conditioning), conditioning.metric)


def load_graph(path: str | os.PathLike[str]) -> NeighborGraph:
    check_seal(path)
    header = read_header(path, ATTRIBUTE, "neighbour graph")
    with damage_as_error(path):
        outlines = read_parts(path, header, _StoredPatch)
        compute([task(_check_rows, outline) for outline in outlines.tasks()])
        return NeighborGraph(outlines, header["identity"], np.array(header["metric"]))


def kind_of_graph(graph: object) -> str | None:
    """None for what is no graph, which `lend_graph` will refuse."""
    graph = load_graph(graph) if isinstance(graph, str | os.PathLike) else graph
    return graph._identity.get("kind") if isinstance(graph, NeighborGraph) else None


def lend_graph(graph: NeighborGraph | str | os.PathLike[str], conditioning: Conditioning) -> None:
    """Have a fit use the graph, which must be the one that it would have found."""
    if not isinstance(graph, NeighborGraph | str | os.PathLike):
        raise DataError(
            f"neighbor_graph takes a fit's graph or a path, not a {type(graph).__name__}."
        )
    graph = graph if isinstance(graph, NeighborGraph) else load_graph(graph)
    wanted = _identity(conditioning)
    if different := [name for name in wanted if graph._identity.get(name) != wanted[name]]:
        what = (
            different[0] if different[0] in ("sites", "barriers") else f"settings ({different[0]})"
        )
        raise DataError(
            f"The neighbour graph was made for other {what}. It serves only the same model, sites "
            "and barriers; a missing value removes its site. Fit without neighbor_graph."
        )
    refill = partial(_refill_all, graph._outlines, conditioning.partitions)
    conditioning.adopt(Persisted(refill), graph._metric)


def _identity(conditioning: Conditioning) -> dict[str, Any]:
    partitions, settings = conditioning.partitions, conditioning.identity()
    chosen = {name: settings[name] for name in ("kind", "order")}  # These two change the rest.
    return chosen | {"sites": [partitions.sites, str(partitions.site_digest)]} | settings


def _tasks(function: Any, held: Persisted) -> list[Delayed]:
    return [task(function, part) for part in held.tasks()]


def _outlines(graph: Persisted) -> list[Delayed]:
    """With lists of one width, which those of visGP's tiles do not have."""
    width = max(compute(_tasks(_width, graph)))
    return [task(_outline, patch, width=width) for patch in graph.tasks()]


def _width(patch: Patch) -> int:
    return 0 if patch.neighbors is None else patch.neighbors.shape[1]


def _outline(patch: Patch, width: int) -> _StoredPatch:
    sites, none = patch.sites, np.empty((patch.size, 0), dtype=np.int32)
    rows = np.minimum.reduceat(sites.rows, sites.starts)
    neighbors = none if patch.neighbors is None else patch.neighbors
    if lacking := width - neighbors.shape[1]:
        neighbors = np.pad(neighbors, ((0, 0), (0, lacking)), constant_values=-1)
    return _StoredPatch(sites.positions, sites.keys, rows, patch.own, neighbors)


def _check_rows(outline: _StoredPatch) -> None:
    """Compiled code trusts these indices."""
    count, neighbors = len(outline.keys), outline.neighbors
    valid = len(outline.own) == len(neighbors) and neighbors.min(initial=0) >= -1
    if (
        not valid
        or outline.own.min() < 0
        or max(outline.own.max(), neighbors.max(initial=0)) >= count
    ):
        raise ValueError("a neighbour is out of range")


def _as_patch(outline: _StoredPatch, sites: Sites) -> Patch:
    neighbors = outline.neighbors if outline.neighbors.shape[1] else None
    return Patch(sites, outline.own, neighbors, np.ones(len(outline.own)))


def _bare_patch(outline: _StoredPatch) -> Patch:
    count = len(outline.keys)
    empty = np.ones(count, dtype=np.int64), np.empty((count, 0)), np.zeros(count)
    return _as_patch(outline, Sites(outline.positions, outline.keys, *empty, outline.rows))


def _refill_all(outlines: Persisted, partitions: Partitions) -> list[Delayed]:
    """Each outline fetches its sites' new observations, however those are partitioned."""
    parts, patches = partitions.tasks(), []
    wanted = [task(_wanted, outline, boxes=partitions.boxes) for outline in outlines.tasks()]
    holders = compute([task(list, keys) for keys in wanted])
    for outline, keys, indices in zip(outlines.tasks(), wanted, holders, strict=True):
        fetched = [task(_fetch, parts[i], keys, index=i) for i in indices]
        patches.append(task(_refill, outline, *fetched))
    return patches


def _wanted(outline: _StoredPatch, boxes: FloatArray) -> dict[int, IntArray]:
    return keys_by_partition(outline.positions, outline.keys, boxes)


def _fetch(sites: Sites, wanted: dict[int, IntArray], index: int) -> Sites:
    return sites.take(rows_of_keys(sites.keys, wanted[index]))


def _refill(outline: _StoredPatch, *fetched: Sites) -> Patch:
    sites = Sites.join(fetched)
    return _as_patch(outline, sites.take(rows_of_keys(sites.keys, outline.keys)))
