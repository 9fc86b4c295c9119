"""The terms in which each kind of saved file describes its header fields and its entries."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rebjax.archives.npz import Damage, Stored, require
from rebjax.errors import listing


class Value(NamedTuple):
    """What a header field may be."""

    meaning: str
    accepts: Callable[[Any], bool]


class Nullable(NamedTuple):
    field: Any


class Omissible(NamedTuple):
    """A field that older files lack."""

    field: Any


def whole(least: int, most: float = 2**63 - 1) -> Value:
    span = f"of at least {least}" if most >= 2**63 - 1 else f"from {least} to {most:,}"
    return Value(f"a whole number {span}", lambda value: type(value) is int and least <= value <= most)


def one_of(*choices: str) -> Value:
    return Value(f"one of {listing(choices)}", lambda value: value in choices)


def _is_text(value: Any) -> bool:
    """JSON can spell half of a surrogate pair, which could never be printed."""
    return isinstance(value, str) and value.encode(errors="replace").decode() == value


def _is_scalar(value: Any) -> bool:
    return _is_text(value) or value is None or isinstance(value, int | float)


TEXT = Value("text", _is_text)
NAME = Value("a name", lambda value: all(map(_is_scalar, value if isinstance(value, list) else [value])))
FLAG = Value("true or false", lambda value: isinstance(value, int) and value in (0, 1))
SEED = whole(0, np.inf)
REVISION = whole(1, 2)  # of the methods' definitions. Without the field it is 1, those of release 0.1.0
DTYPE = one_of("float32", "float64")
STUDY_SETTINGS = {
    "n_datasets": whole(1),
    "n_resamples": whole(2),
    "level": Value("between 0 and 1", lambda value: isinstance(value, float) and 0 < value < 1),
    "seed": SEED,
}


def check_field(value: Any, field: Any, where: str = "header") -> None:
    """`field` is a `Value`, a dict of fields with exactly these keys, or a list of the one field of every item."""
    if isinstance(field, Nullable | Omissible):
        if value is not None or isinstance(field, Omissible):
            check_field(value, field.field, where)
    elif isinstance(field, Value):
        if not field.accepts(value):
            raise Damage(f"{where} is {reprlib.repr(value)}, and must be {field.meaning}")
    elif isinstance(field, list):
        require(isinstance(value, list), f"{where} is not a list")
        for k, item in enumerate(value):
            check_field(item, field[0], f"{where}[{k}]")
    else:
        require(isinstance(value, dict), f"{where} is not a set of named fields")
        missing = [name for name in field if name not in value and not isinstance(field[name], Omissible)]
        require(not missing, f"{where} lacks {listing(missing)}")
        for name, item in value.items():
            require(name in field, f"{where} has the unknown field {name[:60]!r}")
            check_field(item, field[name], f"{where}.{name}")


FLOATS = ("f8",)  # a float32 run is saved in float64 too, so narrower numbers have been rounded since
INTEGERS = ("i1", "i2", "i4", "i8")
LABELS = (*INTEGERS, *FLOATS, "f4", "u", "b", "f16", "c", "m", "M", "U")


@dataclass(frozen=True)
class Entry:
    """What an array may be. A named axis can have any positive length, the same in every entry."""

    types: tuple[str, ...]  # NumPy's letters for kinds, each with a width in bytes if only that will do
    shape: tuple[int | str, ...]
    within: tuple[float, float] | None = None  # NaN is in every range
    finite: bool = False
    optional: bool = False


def read_entries(stored: Mapping[str, Stored], entries: Mapping[str, Entry]) -> dict[str, np.ndarray]:
    """The arrays. None is allocated until every name, type and shape is seen to be right."""
    missing = [name for name, entry in entries.items() if name not in stored and not entry.optional]
    require(not missing, f"it is incomplete, without {listing(missing)}")
    unknown = [name[:60] for name in stored if name not in entries]
    require(not unknown, f"it has no place for {listing(unknown)}")
    present = {name: entry for name, entry in entries.items() if name in stored}
    axes: dict[int | str, int] = {}
    for name, entry in present.items():
        dtype, shape = stored[name].dtype, stored[name].shape
        require({dtype.kind, f"{dtype.kind}{dtype.itemsize}"} & {*entry.types}, f"{name!r} has the wrong type, {dtype}")
        require(len(shape) == len(entry.shape), f"{name!r} has {len(shape)} axes, not {len(entry.shape)}")
        for axis, length in zip(entry.shape, shape):
            if isinstance(axis, str):
                require(length > 0, f"{name!r} has no {axis}")
                axes.setdefault(axis, length)
        expected = tuple(axes.get(axis, axis) for axis in entry.shape)
        require(shape == expected, f"it is incomplete or inconsistent: {name!r} has the shape {shape}, not {expected}")
    arrays = {name: stored[name].read() for name in present}
    for name, entry in present.items():
        _check_range(name, arrays[name], entry)
    return arrays


def _check_range(name: str, values: np.ndarray, entry: Entry) -> None:
    if values.dtype.kind == "b":
        require(values.view(np.uint8).max(initial=0) <= 1, f"{name!r} has values other than true and false")
    if entry.finite:
        require(np.isfinite(values).all(), f"{name!r} has missing or infinite values")
    if entry.within is not None:
        low, high = entry.within
        require(not ((values < low).any() or (values > high).any()), f"{name!r} has values outside {low} to {high}")
