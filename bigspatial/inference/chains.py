"""What a sampler is asked for, and what it gives."""

import secrets
from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import FloatArray
from bigspatial.covariance.parameters import Values
from bigspatial.solvers.arguments import check_count


@dataclass(frozen=True)
class Schedule:
    draws: int
    warmup: int
    chains: int
    seed: int

    @staticmethod
    def checked(
        draws: int, warmup: int, chains: int, seed: int | None, resumable: bool
    ) -> "Schedule":
        """A run that can be resumed needs the same seed each time."""
        if seed is None:
            seed = 0 if resumable else secrets.randbits(31)
        check_count("draws", draws)
        check_count("chains", chains)
        check_count("warmup", warmup, least=0)
        check_count("seed", seed, least=0)
        return Schedule(int(draws), int(warmup), int(chains), int(seed))


@dataclass(frozen=True, eq=False)
class ResponseDraws:
    """Every array begins with (chain, draw)."""

    values: FloatArray  # The covariance parameters, in the order of `params`.
    beta: FloatArray  # For the trend's own columns.
    log_likelihood: FloatArray  # At those values and that beta.

    @staticmethod
    def with_beta(
        values: list[list[Values]],
        profile_likelihood: FloatArray,
        beta_means: FloatArray,
        beta_roots: FloatArray,
        seed: int,
    ) -> "ResponseDraws":
        """Complete draws of the covariance by drawing beta from its normal conditional."""
        generators = [np.random.default_rng([seed, chain, 0, 1]) for chain in range(len(values))]
        normals = np.array(
            [generator.normal(size=beta_means.shape[1:]) for generator in generators]
        )
        return ResponseDraws(
            np.array([[list(draw.values()) for draw in chain] for chain in values]),
            beta_means + np.einsum("cdij,cdj->cdi", beta_roots, normals),
            profile_likelihood - np.square(normals).sum(axis=2) / 2,
        )


def with_angles_unwrapped(draws: FloatArray, typical: Values) -> FloatArray:
    """Angles repeat every 180 degrees, so draws are given within 90 of the typical ones."""
    draws = draws.copy()
    for index, (name, centre) in enumerate(typical.items()):
        if name.endswith("angle"):
            draws[..., index] = centre + (draws[..., index] - centre + 90) % 180 - 90
    return draws
