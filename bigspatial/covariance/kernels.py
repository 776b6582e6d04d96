"""The kernels and the noise that users write. A number is fixed; None or a prior is estimated."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from datetime import timedelta
from numbers import Real
from typing import Any, Literal

import numpy as np

from bigspatial.errors import DataError

_UNITS = {
    "w week weeks": 7.0,
    "d day days": 1.0,
    "h hr hour hours": 1 / 24,
    "min minute minutes": 1 / 1440,
    "s sec second seconds": 1 / 86400,
}
DAYS_IN = {name: days for names, days in _UNITS.items() for name in names.split()}
Duration = str | timedelta | np.timedelta64  # The last passes for a number, of its own units.
_DURATION = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+))?\s*([a-z]*)\s*")

# A number, None, or a frozen scipy.stats distribution.
Parameter = Any

# East and north, in a day; or None to estimate it.
Velocity = tuple[float, float] | None
STILL = 0.0, 0.0

LARGEST_NU = 1000.0
_POSITIVE = "variance", "range", "time_range", "vertical_range", "nu", "ratio", "frequency"

SHARED, ERROR_SCALE = "shared_variance", "error_scale"
ERROR_SCALE_BOUNDS = 2e-3, 5e2


def duration_in_days(given: Any, name: str) -> float:
    """From a number of days, a timedelta, or text such as "-5D"."""
    days = math.nan
    if isinstance(given, timedelta):
        days = given / timedelta(days=1)
    elif isinstance(given, np.timedelta64):
        if np.datetime_data(given.dtype)[0] not in ("Y", "M"):  # Those have no one length.
            days = given / np.timedelta64(1, "D")
    elif isinstance(given, Real) and not isinstance(given, bool):
        days = float(given)
    elif isinstance(given, str) and given.strip() and (match := _DURATION.fullmatch(given.lower())):
        days = float(match[1] or 1) * DAYS_IN.get(match[2] or "d", math.nan)
    if not math.isfinite(days):
        raise DataError(
            f'{name} must be a number of days or a duration such as "1D", "6h" or "30min", '
            f"not {given!r}."
        )
    return float(days)


def is_fixed(value: Parameter) -> bool:
    return isinstance(value, Real)


def check_parameter(name: str, value: Parameter) -> None:
    """Refuse a value that the parameter of this name cannot take."""
    if value is None or hasattr(value, "logpdf"):
        return
    if not is_fixed(value) or isinstance(value, bool) or not math.isfinite(value):
        raise DataError(
            f"{name} must be a finite number, None (to estimate it) or a frozen scipy.stats "
            f"distribution, not {value!r}."
        )
    kind = name.rpartition(".")[2]
    if kind in (*_POSITIVE, ERROR_SCALE) and value <= 0:
        raise DataError(f"{name} must be positive, not {value!r}.")
    if kind in ("nugget", "shared_variance") and value < 0:
        raise DataError(f"{name} is a variance, so it cannot be negative; got {value!r}.")
    if kind == "nu" and value > LARGEST_NU:
        raise DataError(f"{name} may be at most {LARGEST_NU:g}, not {value!r}.")


def _as_velocity(given: Any) -> Velocity | Literal["auto"]:
    if given is None or (isinstance(given, str) and given == "auto"):
        return None if given is None else "auto"
    pair = [*given] if np.iterable(given) else [given] * 2 * (given == 0)
    if len(pair) != 2 or not all(is_fixed(one) and math.isfinite(one) for one in pair):
        raise DataError(
            "velocity must be two numbers, the distances east and north that the field moves in a "
            f"day, or None to estimate them; not {given!r}."
        )
    return float(pair[0]), float(pair[1])


def _check_parameters(kernel: "Kernel", *names: str) -> None:
    for name in names:
        value = getattr(kernel, name)
        if not (name == "range" and isinstance(value, str)):  # Models check and convert lengths.
            check_parameter(name, value)


class Kernel:
    """A covariance function: the base of `Matern`, `DampedCosine` and `SpaceTime`.

    Kernels add with ``+``, which gives a field several scales. In `Fit.params` the parts of a sum
    are prefixed, as in ``k1.range`` and ``k2.range``.

    Each parameter is fixed by a number, and is estimated if it is None. A frozen `scipy.stats`
    distribution is estimated too, and is its prior in `sample`. Distances are straight lines in km
    for longitudes and latitudes, and are otherwise in the coordinates' own units.

    Examples
    --------
    >>> import bigspatial as bs
    >>> fine_and_broad = bs.Matern(nu=0.5) + bs.Matern(nu=1.5, range="200km")
    >>> fine_and_broad.parts
    (Matern(nu=0.5), Matern(nu=1.5, range='200km'))
    """

    @property
    def parts(self) -> tuple["Matern | DampedCosine", ...]:
        """The terms of the sum: just this kernel, unless it is a sum."""
        raise NotImplementedError

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        if not (self.parts and other.parts):
            raise DataError("SpaceTime() chooses a whole kernel, so it cannot be added to one.")
        total = Sum(self.parts + other.parts)
        if len({*map(_own_velocity, total.parts)} - {STILL}) > 1:
            raise DataError(
                "The parts of a kernel that move share one velocity. Give them the same, as in "
                "SpaceTime(a + b, velocity=None)."
            )
        return total


@dataclass(frozen=True, repr=False)
class Sum(Kernel):
    terms: tuple["Matern | DampedCosine", ...]

    @property
    def parts(self) -> tuple["Matern | DampedCosine", ...]:
        return self.terms

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


@dataclass(frozen=True, repr=False)
class Matern(Kernel):
    """The Matérn covariance function, which includes the exponential.

    At a distance h it is ``variance × 2^(1-nu) / Gamma(nu) × (h/range)^nu × K_nu(h/range)``.
    Each parameter is fixed by a number, and estimated if None. The variance, the ranges and nu may
    also be frozen `scipy.stats` distributions, which `sample` takes as their priors.

    Parameters
    ----------
    nu : float, optional
        The smoothness. 0.5 gives the exponential, ``variance × exp(-h/range)``. An estimate lies
        between 0.05 and 10, and a fixed value may be up to 1,000.
    variance : float, optional
        The partial sill, in the squared units of the value, after any transform.
    range : float or str, optional
        The scale of distance: in km on the sphere, and otherwise in the coordinates' units; or a
        length such as ``"10km"``. The correlation falls to 0.05 at 3 ranges for nu = 0.5, and at
        4.7 for nu = 1.5. `Fit.params` holds it as a number.
    anisotropic : bool
        True lets the range depend on direction. It is then range × sqrt(ratio) along `angle`, and
        range / sqrt(ratio) across it.
    ratio, angle : float, optional
        Give both to fix the anisotropy. `angle` is in degrees anticlockwise from x, or from east
        at the middle of the data.
    vertical_range : float, optional
        For a fit with `depth`, in that coordinate's units. h/range then becomes
        sqrt((h / range)² + (difference in depth / vertical_range)²).

    Notes
    -----
    On the sphere, anisotropy is one linear map of the 3-D positions. Data wider than a cap of about
    37° in radius also fit that map's three entries along the vertical at their middle. The summary
    calls them "global anisotropy" 1 to 3, and their keys in `Fit.params` are ``stretch_up``,
    ``tilt_east`` and ``tilt_north``.

    Examples
    --------
    Fix the smoothness, and estimate the rest:

    >>> import bigspatial as bs
    >>> fit = bs.NNGP(bs.Matern(nu=1.5)).fit(bs.samples.soils(), "nickel")
    >>> fit.params["nu"], round(fit.params["range"], 1)
    (1.5, 0.5)
    """

    nu: Parameter = None
    variance: Parameter = None
    range: Parameter = None
    _: KW_ONLY
    anisotropic: bool = False
    ratio: Parameter = None
    angle: Parameter = None
    vertical_range: Parameter = None

    def __post_init__(self) -> None:
        _check_parameters(self, "nu", "variance", "range", "ratio", "angle", "vertical_range")
        if self.anisotropic not in (True, False):
            raise DataError(f"anisotropic must be True or False, not {self.anisotropic!r}.")
        if is_fixed(self.ratio) != is_fixed(self.angle):
            raise DataError("ratio and angle are fixed together: give both, or neither.")
        if self.ratio is not None or self.angle is not None:
            object.__setattr__(self, "anisotropic", True)

    @property
    def parts(self) -> tuple["Matern"]:
        return (self,)

    def __repr__(self) -> str:
        return describe_settings(self)


@dataclass(frozen=True, repr=False)
class DampedCosine(Kernel):
    """A covariance function that dips below zero, for a field with waves in it.

    At a distance h it is ``variance × exp(-h/range) × cos(frequency × h)``. Each parameter is fixed
    by a number, and estimated if None.

    Parameters
    ----------
    variance : float, optional
        The partial sill, in the squared units of the value.
    range : float or str, optional
        The distance over which the waves fade by a factor of e, in the units of `Matern`'s.
    frequency : float, optional
        In radians per unit of distance: 2 pi over the wavelength.
    vertical_range : float, optional
        The range along the coordinate that a fit's `depth` names.

    Notes
    -----
    It is a valid covariance only while range × frequency is at most 1 on a plane, or 1/sqrt(3) on
    the sphere. Time and depth each add a dimension, and the bound falls in turn to 1/sqrt(3),
    sqrt(2) - 1 and tan(pi/10). Estimates keep to the bound, and fixed values beyond it are refused.

    Examples
    --------
    >>> import bigspatial as bs
    >>> fit = bs.NNGP(bs.DampedCosine()).fit(bs.samples.soils(), "nickel")
    >>> bool(fit.params["range"] * fit.params["frequency"] < 1.001)
    True
    """

    variance: Parameter = None
    range: Parameter = None
    frequency: Parameter = None
    _: KW_ONLY
    vertical_range: Parameter = None

    def __post_init__(self) -> None:
        _check_parameters(self, "variance", "range", "frequency", "vertical_range")

    @property
    def parts(self) -> tuple["DampedCosine"]:
        return (self,)

    def __repr__(self) -> str:
        return describe_settings(self)


@dataclass(frozen=True, repr=False)
class SpaceTime(Kernel):
    """A covariance function in space and time.

    It takes a spatial kernel at the scaled distance ``sqrt((h / range)² + (lag / time_range)²)``.
    In ``SpaceTime(a + b)`` each part has its own time range. In ``SpaceTime(a) + b`` the part b is
    the same at all times, as a pattern that the terrain sets is.

    Parameters
    ----------
    kernel : Kernel, optional
        Any spatial kernel. None lets BIC choose among four.
    time_range : float, str or timedelta, optional
        The scale of time: a number of days, or a duration such as ``"6h"``. None estimates it, and
        a frozen `scipy.stats` distribution is its prior.
    velocity : pair of floats, None or "auto"
        How far east and north the field is carried in a day, in the units of the range. h is then
        measured from where the motion has taken a place. None estimates it, as ``velocity_east``
        and ``velocity_north``. "auto" is no motion if you give `kernel`. Otherwise it takes a
        velocity where that clearly helps, but not for worldwide data or in a latent model.

    Notes
    -----
    There is one velocity for all places and times, which the moving parts of a sum share. On the
    sphere it is east and north at the middle of the data, so it follows the ground only within a
    region. Nothing is carried through a barrier.

    Examples
    --------
    >>> import bigspatial as bs
    >>> three_days = bs.samples.cube().isel(time=[0, 1, 2])
    >>> model = bs.NNGP(bs.SpaceTime(bs.Matern(nu=0.5), time_range="36h"), neighbors=10)
    >>> model.fit(three_days, "soil_moisture").params["time_range"]
    1.5
    """

    kernel: Kernel | None = None
    time_range: Parameter = None
    velocity: Velocity | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        if self.kernel is not None and (
            not isinstance(self.kernel, Kernel) or has_time(self.kernel)
        ):
            raise DataError(
                f"SpaceTime takes a spatial kernel, like bs.Matern(nu=0.5), not {self.kernel!r}."
            )
        if isinstance(self.time_range, Duration):
            object.__setattr__(self, "time_range", duration_in_days(self.time_range, "time_range"))
        check_parameter("time_range", self.time_range)
        velocity = _as_velocity(self.velocity)
        is_usual = self.kernel is not None and velocity == STILL
        object.__setattr__(self, "velocity", "auto" if is_usual else velocity)

    @property
    def parts(self) -> tuple["Matern | DampedCosine", ...]:
        inner = self.kernel.parts if self.kernel else ()
        in_time = {"time_range": self.time_range, "velocity": _own_velocity(self)}
        return tuple(extended(part, timed=True, **in_time) for part in inner)

    def __repr__(self) -> str:
        settings = describe_settings(self)
        return settings.replace("kernel=", "", 1) if self.kernel else settings


@dataclass(frozen=True, repr=False, kw_only=True)
class _Extras:
    """What a part of a kernel may carry beyond its own arguments."""

    timed: bool = False
    time_range: Parameter = None
    velocity: Velocity = STILL
    # On the sphere a fitted anisotropy or velocity holds to the frame that it was measured in.
    frame: tuple[float, ...] = ()
    tilts: tuple[float, ...] = ()

    def _plain(self) -> Matern | DampedCosine:
        kind = Matern if isinstance(self, Matern) else DampedCosine
        return kind(**{field.name: getattr(self, field.name) for field in fields(kind)})

    def in_space(self) -> Matern | DampedCosine:
        plain = self._plain()
        return extended(plain, frame=self.frame, tilts=self.tilts) if self.frame else plain

    def __repr__(self) -> str:
        plain = self._plain()
        return repr(SpaceTime(plain, self.time_range, self.velocity) if self.timed else plain)


@dataclass(frozen=True, repr=False)
class ExtendedMatern(_Extras, Matern):
    pass


@dataclass(frozen=True, repr=False)
class ExtendedCosine(_Extras, DampedCosine):
    pass


def extended(part: Matern | DampedCosine, **extras: Any) -> Matern | DampedCosine:
    kind = ExtendedMatern if isinstance(part, Matern) else ExtendedCosine
    return kind(**vars(part) | extras)


def joined(parts: Sequence[Matern | DampedCosine]) -> Kernel:
    return parts[0] if len(parts) == 1 else Sum(tuple(parts))


def has_time(kernel: Kernel | None) -> bool:
    parts = kernel.parts if kernel else ()
    return isinstance(kernel, SpaceTime) or any(getattr(part, "timed", False) for part in parts)


def _own_velocity(kernel: Kernel | None) -> Velocity:
    velocity: Any = getattr(kernel, "velocity", STILL)
    return STILL if velocity == "auto" else velocity


def moves(part: Kernel) -> bool:
    return _own_velocity(part) != STILL


def kernel_velocity(kernel: Kernel | None) -> Velocity:
    """The one that its moving parts share."""
    parts = (kernel.parts or (kernel,)) if kernel else ()
    return next((_own_velocity(part) for part in parts if moves(part)), STILL)


def _native(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def describe_settings(settings: Any, **briefly: str) -> str:
    """A dataclass as the call that makes it, without the arguments left at their defaults.

    `briefly` has the text for any that are too long to show.
    """
    shown = []
    for name, default in ((one.name, one.default) for one in fields(settings)):
        value = getattr(settings, name)
        if name in briefly:
            shown.append(f"{name}={briefly[name]}")
        elif value != default:
            text = "<prior>" if hasattr(value, "logpdf") else repr(_native(value))
            shown.append(f"{name}={text}")
    return f"{type(settings).__name__}({', '.join(shown)})"


class FittedNoise(float):
    """A fitted nugget, which also fixes every other parameter of the noise that was fitted."""

    values: dict[str, float]

    def __new__(cls, nugget: float, values: Mapping[str, float] | None = None) -> "FittedNoise":
        self = super().__new__(cls, nugget)
        self.values = dict(values or {})
        return self


def fitted_noise(names: Sequence[str], values: Mapping[str, float]) -> float:
    """What fixes these nuggets at these values, as a model's `nugget`."""
    first = values[names[0]]
    return first if len(names) == 1 else FittedNoise(first, {name: values[name] for name in names})


def nugget_names(sensors: Sequence[str]) -> list[str]:
    return [f"{sensor}.nugget" for sensor in sensors] or ["nugget"]


def fixed_noise(nugget: Parameter, names: Sequence[str]) -> dict[str, float]:
    """A plain number fixes every sensor's nugget, and leaves the rest of the noise free."""
    known = getattr(nugget, "values", {}) if is_fixed(nugget) else {}
    fixed = {name: float(nugget) for name in names if name.endswith("nugget") and is_fixed(nugget)}
    return fixed | {name: known[name] for name in names if name in known}
