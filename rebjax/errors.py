"""Errors and warnings, and the argument checks that every entry point shares."""

from __future__ import annotations

import difflib
import importlib
import inspect
import numbers
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """Something the caller passed cannot be used. The message names it and the way out."""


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
    warnings.warn(message, kind, stacklevel=level)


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
