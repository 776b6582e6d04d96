"""Quality rules such as "quality_level >= 4": parsed, never run, and bound to variables.

Your own rules replace the recommended ones, unless the list includes ``"recommended"``::

    quality="quality_level == 5"
    quality="not CLDICE and not STRAYLIGHT"          # The meanings of CF flags.
    quality="QC_Day & 3 <= 1 and QC_Day >> 6 == 0"
    quality=["recommended", "aot_869 < 0.2"]
    quality={"grade": ["A", "B"]}
    quality=lambda rows: rows.wind < 15

A rule may hold comparisons, ``in``, ``and``, ``or``, ``not``, arithmetic and bit operations. Put a
name with spaces between backticks. The text is parsed, and is never run as code. A row that lacks
one of a rule's variables fails it, but a whole-number flag of 0 is never taken as missing.

A packed flag is compared as the decimal that it stands for, so a stored 75 with a scale of 0.01
passes ``qa_value >= 0.75``. Flags may be characters, as Argo's are: ``TEMP_QC != '4'`` and
``TEMP_QC != 4`` mean the same.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bigspatial.arrays import BoolArray
from bigspatial.errors import DataError
from bigspatial.io.read.products import flag_in_words, recommended_rules
from bigspatial.space.columns import as_numbers, as_times, is_numeric, looks_numeric, text_entries
from bigspatial.space.coordinates import check_names, surplus_dims
from bigspatial.space.packing import Packing, numbers_in, packing_of
from bigspatial.space.points import POINT
from bigspatial.wording import listed

Columns = Mapping[str, np.ndarray]
QualityRule = bool | str | Mapping[str, object] | Callable[[xr.Dataset], ArrayLike]

_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_BITWISE: dict[type, Callable[[Any, Any], Any]] = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.RShift: operator.rshift,
    ast.LShift: operator.lshift,
}
_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
}
_ALLOWED = (
    *(_COMPARISONS | _BITWISE | _ARITHMETIC),
    *(ast.BoolOp, ast.And, ast.Or, ast.UnaryOp, ast.Not, ast.Invert, ast.USub, ast.BinOp),
    *(ast.Compare, ast.In, ast.NotIn, ast.Name, ast.Load, ast.Constant, ast.Tuple, ast.List),
)
_LONGEST = 2000
_EXAMPLES = "'quality_level >= 4', 'flags & 3 == 0' or 'not LAND and not CLDICE'"


@dataclass(frozen=True)
class Quality:
    """Whether the product's screening applies, and the user's own rules or functions."""

    recommended: bool = True
    own: tuple[str | Callable[[xr.Dataset], ArrayLike], ...] = ()


def as_quality(quality: object) -> Quality:
    if isinstance(quality, Quality):
        return quality
    items = list(quality) if isinstance(quality, list | tuple) else [quality]
    recommended, own = False, []
    for item in items:
        if isinstance(item, bool | np.bool_) or (isinstance(item, str) and item == "recommended"):
            recommended |= bool(item)
        elif isinstance(item, str):
            own += _conditions(item)
        elif isinstance(item, Mapping):
            own += [f"`{name}` in {np.ravel(kept).tolist()}" for name, kept in item.items()]
        elif callable(item):
            own.append(item)
        else:
            raise DataError(f"quality= takes False, or a rule such as {_EXAMPLES}, not {item!r}.")
    return Quality(recommended, tuple(own))


def names_in(rule: str) -> list[str]:
    nodes = ast.walk(_parsed(rule))
    return list(dict.fromkeys(node.id for node in nodes if isinstance(node, ast.Name)))


def passes(rule: str, columns: Columns) -> np.ndarray:
    """Which rows keep the rule."""
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(_value(_parsed(rule), columns))
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"The rule {rule!r} of quality= cannot be applied ({error}).") from None
    if result.dtype != bool:
        raise DataError(f"quality={rule!r} is not a condition. Write one such as {_EXAMPLES}.")
    return result


def _conditions(rule: str) -> list[str]:
    """The parts that "and" joins, so that each has its own count."""
    tree = _parsed(rule)
    if not (isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And)) or "`" in rule:
        return [rule.strip()]
    return [ast.unparse(part) for part in tree.values]


@lru_cache(maxsize=256)
def _parsed(rule: str) -> ast.expr:
    quoted = re.findall(r"`([^`]*)`", rule)
    text = re.sub(r"`([^`]*)`", lambda match: f"_quoted{quoted.index(match[1])}", rule.strip())
    text = re.sub(r"(?<![<>=!])=(?!=)", "==", text)
    try:
        tree = ast.parse(text, mode="eval").body if len(text) <= _LONGEST else None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        tree = None
    if tree is None or not all(isinstance(node, _ALLOWED) for node in ast.walk(tree)):
        raise DataError(f"quality={rule!r} is not a rule. Write one such as {_EXAMPLES}.")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and quoted and re.fullmatch(r"_quoted\d+", node.id):
            node.id = quoted[int(node.id[7:])]
    return tree


def _value(node: ast.expr, columns: Columns) -> Any:
    match node:
        case ast.Name(id=name):
            return columns[name]
        case ast.Constant(value=constant):
            return constant.decode() if isinstance(constant, bytes) else constant
        case ast.Tuple(elts=items) | ast.List(elts=items):
            return [_value(item, columns) for item in items]
        case ast.BoolOp(op=op, values=parts):
            join = np.logical_and if isinstance(op, ast.And) else np.logical_or
            return reduce(join, (_value(part, columns) for part in parts))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return np.logical_not(_value(operand, columns))
        case ast.UnaryOp(op=ast.Invert(), operand=operand):
            return ~_bits(_value(operand, columns))
        case ast.UnaryOp(operand=operand):
            return -_numbers(_value(operand, columns))
        case ast.BinOp(left=left, op=op, right=right):
            sides = _numbers(_value(left, columns)), _numbers(_value(right, columns))
            if type(op) in _BITWISE:
                return _BITWISE[type(op)](*map(_bits, sides))
            return _ARITHMETIC[type(op)](*sides)
    assert isinstance(node, ast.Compare)
    return reduce(np.logical_and, _comparisons(node, columns))


def _comparisons(node: ast.Compare, columns: Columns) -> Iterator[Any]:
    terms = [_value(term, columns) for term in (node.left, *node.comparators)]
    for op, left, right in zip(node.ops, terms, terms[1:], strict=False):
        if isinstance(op, ast.In | ast.NotIn):
            choices = right if isinstance(right, list) else [right]
            matches = (operator.eq(*_alike(left, choice)) for choice in choices)
            yield reduce(np.logical_or, matches, np.False_) ^ isinstance(op, ast.NotIn)
        else:
            yield _COMPARISONS[type(op)](*_alike(left, right))


def _is_text(term: ArrayLike) -> bool:
    return np.asarray(term).dtype.kind in "OU"


def _alike(left: Any, right: Any) -> tuple[Any, Any]:
    """Text beside a number is read as one, so that the flag '4' and the flag 4 are the same."""
    if _is_text(left) == _is_text(right):
        return left, right
    text, other = (left, right) if _is_text(left) else (right, left)
    # Floats may be digits that were stored as characters, among which a letter can occur.
    if isinstance(text, str) and np.asarray(other).dtype.kind != "f" and np.isnan(_numbers(text)):
        raise ValueError(f"it compares numbers with the text {text!r}")
    return _numbers(left), _numbers(right)


def _numbers(term: Any) -> Any:
    """With NaN for text that is no number."""
    if not _is_text(term):
        return term
    numbers = pd.to_numeric(np.ravel(term).astype(object), errors="coerce")
    return numbers.reshape(np.shape(term)) if np.ndim(term) else float(numbers[0])


def _bits(values: ArrayLike) -> np.ndarray:
    values = np.asarray(values)
    return values if values.dtype == bool else values.astype(np.int64, copy=False)


@dataclass(frozen=True)
class Flag:
    """One meaning of a variable of flags: the bits under `mask` equal `value`, or any is set."""

    variable: str
    mask: int = -1
    value: int | None = None

    def is_set(self, codes: np.ndarray) -> BoolArray:
        bits = codes & self.mask
        return bits != 0 if self.value is None else bits == self.value


@dataclass(frozen=True)
class QualityCheck:
    """A quality rule. A row that lacks one of its variables fails it. Text has no packing."""

    rule: str | Callable[[xr.Dataset], ArrayLike]
    packings: Mapping[str, Packing | None]
    flags: Mapping[str, Flag] = field(default_factory=dict)
    product: str | None = None

    @property
    def text(self) -> str:
        return self.rule if isinstance(self.rule, str) else "the function given"

    @property
    def banned_flag(self) -> str | None:
        """Of a rule such as "not CLDICE"."""
        flag = self.text.removeprefix("not ")
        return flag if flag != self.text and flag in self.flags else None

    @property
    def failure(self) -> str:
        """What is said of the rows that it leaves out."""
        flag = self.banned_flag
        what = f"flagged {flag_in_words(flag)}" if flag else f"that failed the test {self.text}"
        return f"{what}, as is recommended for {self.product}" if self.product else what

    def passes(self, block: Columns) -> BoolArray:
        columns = {}
        known: BoolArray | np.bool_ = np.True_
        for name, packing in self.packings.items():
            columns[name], is_known = _decoded(block[name], packing)
            known = known & is_known
        if not isinstance(self.rule, str):
            rows = xr.Dataset({name: (POINT, column) for name, column in columns.items()})
            return np.asarray(self.rule(rows), dtype=bool)
        with np.errstate(invalid="ignore"):
            names = {flag.variable for flag in self.flags.values()}
            codes = {name: columns[name].astype(np.int64, copy=False) for name in names}
        columns |= {name: flag.is_set(codes[flag.variable]) for name, flag in self.flags.items()}
        return passes(self.rule, columns) & known


def _decoded(
    stored: np.ndarray, packing: Packing | None
) -> tuple[np.ndarray, BoolArray | np.bool_]:
    if packing is None:
        return text_entries(stored).to_numpy(object, na_value=""), np.True_
    if stored.dtype.kind in "iu" and packing.is_plain:
        return stored.astype(np.int64), ~packing.is_fill(stored)
    values = packing.decimal_values(stored)
    if packing.for_gaps is not None:
        values[np.isnan(values)] = packing.for_gaps
    # Compared as stored, so that a float32 of 0.1 is at most 0.1.
    values = values.astype(np.float32) if stored.dtype == np.float32 else values
    return values, ~np.isnan(values)


def flags_of(name: str, attrs: Mapping[Any, Any]) -> dict[str, Flag]:
    """The meanings that CF attributes give to a variable's bits or values."""
    meanings = str(attrs.get("flag_meanings", "")).replace(",", " ").split()
    masks, values = (
        [int(number) for number in numbers_in(attrs.get(key))]
        for key in ("flag_masks", "flag_values")
    )
    count = min(len(meanings), len(masks or values))
    has_values = len(values) >= count
    flags = {
        meanings[i]: Flag(name, masks[i] if masks else -1, values[i] if has_values else None)
        for i in reversed(range(count))
    }
    return {meaning: flags[meaning] for meaning in meanings[:count]}  # The first of a name holds.


