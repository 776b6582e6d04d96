"""Fixtures that the tests of several folders take."""

import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import expit
from support import oracle

from bigspatial.cli.main import main


@pytest.fixture(scope="session")
def survey():
    """Draws from Matern(0.5, 1, 0.3) with a nugget of 0.05, and all that a model might ask for."""

    def make(count, seed=0):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame(rng.uniform(size=(count, 2)), columns=["x", "y"])
        root = np.linalg.cholesky(oracle.isotropic(0.5, 1.0, 0.3)(table, table))
        field, other = (root @ rng.normal(size=(count, 2))).T
        noise = rng.normal(scale=0.05**0.5, size=(2, count))
        trials = rng.integers(1, 20, count)
        return table.assign(
            z=field + noise[0],
            w=0.8 * field + 0.6 * other + noise[1],
            positive=np.exp(field + noise[0]),
            trials=trials,
            successes=rng.binomial(trials, expit(field)),
            events=rng.poisson(trials * np.exp(field)),
            depth=rng.normal(size=count),
            sigma=rng.uniform(0.05, 0.3, count),
            day=np.arange(count) % 3,
            sensor=rng.choice(["buoy", "ship"], count),
            width=rng.choice([0.0, 0.3], count),
        )

    return make


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command line in an otherwise empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run
