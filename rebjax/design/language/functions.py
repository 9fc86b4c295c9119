"""The functions and constants that a formula sees, with R's meanings."""

from __future__ import annotations

import builtins
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C, stateful_transform

from rebjax.design.language import limits
from rebjax.design.language.operators import power
from rebjax.design.language.splines import bs, ns
from rebjax.design.language.values import as_text, counted, is_factor, is_labels, is_logical, levels_of, recoded
from rebjax.errors import DataError, listing

_DIGITS_OF_A_DOUBLE = 15


def _numbers(value: Any, function: str) -> Any:
    if is_labels(value):
        raise TypeError(f"{function}() needs numbers, not labels or text")
    return counted(value)


def _combine(*values: Any) -> np.ndarray:
    parts = [np.ravel(value) for value in values] or [np.zeros(0)]
    return np.concatenate([as_text(part) for part in parts] if any(map(is_labels, parts)) else parts)


def _summary(name: str, function: Callable[..., Any], pooled: bool = False) -> Callable[..., Any]:
    """`function` of a vector, with R's na.rm. A `pooled` one, like max, is of all its arguments together."""

    def summarise(x: Any, *arguments: Any, **options: Any) -> Any:
        if pooled:
            x, arguments = _combine(x, *arguments), ()
        values = np.asarray(_numbers(x, name), dtype=float).ravel()
        if options.pop("na.rm", False):
            values = values[~np.isnan(values)]
        return function(values, *arguments, **options)

    function.__qualname__ = name  # Python names a function by this when its arguments do not fit
    return summarise


def _mean(x: Any, **options: Any) -> Any:
    if set(options) - {"na.rm"}:
        raise TypeError(f"mean() takes only na.rm, not {listing(options)}")
    return np.nanmean(np.asarray(_numbers(x, "mean"), dtype=float))


def _quantile(x: np.ndarray, probs: Any = (0, 0.25, 0.5, 0.75, 1)) -> Any:
    return np.quantile(x, probs)


def _sum(x: Any, *others: Any, **options: Any) -> Any:
    """R's of a vector, and Python's of a list, which adds columns row by row."""
    if isinstance(x, list | tuple):
        return sum(x, *others, **options)
    return _summary("sum", lambda x: x.sum(), pooled=True)(x, *others, **options)


def _range(*values: Any, **options: Any) -> Any:
    """R's of a vector, and Python's of whole numbers."""
    if all(isinstance(value, int) for value in values):
        limits.SEQUENCE.check(len(range(*values)), "range()")
        return range(*values)
    return np.array([FUNCTIONS[end](*values, **options) for end in ("min", "max")])


def _parallel(name: str, strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Any]:
    def extreme(first: Any, *others: Any, **options: Any) -> Any:
        choose = lenient if options.pop("na.rm", False) else strict
        if options:
            raise TypeError(f"{name}() takes only na.rm, not {listing(options)}")
        return functools.reduce(choose, [_numbers(value, name) for value in (first, *others)])

    return extreme


def _log(x: Any, base: Any = None) -> Any:
    return np.log(_numbers(x, "log")) if base is None else _log(x) / _log(base)


def _round(x: Any, digits: int | None = None, ndigits: int = 0) -> Any:
    """As R 4 does: the nearer of the two candidates as they are stored, and of two equally near ones the even."""
    values = _numbers(x, "round") * 1.0
    scale = 10.0 ** np.floor(np.asarray(ndigits if digits is None else digits, float) + 0.5)
    size = np.abs(np.asarray(values, float))
    lower = np.floor(size * scale)
    below, above = lower / scale, np.ceil(size * scale) / scale
    goes_down = (size - below < above - size) | ((size - below == above - size) & (lower % 2 == 0))
    has_more_digits = size * scale < 10.0**_DIGITS_OF_A_DOUBLE
    return np.copysign(np.where(has_more_digits, np.where(goes_down, below, above), size), values)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    test, labels = np.asarray(_numbers(test, "ifelse"), dtype=float), is_labels(yes) or is_labels(no)
    if labels:
        yes, no = (np.where(pd.isna(side), np.array(None), as_text(side)) for side in (yes, no))
    chosen = np.where(test != 0, yes, no)
    if np.isnan(test).any():
        chosen = np.where(np.isnan(test), np.array(None if labels else np.nan), chosen)
    return pd.Series(chosen) if chosen.ndim == 1 else chosen[()]


def _as_numeric(x: Any) -> Any:
    if is_factor(x):
        return pd.Series(x).cat.codes + 1.0
    if not is_labels(x):
        return x.astype(float) if isinstance(x, pd.Series) else np.asarray(x, dtype=float)[()]
    text = pd.Series(x)
    parsed = pd.to_numeric(text, errors="coerce").astype(float)
    if parsed.isna().any():
        raise DataError(
            f"as.numeric() cannot read {listing(text[parsed.isna()].unique(), 3)} as numbers. Correct them, or "
            "write as.numeric(factor(x)) for the levels' positions."
        )
    return parsed if np.ndim(x) else parsed[0]


def _as_character(x: Any) -> Any:
    return pd.Series(as_text(x)) if np.ndim(x) else as_text(x)[()]