def quality_checks(
    dataset: xr.Dataset, value: str | None, dims: Sequence[str], asked: Quality
) -> Iterator[QualityCheck]:
    if asked.recommended and value is not None:
        for product, text in recommended_rules(dataset, value):
            check = _bound(text, dataset)
            if not any(surplus_dims(dataset[name], dims) for name in check.packings):
                yield replace(check, product=product)
    for rule in asked.own:
        if callable(rule):
            names = [str(name) for name in dataset.variables if {*dataset[name].dims} <= {*dims}]
            numeric = [name for name in names if dataset[name].ndim and is_numeric(dataset[name])]
            yield QualityCheck(rule, {name: _rule_packing(name, dataset) for name in numeric})
        else:
            yield _bound(rule, dataset)


def _bound(rule: str, dataset: xr.Dataset) -> QualityCheck:
    names = names_in(rule)
    if not names:
        raise DataError(
            f"quality={rule!r} names no variable. For no screening, pass quality=False."
        )
    flags = {name: _flag_named(name, dataset) for name in names if name not in dataset.variables}
    variables = [flags[name].variable if name in flags else name for name in names]
    return QualityCheck(rule, {name: _rule_packing(name, dataset) for name in variables}, flags)


def _flag_named(meaning: str, dataset: xr.Dataset) -> Flag:
    every = [flags_of(str(name), variable.attrs) for name, variable in dataset.variables.items()]
    found = [flags[meaning] for flags in every if meaning in flags]
    if len(found) > 1:
        owners = listed(flag.variable for flag in found)
        raise DataError(f"{meaning!r} is a flag of each of {owners}. In quality=, test its bits.")
    if not found:
        meanings = [name for flags in every for name in flags]
        raise DataError(
            f"quality= names {meaning!r}, which is no variable or flag. The variables are "
            f"{listed(dataset.variables)}, and the flags are {listed(meanings)}."
        )
    return found[0]


