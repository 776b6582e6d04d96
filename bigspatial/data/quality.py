"""Rules that keep some rows, such as "quality_level >= 4". Their text is parsed, never run."""

import ast
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import pandas as pd

from bigspatial.errors import DataError

Columns = Mapping[str, np.ndarray]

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
    own: tuple[Any, ...] = ()


def as_quality(quality: Any) -> Quality:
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


def _is_text(term: Any) -> bool:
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


def _bits(values: Any) -> np.ndarray:
    values = np.asarray(values)
    return values if values.dtype == bool else values.astype(np.int64, copy=False)
