"""Latent stitching: noise-free fields on the graph, at the sites of all the variables."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from bigspatial.arrays import FloatArray, IntArray
from bigspatial.covariance.multivariate import NUGGET, VARIANCE, CrossMatern
from bigspatial.gaussian.shares import Variable, normal_constant
from bigspatial.gaussian.sites import Sites
from bigspatial.gaussian.stitching import Stitched
from bigspatial.linalg.threads import one_blas_thread
from bigspatial.linalg.triangular import inverse_root, lower_root, whiten

# White noise in every field, as a share of its variance. It keeps a smooth one's factors sound.
FIELD_JITTER = 1e-8


class Reference(NamedTuple):
    positions: FloatArray
    rows: list[IntArray]  # Where each variable's sites are among them.

    @staticmethod
    def of(each: Sequence[Sites]) -> "Reference":
        keys, first = np.unique(np.concatenate([sites.keys for sites in each]), return_index=True)
        positions = np.concatenate([sites.positions for sites in each])[first]
        return Reference(positions, [np.searchsorted(keys, sites.keys) for sites in each])


def field_noise(cross: CrossMatern, sites: int) -> FloatArray:
    """(variables, sites)."""
    return np.outer(FIELD_JITTER * cross.marginals[:, VARIANCE], np.ones(sites))


def _root(cross: CrossMatern, positions: FloatArray) -> FloatArray:
    return Stitched(
        cross, [positions] * len(cross), field_noise(cross, len(positions)).ravel()
    ).root()


@one_blas_thread()
def field_density(cross: CrossMatern, positions: FloatArray, fields: FloatArray) -> float:
    """The joint log-density of a clique's (variables, sites) fields."""
    try:
        root = _root(cross, positions)
    except np.linalg.LinAlgError:
        return -np.inf
    whitened = whiten(root, fields.ravel())
    constant = normal_constant(len(root), 2 * np.log(root.diagonal()).sum())
    return constant - float(whitened @ whitened) / 2


class Company(NamedTuple):
    """A clique or a separator of a variable, which is the last of `cross`."""

    power: int
    cross: CrossMatern
    fields: FloatArray  # Of the other members.


class FieldPosterior:
    """One variable's field and coefficients, given its data and its neighbours' fields.

    `evidence` is the log-density with both integrated out, but for terms that do not depend on
    the variable's own parameters. Those can thus move without the field holding them back.
    """

    def __init__(
        self,
        variable: Variable,
        positions: FloatArray,
        rows: IntArray,
        companies: Sequence[Company],
        beta_precision: float,
    ) -> None:
        sites, size = variable.sites, len(positions)
        precision, pull, conditionals = np.zeros((size, size)), np.zeros(size), []
        for power, cross, fields in companies:
            root = _root(cross, positions)
            own, mean = inverse_root(root[-size:, -size:]), np.zeros(size)
            if len(fields):
                mean = root[-size:, :-size] @ whiten(root, np.append(fields, mean))[:-size]
            precision += power * (own.T @ own)
            pull += power * (own @ mean) @ own
            conditionals.append((power, own, mean))

        at = np.repeat(rows, sites.counts)
        columns = variable.trend.with_values(positions[at], sites.values)
        columns = np.column_stack([columns[:, 0], variable.sd * columns[:, 1:]])
        count = columns.shape[1] - 1
        weights = 1 / (sites.error_variances + companies[0].cross.marginals[-1, NUGGET])
        precision.flat[:: size + 1] += np.bincount(at, weights, size)
        self._root = lower_root(precision, overwrite=True)
        pulls = np.column_stack([np.bincount(at, weights * c, size) for c in columns.T]).astype(
            float
        )
        pulls[:, 0] += pull
        solved = whiten(self._root, whiten(self._root, pulls), transposed=True)
        self._field, self._shifts = solved[:, 0], solved[:, 1:]  # At a beta of 0, and per unit.

        # Beta's information, from what the field leaves of each column. Taking the field's part
        # from that of the data would leave only rounding error wherever the nugget is small.
        left = columns - solved[at]
        gram = (left.T * weights) @ left
        for power, own, mean in conditionals:
            innovations = own @ np.column_stack([self._field - mean, self._shifts])
            gram += power * (innovations.T @ innovations)
        information = gram[1:, 1:] + beta_precision * np.eye(count)
        self._beta_root = lower_root(information) if count else information
        self._white_beta = whiten(self._beta_root, gram[1:, 0])

        twice = gram[0, 0] - self._white_beta @ self._white_beta - np.log(weights).sum()
        twice += 2 * np.log(np.append(self._root.diagonal(), self._beta_root.diagonal())).sum()
        twice -= 2 * sum(power * np.log(own.diagonal()).sum() for power, own, _ in conditionals)
        self.evidence = -float(twice) / 2

    def draw(self, normals: FloatArray) -> tuple[FloatArray, FloatArray]:
        of_field, of_beta = np.split(normals, [len(self._field)])
        beta = whiten(self._beta_root, self._white_beta + of_beta, transposed=True)
        deviation = whiten(self._root, of_field, transposed=True)
        return self._field - self._shifts @ beta + deviation, beta


@one_blas_thread()
def update_field(
    variables: Sequence[Variable],
    positions: FloatArray,
    rows: IntArray,
    present: Sequence[Company],
    proposed: Sequence[Company] | None,
    beta_precision: float,
    luck: float,
    normals: FloatArray,
) -> tuple[float, tuple[FloatArray, FloatArray] | None]:
    """The proposal's gain, and a draw of the field and beta: under it, if that beats `luck`.

    Parameters that cannot be factored are neither entered nor left, and give no draw. The move is
    thus still reversible, and those of the edges carry the chain on.
    """
    posterior = partial(
        FieldPosterior, variables[0], positions, rows, beta_precision=beta_precision
    )
    here = there = None
    with suppress(np.linalg.LinAlgError):
        here = posterior(present)
        there = None if proposed is None else posterior(proposed)
    if here is None or there is None:
        return -np.inf, None if here is None else here.draw(normals)
    gain = there.evidence - here.evidence
    return gain, (there if gain > luck else here).draw(normals)
