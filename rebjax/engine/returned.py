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
    """All of a result's values in one vector, of NumPy's or of JAX's as `xp` says."""
    parts = _parts(result)
    if not parts or any(values is None or isinstance(values, str | Mapping) for _, values in parts):
        raise InputError(f"A statistic must return a number, a vector or a dict of them, not {result!r}.")
    return xp.concatenate([xp.ravel(xp.asarray(values, dtype=dtype)) for _, values in parts])


def column_names(result: Any, xp: Any, default: str) -> list[str]:
    """A name for each value of `flatten`: its key or else the default, with its index if it is part of an array."""
    if isinstance(result, Vector):
        return list(result.names)
    columns = []
    for key, values in _parts(result):
        name = key or default
        for index in np.ndindex(xp.asarray(values, dtype=float).shape):
            columns.append(f"{name}[{', '.join(map(str, index))}]" if index else name)
    return columns


def distinct(columns: list[str], taken: Collection[str]) -> tuple[str, ...]:
    """Number the names that are already in use, as "icc_2", "icc_3" and so on."""
    used = set(taken)
    names = []
    for column in columns:
        name = column
        number = 1
        while name in used:
            number += 1
            name = f"{column}_{number}"
        used.add(name)
        names.append(name)
    return tuple(names)


def _parts(result: Any) -> list[tuple[str | None, Any]]:
    """A result's arrays, each with its key if it has one."""
    if isinstance(result, Mapping | pd.Series):
        return [(str(name), values) for name, values in result.items()]
    return [(None, result.values if isinstance(result, Vector) else result)]
