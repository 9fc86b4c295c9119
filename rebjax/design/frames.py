"""Bring the user's frame and columns into the few dtypes that the rest of the design expects."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from rebjax.errors import DataError, suggestion


def to_pandas(data: Any) -> pd.DataFrame:
    """Accept pandas, a dict of columns, or any frame that narwhals reads."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"data cannot be made into a table: {error}.") from error
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise DataError(
            f"data must be a data frame (pandas, Polars, Arrow), not {type(data).__name__}. "
            "For a file, pass rebjax.read_table(path)."
        )
    return pd.DataFrame({name: _from_narwhals(frame[name]) for name in frame.columns})


def _from_narwhals(column: nw.Series[Any]) -> Any:
    # Column by column, because `to_pandas` needs pyarrow, which a Polars user may not have.
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    if isinstance(column.dtype, nw.Enum):
        return pd.Categorical(column.to_list(), categories=column.dtype.categories)
    if column.dtype == nw.Categorical and column.implementation.is_pyarrow():  # keeps the levels' order
        return column.to_native().to_pandas()
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    return pd.array(column.to_list(), dtype="Int64" if column.dtype.is_integer() else None)


def require_columns(frame: pd.DataFrame, names: Iterable[str]) -> None:
    counts = Counter(frame.columns)
    for name in names:
        count = counts[name]
        if count == 0:
            raise DataError(f"The data has no column {name!r}. {suggestion(name, frame.columns)}")
        if count > 1:
            raise DataError(f"The data has {count} columns named {name!r}; rename or drop all but one.")


def factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes and the labels in use, sorted (a categorical keeps its own order)."""
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:  # labels that cannot be compared with one another
        codes, labels = pd.factorize(column)
        order = np.argsort([repr(label) for label in labels])
        codes, labels = np.argsort(order)[codes], labels[order]
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    return codes, labels


def as_numbers(column: pd.Series) -> pd.Series | None:
    """The column as float64, with times in seconds since 1970; None if it holds labels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    kind = pd.api.types.infer_dtype(column)
    if kind in ("datetime64", "datetime", "date"):
        column, kind = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC"), "timedelta"
    if kind in ("timedelta64", "timedelta"):
        column, kind = pd.to_timedelta(column).dt.total_seconds(), "floating"
    if kind not in ("floating", "integer", "mixed-integer-float", "decimal", "boolean"):
        return None
    return pd.Series(column.to_numpy(dtype=float), index=column.index, name=column.name)


def require_finite(values: np.ndarray, what: str, index: pd.Index) -> None:
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        kind = "infinite" if np.isinf(values[bad[0]]) else "not a number"
        raise DataError(
            f"{what} is {kind} in {bad.size} row(s), first at row {index[bad[0]]}. "
            "Correct or remove those rows, or change the transformation."
        )
