"""Between a kernel's named parameters, an optimiser's coordinates and a `Covariance`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bigspatial.arrays import TIME_AXIS, FloatArray, IntArray, carried, with_time
from bigspatial.covariance.kernels import (
    ERROR_SCALE,
    ERROR_SCALE_BOUNDS,
    SHARED,
    STILL,
    DampedCosine,
    Kernel,
    Matern,
    Parameter,
    fixed_noise,
    is_fixed,
    kernel_velocity,
    moves,
    nugget_names,
)
from bigspatial.covariance.terms import Covariance, Slope, Term
from bigspatial.errors import DataError
from bigspatial.vertical import DEPTH_AXIS, with_depth

# What a map of 3-D positions adds to `ratio` and `angle`. Only data that span much of the
# sphere can tell these, so they are 0 for regional data.
GLOBAL_TERMS = ("stretch_up", "tilt_east", "tilt_north")
VELOCITY = "velocity_east", "velocity_north"

Values = dict[str, float]
Bounds = dict[str, tuple[float, float]]

_LOGARITHMS = {"variance", "range", "time_range", "vertical_range", "nu"}
_NU_BOUNDS = 0.05, 10.0
_LARGEST_SHEAR = math.log(50) / 2
_FASTEST = 100.0  # In extents a step. A long break in a series makes its steps seem long.

# An estimated nugget stays above these shares of the data's variance and of the kernel's, which
# can be far larger. That keeps every factor sound.
_FLOOR_OF_DATA, _FLOOR_OF_KERNEL = 1e-9, 2e-11
# Its coordinate is logarithmic above this share of the data's variance and linear below, so
# that the optimiser can reach the floor in a few steps.
_NUGGET_KNEE = 1e-3


def to_shears(ratio: float, angle: float) -> tuple[float, float]:
    """Coordinates that stay smooth through isotropy, where the angle is undefined."""
    size, turn = math.log(ratio) / 2, math.radians(2 * angle)
    return size * math.cos(turn), size * math.sin(turn)


def from_shears(first: float, second: float) -> tuple[float, float]:
    return math.exp(2 * math.hypot(first, second)), math.degrees(math.atan2(second, first)) / 2


def distortion(values: Mapping[str, float], frame: FloatArray) -> FloatArray:
    """The map that makes a kernel isotropic. `frame` has east, north (and up) as its rows."""
    if "ratio" not in values:
        return np.eye(len(frame))
    first, second = to_shears(values["ratio"], values["angle"])
    if len(frame) == 2:  # The exponential of a traceless 2 × 2 matrix needs no eigenvectors.
        size = math.hypot(first, second)
        even, odd = math.cosh(size), -math.sinh(size) / size if size else 0.0
        plain = [[even + odd * first, odd * second], [odd * second, even - odd * first]]
        return frame.T @ plain @ frame
    up, east, north = (values.get(name, 0.0) for name in GLOBAL_TERMS)
    logarithm = np.array([[first, second, east], [second, -first, north], [east, north, up]])
    stretches, axes = np.linalg.eigh(logarithm)
    return frame.T @ (axes * np.exp(-stretches)) @ axes.T @ frame


class OptimizerCoordinates(Protocol):
    free: list[str]
    lower: FloatArray
    upper: FloatArray

    def decode(self, point: FloatArray) -> dict[str, float]: ...


def standard_errors(
    coordinates: OptimizerCoordinates, point: FloatArray, information: FloatArray
) -> dict[str, float]:
    """A parameter at a bound has none, and counts as known."""
    inside, free = (point > coordinates.lower) & (point < coordinates.upper), coordinates.free
    centre, angles = coordinates.decode(point), [name.endswith("angle") for name in free]

    def changes(moved: FloatArray) -> FloatArray:
        values = coordinates.decode(moved)
        change = np.array([values[name] - centre[name] for name in free])
        return np.where(angles, (change + 90) % 180 - 90, change)

    slopes = jacobian(changes, point)[:, inside]
    strengths, axes = np.linalg.eigh(information[np.ix_(inside, inside)])
    variances = np.square(slopes @ axes) @ (1 / np.maximum(strengths, 1e-12))
    return dict(zip(free, np.where(inside, np.sqrt(variances), np.nan), strict=True))


def jacobian(function: Callable[[FloatArray], FloatArray], point: FloatArray) -> FloatArray:
    """Of a cheap, smooth function."""
    step = 1e-6
    moves = step * np.eye(len(point))
    columns = [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    return np.array(columns).T if columns else np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Scales:
    """What starts and bounds are measured in, so that a change of units changes nothing."""

    variance: float
    spacing: float
    extent: float
    frame: FloatArray  # Rows east and north; on the sphere, up too.
    worldwide: bool
    most_variance: float = 1e9  # For any part of a kernel, as a multiple of the data's.
    step: float = 0.0  # Days between two looks at a place; 0 for a fit without time.
    duration: float = 0.0  # Without any long pauses between bursts of layers.
    speed: float = 0.0  # The distance that a day counts for, until a fit knows better.
    least_speed: float = 0.0
    sensors: tuple[str, ...] = ()
    grouped: bool = False  # Whether observations share errors.
    velocity: tuple[float, float] = STILL  # East and north, until a fit knows better.
    scale_error: bool = False  # Whether the known errors have a multiplier.
    vertical_step: float = 0.0  # Between two levels of a profile; 0 for a fit without depth.
    vertical_extent: float = 0.0
    stretch: float = 0.0  # The distance that a unit of depth counts for, until a fit knows better.

    @property
    def metric(self) -> FloatArray:
        """The one that neighbours are first chosen in."""
        metric: FloatArray = np.eye(len(self.frame))
        if self.step:
            metric = carried_metric(with_time(metric, self.speed), self.velocity @ self.frame[:2])
        return with_depth(metric, self.stretch) if self.stretch else metric


def carried_metric(metric: FloatArray, velocity: FloatArray) -> FloatArray:
    """One for neighbours, which follows a motion. It is rounded, so no last digit can matter."""
    sheared, quantum = carried(metric, velocity), metric[TIME_AXIS, TIME_AXIS] / 32
    sheared[:, TIME_AXIS] = np.round(sheared[:, TIME_AXIS] / quantum) * quantum + 0.0
    return sheared


class _KernelPart:
    """One term of a sum. `bounds` names its free coordinates."""

    def __init__(self, kernel: Matern | DampedCosine, names: list[str], scales: Scales) -> None:
        self.timed = getattr(kernel, "timed", False)
        if self.timed and not scales.step:
            raise DataError("This model cannot use a SpaceTime kernel. Give it a spatial one.")
        self.vertical = bool(scales.stretch)
        if kernel.vertical_range is not None and not self.vertical:
            raise DataError(
                "The kernel has a vertical_range, but the fit has no vertical coordinate. Name "
                "that with depth=."
            )
        ranges = ["time_range"] * self.timed + ["vertical_range"] * self.vertical
        names = [*names[:2], *ranges, *names[2:]]
        self.scales, self.names, self.moves = scales, names, moves(kernel)
        frame = getattr(kernel, "frame", ())
        pinned = len(frame) == scales.frame.size
        self.frame = np.reshape(frame, scales.frame.shape) if pinned else scales.frame
        given = {name: getattr(kernel, name, None) for name in names}
        self.fixed = {name: float(value) for name, value in given.items() if is_fixed(value)}  # type: ignore[arg-type]
        self.bounds: Bounds = {}
        self._add_logarithm(
            "variance", 1e-9 * scales.variance, scales.most_variance * scales.variance
        )
        self._add_logarithm("range", 1e-3 * scales.spacing, 1e3 * scales.extent)
        if self.timed:
            self._add_logarithm("time_range", 1e-3 * scales.step, 1e4 * scales.duration)
        if self.vertical:
            ends = 1e-3 * scales.vertical_step, 1e4 * scales.vertical_extent
            self._add_logarithm("vertical_range", *ends)

    def _add_logarithm(self, name: str, low: float, high: float) -> None:
        if name not in self.fixed:
            self.bounds[name] = math.log(low), math.log(high)

    def decode(self, coordinates: Values) -> Values:
        logarithms = _LOGARITHMS & coordinates.keys()
        return coordinates | {name: math.exp(coordinates[name]) for name in logarithms} | self.fixed

    def encode(self, values: Values) -> Values:
        logarithms = _LOGARITHMS & values.keys()
        return values | {name: math.log(values[name]) for name in logarithms}

    def term(self, values: Values) -> Term:
        raise NotImplementedError

    def slopes(self) -> list[tuple[Slope, int, int]]:
        raise NotImplementedError

    def _extended(self, scaling: FloatArray, values: Values) -> FloatArray:
        """From one of place, to any time and depth."""
        rate = 1 / values["time_range"] if self.timed else 0.0
        scaling = with_time(scaling, rate) if self.scales.step else scaling
        if self.moves:
            scaling = carried(scaling, [values[name] for name in VELOCITY] @ self.frame[:2])
        return with_depth(scaling, 1 / values["vertical_range"]) if self.vertical else scaling

    def _isotropic_slopes(self, shaped: bool) -> list[tuple[Slope, int, int]]:
        wanted = "variance" in self.bounds, shaped, "range" in self.bounds
        kinds = Slope.VARIANCE, Slope.SHAPE, Slope.SCALE
        slopes = [(kind, 0, 0) for kind, want in zip(kinds, wanted, strict=True) if want]
        return slopes + [
            (Slope.METRIC, axis, axis)
            for name, axis in (("time_range", TIME_AXIS), ("vertical_range", DEPTH_AXIS))
            if name in self.names and {"range", name} & self.bounds.keys()
        ]


class _MaternPart(_KernelPart):
    def __init__(self, kernel: Matern, scales: Scales) -> None:
        self.turns = kernel.anisotropic and not is_fixed(kernel.ratio)
        shears = ["ratio", "angle"] if kernel.anisotropic else []
        shears += GLOBAL_TERMS if self.turns and scales.worldwide else []
        super().__init__(kernel, ["variance", "range", "nu", *shears], scales)
        self.tilts = dict(zip(GLOBAL_TERMS, getattr(kernel, "tilts", ()), strict=False))
        self._add_logarithm("nu", *_NU_BOUNDS)
        if self.turns:
            self.bounds |= dict.fromkeys(shears, (-_LARGEST_SHEAR, _LARGEST_SHEAR))

    def decode(self, coordinates: Values) -> Values:
        values = super().decode(coordinates)
        if self.turns:
            values["ratio"], values["angle"] = from_shears(values["ratio"], values["angle"])
        return values

    def encode(self, values: Values) -> Values:
        coordinates = dict.fromkeys(GLOBAL_TERMS, 0.0) | super().encode(values)
        shears = to_shears(values.get("ratio", 1.0), values.get("angle", 0.0))
        return coordinates | dict(zip(("ratio", "angle"), shears, strict=True))

    def term(self, values: Values) -> Term:
        scaling = distortion(self.tilts | values, self.frame) / values["range"]
        return Term("matern", values["nu"], values["variance"], self._extended(scaling, values))

    def slopes(self) -> list[tuple[Slope, int, int]]:
        slopes = self._isotropic_slopes(shaped="nu" in self.bounds)
        if not self.turns:
            return slopes
        axes = range(len(self.scales.frame))
        entries = [(Slope.METRIC, p, q) for p in axes for q in axes if p <= q]
        return [slope for slope in slopes if slope[0] != Slope.SCALE] + entries


class _CosinePart(_KernelPart):
    """The frequency's coordinate is (range × frequency)², which has a plain upper bound."""

    def __init__(self, kernel: DampedCosine, scales: Scales) -> None:
        super().__init__(kernel, ["variance", "range", "frequency"], scales)
        limits = 1.0, 1 / math.sqrt(3), math.sqrt(2) - 1, math.tan(math.pi / 10)
        self.limit = limits[len(scales.frame) + self.timed + self.vertical - 2]
        if "frequency" not in self.fixed:
            self.bounds["frequency"] = 1e-4, self.limit**2
        elif "range" in self.bounds:
            longest = math.log(self.limit / self.fixed["frequency"])
            self.bounds["range"] = min(self.bounds["range"][0], longest - 1), longest

    def decode(self, coordinates: Values) -> Values:
        values = super().decode(coordinates)
        if "frequency" in self.bounds:  # A penalty's differences step beyond the bounds.
            values["frequency"] = math.sqrt(max(coordinates["frequency"], 0)) / values["range"]
        return values

    def encode(self, values: Values) -> Values:
        turn = values["range"] * values["frequency"] if "frequency" in values else self.limit / 2
        return super().encode(values) | {"frequency": min(turn, self.limit) ** 2}

    def term(self, values: Values) -> Term:
        turn = values["range"] * values["frequency"]
        if turn > self.limit * (1 + 1e-4):
            raise DataError(
                f"A damped cosine is a covariance only while range × frequency is at most "
                f"{self.limit:.4g} here, but it is {turn:.4g}. Lower the range or the frequency."
            )
        scaling = np.eye(len(self.scales.frame)) / values["range"]
        return Term("damped_cosine", turn**2, values["variance"], self._extended(scaling, values))

    def slopes(self) -> list[tuple[Slope, int, int]]:
        return self._isotropic_slopes(shaped=bool({"range", "frequency"} & self.bounds.keys()))


