"""The map from a sheet's coordinates to the data's positions."""

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from bigspatial.arrays import BoolArray, FloatArray, IntArray
from bigspatial.data.crs import crs_name
from bigspatial.data.lengths import KM_PER_DEGREE
from bigspatial.data.outlines.sheets import LON_LAT
from bigspatial.data.space import Space
from bigspatial.errors import DataError
from bigspatial.geometry.sphere import EARTH_RADIUS_KM

_LONGEST_KM = 100.0
_ROUNDS = 12


def crs_of(space: Space) -> CRS | None:
    """The CRS of the data's own coordinates."""
    if space.crs is None:
        return LON_LAT if space.spherical else None
    return CRS.from_user_input(space.crs).to_2d()


def unit_km(crs: CRS) -> float:
    """About how long one unit of a CRS is."""
    return KM_PER_DEGREE if crs.is_geographic else crs.axis_info[0].unit_conversion_factor / 1e3


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.equals(second, ignore_axis_order=True)


def transformer(source: CRS, target: CRS) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise DataError(
            f"Barriers in {crs_name(source)} cannot be reprojected to {crs_name(target)}. "
            "Give them in the data's own coordinates, with no CRS."
        ) from error


def subdivide(
    starts: FloatArray, ends: FloatArray, pieces: IntArray
) -> tuple[FloatArray, FloatArray, IntArray]:
    """Edges cut into equal pieces, and the edge of each. The original vertices stay exact."""
    edge = np.repeat(np.arange(len(pieces)), pieces)
    last = np.cumsum(pieces) - 1
    share = (np.arange(len(edge)) - (last + 1 - pieces)[edge]) / pieces[edge]
    new_starts = starts[edge] + share[:, None] * (ends - starts)[edge]
    new_ends = np.roll(new_starts, -1, axis=0)
    new_ends[last] = ends
    return new_starts, new_ends, edge


def lengths(vectors: FloatArray) -> FloatArray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


class Projection:
    """Takes (n, 2) coordinates in `crs` to a space. With either CRS unknown, they are one."""

    def __init__(self, crs: CRS | None, space: Space) -> None:
        target = crs_of(space)
        if target is not None and space.spherical and not target.is_geographic:
            target = target.geodetic_crs
        self.space, self.crs, self._transformer = space, crs, None
        self._source_km = self._target_km = 1.0
        if crs is not None and target is not None:
            self._source_km = unit_km(crs)
            self._target_km = 1.0 if space.spherical else unit_km(target)
            self._transformer = None if same_crs(crs, target) else transformer(crs, target)

    @property
    def bends(self) -> bool:
        return self.space.spherical or self._transformer is not None

    def coordinates(self, points: FloatArray) -> FloatArray:
        """Longitude and latitude on the sphere; otherwise the data's x and y."""
        if self._transformer is None:
            return points
        result = np.column_stack(self._transformer.transform(points[:, 0], points[:, 1]))
        if not np.isfinite(result).all():
            raise self._failure()
        return result

    def positions(self, points: FloatArray) -> FloatArray:
        return self.space.embed(*self.coordinates(points).T)

    def jacobians(self, points: FloatArray) -> FloatArray:
        """(n, 2, 2 or 3): how far positions move for a unit of each coordinate."""
        if not self.bends:
            return np.tile(np.eye(2), (len(points), 1, 1))
        # Stepping towards zero stays on the map at its borders.
        steps = np.where(points > 0, -1e-3, 1e-3) / self._source_km
        here = self.positions(points)
        moves = [self.positions(points + steps * axis) - here for axis in np.eye(2)]
        return np.stack(moves, axis=1) / steps[:, :, None]

    def mirrors(self, points: FloatArray) -> bool:
        """Whether left and right change places, going by a few of the points."""
        points = points[:: len(points) // 50 + 1]
        jacobians = self.jacobians(points)
        if self.space.spherical:
            jacobians = np.concatenate([jacobians, self.positions(points)[:, None]], axis=1)
        return bool(np.sign(np.linalg.det(jacobians)).sum() < 0)

    def densify(
        self, starts: FloatArray, ends: FloatArray, error_km: float
    ) -> tuple[FloatArray, FloatArray, IntArray]:
        """As `subdivide`, until straight lines or great circles follow the edges' images."""
        origin = np.arange(len(starts))
        if not self.bends:
            return starts, ends, origin
        pieces = 1 + (lengths(ends - starts) * self._source_km / _LONGEST_KM).astype(np.int64)
        unchecked: BoolArray = np.ones(len(starts), dtype=np.bool_)
        for _ in range(_ROUNDS):
            starts, ends, edge = subdivide(starts, ends, pieces)
            origin, unchecked = origin[edge], unchecked[edge]
            pieces = np.ones(len(starts), dtype=np.int64)
            pieces[unchecked] = self._pieces(starts[unchecked], ends[unchecked], error_km)
            unchecked = pieces > 1
            if not unchecked.any():
                return starts, ends, origin
        raise self._failure()

    def _pieces(self, starts: FloatArray, ends: FloatArray, error_km: float) -> IntArray:
        first, last = self.positions(starts), self.positions(ends)
        along, error = last - first, error_km / self._target_km
        off = self.positions((starts + ends) / 2) - (first + last) / 2
        span = lengths(along)
        if self.space.spherical:
            bend = np.einsum("ij,ij->i", off, np.cross(first, along)) / EARTH_RADIUS_KM
        else:
            bend = off[:, 0] * along[:, 1] - off[:, 1] * along[:, 0]
        pieces = np.ceil(np.sqrt(np.abs(bend) / np.maximum(span, error) / error))
        jumps = lengths(off) > np.maximum(0.25 * span, error)
        return np.clip(pieces, 1 + jumps, 32).astype(np.int64)

    def _failure(self) -> DataError:
        return DataError(
            f"Some barriers in {crs_name(self.crs)} lie where that projection or "
            "the data's does not hold. Check both CRSs, or clip the barriers to the data's region."
        )
