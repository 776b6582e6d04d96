"""The mean's level and slopes by least squares, with each part of the area counting alike.

Among dense data, GLS reads these off the gradients at the edges of gaps. Real scenes break the
model just there, as pixels at a cloud's edge are cold, and the level lands far from any value.

On a MODIS scene of 268 to 283 K, GLS puts it at 245 K. So above 5,000 sites, in `fit` and `sample`,
the intercept and any slopes make the residuals average zero over the area. A site's weight is
1 / (n + a tenth of the usual n), where n counts the sites within about a sixteenth of the extent.
The standard errors are still those of GLS, which are a little too small. A latent field returns to
its own average over the area. GLS is kept with a shared error, in the Graphical GP and in the FGP.

Covariates keep their GLS slopes, which come from neighbouring sites. Between distant sites a slope
can be quite another: canopy height follows tree cover ten times as steeply across a forest as from
pixel to pixel. So a response model also regresses its residuals on the covariates over the area.
A target takes that extra slope in proportion to the share of the field's variance that its
neighbours leave unknown. The slope is first shrunk by 1 - 9 s^2 / slope^2, or to nothing, where s
is what the field alone would give by chance. So a class that was seen in one patch gets none.
A prediction's sd leaves out the error of the extra slope.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from bigspatial.arrays import FloatArray
from bigspatial.covariance.parameters import Scales
from bigspatial.covariance.terms import along
from bigspatial.deferred import spatial
from bigspatial.engine.partitions import Partitions
from bigspatial.engine.tasks import compute, inline
from bigspatial.gaussian.dense import DENSE_LIMIT
from bigspatial.gaussian.least_squares import Trend
from bigspatial.gaussian.sites import Sites

_CELLS_ACROSS, _CROWD_RADIUS = 32, 1.9  # The second is in cells.
_LEAST_CROWD = 0.1  # As a share of the usual one, so that a stray site counts for little.


class Weighed(NamedTuple):
    positions: FloatArray
    weights: FloatArray
    values: FloatArray  # (positions, columns)
    factors: FloatArray  # (positions, rows): each is multiplied by all the values.


def areal_mean(parts: list[Delayed], scales: Scales) -> tuple[FloatArray, FloatArray]:
    """(rows, columns), of the products in some `Weighed`, by cell declustering.

    Also the covariance that the first row would have, were its factor a field of unit variance
    that is alike across a cell.
    """
    found = compute([inline(_by_cell, part, scales=scales) for part in parts])
    cells, sizes, products = map(np.concatenate, zip(*found, strict=True))
    tree = spatial.KDTree(cells)
    near = tree.sparse_distance_matrix(tree, _CROWD_RADIUS, output_type="ndarray")
    nearness = sparse.csr_array((1 - near["v"] / _CROWD_RADIUS, (near["i"], near["j"])))
    crowds = nearness @ sizes
    weights = 1 / (crowds + _LEAST_CROWD * crowds[np.unique(cells, True, axis=0)[1]].mean())
    shares = products * (weights / (weights @ sizes))[:, None, None]
    return shares.sum(axis=0), shares[:, 0].T @ (nearness @ shares[:, 0])


def _by_cell(part: Weighed, scales: Scales) -> tuple[FloatArray, FloatArray, FloatArray]:
    at = along(scales.frame[: 2 + scales.worldwide], part.positions) / scales.extent
    # The offset keeps a lattice's rows off the cells' edges, where rounding would place them.
    steps = np.floor(at * _CELLS_ACROSS + np.pi)
    _, firsts, cell_of = np.unique(np.array([1, 1j, 1e3j])[: len(at)] @ steps, True, True)
    summing = sparse.csr_array((part.weights, (cell_of, np.arange(len(cell_of)))))
    products = [summing @ (factor[:, None] * part.values) for factor in part.factors.T]
    return steps.T[firsts], summing.sum(axis=1), np.stack(products, axis=1)


def balanced(trend: Trend, partitions: Partitions, scales: Scales) -> Trend:
    """GLS is kept up to the dense limit, and for groups, which have levels of their own."""
    if partitions.sites <= DENSE_LIMIT or not trend.intercept or scales.grouped:
        return trend
    how = {"trend": trend, "variance": scales.variance}
    parts = [inline(_columns, part, **how) for part in partitions.tasks()]
    products, chance = areal_mean(parts, scales)
    return replace(trend, balance=products, patchiness=chance[1:, 1:])


def _columns(sites: Sites, trend: Trend, variance: float) -> Weighed:
    positions = np.repeat(sites.positions, sites.counts, axis=0)
    columns = trend.with_values(positions, sites.values)
    weights = 1 / (np.repeat(sites.counts, sites.counts) + sites.error_variances / variance)
    return Weighed(positions, weights, columns, columns[:, 1:])
