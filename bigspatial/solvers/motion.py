"""First guesses of a velocity: the shifts at which successive looks at the field agree best.

The likelihood has a peak at every chance likeness, and is flat far from the true velocity. So
the looks are binned into images, whose correlation is found at all shifts at once.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bigspatial.arrays import TIME_AXIS, FloatArray, IntArray
from bigspatial.covariance.kernels import STILL, Kernel, kernel_velocity, moves
from bigspatial.covariance.parameters import VELOCITY, Scales
from bigspatial.covariance.terms import Mesh
from bigspatial.deferred import ndimage
from bigspatial.engine.partitions import Partitions, time_span
from bigspatial.engine.tasks import compute, task
from bigspatial.engine.unevenness import mesh_over
from bigspatial.gaussian.sites import Sites
from bigspatial.solvers.sites import ObservedSites

Pair = tuple[float, float]

_TICKS = 1024  # In a step.
_MOST_CELLS, _CELLS_IN_ALL, _MOST_PAIRS = 250**2, 2**19, 256
_DOUBT = 3.0  # Standard errors of a correlation, of which the best of many shifts gains a few.
_LEAST_GAIN = 0.1  # Of what the looks do not share when they are unshifted.
_MAD = 0.6745  # The median size of a standard normal.
_MOST_PEAKS = 3
_FEW_SITES = 20_000  # So few that a graph for each peak costs little, and chance may rank them.


@dataclass(frozen=True)
class Matches:
    velocities: list[Pair]  # The best first.
    is_clear: bool  # Whether that is clearly better than none.


def first_velocities(
    observed: ObservedSites, kernel: Kernel | None, known: Mapping[str, float]
) -> list[Pair]:
    """The kernel's own if that is fixed, or else one that is `known`, or else some worth trying."""
    if (fixed := kernel_velocity(kernel)) is not None or not observed.scales.step:
        return [fixed or STILL]
    if VELOCITY[0] in known:
        return [(known[VELOCITY[0]], known[VELOCITY[1]])]
    found = matches(observed, kernel is not None and not all(map(moves, kernel.parts)))
    every = [*found.velocities, STILL] if found.is_clear else [STILL, *found.velocities]
    return [*dict.fromkeys(every)] if observed.partitions.sites <= _FEW_SITES else every[:1]


