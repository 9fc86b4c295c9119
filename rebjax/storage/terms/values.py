"""Plain values in JSON. Whatever JSON lacks is an object with one field, whose name says what it is."""

from __future__ import annotations

import datetime
import math
import re
import reprlib
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from rebjax.archives.npz import Damage, require
from rebjax.archives.schema import TEXT

MOST_DEPTH = 50  # of a value or a tree

_MOST_ITEMS = 10**5
_ZONE = re.compile(r"(?!dateutil)[A-Za-z][\w+:-]*(/[\w+-]+){0,2}")  # a name, and never the path of a file


class Unsavable(Exception):
    """The message says what cannot be written, as the object of a sentence."""


def zone_of(times: Any) -> str | None:
    """A zone without a name becomes UTC."""
    if (zone := getattr(times, "tz", None)) is None:
        return None
    return str(zone) if is_zone(str(zone)) else "UTC"


def is_zone(name: Any) -> bool:
    return isinstance(name, str) and bool(_ZONE.fullmatch(name))


def written(value: Any, depth: int = 0) -> Any:
    def each(items: Any) -> list[Any]:
        if len(items) > _MOST_ITEMS or depth > MOST_DEPTH:
            raise Unsavable("a value that is too large")
        return [written(item, depth + 1) for item in items]

    match value:
        case np.datetime64() | datetime.datetime():
            time = pd.Timestamp(value)
            return {"time": [(time.tz_convert(None) if time.tz else time).isoformat(), zone_of(time)]}
        case datetime.date():
            return {"date": value.isoformat()}
        case np.timedelta64() | datetime.timedelta():
            return {"duration": pd.Timedelta(value).isoformat()}
        case np.floating() | Decimal():
            return written(float(value))
        case np.integer() | np.bool_() | np.str_():
            return value.item()
        case None | bool() | int() | str():
            return value
        case float():
            return value if math.isfinite(value) else {"float": str(value)}
        case list() | tuple() | set():
            return {next(kind.__name__ for kind in (list, tuple, set) if isinstance(value, kind)): each(value)}
        case dict():
            return {"dict": [each(value.keys()), each(value.values())]}
        case np.ndarray():
            return {"array": [each(value.ravel()), list(value.shape), value.dtype == object]}
        case pd.Index():
            return {"index": each(value)}
        case pd.Series():
            return {"series": [each(value.index), each(value)]}
        case pd.Interval():
            return {"interval": [*each([value.left, value.right]), value.closed]}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case slice():
            return {"slice": each([value.start, value.stop, value.step])}
    raise Unsavable(f"a value of the type {type(value).__name__}")


def read(saved: Any, depth: int = 0) -> Any:
    require(depth <= MOST_DEPTH + 1, "a value of its terms is nested too deeply")

    def each(items: list[Any]) -> list[Any]:
        return [read(item, depth + 1) for item in items]

    match saved:
        case None | bool() | int() | float():
            return saved
        case str() if TEXT.accepts(saved):
            return saved
        case {"float": "inf" | "-inf" | "nan" as text}:
            return float(text)
        case {"time": [str(text), zone]} if zone is None or is_zone(zone):
            return pd.Timestamp(text) if zone is None else pd.Timestamp(text, tz="UTC").tz_convert(zone)
        case {"date": str(text)}:
            return datetime.date.fromisoformat(text)
        case {"duration": str(text)}:
            return pd.Timedelta(text)
        case {"list": list(items)}:
            return each(items)
        case {"tuple": list(items)}:
            return tuple(each(items))
        case {"set": list(items)}:
            return set(each(items))
        case {"dict": [list(keys), list(items)]}:
            return dict(zip(each(keys), each(items), strict=True))
        case {"array": [list(items), list(shape), bool(holds_objects)]}:
            return np.array(each(items), object if holds_objects else None).reshape(shape)
        case {"index": list(items)}:
            return pd.Index(each(items), tupleize_cols=False)
        case {"series": [list(keys), list(items)]}:
            return pd.Series(each(items), each(keys))
        case {"interval": [left, right, str(closed)]}:
            return pd.Interval(*each([left, right]), closed)
        case {"period": [int(ordinal), str(frequency)]}:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case {"slice": [_, _, _] as items}:
            return slice(*each(items))
    raise Damage(f"its terms hold {reprlib.repr(saved)}, which is no value")
