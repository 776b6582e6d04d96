"""Samples of an estuary, whose fields spread through the water and not across the land."""

from functools import cache

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from bigspatial.arrays import FloatArray
from bigspatial.samples.fields import land_in, random_field

_BOX = (-77.0, 37.5, -75.75, 38.5)
_CELL = (0.01, 0.008)  # In degrees: about 0.9 km each way.
_STATIONS = 160
_DETECTION_LIMIT = 0.05


@cache
def bay() -> shapely.Polygon:
    """The middle of Chesapeake Bay, with two of its rivers, cut from the built-in coast.

    Returns
    -------
    shapely.Polygon
        The outline of the bay in longitude and latitude, for `inside=`.

    Examples
    --------
    >>> import bigspatial as bs
    >>> [round(edge, 1) for edge in bs.samples.bay().bounds]
    [-77.0, 37.5, -75.8, 38.5]
    """
    wet = shapely.box(*_BOX) - land_in(*_BOX)
    without_creeks = wet.buffer(-0.005).buffer(0.004, quad_segs=2).simplify(0.0008)
    largest = max(shapely.get_parts(without_creeks), key=lambda part: part.area)
    return shapely.set_precision(largest, 1e-4)


def stations() -> pd.DataFrame:
    """A survey of 160 stations in `bay()`. The rivers are fresher than the bay beside them.

    Returns
    -------
    pandas.DataFrame
        `lon`, `lat`, and these columns:

        - `salinity`, with its known error `salinity_sd`, and the `instrument` that measured it.
          The "probe" reads 0.5 above the "bottle".
        - `chlorophyll` in mg/m³, which is skewed.
        - `nitrate` in mg/L, as text, since some values are "<0.05".
        - `u` and `v`, the wind towards the east and the north in m/s, and `wind_direction`, the
          bearing that it comes from.

    Examples
    --------
    >>> import bigspatial as bs
    >>> bs.samples.stations().shape
    (160, 10)
    """
    rng = np.random.default_rng(0)
    lon, lat, laplacian = _cells()
    identity = sparse.eye_array(len(lon))

    def smooth_field() -> FloatArray:
        """Whittle's field with a range of 8 cells, and no flow through the shore."""
        field = spsolve((identity + 8**2 * laplacian).tocsc(), rng.normal(size=len(lon)))
        return (field - field.mean()) / field.std()

    # Salt diffuses from the sea in the south to the bay's head and the rivers' heads.
    sources = [lat < 37.52, lat > 38.48, lon < -76.93, (lon < -76.68) & (lat < 37.95)]
    held = sparse.diags_array(np.any(sources, axis=0).astype(float))
    salinity = spsolve((laplacian + held).tocsc(), np.select(sources, [22.0, 12.0, 4.0, 6.0]))
    salinity += 0.05 * salinity * smooth_field()
    chlorophyll = np.exp(3.0 - 0.06 * salinity + 0.3 * smooth_field())
    nitrate = np.exp(0.5 - 0.17 * salinity + 0.35 * smooth_field())

    # Surveys crowd into the rivers, so narrow places get more than their share.
    room = shapely.distance(bay().boundary, shapely.points(lon, lat))
    weights = (room > 0.003) / (room + 0.02)
    rows = np.sort(rng.choice(len(lon), _STATIONS, replace=False, p=weights / weights.sum()))
    lon, lat = (axis[rows] + rng.uniform(-0.002, 0.002, _STATIONS) for axis in (lon, lat))
    is_probe = rng.uniform(size=_STATIONS) < 0.6
    error = np.where(is_probe, 0.3, 0.1)
    nitrate = nitrate[rows] * rng.lognormal(0, 0.1, _STATIONS)
    u = 9 * (lat - 38) + 1.2 * random_field(5, lon / 0.4, lat / 0.3) + rng.normal(0, 0.3, _STATIONS)
    v = -4 + 1.2 * random_field(6, lon / 0.4, lat / 0.3) + rng.normal(0, 0.3, _STATIONS)
    return pd.DataFrame(
        {
            "lon": lon.round(4),
            "lat": lat.round(4),
            "salinity": (salinity[rows] + 0.5 * is_probe + rng.normal(0, error)).round(2),
            "salinity_sd": error,
            "instrument": np.where(is_probe, "probe", "bottle"),
            "chlorophyll": (chlorophyll[rows] * rng.lognormal(0, 0.1, _STATIONS)).round(1),
            "nitrate": [
                f"{one:.3f}" if one >= _DETECTION_LIMIT else f"<{_DETECTION_LIMIT}"
                for one in nitrate
            ],
            "u": u.round(1),
            "v": v.round(1),
            "wind_direction": np.degrees(np.arctan2(-u, -v)).round() % 360,
        }
    )


def _cells() -> tuple[FloatArray, FloatArray, sparse.csr_array]:
    """The centres of the bay's cells, and the Laplacian of the graph of those that share a side."""
    axes = (np.arange(_BOX[k] + _CELL[k] / 2, _BOX[k + 2], _CELL[k]) for k in range(2))
    lon, lat = np.meshgrid(*axes)
    rows, columns = (
        sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) for n in lon.shape
    )
    links = sparse.kronsum(columns, rows, format="csr")
    wet = np.flatnonzero(shapely.contains_xy(bay(), lon, lat))
    _, part = connected_components(links[wet][:, wet])
    wet = wet[part == np.bincount(part).argmax()]
    links = links[wet][:, wet]
    return lon.ravel()[wet], lat.ravel()[wet], sparse.diags_array(links.sum(axis=1)) - links
