"""Exact stitching on the clique core: a clique holds every observation of its variables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve
from scipy.spatial.distance import cdist

from bigspatial.arrays import FloatArray
from bigspatial.covariance.multivariate import (
    DRIFT,
    KINDS,
    PLAIN,
    SHAPE,
    STRETCH,
    CrossMatern,
    correlation_slope,
    pair_number,
)
from bigspatial.covariance.smoothness import matern_tables, tabulated
from bigspatial.gaussian.block_selection import BlockSelection, completed_correlations
from bigspatial.gaussian.cliques import Batch, Factored, covariance_times
from bigspatial.gaussian.shares import Request, Share, Stacked, Variable, normal_constant, spans
from bigspatial.graphs.chordal import Clique
from bigspatial.graphs.variables import Edge, Factor
from bigspatial.linalg.dense import singular_as_error
from bigspatial.linalg.threads import one_blas_thread
from bigspatial.linalg.triangular import lower_root, whiten


class Stitched:
    """The covariance of some variables' sites, each with noise of its own."""

    def __init__(
        self,
        cross: CrossMatern,
        positions: Sequence[FloatArray],
        noise: FloatArray,
        gaps: Sequence[Edge] = (),
    ) -> None:
        """Raises `LinAlgError` if the correlations allow none."""
        correlations = completed_correlations(cross.correlations, gaps)
        self.cross, self.positions = replace(cross, correlations=correlations), positions
        self.spans = spans([len(one) for one in positions])
        self.matrix = np.empty((len(noise), len(noise)))
        for a, b, rows, columns in self.blocks():
            self.matrix[rows, columns] = self.cross.between(a, positions[a], b, positions[b])
            if a != b:
                self.matrix[columns, rows] = self.matrix[rows, columns].T
        self.matrix.flat[:: len(noise) + 1] += noise
        self.selection = BlockSelection(self.matrix, self.spans, gaps) if gaps else None

    def blocks(self) -> Iterator[tuple[int, int, slice, slice]]:
        for a, rows in enumerate(self.spans):
            for b, columns in enumerate(self.spans[: a + 1]):
                yield a, b, rows, columns

    def root(self) -> FloatArray:
        """This uses the matrix up, unless selection still needs it."""
        return lower_root(self.matrix, overwrite=self.selection is None)

    def derivatives(self, a: int, b: int, kinds: Sequence[int]) -> Iterator[FloatArray]:
        """Those of a block, of the kinds that `chain_rule` combines."""
        pair = self.cross.pair(a, b)
        here, there = (self.cross.shifted(end, self.positions[end]) for end in (a, b))
        tables, u = matern_tables(pair.nu), pair.rate * cdist(here, there, "sqeuclidean")
        in_u = np.empty_like(u)
        values = tabulated(tables[0], u, in_u)
        for kind in kinds:
            if kind in (PLAIN, SHAPE):
                yield values if kind == PLAIN else tabulated(tables[1], u)
            elif kind == STRETCH:
                yield in_u * u
            else:
                yield in_u * np.subtract.outer(here[:, kind - DRIFT], there[:, kind - DRIFT])


@one_blas_thread()
def exact_share(variables: Sequence[Variable], request: Request) -> Share:
    stacked = Stacked(variables, request)
    positions = [variable.sites.positions for variable in variables]
    first = stacked.spans[request.factor.given].start
    try:
        stitched = Stitched(request.cross, positions, stacked.nodes.noise, request.factor.gaps)
        root = stitched.root()
    except np.linalg.LinAlgError:
        return Share.refused(request)
    whitened = whiten(root, stacked.nodes.columns)
    gram = whitened[first:].T @ whitened[first:]
    constant = normal_constant(len(root) - first, 2 * np.log(root.diagonal()[first:]).sum())
    slopes: tuple[FloatArray, FloatArray] = np.zeros(0), np.zeros((0, 0))
    if request.slopes:
        slopes = _slopes(stitched, stacked, request, root, whitened[:, 0])
    share = Share(constant - gram[0, 0] / 2, gram, *slopes)
    return stacked.completed(share, lambda i: np.ones(len(positions[i])))