def matches(observed: ObservedSites, has_lasting_part: bool = False) -> Matches:
    """A lasting part would match best unshifted, so each cell's mean is then taken off."""
    partitions, scales = observed.partitions, observed.scales
    mesh = _mesh(partitions, scales)
    lag, earlier = _successive_looks(partitions, scales.step, _CELLS_IN_ALL // mesh.size)
    if not len(earlier):
        return Matches([], False)
    looks = np.union1d(earlier, earlier + 1)
    images = _images(partitions, mesh, lag, looks)
    seen = np.isfinite(images).astype(float)
    images = np.nan_to_num(images)
    if has_lasting_part:
        images -= seen * images.sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    first = np.searchsorted(looks, earlier)
    correlations, counts = _correlations(_details(images, seen), seen, first)

    doubts = _DOUBT * (1 - correlations**2) / np.sqrt(np.maximum(counts, 1))
    scores = np.where(counts > _DOUBT**2, correlations - doubts, -1.0).round(9)
    is_peak = (scores == ndimage.maximum_filter(scores, 5)) & (scores > 0)
    peaks = np.argwhere(is_peak)[np.argsort(-scores[is_peak], kind="stable")[:_MOST_PEAKS]]
    if not len(peaks):
        return Matches([], False)
    centre = np.array(scores.shape) // 2
    still = correlations[tuple(centre)]
    # Smooth images agree by chance far more than their cells' number suggests. All shifts show it.
    usual = np.median(np.abs(correlations * np.sqrt(counts.clip(0)))[counts > _DOUBT**2]) / _MAD
    least = (correlations - max(usual, 1.0) * doubts)[tuple(peaks[0])]
    is_clear = least - still > _LEAST_GAIN * (1 - still)
    velocities = ((peaks - centre) * mesh.step / lag).tolist()
    return Matches([(east, north) for east, north in velocities], bool(is_clear))


def _mesh(partitions: Partitions, scales: Scales) -> Mesh:
    """Seen from above the middle of the data, with about a site to a cell at each look."""
    return mesh_over(partitions, scales.frame[:2], scales.spacing, _MOST_CELLS)


def _successive_looks(partitions: Partitions, step: float, most: int) -> tuple[float, IntArray]:
    """The days between looks, and the numbers of some that another follows: the fullest pairs."""
    how = {"origin": time_span(partitions)[0], "tick": step / _TICKS}
    tallies = compute([task(_tally, part, **how) for part in partitions.tasks()])
    ticks, counts = map(np.concatenate, zip(*tallies, strict=True))
    gaps = np.diff(np.unique(ticks))
    # Layers tell their own step, which a break in the series does not lengthen.
    is_layered = 0 < len(gaps) <= 2 * ticks.max() / _TICKS
    length = float(np.median(gaps)) if is_layered else _TICKS
    sizes = np.bincount(np.rint(ticks / length).astype(np.int64), counts)
    pairs = np.minimum(sizes[:-1], sizes[1:])
    fullest = np.argsort(-pairs, kind="stable")[: min(most, _MOST_PAIRS)]
    return length * step / _TICKS, np.sort(fullest[pairs[fullest] > 0])


def _tally(sites: Sites, origin: float, tick: float) -> tuple[FloatArray, IntArray]:
    return np.unique(np.rint((sites.positions[:, TIME_AXIS] - origin) / tick), return_counts=True)


def _images(partitions: Partitions, mesh: Mesh, lag: float, looks: IntArray) -> FloatArray:
    """(looks, east, north) means, with NaN where there is no site."""
    how = {"mesh": mesh, "origin": time_span(partitions)[0], "lag": lag, "looks": looks}
    binned = compute([task(_binned, part, **how) for part in partitions.tasks()])
    cells, *totals = map(np.concatenate, zip(*binned, strict=True))
    sums, counts = (np.bincount(cells, one, len(looks) * mesh.size) for one in totals)
    return (sums / np.where(counts > 0, counts, np.nan)).reshape(len(looks), *mesh.shape)


def _binned(
    sites: Sites, mesh: Mesh, origin: float, lag: float, looks: IntArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """The cells that it has sites in, with their sums and their counts."""
    look = np.rint((sites.positions[:, TIME_AXIS] - origin) / lag)
    rows = np.flatnonzero(np.isin(look, looks))
    places = np.searchsorted(looks, look[rows]) * mesh.size + mesh.nearest(sites.positions[rows])
    cells, which = np.unique(places, return_inverse=True)
    values = np.add.reduceat(sites.values[:, 0], sites.starts) / sites.counts
    return cells, np.bincount(which, values[rows]).astype(float), np.bincount(which).astype(float)


def _details(images: FloatArray, seen: FloatArray) -> FloatArray:
    """Without the broad pattern, which matches at any shift, and with extremes held in."""
    width = max(images.shape[1:]) // 3
    sums, counts = (
        ndimage.uniform_filter(one, width, mode="constant", axes=(1, 2)) for one in (images, seen)
    )
    details = seen * (images - sums / np.maximum(counts, 1e-9))
    sd = math.sqrt(np.square(details).sum() / seen.sum()) or 1.0
    return np.tanh(details / (3 * sd))


def _correlations(
    images: FloatArray, seen: FloatArray, first: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Of the `first` images with the next, and the pairs of cells that each rests on.

    They are by shift, up to half the images' size each way.
    """
    halves = [side // 2 for side in images.shape[1:]]
    shape = [16 * math.ceil(1.5 * side / 16) for side in images.shape[1:]]  # So nothing wraps.
    spectra = [np.fft.rfft2(one, shape) for one in (images, seen, images**2)]

    def crossed(earlier: int, later: int) -> FloatArray:
        product = (spectra[earlier][first].conj() * spectra[later][first + 1]).sum(axis=0)
        by_shift = np.roll(np.fft.irfft2(product, shape), halves, axis=(0, 1))
        return by_shift[: 2 * halves[0] + 1, : 2 * halves[1] + 1]

    squares = np.maximum(crossed(2, 1) + crossed(1, 2), 1e-9) / 2
    return np.clip(crossed(0, 0) / squares, -1, 1), np.rint(crossed(1, 1))
