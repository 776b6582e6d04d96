"""The sparse factorisation against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial import KDTree

from bigspatial.linalg.sparse_cholesky import Analysis


def lattice(side):
    path = sparse.eye_array(side, k=1)
    return sparse.kronsum(path, path), np.indices((side, side)).reshape(2, -1).T


def graph(kind, rng):
    if kind == "lattice":
        return lattice(23)
    n = 1 if kind == "single" else 400
    positions = rng.normal(size=(n, 3 if kind == "sphere" else 2))
    if kind in ("single", "isolated"):
        return sparse.coo_array((n, n)), positions
    if kind == "clique":
        return sparse.coo_array(np.ones((90, 90))), positions[:90]
    if kind == "sphere":
        positions /= np.linalg.norm(positions, axis=1, keepdims=True)
    pairs = KDTree(positions).query_pairs(0.3, output_type="ndarray")
    if kind == "long edges":
        pairs = np.vstack([pairs, rng.integers(n, size=(40, 2))])
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(n, n))
    return links, positions * (kind != "no positions")


@pytest.mark.parametrize(
    "kind",
    ["lattice", "islands", "sphere", "long edges", "no positions", "clique", "isolated", "single"],
)
def test_every_operation_equals_dense_algebra(kind):
    rng = np.random.default_rng(0)
    links, positions = graph(kind, rng)
    n = len(positions)
    dense = np.triu(links.toarray() * rng.normal(size=(n, n)), 1)
    dense += dense.T
    dense += np.diag(np.abs(dense).sum(axis=1) + 0.1)
    rows, columns = np.nonzero(np.triu(dense))
    inverse, right = np.linalg.inv(dense), rng.normal(size=(n, 3))

    factor = Analysis(rows, columns, positions).factor(dense[rows, columns])

    assert_allclose(factor.log_determinant, np.linalg.slogdet(dense)[1], rtol=1e-12)
    assert_allclose(factor.solve(right), inverse @ right, atol=1e-11)
    assert_allclose(factor.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-11)
    assert_allclose(factor.selected_inverse(), inverse[rows, columns], atol=1e-11)
    root, white = factor.sample(np.eye(n)), factor.whiten(right)
    assert_allclose(root @ root.T, inverse, atol=1e-11)
    assert_allclose(white.T @ white, right.T @ inverse @ right, atol=1e-9)


@pytest.mark.parametrize("off_diagonal", [2.0, np.nan])
def test_a_matrix_that_is_not_positive_is_refused(off_diagonal):
    analysis = Analysis(np.array([0, 1, 0]), np.array([0, 1, 1]), np.eye(2))
    with pytest.raises(np.linalg.LinAlgError):
        analysis.factor(np.array([1.0, 1.0, off_diagonal]))


def test_a_lattice_fills_in_no_more_than_classic_nested_dissection():
    links, positions = lattice(128)
    tree = Analysis(*links.tocoo().coords, positions).tree
    assert tree.factor_size < 31 / 4 * 128**2 * np.log2(128)
