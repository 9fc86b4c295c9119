"""Errors and warnings, and the argument checks that every entry point shares."""

from __future__ import annotations

import difflib
import importlib
import inspect
import math
import numbers
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from types import ModuleType
from typing import Any

_NUMPY_SCALAR = re.compile(r"\bnp\.(?:[a-z]+\d+|str_)\(([-+\d.e]+|-?inf|nan|'[^']*')\)|\bnp\.(True|False)_")


def _plainly(message: str) -> str:
    """Write NumPy's scalars as the user would: 5, and not np.int64(5)."""
    return _NUMPY_SCALAR.sub(lambda match: match[1] or match[2], message)


class InputError(ValueError):
    """Something the caller passed cannot be used. The message names it and the way out."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(_plainly(part) if isinstance(part, str) else part for part in arguments))


class FormulaError(InputError):
    """The formula cannot be read, or describes a model that rebjax does not fit."""


class DataError(InputError):
    """The data cannot support the model."""


class SchemeError(InputError):
    """The scheme is unknown, or has no definition for this model or purpose."""


class FileError(InputError):
    """A data file, saved result or checkpoint cannot be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """There is no file at the path."""


class TooLargeError(InputError, MemoryError):
    """The request needs more memory than this machine has."""


class UnknownArgument(InputError, TypeError):
    """The call has no argument of that name."""


class RebjaxWarning(UserWarning):
    """The result is usable, but something was dropped, failed or deserves a look."""


class CoverageWarning(RebjaxWarning):
    """An interval or a test is known not to hold its level on designs like this one."""


def warn(message: str, kind: type[RebjaxWarning] = RebjaxWarning) -> None:
    """Issue a `RebjaxWarning` that points at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "rebjax":
        frame, level = frame.f_back, level + 1
    warnings.warn(_plainly(message), kind, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def suggestion(name: str, choices: Iterable[object], most: int = 12) -> str:
    """A sentence that offers the nearest choice, or lists them when none is near."""
    choices = list(choices)
    folded = {str(choice).strip().casefold(): str(choice) for choice in choices}
    near = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.7)
    return f"Did you mean {folded[near[0]]!r}?" if near else f"Choose from {listing(choices, most)}."


def whole_number(value: Any, argument: str, least: int = 1) -> int:
    """Return `value` as an int, or refuse it by its argument's name."""
    is_whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or int(value) < least:
        raise InputError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def flag(value: Any, argument: str, meaning: str = "") -> bool:
    """Return `value` as a bool, or refuse it. Text would otherwise count as true, whatever it said."""
    if value is None:
        return False
    with suppress(TypeError, ValueError):  # which a missing value raises, when it is compared
        if not getattr(value, "ndim", 0) and value in (True, False):
            return bool(value)
    raise InputError(f"{argument} must be True or False, not {value!r}. {meaning}".rstrip())


def among(given: Any, choices: Sequence[str], argument: str, kind: str) -> list[str]:
    """The names that an argument gives, one or several, of which each must be a choice. None gives them all."""
    names = list(
        choices if given is None else given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    )
    for name in names:
        if name not in choices:
            raise InputError(f"{argument} names no {kind} {name!r}. {suggestion(str(name), choices)}")
    return list(dict.fromkeys(names))


def confidence_level(level: object) -> float:
    """Return `level` as a float strictly between 0 and 1."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    if float(level) < 0.5:
        warn(f"level={level} gives a {float(level):.0%} interval. It is not alpha: did you mean {1 - float(level):g}?")
    return float(level)


def optional_module(name: str, extra: str) -> ModuleType:
    """Import a dependency that comes with one of the package's extras."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name.split('.')[0]}: install it, or install rebjax with its [{extra}] extra."
        ) from error


def finite_number(value: object, argument: str) -> float:
    if not (isinstance(value, numbers.Real) and math.isfinite(value)):
        raise InputError(f"{argument} must be a number, not {value!r}.")
    return float(value)
