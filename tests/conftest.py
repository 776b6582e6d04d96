import os
from pathlib import Path

import pytest

# Tests run side by side, and BLAS threads that wait for a busy core make them crawl.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest_plugins = ["support.fixtures"]


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real data sets, which is not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("BIGSPATIAL_DATA", default))
    if not folder.is_dir():
        reason = f"no real data at {folder}; point BIGSPATIAL_DATA at it"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
