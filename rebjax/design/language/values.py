"""What kind of value an expression gave, and R's conversions between the kinds."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.frames import factorize
from rebjax.design.language.coding import unwrapped
from rebjax.errors import DataError, listing


def is_factor(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def _content(value: Any) -> str:
    if not isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if not isinstance(value, np.ndarray | np.generic | list | tuple | str | bool):
            return ""
        value = np.ravel(value)
    return pd.api.types.infer_dtype(value)


def is_logical(value: Any) -> bool:
    return _content(value) == "boolean"


def is_labels(value: Any) -> bool:
    return _content(value) in ("categorical", "string", "mixed", "mixed-integer")


def counted(value: Any) -> Any:
    """Truth values as 0 and 1, which is how R's arithmetic sees them."""
    if isinstance(value, list | tuple) or not is_logical(value):
        return value
    return int(value) if isinstance(value, bool) else value.astype(int)


def as_text(value: Any) -> np.ndarray:
    """Each item as R would print it, for matching a number with a label."""

    def printed(item: Any) -> str:
        if isinstance(item, bool | np.bool_):
            return str(item).upper()
        if isinstance(item, numbers.Integral):
            return str(item)
        return f"{float(item):.15g}" if isinstance(item, numbers.Real) else str(item)

    items = np.asarray(value, dtype=object)
    codes, distinct = pd.factorize(items.ravel(), use_na_sentinel=False)
    return np.array([printed(item) for item in distinct], dtype=object)[codes].reshape(items.shape)


def levels_of(value: Any) -> pd.Index:
    """The labels in use: in a factor's own order, and otherwise sorted."""
    return factorize(pd.Series(value))[1]


def recoded(value: Any, levels: pd.Index, subject: str, ordered: bool = False) -> pd.Series:
    """A factor with the given levels. Any other label is an error."""
    labels = pd.Series(value).reset_index(drop=True)
    if labels.isna().any():
        raise DataError(f"{subject} is missing in {labels.isna().sum()} row(s); give them a label, or remove them.")
    codes = levels.get_indexer(labels)
    if (codes < 0).any():
        raise DataError(f"{subject} has levels that the fit never saw: {listing(labels[codes < 0].unique())}.")
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=ordered))


def is_summary(value: Any, n_rows: int) -> bool:
    """Whether this is plain data in which nothing runs along the rows."""
    value = unwrapped(value)
    if isinstance(value, list | tuple | set | dict):
        items = value.values() if isinstance(value, dict) else value
        return len(value) != n_rows and all(is_summary(item, n_rows) for item in items)
    if isinstance(value, pd.DataFrame) or hasattr(value, "dtype"):
        return isinstance(shape := getattr(value, "shape", None), tuple) and n_rows not in shape and _is_array(value)
    return bool(pd.api.types.is_scalar(value))


def _is_array(value: Any) -> bool:
    # A groupby also answers to `dtype`, but it is a recipe and not a result.
    return hasattr(type(value), "__array__")


def as_table(value: Any) -> np.ndarray:
    """(rows, columns) floats, or one column of labels."""
    value = unwrapped(value)
    if isinstance(value, dict):
        return np.column_stack([as_table(item) for key, item in value.items() if not str(key).startswith("__")])
    if np.iscomplexobj(value):
        raise ValueError("it gives complex numbers")
    table = np.array(value, dtype=object if is_labels(value) else float)
    if table.ndim > 2:
        raise ValueError("it gives an array of more than two dimensions")
    return table if table.ndim == 2 else table.reshape(-1, 1)
