"""Detection limits that other columns give, and what becomes of the values beyond a limit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from bigspatial.arrays import FloatArray
from bigspatial.errors import DataError
from bigspatial.io.read.options import ReadingOptions
from bigspatial.space.columns import UNDETECTED, is_numeric, text_entries, with_limits
from bigspatial.space.coordinates import check_names
from bigspatial.space.packing import Packing, packing_of
from bigspatial.space.points import sides_name
from bigspatial.wording import counted, listed

# Flags in any letter case. J is a laboratory's mark for a value that was detected, but is rough.
_BELOW = ("<", "<=", "≤", "u", "uj", "not detected", *UNDETECTED, "true", "yes", "y", "1", "1.0")
_ABOVE = (">", ">=", "≥")
_MEASURED = ("=", "j", "detected", "false", "no", "n", "0", "0.0")
_SIDES = dict.fromkeys(_BELOW, 1.0) | dict.fromkeys(_ABOVE, -1.0) | dict.fromkeys(_MEASURED, 0.0)

_NEARLY_ALL = 0.8
_FATES = {
    "bound": "Each is kept as a bound",
    "half": "Each '<limit' was taken as half its limit, and each '>limit' as the limit",
    "limit": "Each was taken as its limit",
    "drop": "Each was taken as missing",
}


@dataclass(frozen=True)
class Detection:
    """What marks one variable's values as beyond a limit."""

    flag: str | None
    limit: str | float | None
    packing: Packing | None = None  # That of a variable of limits.

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.flag, self.limit) if isinstance(name, str)]

    def applied(
        self,
        name: str,
        values: FloatArray,
        written: FloatArray | None,
        columns: Callable[[str], np.ndarray],
        rule: str,
    ) -> tuple[FloatArray, FloatArray]:
        """The values, with limits in place of those beyond them, and each one's side.

        `written` are the sides that the values' own text gives.
        """
        limits = self._limits(columns, len(values))
        sides = np.zeros(len(values)) if written is None else written
        if self.flag is None:
            marked = ((values <= limits) & (sides == 0)).astype(float)
        else:
            marked = _flagged(columns(self.flag), self.flag, self.flag == sides_name(name))
            marked = marked * (sides == 0)
        # A laboratory may write 0, or half the limit, for a value that it did not detect.
        values = np.where((marked > 0) & (limits > values), limits, values)
        sides = sides + marked
        values = np.where((sides > 0) & np.isnan(values), limits, values)
        if rule != "drop" and self.flag != sides_name(name) and np.isnan(values[sides != 0]).any():
            raise DataError(
                f"{name!r} is marked as beyond a detection limit in rows that give no limit. Give "
                "it with detection_limit=, or leave such rows out with censored='drop'."
            )
        return values, sides

    def _limits(self, columns: Callable[[str], np.ndarray], count: int) -> FloatArray:
        if not isinstance(self.limit, str):
            return np.full(count, np.nan if self.limit is None else self.limit)
        assert self.packing is not None
        stored = columns(self.limit)
        numbers = stored if is_numeric(stored) else with_limits(stored, self.limit, False, None)[0]
        return self.packing.unpack(numbers, None)


def _flagged(flags: np.ndarray, name: str, is_own: bool) -> FloatArray:
    """Other programs disagree on what -1 means, so only the points' own sides may hold it."""
    if is_numeric(flags):
        sides = np.nan_to_num(flags.astype(float))
        unknown = flags[~np.isin(sides, (0, 1, -is_own))].tolist()
    else:
        entries = text_entries(flags)
        found = entries.str.lower().map(_SIDES).to_numpy(float, na_value=np.nan)
        sides, unknown = np.nan_to_num(found), entries[np.isnan(found)].dropna().tolist()
    if unknown:
        raise DataError(
            f"The flag {name!r} holds {str(unknown[0])[:60]!r}. Write <, U, ND, true or 1 for a "
            "value below its limit, > for one above, and =, false, 0 or nothing for the rest."
        )
    return sides


def detections_of(
    dataset: xr.Dataset, values: Sequence[str], options: ReadingOptions
) -> dict[str, Detection]:
    """For those of the values that have any. Points that were read with bounds have their own."""
    given = {"detection_flag": options.detection_flag, "detection_limit": options.detection_limit}
    found = {}
    for name in values:
        flag, limit = (one.get(name) if isinstance(one, Mapping) else one for one in given.values())
        if flag is None and sides_name(name) in dataset.variables:
            flag = sides_name(name)
        if not isinstance(flag, str | None):
            raise DataError(f"detection_flag= takes the name of a variable, not {flag!r}.")
        if flag is None and limit is None:
            continue
        one = Detection(flag, _checked_limit(limit, dataset))
        check_names(dataset, one.columns, [*map(str, dataset.variables)])
        own = (
            packing_of(one.limit, dataset.variables[one.limit])
            if isinstance(one.limit, str)
            else None
        )
        found[name] = Detection(flag, one.limit, own)
    return found


def check_one_each(reading: Mapping[str, Any], values: Sequence[str]) -> None:
    for argument in ("detection_flag", "detection_limit"):
        given = reading.get(argument)
        if isinstance(given, Mapping) and (odd := {*given} - {*values}):
            raise DataError(f"{argument}= names {listed(odd)}, which is not among the values.")
        if len(values) > 1 and not isinstance(given, Mapping | None):
            raise DataError(
                f"Several variables each have their own {argument}. Name one value, or give a "
                f'mapping, such as {{"Cd": "Cd_{argument.removeprefix("detection_")}"}}.'
            )


def _checked_limit(limit: object, dataset: xr.Dataset) -> str | float | None:
    """The command line gives a number as text."""
    if limit is None or (isinstance(limit, str) and limit in dataset.variables):
        return limit
    if isinstance(limit, str):
        try:
            limit = float(limit)
        except ValueError:
            return limit
    if not isinstance(limit, Real) or isinstance(limit, bool) or not math.isfinite(limit):
        raise DataError(f"detection_limit= takes a number or a variable's name, not {limit!r}.")
    return float(limit)


def by_rule(values: FloatArray, sides: FloatArray, rule: str) -> FloatArray:
    """From values that are at their limits."""
    if rule == "drop":
        return np.where(sides == 0, values, np.nan)
    return np.where(sides > 0, values / 2, values) if rule == "half" else values


def limit_note(name: str, count: int, measured: int, rule: str) -> str:
    note = f"{name!r} is beyond a detection limit in {counted(count, 'row')}. "
    if count > _NEARLY_ALL * (count + measured):
        note += (
            f"That is nearly all of them: only {measured:,} were measured, so a map can tell "
            "little more than where the limit is passed. "
        )
    others = [f"censored={other!r}" for other in _FATES if other != rule]
    return f"{note}{_FATES[rule]}. The other choices are {others[0]}, {others[1]} and {others[2]}."
