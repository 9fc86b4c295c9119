"""The operators inside a call, with R's meaning where Python's would silently differ."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.language import limits
from rebjax.design.language.values import as_text, counted, is_factor, is_labels, is_logical


def power(base: Any, exponent: Any) -> Any:
    """In floating point, so that 9^9^9 overflows at once instead of filling the memory with digits."""
    if not (isinstance(base, int) and isinstance(exponent, int)):
        return (counted(base) * 1.0) ** exponent
    result = np.float64(base) ** np.float64(exponent)
    return base**exponent if 1 <= abs(result) < 2**53 else result


_ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: power, ast.MatMult: operator.matmul},
}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge},
}


def _truth(value: Any) -> Any:
    if is_labels(value):
        raise TypeError("labels are not truth values; compare them, as in (f == 'a')")
    return np.not_equal(value, 0)


def unary(sign: ast.unaryop, value: Any) -> Any:
    if isinstance(sign, ast.Not) and np.ndim(value):
        raise TypeError("'not' is for single values; write ~ with parentheses, as in I(~(x > 0))")
    if isinstance(sign, ast.Invert | ast.Not):
        return ~_truth(value)
    return -counted(value) if isinstance(sign, ast.USub) else +counted(value)


def binary(sign: ast.operator, left: Any, right: Any) -> Any:
    if isinstance(sign, ast.BitAnd | ast.BitOr):
        # Columns are floats, so integers on both sides were asked for, and are bit masks.
        if not all(np.asarray(side).dtype.kind in "iu" for side in (left, right)):
            left, right = _truth(left), _truth(right)
        return left & right if isinstance(sign, ast.BitAnd) else left | right
    if type(sign) not in _ARITHMETIC:
        raise TypeError("<< and >> are not supported; multiply or divide by a power of 2")
    if not isinstance(sign, ast.Add) and (is_labels(left) or is_labels(right)):
        raise TypeError("arithmetic needs numbers, not labels or text; see as.numeric()")
    for items, times in ((left, right), (right, left)):
        if isinstance(sign, ast.Mult) and isinstance(items, list | tuple | bytes) and np.ndim(times) == 0:
            limits.SEQUENCE.check(len(items) * times)
    return _ARITHMETIC[type(sign)](counted(left), counted(right))


def compare(sign: ast.cmpop, left: Any, right: Any) -> Any:
    if type(sign) not in _COMPARISONS:
        raise TypeError("'in' and 'is' do not compare columns; write x %in% c(1, 2), or ==")
    function = _COMPARISONS[type(sign)]
    if not (is_labels(left) or is_labels(right)):
        result = function(left, right)
        if np.any(pd.isna(left)) or np.any(pd.isna(right)):
            raise ValueError("it compares a value that is not a number; correct or remove those rows")
        return result
    if not isinstance(sign, ast.Eq | ast.NotEq):
        return function(left, right)
    return _like(left if np.ndim(left) else right, function(*_comparable(left, right)))


def member(values: Any, table: Any) -> Any:
    """R's %in%."""
    items, choices = _comparable(values, list(table) if isinstance(table, set | range) else table)
    return _like(values, pd.Series(items.ravel()).isin(choices.ravel()).to_numpy().reshape(items.shape))


def _comparable(left: Any, right: Any) -> tuple[np.ndarray, np.ndarray]:
    """As in R, a number that meets a label is compared as it prints."""
    sides = [np.asarray(side) if is_factor(side) else side for side in (left, right)]
    if not any(map(is_labels, sides)):
        return np.asarray(counted(np.asarray(sides[0]))), np.asarray(counted(np.asarray(sides[1])))
    for words, other in ((left, right), (right, left)):
        if isinstance(words, str) and not is_labels(other):
            fits = words in ("TRUE", "FALSE") if is_logical(other) else pd.notna(pd.to_numeric(words, errors="coerce"))
            if not fits:
                raise TypeError(f"it compares the text {words!r} with numbers, truth values or dates in seconds")
    return as_text(sides[0]), as_text(sides[1])


def _like(model: Any, result: Any) -> Any:
    return pd.Series(result, model.index) if isinstance(model, pd.Series) else np.asarray(result)[()]