def _slopes(
    stitched: Stitched, stacked: Stacked, request: Request, root: FloatArray, whitened: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The gradient, and the average information.

    The expected information would take a product of matrices for each slope. This one needs
    only what each slope does to the conditional mean, and to the weighted residual.
    """
    size, first = len(root), stacked.spans[request.factor.given].start
    contrasts = whiten(root, np.eye(size, size - first, -first, order="F"), transposed=True)
    given = whiten(root, np.where(np.arange(size) < first, whitened, 0.0), transposed=True)
    own = contrasts @ whitened[first:]
    vectors, halfway = np.c_[given, own], given + own / 2
    pull = np.c_[own, halfway] @ np.c_[halfway, own].T  # Twice the slope in each entry.
    pull -= contrasts @ contrasts.T
    if stitched.selection is not None:
        stitched.selection.pull_back(pull)

    count = len(request.slopes)
    in_gaps = [correlation_slope(len(request.cross), *gap) for gap in request.factor.gaps]
    chain = stitched.cross.chain_rule([*request.slopes, *in_gaps])
    gradient, products = np.zeros(chain.shape[2]), np.zeros((size, 2, chain.shape[2]))
    for a, b, rows, columns in stitched.blocks():
        mixes = chain[pair_number(a, b)]
        if not (kinds := [kind for kind in range(KINDS) if mixes[kind].any()]):
            continue
        block = np.ascontiguousarray(pull[rows, columns])
        for kind, derivative in zip(kinds, stitched.derivatives(a, b, kinds), strict=True):
            gradient += mixes[kind] * np.vdot(block, derivative) / (2 if a == b else 1)
            products[rows] += np.multiply.outer(derivative @ vectors[columns], mixes[kind])
            if a != b:
                products[columns] += np.multiply.outer(derivative.T @ vectors[rows], mixes[kind])
    for member, slope in stacked.nuggets.items():
        rows = stacked.spans[member]
        gradient[slope] += pull.diagonal()[rows] @ stacked.nodes.noise_slope[rows] / 2
        products[rows, :, slope] += stacked.nodes.noise_slope[rows, None] * vectors[rows]

    of_mean, of_spread = contrasts.T @ products[:, 0], contrasts.T @ products[:, 1]
    information = of_mean.T @ of_mean + of_spread.T @ of_spread / 2
    if in_gaps:  # What selection puts in the gaps follows the rest, and so constrains nothing.
        shared, gaps = information[count:, :count], information[count:, count:]
        information = information[:count, :count] - shared.T @ np.linalg.lstsq(gaps, shared)[0]
    return gradient[:count], information


@one_blas_thread()
@singular_as_error()
def stitched_times(
    pieces: Sequence[Factor],
    cross: CrossMatern,
    positions: Sequence[FloatArray],
    noise: Sequence[FloatArray],
    right: FloatArray,
) -> FloatArray:
    """The stitched covariance of all the sites, variable after variable, times some columns."""
    rows = [np.arange(s.start, s.stop) for s in spans([len(one) for one in positions])]
    factored = []
    for members, given, gaps in pieces:
        own_noise = np.concatenate([noise[i] for i in members])
        stitched = Stitched(cross.among(members), [positions[i] for i in members], own_noise, gaps)
        nodes, shared = np.concatenate([rows[i] for i in members]), stitched.spans[given].start
        batch = Batch(nodes, shared, (Clique(np.arange(len(nodes) - shared), 0),))
        factored.append(Factored(batch, stitched.matrix))
    return covariance_times(factored, right)


def generalized_least_squares(gram: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The change in beta that the whitened residual asks for, and its covariance."""
    if len(gram) == 1:
        return np.zeros(0), np.zeros((0, 0))
    covariance = cho_solve((np.linalg.cholesky(gram[1:, 1:]), True), np.eye(len(gram) - 1))
    return covariance @ gram[1:, 0], covariance
