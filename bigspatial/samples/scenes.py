"""A simulated cloudy scene whose truth is known. It shares no code with the models."""

import numpy as np
import xarray as xr
from scipy import ndimage

from bigspatial.arrays import FloatArray

_WIDTH_DEGREES = 6.0
_CLOUD_COVER = 0.4
_SENSOR_SD = 0.08


def cloudy_scene(width: int = 320, seed: int = 0) -> xr.Dataset:
    """Sea-surface temperature across an eddying front: `truth`, and `sst` with clouds cut out."""
    rng = np.random.default_rng(seed)
    shape = (width * 3 // 4, width)
    truth = _temperature(shape, rng) + rng.normal(scale=_SENSOR_SD, size=shape)
    clouds = _random_field(shape, width / 45, 0.9, rng)
    seen = np.where(clouds < np.quantile(clouds, 1 - _CLOUD_COVER), truth, np.nan)
    lat, lon = ((np.arange(size) + 0.5) * _WIDTH_DEGREES / width for size in shape)
    attrs = {"units": "degC", "long_name": "sea-surface temperature"}
    return xr.Dataset(
        {"sst": (("lat", "lon"), seen, attrs), "truth": (("lat", "lon"), truth, attrs)},
        coords={
            "lat": ("lat", 34.0 + lat, {"units": "degrees_north"}),
            "lon": ("lon", -60.0 + lon, {"units": "degrees_east"}),
        },
    )


def _temperature(shape: tuple[int, int], rng: np.random.Generator) -> FloatArray:
    """Warm south and cool north, with patches, all stirred by a field of eddies."""
    height, width = shape
    north, east = np.indices(shape, dtype=np.float64)
    eddies = _random_field(shape, width / 18, 4.0, rng)
    flow = np.array(np.gradient(eddies))
    flow *= width / 220 / flow.std()
    for _ in range(12):  # Trace each cell's water back along the eddies' contours.
        up, across = (_sample(part, north, east) for part in flow)
        north, east = north + across, east - up
    patches = _sample(_random_field(shape, width / 8, 1.2, rng), north, east)
    return 19.0 - 2.5 * np.tanh(3 * (north / height - 0.5)) + 1.2 * patches


def _sample(field: FloatArray, rows: FloatArray, columns: FloatArray) -> FloatArray:
    return ndimage.map_coordinates(field, [rows, columns], order=1, mode="reflect")


def _random_field(
    shape: tuple[int, int], length: float, smoothness: float, rng: np.random.Generator
) -> FloatArray:
    """A standardised Matérn field of range `length` cells, by filtering white noise.

    A scene may have millions of cells, for which `fields.random_field` would be too slow.
    """
    padded = (2 * shape[0], 2 * shape[1])  # The transform wraps round, so use one corner.
    frequency = np.hypot(np.fft.fftfreq(padded[0])[:, None], np.fft.rfftfreq(padded[1]))
    amplitude = (1 + (2 * np.pi * length * frequency) ** 2) ** (-(smoothness + 1) / 2)
    field = np.fft.irfft2(np.fft.rfft2(rng.normal(size=padded)) * amplitude, padded)
    field = field[: shape[0], : shape[1]]
    return (field - field.mean()) / field.std()
