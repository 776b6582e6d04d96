"""Small simulated data sets, to try the package on. Nothing is downloaded.

Each is the same at every call. Some lie on real coasts, but no value was measured.
"""

from bigspatial.samples.estuary import bay, stations
from bigspatial.samples.files import write
from bigspatial.samples.ground import cube, soils, survey, terrain
from bigspatial.samples.ocean import granule, profiles, scene

__all__ = [
    "bay",
    "cube",
    "granule",
    "profiles",
    "scene",
    "soils",
    "stations",
    "survey",
    "terrain",
    "write",
]
