"""The area that some sites span, with their gaps and a margin: an alpha shape.

A place is outside if it lies well within a wide, empty disc. Such a disc rolls round the sites, but
into no gap that is narrower than itself.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bigspatial.arrays import BoolArray, FloatArray
from bigspatial.geometry.coordinates import EARTH_RADIUS_KM, local_frame

_RADIUS = 0.25  # Of the discs, as a share of the sites' extent.
_STEPS = 32  # Across a radius, between the centres that are tried.
# The margin is so many times the usual distance to a site's fourth neighbour. It then takes in the
# corners of a box of random sites. Beside tight clusters and tracks, a share of the extent serves.
_MARGIN, _NEIGHBOUR, _LEAST_MARGIN = 3.0, 4, 0.01
_MOST_MEASURED = 5000


@dataclass(frozen=True, eq=False)
class SiteOutline:
    """Distances are chords on the sphere."""

    sites: KDTree
    margin: float
    radius: float = 0.0
    discs: KDTree | None = None  # The centres of those that touch a site.

    @staticmethod
    def within(margin: float, places: FloatArray) -> "SiteOutline":
        """With no regard to gaps."""
        return SiteOutline(KDTree(places), margin)

    @staticmethod
    def round(places: FloatArray, least_margin: float) -> "SiteOutline":
        """With their gaps. `places` are distinct, and in an order that depends on them alone."""
        sites = KDTree(places)
        extent = 2 * float(np.linalg.norm(places - places.mean(axis=0), axis=1).max())
        some = places[:: len(places) // _MOST_MEASURED + 1]
        spacing = float(np.median(sites.query(some, [min(_NEIGHBOUR + 1, len(places))])[0]))
        margin = max(_MARGIN * spacing, _LEAST_MARGIN * extent, least_margin)
        radius = max(_RADIUS * extent, 2 * margin)
        tried = _lattice_round(places, radius)
        distances, nearest = sites.query(tried, distance_upper_bound=radius * (1 + 2 / _STEPS))
        near = np.isfinite(distances) & (distances >= radius)
        touched = places[nearest[near]]
        centres = touched + (tried[near] - touched) * (radius / distances[near, None])
        return SiteOutline(sites, margin, radius, KDTree(centres))

    def excludes(self, places: FloatArray) -> BoolArray:
        outside = np.asarray(np.isfinite(places).all(axis=1))
        bound = max(self.radius, self.margin) * (1 + 1e-9)
        distances = self.sites.query(places[outside], distance_upper_bound=bound)[0]
        is_far = distances > self.margin * (1 + 1e-9)
        if self.discs is not None:
            doubtful = is_far & np.isfinite(distances)
            depth = self.radius - self.margin
            found = self.discs.query(places[outside][doubtful], distance_upper_bound=depth)[0]
            is_far[doubtful] = np.isfinite(found)
        outside[outside] = is_far
        return outside


def _lattice_round(places: FloatArray, radius: float) -> FloatArray:
    """It reaches beyond every place by more than the radius."""
    step, middle = radius / _STEPS, places.mean(axis=0)
    if places.shape[1] == 2:
        ends = zip(
            places.min(axis=0) - 1.1 * radius, places.max(axis=0) + 1.1 * radius, strict=True
        )
        return np.stack(np.meshgrid(*(np.arange(*end, step) for end in ends)), -1).reshape(-1, 2)
    east, north, up = local_frame(middle if middle.any() else places[0])
    furthest = math.acos(np.clip((places @ up).min() / EARTH_RADIUS_KM, -1, 1))
    beyond = 2.2 * math.asin(min(radius / (2 * EARTH_RADIUS_KM), 1))
    end, turn = min(furthest + beyond, math.pi), min(step / EARTH_RADIUS_KM, math.pi / _STEPS)
    # Azimuthal and equidistant: on the sphere its points are no further apart than on the plane.
    x, y = (one.reshape(-1, 1) for one in np.meshgrid(*[np.arange(-end, end, turn)] * 2))
    angles = np.hypot(x, y)
    along = np.sinc(angles / math.pi) * (x * east + y * north)
    return (EARTH_RADIUS_KM * (np.cos(angles) * up + along))[angles[:, 0] <= end]
