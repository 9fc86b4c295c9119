"""What a statistic may return, as one vector and its column names."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.errors import InputError


class Vector(NamedTuple):
    """Many named values in one array, which traces far faster than a dict of them."""

    names: tuple[str, ...]
    values: Any


def flatten(result: Any, xp: Any, dtype: Any) -> Any:
    parts = _parts(result)
    if not parts or any(values is None or isinstance(values, str | Mapping) for _, values in parts):
        raise InputError(f"A statistic must return a number, a vector or a dict of them, not {result!r}.")
    return xp.concatenate([xp.ravel(xp.asarray(values, dtype=dtype)) for _, values in parts])


def column_names(result: Any, xp: Any, default: str) -> list[str]:
    if isinstance(result, Vector):
        return list(result.names)
    return [
        f"{name or default}[{', '.join(map(str, place))}]" if place else name or default
        for name, values in _parts(result)
        for place in np.ndindex(xp.asarray(values, dtype=float).shape)
    ]


def distinct(columns: list[str], taken: Collection[str]) -> tuple[str, ...]:
    """Number the names that are already in use."""
    used, result = set(taken), []
    for column in columns:
        name, copy = column, 1
        while name in used:
            copy += 1
            name = f"{column}_{copy}"
        used.add(name)
        result.append(name)
    return tuple(result)


def _parts(result: Any) -> list[tuple[str | None, Any]]:
    if isinstance(result, Mapping | pd.Series):
        return [(str(name), values) for name, values in result.items()]
    return [(None, result.values if isinstance(result, Vector) else result)]