def _named_levels(x: Any, levels: Any) -> pd.Index:
    """The user's `levels`, each replaced by the label that prints like it."""
    found, asked = levels_of(x), list(levels)
    printed = as_text(asked).tolist()
    by_text = dict(zip(as_text(found).tolist(), found))
    named = pd.Index([level if level in found else by_text.get(text, level) for level, text in zip(asked, printed)])
    if not named.is_unique:
        raise ValueError("its levels repeat")
    if len(left_out := found.difference(named, sort=False)):
        raise DataError(f"The levels given to factor() leave out {listing(left_out)}; add them, or remove those rows.")
    return named


@stateful_transform
def _factor(
    x: Any,
    contrasts: Any = None,
    *,
    levels: Any = None,
    labels: Any = None,
    spans_intercept: bool = True,
    _state: Any = None,
    **others: Any,
) -> Any:
    """R's factor and formulaic's C in one: the second argument is levels if it is a vector, and else contrasts."""
    if others or (callable(contrasts) and not isinstance(contrasts, type)):
        given = f"the argument {listing(others)}" if others else "a function for contrasts"
        raise TypeError(f"factor() and C() do not take {given}; choose contrasts as in C(x, contr.poly)")
    if levels is None and isinstance(contrasts, list | tuple | np.ndarray) and np.ndim(contrasts) == 1:
        contrasts, levels = None, contrasts
    if "levels" not in _state:
        _state["levels"] = levels_of(x) if levels is None else _named_levels(x, levels)
    coded = recoded(x, _state["levels"], "The factor")
    if labels is not None:
        coded = coded.cat.rename_categories(np.asarray(labels).tolist())
    return C(coded, contrasts, levels=list(coded.cat.categories), spans_intercept=spans_intercept)


@stateful_transform
def _relevel(x: Any, ref: Any, _state: Any = None) -> Any:
    """Put one level first. As in R, text names it and a number gives its position."""
    if "levels" not in _state:
        levels = levels_of(x)
        printed = as_text(levels).tolist()
        if isinstance(ref, str) or is_logical(ref):
            position = printed.index(text) if (text := as_text(ref)[()]) in printed else -1
        else:
            # Positions count a categorical's unused levels too.
            listed = pd.Series(x).cat.categories if is_factor(x) else levels
            position = levels.get_indexer([listed[int(ref) - 1]])[0] if ref in range(1, len(listed) + 1) else -1
        if position < 0:
            raise DataError(
                f"relevel() has no level {ref!r}. Give one of {listing(printed)} in quotes, or its position from 1."
            )
        _state["levels"] = levels[[position, *(j for j in range(len(levels)) if j != position)]]
    return recoded(x, _state["levels"], "The factor")


_NUMPY = ("sqrt", "abs", "log1p", "expm1", "sin", "cos", "tan", "floor", "trunc", "sign", "sinh", "cosh", "tanh")
PYTHON = (
    *("len", "int", "float", "str", "bool", "list", "tuple", "dict", "set", "sorted", "reversed"),
    *("any", "all", "zip", "map", "filter", "enumerate", "slice", "divmod", "getattr"),
)
_SUMMARIES: dict[str, Callable[..., Any]] = {
    "median": lambda x: np.median(x),
    "sd": lambda x: np.std(x, ddof=1),
    "var": lambda x: np.var(x, ddof=1),
    "quantile": _quantile,
    "IQR": lambda x: np.ptp(np.quantile(x, [0.25, 0.75])),
    "mad": lambda x: 1.4826 * np.median(np.abs(x - np.median(x))),
}
_POOLED: dict[str, Callable[..., Any]] = {"min": lambda x: x.min(), "max": lambda x: x.max()}

CONSTANTS: dict[str, Any] = {
    **{"TRUE": True, "FALSE": False, "T": True, "F": False},
    **{"pi": np.pi, "Inf": np.inf, "NA": np.nan, "NULL": None},
}
FUNCTIONS: dict[str, Any] = {
    **{name: function for name, function in TRANSFORMS.items() if name != "Q"},
    **{name: getattr(builtins, name) for name in PYTHON},
    **{name: getattr(np, name) for name in _NUMPY},
    **{name: _summary(name, function) for name, function in _SUMMARIES.items()},
    **{name: _summary(name, function, pooled=True) for name, function in _POOLED.items()},
    **dict.fromkeys(("C", "factor", "as.factor"), _factor),
    **dict.fromkeys(("as.numeric", "as.double"), _as_numeric),
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "ceiling": np.ceil},
    **{"log": _log, "round": _round, "pow": power, "mean": _mean, "range": _range, "c": _combine, "ns": ns, "bs": bs},
    "as.character": _as_character,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "cumsum": lambda x: np.cumsum(_numbers(x, "cumsum")),
    "diff": lambda x: np.diff(_numbers(x, "diff")),
    "exp10": functools.partial(power, 10.0),
    "ifelse": _ifelse,
    "length": lambda x: np.size(x),
    "pmax": _parallel("pmax", np.maximum, np.fmax),
    "pmin": _parallel("pmin", np.minimum, np.fmin),
    "rank": lambda x: pd.Series(_numbers(x, "rank")).rank(),
    "relevel": _relevel,
    "sum": _sum,
}
# Those that can be named without being called, as in C(f, Sum) or x.astype(int).
UNCALLED = ("np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly", "int", "float", "str", "mean", *_NUMPY)
BASES = ("poly", "ns", "bs", "cr", "cs", "cc")
