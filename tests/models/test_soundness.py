"""A quick part of `python -m benchmarks.soundness`."""

from types import SimpleNamespace

import pytest

from benchmarks.soundness import FAMILIES, faults, misses, problem_of


@pytest.mark.parametrize("family", FAMILIES)
def test_a_small_random_problem_fits_and_samples(family):
    assert not faults(family, seed=1)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_flat_map_counts_as_a_miss(family):
    problem = problem_of(family, 0)
    flat = {name: truth.mean() for name, truth in problem.truth.items()}
    flat |= {f"{name}_sd": 1.0 for name in flat}
    assert list(misses(problem, SimpleNamespace(predict=lambda rows: rows.assign(**flat))))


@pytest.mark.parametrize("seed", [22, 141])
def test_a_chain_on_a_cycle_starts_within_reach_of_the_estimate(seed):
    assert not faults("cycle", seed)


def test_a_chain_starts_within_reach_where_the_incomplete_root_fits_badly():
    assert problem_of("several", 77).sampling == {"sampler": "chromatic"}
    assert not faults("several", 77)
