"""One pass over the input, which tells the client the points' extent, moments and pace in time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from bigspatial.arrays import TIME_AXIS, FloatArray, HoldsArrays, IntArray, is_timed
from bigspatial.engine.tasks import inline, inlined_by_chunk, total
from bigspatial.errors import DataError
from bigspatial.gaussian.transforms import IDENTITY, Transform
from bigspatial.graphs.hashing import as_fraction, hash_rows
from bigspatial.space.crs import Space
from bigspatial.space.points import key_of

_KEPT_HASHES = 1024
# However slowly a field changes, one place's own history may not crowd out all other places.
_LEAST_SHARE = 0.25

# The sample always holds the sites with the smallest hashes, whatever the chunks or the rate.
STEADY_SAMPLE = 1024
_ROUNDING = 1e-12


class Pace(NamedTuple):
    step: float  # Days between two looks at a place.
    duration: float
    speed: float  # At which the sites are as dense in time as in space.
    least_speed: float


@dataclass(frozen=True, eq=False)
class Repeats:
    """The smallest hashes of the sites, places, times and hours, which tell their numbers."""

    hashes: tuple[IntArray, ...]

    @staticmethod
    def of(positions: FloatArray) -> "Repeats":
        parts = slice(TIME_AXIS + 1), slice(TIME_AXIS), slice(TIME_AXIS, TIME_AXIS + 1)
        columns = *(positions[:, part] for part in parts), np.floor(24 * positions[:, parts[2]])
        return Repeats(tuple(_smallest(hash_rows(some)) for some in columns))

    def __add__(self, other: "Repeats") -> "Repeats":
        pairs = zip(self.hashes, other.hashes, strict=True)
        return Repeats(tuple(_smallest(np.concatenate(pair)) for pair in pairs))

    def pace(self, extent: float, duration: float) -> Pace:
        sites, places, times, hours = map(_distinct, self.hashes)
        if (
            1 < hours < 24 * duration / 4
        ):  # An overpass is one look, though its lines differ in time.
            times = min(times, max(hours, sites / places))
        looks = min(times, max(sites ** (1 / 3), sites / places))
        if times <= _KEPT_HASHES and looks > times / 4:  # Layers, perhaps with gaps in them.
            looks = times
        step = duration / (looks - 1) if looks > 1 else duration or 1.0
        duration = max(duration, step)
        speed = extent / math.sqrt(sites / looks) / step
        least = _LEAST_SHARE * extent / math.sqrt(places) * sites / places / duration
        return Pace(step, duration, rounded(speed), rounded(min(least, _LEAST_SHARE * speed)))


def rounded(speed: float) -> float:
    """To a few bits, so that no last digit can change a graph, and whole days tie exactly."""
    fraction, power = math.frexp(speed)
    return math.ldexp(round(fraction * 512) / 512, power)


def _smallest(hashes: IntArray) -> IntArray:
    ordered = np.sort(hashes)  # Twenty times as quick as `np.unique`, which builds a hash table.
    is_new = np.ones(ordered.size, dtype=bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_new][: _KEPT_HASHES + 1]


def _distinct(smallest: IntArray) -> float:
    if len(smallest) <= _KEPT_HASHES:
        return float(len(smallest))
    return max(_KEPT_HASHES / float(as_fraction(smallest)[-1]), _KEPT_HASHES + 1.0)


@dataclass(frozen=True, eq=False)
class Rows(HoldsArrays):
    """Observations as they came."""

    positions: FloatArray
    values: FloatArray  # (rows, 1 + covariates); the value is already transformed
    error_variances: FloatArray
    rows: IntArray

    def take(self, chosen: IntArray) -> "Rows":
        return Rows(*(column[chosen] for column in vars(self).values()))

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        return Rows(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


@dataclass(frozen=True, eq=False)
class Survey:
    """Statistics of the columns: the value, the covariates, then the axes of the positions."""

    count: int
    mean: FloatArray
    scatter: FloatArray  # Sums of products of deviations from the mean.
    low: FloatArray
    high: FloatArray
    error_variance: float  # The sum of the known ones.
    digest: int  # Of the observations, in any order.
    numbering: int  # A digest of which row each is.
    sample: FloatArray  # Positions, drawn by hash and sorted by it.
    rate: float
    repeats: Repeats | None = None  # For positions that have times.

    def __add__(self, other: "Survey") -> "Survey":
        count, shift = self.count + other.count, other.mean - self.mean
        return Survey(
            count,
            self.mean + shift * other.count / count,
            self.scatter
            + other.scatter
            + np.outer(shift, shift) * self.count * other.count / count,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.error_variance + other.error_variance,
            (self.digest + other.digest) % 2**64,
            (self.numbering + other.numbering) % 2**64,
            _draw(np.vstack([self.sample, other.sample]), self.rate),
            self.rate,
            self.repeats + other.repeats if self.repeats and other.repeats else None,
        )

    def matches(self, other: "Survey") -> bool:
        """Whether the rows are the same, in any order.

        Another processor may round a sine or a logarithm the other way, which changes the digest.
        """
        if self.digest == other.digest:
            return True
        slack = _ROUNDING * np.maximum(np.abs(self.low), np.abs(self.high))
        products = self.count * np.outer(slack, self.high - self.low + slack)
        return bool(
            self.count == other.count
            and (np.abs(self.mean - other.mean) <= slack).all()
            and (np.abs(self.scatter - other.scatter) <= products + products.T).all()
            and math.isclose(self.error_variance, other.error_variance, rel_tol=_ROUNDING)
        )

    @property
    def dimensions(self) -> int:
        return self.sample.shape[1]

    @property
    def box(self) -> FloatArray:
        return np.array([self.low, self.high])[:, -self.dimensions :]

    @property
    def extent(self) -> float:
        return float(np.ptp(self.box[:, :TIME_AXIS], axis=0).max())

    @property
    def pace(self) -> Pace:
        assert self.repeats is not None
        return self.repeats.pace(self.extent, float(np.ptp(self.box[:, TIME_AXIS])))


def row_tasks(
    points: xr.Dataset,
    space: Space,
    names: list[str],
    error: str | None,
    transform: Transform = IDENTITY,
) -> list[Delayed]:
    """One task for each chunk that holds any points. `names` are the value and the covariates."""
    variables = [*names, *([error] if error else [])]
    wanted = [*space.names, "row", *(key_of(points, name) for name in variables)]
    aligned = points.unify_chunks()
    sizes = aligned.chunksizes["point"]
    columns = [aligned[name].data.to_delayed(optimize_graph=False) for name in wanted]
    settings = {"space": space, "value": names[0], "error": error, "transform": transform}
    chunks = [chunk for size, *chunk in zip(sizes, *columns, strict=True) if size]
    return inlined_by_chunk([inline(_gather_rows, *chunk, **settings) for chunk in chunks])


def _gather_rows(
    first: FloatArray,
    second: FloatArray,
    rows: IntArray,
    *columns: FloatArray,
    space: Space,
    value: str,
    error: str | None,
    transform: Transform,
) -> Rows:
    values = np.stack(columns[:-1] if error else columns, axis=1).astype(np.float64)
    errors: Any = np.asarray(columns[-1], dtype=np.float64) if error else np.zeros(len(rows))
    if (bad := errors < 0).any():
        raise DataError(
            f"{error!r} holds standard deviations, but is negative in {_some(rows[bad])}. "
            "Correct those rows, or blank them to have them dropped."
        )
    if not transform.is_identity:
        if (bad := transform.refuses(values[:, 0])).any():
            raise DataError(f"{refusal(transform, value)} {_some(rows[bad])}.")
        errors = transform.forward_sds(values[:, 0], errors)
        values[:, 0] = transform.forward(values[:, 0])
    return Rows(space.embed(first, second), values, errors**2, np.array(rows, dtype=np.int64))


def refusal(transform: Transform, value: str) -> str:
    """The start of a sentence, which the rows end."""
    fault = "zero or negative" if transform.multiplies else "outside that range"
    return f'transform="{transform.setting}" needs {transform.needs}, but {value!r} is {fault} in'


def _some(rows: IntArray) -> str:
    more = f" and at least {len(rows) - 5:,} more" if len(rows) > 5 else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:5]))}{more}"


def survey(chunks: list[Delayed], rate: float) -> Survey:
    """`rate` is the share of the sites to sample."""
    return total([inline(_survey, chunk, rate=rate) for chunk in chunks])


def check_unchanged(is_unchanged: bool) -> None:
    """Of rows that were read again, which the estimates would otherwise be mixed with."""
    if not is_unchanged:
        raise DataError(
            "The data have changed since this fit was made. It had to read them again, as it does "
            "when a Client starts or ends, or its scratch is deleted. Fit again; or, to keep a "
            "fit, `save` it before overwriting its source, and use what `bs.load` returns."
        )


def _survey(chunk: Rows, rate: float) -> Survey:
    table = np.vstack([chunk.values.T, chunk.positions.T])
    low, high = table.min(axis=1), table.max(axis=1)
    mean = low + (table - low[:, None]).mean(axis=1)  # Exact for a constant.
    deviations = table - mean[:, None]
    hashes = hash_rows(np.vstack([table, chunk.error_variances]).T)
    return Survey(
        len(chunk.rows),
        mean,
        np.einsum("ir,jr->ij", deviations, deviations),
        low,
        high,
        float(chunk.error_variances.sum()),
        int(hashes.view(np.uint64).sum()),
        int((hashes * (2 * chunk.rows + 1)).view(np.uint64).sum()),
        _draw(chunk.positions, rate),
        rate,
        Repeats.of(chunk.positions) if is_timed(chunk.positions) else None,
    )


def _draw(positions: FloatArray, rate: float) -> FloatArray:
    every = hash_rows(positions)
    likely = np.flatnonzero(as_fraction(every) < max(rate, 2 * STEADY_SAMPLE / len(every)))
    for rows in likely, np.arange(len(every)):  # All are sorted only if most are replicates.
        hashes, first = np.unique(every[rows], return_index=True)
        if len(hashes) >= STEADY_SAMPLE:
            break
    count = max(STEADY_SAMPLE, int(np.searchsorted(as_fraction(hashes), rate)))
    return positions[rows[first[:count]]]
