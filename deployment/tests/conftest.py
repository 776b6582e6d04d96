import sys
from pathlib import Path

import pytest
from servers import Servers

from bigspatial.samples.scenes import cloudy_scene


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem == "test_image")  # The slowest goes last.


@pytest.fixture
def servers(tmp_path):
    with Servers(tmp_path) as started:
        yield started


@pytest.fixture(scope="session")
def scene():
    """Large enough for a job to be caught at work."""
    return cloudy_scene(width=300)[["sst"]]


@pytest.fixture(scope="session")
def command():
    return [Path(sys.executable), "-m", "bigspatial"]