def _rule_packing(name: str, dataset: xr.Dataset) -> Packing | None:
    variable = dataset.variables[name]
    if not is_numeric(variable):
        cells = variable.to_numpy().ravel()
        if not looks_numeric(cells):
            return None
        # Flags of one character may mix letters with their digits.
        entries = text_entries(cells).dropna()
        is_mixed = (entries.str.len() == 1).all() and not entries.str.isdigit().all()
        return None if is_mixed else Packing(name)
    packing = packing_of(name, variable)
    if not packing.is_plain:
        return packing
    # Some flags declare a real code as their fill: 0, the best, in MODIS temperatures' QC.
    declared = numbers_in({**variable.encoding, **variable.attrs}.get("_FillValue"))
    is_whole = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind in "iu"
    is_real = is_whole and declared.size and declared[0] == 0
    return replace(packing, fills=(), for_gaps=0.0) if is_real else packing


def is_selected(stored: np.ndarray, wanted: Sequence[object], packing: Packing) -> BoolArray:
    """Which entries equal one of `wanted`, as numbers, as instants or as text."""
    texts = np.array([str(value).strip() for value in wanted], dtype=object)
    if stored.dtype.kind == "M":
        return np.isin(stored, as_times(texts, packing.name, None))
    if stored.dtype.kind == "b" or not is_numeric(stored):
        entries = text_entries(stored).str.casefold()
        numbers = pd.to_numeric(pd.Series(texts), errors="coerce").dropna()
        is_equal = entries.isin([text.casefold() for text in texts])
        if len(numbers):
            is_equal |= pd.to_numeric(entries, errors="coerce").isin(numbers)
        return is_equal.to_numpy(bool)
    try:
        targets = as_numbers(texts, packing.name)
    except DataError:
        raise DataError(
            f"{packing.name!r} holds numbers, so select= cannot be {listed(texts)}."
        ) from None
    values = packing.decimal_values(stored)
    is_rounded = stored.dtype == np.float32 or not packing.is_plain
    close = np.isclose(values[:, None], targets, 2e-7 if is_rounded else 1e-14, 0)
    return np.asarray(close.any(axis=1))


def with_layers_selected(dataset: xr.Dataset, select: Mapping[str, Sequence[object]]) -> xr.Dataset:
    """Apply the selections that name a dimension. One with no coordinate is counted from 0."""
    for name, wanted in select.items():
        if name not in dataset.dims:
            check_names(dataset, [name], [*map(str, {**dataset.variables, **dataset.sizes})])
            continue
        axis = dataset[name].variable
        found = np.flatnonzero(is_selected(axis.to_numpy(), wanted, packing_of(name, axis)))
        if not found.size:
            raise DataError(
                f"select= asks for {listed(wanted)} along {name!r}, which has "
                f"{listed(axis.values)}."
            )
        dataset = dataset.assign_coords({name: axis})
        dataset = dataset.isel({name: found[0] if found.size == 1 else found})
    return dataset