class Parameters:
    """The parameters of a kernel and a nugget. Parts of a sum are prefixed k1., k2. and so on.

    They share any velocity, whose coordinates are in about one spacing a step.
    """

    def __init__(
        self, kernel: Kernel, nugget: Parameter, scales: Scales, is_default: bool = False
    ) -> None:
        self.kernel, self.nugget, self.scales = kernel, nugget, scales
        self.is_default = is_default  # The user left the kernel to be chosen.
        prefixes = [f"k{i + 1}." for i in range(len(kernel.parts))]
        self._parts = {
            prefix if len(prefixes) > 1 else "": _MaternPart(part, scales)
            if isinstance(part, Matern)
            else _CosinePart(part, scales)
            for prefix, part in zip(prefixes, kernel.parts, strict=True)
        }
        self.prefixes = list(self._parts)
        bounds = {
            prefix + name: limits
            for prefix, part in self._parts.items()
            for name, limits in part.bounds.items()
        }
        self.velocity, shears = kernel_velocity(kernel), []
        if self.velocity is None:
            fastest = _FASTEST * scales.extent / scales.step / scales.speed
            bounds |= dict.fromkeys(VELOCITY, (-fastest, fastest))
            shears = [(Slope.METRIC, axis, TIME_AXIS) for axis in range(len(scales.frame))]
        slopes = [
            (kind, index, p, q)
            for index, part in enumerate(self._parts.values())
            for kind, p, q in [*part.slopes(), *shears * part.moves]
        ]
        self.nuggets = nugget_names(scales.sensors)
        self._variances = [*[SHARED] * scales.grouped, *self.nuggets]
        self.noises = [*self._variances, *[ERROR_SCALE] * scales.scale_error]
        self._fixed_noise = fixed_noise(nugget, self.noises)
        for name in self._variances:
            if name not in self._fixed_noise:
                bounds[name] = 0.0, math.log(1e9 / _NUGGET_KNEE)
                sensor = 0 if name == SHARED else self.nuggets.index(name)
                slopes.append((Slope.SHARED if name == SHARED else Slope.NUGGET, 0, sensor, 0))
        if scales.scale_error and ERROR_SCALE not in self._fixed_noise:
            bounds[ERROR_SCALE] = math.log(ERROR_SCALE_BOUNDS[0]), math.log(ERROR_SCALE_BOUNDS[1])
            slopes.append((Slope.NUGGET, 0, len(self.nuggets), 0))
        self.free = list(bounds)
        self.lower, self.upper = np.array(list(bounds.values())).reshape(-1, 2).T
        self.slopes: IntArray = np.array(slopes, dtype=np.int64).reshape(-1, 4)

    def decode(self, point: FloatArray) -> Values:
        """Every parameter by name, the fixed ones too."""
        coordinates = dict(zip(self.free, point.tolist(), strict=True))
        values: Values = {}
        for prefix, part in self._parts.items():
            decoded = part.decode(_under(prefix, coordinates))
            values |= {prefix + name: decoded[name] for name in part.names}
        if self.velocity is None:
            values |= {name: coordinates[name] * self.scales.speed for name in VELOCITY}
        elif self.velocity != STILL:
            values |= dict(zip(VELOCITY, self.velocity, strict=True))
        floor, knee = self._nugget_floor(values), _NUGGET_KNEE * self.scales.variance
        for name in self._variances:
            known = self._fixed_noise.get(name)
            values[name] = floor + knee * math.expm1(coordinates[name]) if known is None else known
        if self.scales.scale_error:
            known = self._fixed_noise.get(ERROR_SCALE)
            values[ERROR_SCALE] = known or math.exp(coordinates[ERROR_SCALE])
        return values

    def encode(self, values: Mapping[str, float]) -> FloatArray:
        """The nearest point within the bounds. Anisotropy, frequency and velocity may be absent."""
        coordinates: Values = {}
        for prefix, part in self._parts.items():
            encoded = part.encode(_under(prefix, values) | part.fixed)
            coordinates |= {prefix + name: value for name, value in encoded.items()}
        if self.velocity is None:
            for name, usual in zip(VELOCITY, self.scales.velocity, strict=True):
                coordinates[name] = values.get(name, usual) / self.scales.speed
        coordinates[ERROR_SCALE] = math.log(values.get(ERROR_SCALE, 1.0))
        for name in self._variances:
            above_floor = max(values[name] - self._nugget_floor(values), 0.0)
            with np.errstate(over="ignore"):  # The far end of a prior, which is clipped below.
                coordinates[name] = math.log1p(above_floor / (_NUGGET_KNEE * self.scales.variance))
        return np.clip([coordinates[name] for name in self.free], self.lower, self.upper)

    def _nugget_floor(self, values: Mapping[str, float]) -> float:
        variance = sum(values[prefix + "variance"] for prefix in self._parts)
        return math.hypot(_FLOOR_OF_DATA * self.scales.variance, _FLOOR_OF_KERNEL * variance)

    def covariance(self, values: Mapping[str, float], jitter: float = 0.0) -> Covariance:
        velocity = {name: values[name] for name in VELOCITY if name in values}
        terms = tuple(
            part.term(_under(prefix, values) | velocity) for prefix, part in self._parts.items()
        )
        first, *others = (values[name] for name in self.nuggets)
        shared = values[SHARED] if self.scales.grouped else 0.0
        scale = values[ERROR_SCALE] if self.scales.scale_error else None
        return Covariance(terms, first, jitter, tuple(others), shared, error_scale=scale)

    def chain_rule(self, point: FloatArray) -> FloatArray:
        """(slopes, coordinates): how the derivatives that the cores take make up ours."""
        inverses = [_inverse(t.scaling) for t in self.covariance(self.decode(point)).terms]
        kinds = self.slopes.tolist()

        def measured(moved: FloatArray) -> FloatArray:
            covariance = self.covariance(self.decode(moved))
            relative = (t.scaling @ i for t, i in zip(covariance.terms, inverses, strict=True))
            grams = [(one.T @ one).tolist() for one in relative]
            return np.array([_measure(covariance, grams, *slope) for slope in kinds])

        chain = jacobian(measured, point)
        for row, (kind, term, p, _) in enumerate(kinds):
            scale = [Slope.SCALE, term, 0, 0]
            if kind == Slope.METRIC and p >= TIME_AXIS and scale in kinds:
                chain[row] -= chain[kinds.index(scale)]  # That stretches time and depth too.
        return chain


def _under(prefix: str, values: Mapping[str, float]) -> Values:
    return {key.removeprefix(prefix): v for key, v in values.items() if key.startswith(prefix)}


def _inverse(scaling: FloatArray) -> FloatArray:
    """Groups, and time where a term is constant in it, have rows of zeros that no slope reads."""
    return np.linalg.inv(scaling + np.diag(~scaling.any(axis=1)))


def _measure(
    covariance: Covariance, grams: list[list[list[float]]], kind: int, index: int, p: int, q: int
) -> float:
    """The quantity that one slope is a derivative in. `grams` are of the relative scalings."""
    term = covariance.terms[index]
    if kind == Slope.NUGGET:
        return (covariance.nugget, *covariance.other_nuggets, covariance.error_scale or 1.0)[p]
    if kind == Slope.SHARED:
        return covariance.shared
    if kind in (Slope.VARIANCE, Slope.SHAPE):
        return math.log(term.variance if kind == Slope.VARIANCE else term.shape)
    return grams[index][p][q] * (1 if p == q else 2)
