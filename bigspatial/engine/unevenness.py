"""Tasks that tally how rough the data are near each node of a mesh, and that hold out gaps."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from bigspatial.arrays import TIME_AXIS, BoolArray, FloatArray
from bigspatial.covariance.parameters import Scales
from bigspatial.covariance.terms import Mesh, along
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.tasks import Persisted, compute, inline, ordered_sum, task
from bigspatial.gaussian.layers import Layers
from bigspatial.gaussian.sites import Pooled, Sites
from bigspatial.gaussian.vecchia.likelihood import Patch, innovations
from bigspatial.gaussian.vecchia.prediction import FittedField
from bigspatial.geometry.coordinates import mapped
from bigspatial.graphs.hashing import as_fraction, hash_rows
from bigspatial.space.levels import nearest_level
from bigspatial.vertical import DEPTH_AXIS

_SITES_PER_NODE, _FEWEST_NODES, _MOST_NODES = 25, 256, 16_384
_NEIGHBORS = 10  # A site's nearest ones. Any number gives innovations of a known variance.
_LARGEST_SQUARE = 100.0  # So that one wild value does not pass for a rough region.
_GAP_SIZES, _GAP_SHARE = 3, 0.08  # Each size hides this share.
_MOST_TRIED = 4000
_WIDEST = 10.0  # In spacings. Beyond it, too few innovations would carry a layer's whole weight.


def mesh_for(partitions: Partitions, scales: Scales) -> Mesh:
    """Flat, unless the data span much of the sphere. Most nodes are then far from its surface."""
    axes = scales.frame if scales.worldwide else scales.frame[:2]
    nodes = np.clip(partitions.sites // _SITES_PER_NODE, _FEWEST_NODES, _MOST_NODES)
    return mesh_over(partitions, axes, 2 * scales.spacing, int(nodes) * (1 + scales.worldwide))


def mesh_over(partitions: Partitions, axes: FloatArray, step: float, most: int) -> Mesh:
    """One that covers the sites, as they lie along `axes`."""
    ends = np.vstack(compute([task(_ends, part, axes=axes) for part in partitions.tasks()]))
    return Mesh.over(axes, np.array([ends.min(axis=0), ends.max(axis=0)]), step, most)


def _ends(sites: Sites, axes: FloatArray) -> FloatArray:
    places = along(axes, sites.positions)
    return np.array([places.min(axis=1), places.max(axis=1)])


@dataclass(frozen=True, eq=False)
class MockGaps:
    """Squares chosen by hash, from a few sites wide to a twelfth of the scene, one layer long."""

    mesh: Mesh
    scales: Scales
    layers: Layers | None = None  # For sites in time.

    @property
    def sides(self) -> FloatArray:
        least = 3 * self.scales.spacing
        return np.geomspace(least, max(self.scales.extent / 12, least), _GAP_SIZES)

    def hide(self, positions: FloatArray) -> BoolArray:
        at = self.mesh.coordinates(positions) * self.mesh.step
        hidden = np.zeros(len(positions), dtype=bool)
        for seed, side in enumerate(self.sides):
            cells = at / side
            if self.layers is not None:
                cells = np.vstack([cells, self.layers.latest(positions[:, TIME_AXIS])])
            squares = np.floor(cells + 0.37 * (seed + 1)).astype(np.int64).T
            hidden |= as_fraction(hash_rows(squares, seed)) < _GAP_SHARE
        return hidden


def tally_roughness(
    patches: Persisted, field: FittedField, gaps: MockGaps, ratios: FloatArray
) -> FloatArray:
    """(2, *mesh, 1 + 2 ratios): outside the gaps and inside, the columns of a `Tally`."""
    settings = {"field": field, "gaps": gaps, "ratios": ratios}
    [sums] = compute([ordered_sum([task(_tally, patch, **settings) for patch in patches.tasks()])])
    return sums.toarray().reshape(2, *gaps.mesh.shape, -1)


def _tally(
    patch: Patch, field: FittedField, gaps: MockGaps, ratios: FloatArray
) -> sparse.csr_array:
    at, size = patch.sites.positions[patch.own], gaps.mesh.size
    columns = np.vstack([np.ones(len(at)), *_innovations(patch, field, ratios)])
    rows, row_of = np.unique(gaps.mesh.nearest(at) + size * gaps.hide(at), return_inverse=True)
    sums = np.array([np.bincount(row_of, column) for column in columns]).T
    places = np.repeat(rows, len(columns)), np.tile(np.arange(len(columns)), len(rows))
    return sparse.csr_array((sums.ravel(), places), (2 * size, len(columns)))


def _innovations(
    patch: Patch, field: FittedField, ratios: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Their log-variances and standardised squares, with the noise times exp of each ratio."""
    assert patch.neighbors is not None
    nodes, own = Pooled(patch.sites, field.trend, field.covariance).nodes, patch.own
    residuals = np.einsum("sc,c->s", nodes.columns, np.append(1.0, -field.beta))[:, None]
    neighbors, floor = patch.neighbors[:, :_NEIGHBORS].copy(), 1e-15 * field.covariance.variance
    logs, squares = np.empty((2, len(ratios), len(own)))
    for k, ratio in enumerate(ratios):
        trial = nodes._replace(columns=residuals, noise=nodes.noise * np.exp(ratio) + floor)
        misses, variances = innovations(trial, own, neighbors, field.covariance)
        logs[k], squares[k] = np.log(variances), misses[:, 0] ** 2 / variances
    squares /= field.covariance.field_factors(nodes.positions[own])
    return logs, squares / np.maximum(squares[len(ratios) // 2] / _LARGEST_SQUARE, 1.0)


def tally_layers(
    patches: Persisted, field: FittedField, layers: Layers, spacing: float
) -> tuple[FloatArray, FloatArray]:
    """Each layer's mean square of standardised innovations, and how many it is worth.

    Each doubling of the neighbours' distance counts alike, since gaps come in all sizes.
    """
    how = {"field": field, "layers": layers, "spacing": spacing}
    each = [task(_tally_layers, patch, **how) for patch in patches.tasks()]
    weights, squared_weights, squares = compute([ordered_sum(each)])[0]
    return squares / weights, weights**2 / squared_weights


def _tally_layers(patch: Patch, field: FittedField, layers: Layers, spacing: float) -> FloatArray:
    assert patch.neighbors is not None
    at, nearest = patch.sites.positions[patch.own], patch.neighbors[:, 0]
    steps = mapped(at - patch.sites.positions[nearest], field.metric) / spacing
    weights = np.where(nearest < 0, 1.0, np.clip(np.square(steps).sum(axis=1), 1, _WIDEST**2))
    squares, numbers = (
        _innovations(patch, field, np.zeros(1))[1][0],
        layers.latest(at[:, TIME_AXIS]),
    )
    columns = weights, weights**2, weights * squares
    return np.array([np.bincount(numbers, column, len(layers)) for column in columns])


def tally_depths(
    patches: Persisted, field: FittedField, depths: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The mean square of the standardised innovations nearest each depth, and their number."""
    each = [task(_tally_depths, patch, field=field, depths=depths) for patch in patches.tasks()]
    counts, squares = compute([ordered_sum(each)])[0]
    return squares / np.maximum(counts, 1), counts


def _tally_depths(patch: Patch, field: FittedField, depths: FloatArray) -> FloatArray:
    levels = nearest_level(depths, patch.sites.positions[patch.own, DEPTH_AXIS])
    squares = _innovations(patch, field, np.zeros(1))[1][0]
    return np.array([np.bincount(levels, weights, len(depths)) for weights in (None, squares)])


def split_by(partitions: Partitions, gaps: MockGaps) -> tuple[Partitions, Sites]:
    """The sites outside the gaps, on the workers, and a sample of those inside."""
    rate = _MOST_TRIED / (_GAP_SIZES * _GAP_SHARE * partitions.sites)
    found = compute([task(_sample, part, gaps=gaps, rate=rate) for part in partitions.tasks()])
    make = partial(_outside_tasks, partitions, [left for left, _ in found], gaps)
    held = partitions.hold(make, f"outside {gaps.sides.tolist()} {gaps.scales.step}")
    rest = Partitions(held, partitions.order, partitions.keeper)
    return rest, Sites.in_order(*(some for _, some in found))


def _sample(sites: Sites, gaps: MockGaps, rate: float) -> tuple[bool, Sites]:
    """And whether any site is left."""
    hidden = gaps.hide(sites.positions)
    chosen = hidden & (as_fraction(hash_rows(sites.positions, seed=_GAP_SIZES)) < rate)
    return not hidden.all(), sites.take(np.flatnonzero(chosen))


def _outside_tasks(partitions: Partitions, left: list[bool], gaps: MockGaps) -> list[Delayed]:
    each = zip(partitions.tasks(), left, strict=True)
    return [inline(_outside, part, gaps=gaps) for part, any_left in each if any_left]


def _outside(sites: Sites, gaps: MockGaps) -> Sites:
    return sites.take(np.flatnonzero(~gaps.hide(sites.positions)))
