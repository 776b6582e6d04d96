import numpy as np
import pytest

from bigspatial.samples.scenes import cloudy_scene


@pytest.fixture
def scene(tmp_path):
    """A small cloudy lattice, also saved as scene.nc."""
    scene = cloudy_scene(width=32)
    scene.to_netcdf(tmp_path / "scene.nc")
    return scene


@pytest.fixture
def survey(tmp_path, scene):
    """Scattered measurements, also saved as survey.csv."""
    table = scene["truth"].to_dataframe("sst").reset_index().sample(150, random_state=0)
    rng = np.random.default_rng(0)
    table["depth"] = rng.uniform(size=len(table))
    table["sigma"] = rng.uniform(0.05, 0.2, size=len(table))
    table.to_csv(tmp_path / "survey.csv", index=False)
    return table.reset_index(drop=True)
