import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import bigspatial as bs
from bigspatial.covariance.terms import Covariance, Term
from bigspatial.gaussian.vecchia.kriging import kriging_weights

DISTANCES = np.r_[np.geomspace(1e-13, 900, 24), np.random.default_rng(0).uniform(0, 12, 12)]


def compiled_correlation(term, distances):
    """With one noise-free neighbour, the kriging weight is the correlation."""
    targets = np.c_[distances, np.zeros(len(distances))]
    neighbors = np.zeros((len(targets), 1), dtype=np.int32)
    covariance = Covariance((term,), 0.0)
    return kriging_weights(targets, np.zeros((1, 2)), np.zeros(1), neighbors, covariance)[0][:, 0]


@pytest.mark.parametrize("nu", [0.05, 0.3, 0.5, 1, 1.000001, 1.5, 2.5, 3.7, 10, 55.5, 1000])
def test_matern_matches_arbitrary_precision(nu):
    exact = [
        float(2 ** mpmath.mpf(1 - nu) / mpmath.gamma(nu) * x**nu * mpmath.besselk(nu, x))
        for x in map(mpmath.mpf, DISTANCES)
    ]
    term = Term("matern", nu, 1.0, np.eye(2))
    assert_allclose(term.correlation(DISTANCES), exact, rtol=0, atol=1e-10)
    assert_allclose(compiled_correlation(term, DISTANCES), exact, rtol=0, atol=1e-10)
    assert compiled_correlation(term, np.array([0.0, 1e200])).tolist() == [1.0, 0.0]


@pytest.mark.parametrize("frequency", [0.01, 0.5, 1.0])
def test_damped_cosine_matches_its_formula(frequency):
    found = compiled_correlation(Term("damped_cosine", frequency**2, 1.0, np.eye(2)), DISTANCES)
    assert_allclose(found, np.exp(-DISTANCES) * np.cos(frequency * DISTANCES), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bs.Matern(nu=0), "nu must be positive"),
        (lambda: bs.Matern(nu=1e6), "at most 1000"),
        (lambda: bs.Matern(range=np.nan), "range must be a finite number"),
        (lambda: bs.Matern(variance="big"), "variance must be a finite number"),
        (lambda: bs.Matern(ratio=2), "give both"),
        (lambda: bs.DampedCosine(frequency=-1), "frequency must be positive"),
        (lambda: bs.NNGP(nugget=-1), "cannot be negative"),
        (lambda: bs.NNGP(neighbors=0), "at least 1"),
        (lambda: bs.NNGP(order="z"), "'maxmin'"),
        (lambda: bs.NNGP("matern"), "kernel must be"),
    ],
)
def test_impossible_settings_are_refused(make, message):
    with pytest.raises(bs.DataError, match=message):
        make()


def test_models_are_immutable_values():
    model = bs.NNGP(bs.Matern(1.5) + bs.DampedCosine(range=2) + bs.Matern(), neighbors=10)
    assert repr(model) == (
        "NNGP(kernel=Matern(nu=1.5) + DampedCosine(range=2) + Matern(), neighbors=10)"
    )
    with pytest.raises(AttributeError):
        model.neighbors = 5
