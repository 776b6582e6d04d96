import subprocess
import sys

import pytest

from bigspatial import jit


def test_cache_name_follows_the_modules_that_a_kernel_imports(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_PACKAGE", tmp_path)
    (tmp_path / "caller.py").write_text("from bigspatial.callee import step\n")
    digests = set()
    for body in ("step = 1\n", "step = 2\n"):
        (tmp_path / "callee.py").write_text(body)
        jit._source_digest.cache_clear()
        digests.add(jit._source_digest(tmp_path / "caller.py"))
    assert len(digests) == 2


# By default `fill` looks for uneven variance, with SciPy's spline, and its reach, with a tree.
@pytest.mark.parametrize(
    ("options", "also_unused"),
    [("", set()), ("model=bigspatial.NNGP(), reach=None", {"scipy.interpolate", "scipy.spatial"})],
)
def test_a_small_fill_imports_no_library_that_it_does_not_use(options, also_unused):
    script = f"""
import sys, numpy, pandas, bigspatial
x, y, noise = numpy.random.default_rng(0).uniform(size=(3, 300))
table = pandas.DataFrame(dict(x=x, y=y, z=numpy.sin(3 * x) + noise))
bigspatial.fill(table, "z", {options})
print(*sys.modules)
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    unused = {"geopandas", "matplotlib", "netCDF4", "rasterio", "scipy.stats", "zarr"}
    unused |= {"distributed", "pyproj", "scipy.ndimage", "shapely", *also_unused}
    assert unused & {*ran.stdout.split()} == set()
