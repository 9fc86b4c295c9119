"""The user's weights, as one precision for each row of their data."""

from __future__ import annotations

from numbers import Real
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.design.frames import as_numbers, require_columns, to_pandas
from rebjax.errors import DataError, warn

_WIDEST = 1e12  # the largest weight over the least


def precisions(weights: Any, frame: pd.DataFrame, are_variances: bool = False) -> pd.Series:
    """From a column's name or an array, with the frame's index. Missing weights are NaN, and zeros stay."""
    what, values = numbers_by_row(weights, frame, "The sampling variances" if are_variances else "The weights")
    if are_variances:
        require_variances(values[:, None], what, frame.index)
        return pd.Series(1 / values, frame.index)
    for is_bad, fault in ((values < 0, "negative"), (np.isinf(values), "infinite")):
        if is_bad.any():
            raise DataError(
                f"{what} are {fault} in {is_bad.sum()} row(s), first at row {frame.index[is_bad.argmax()]}. A weight "
                "is a precision, with var(error) = var(Residual) / weight. Correct them, or set them to 0 to drop rows."
            )
    return pd.Series(values, frame.index)


def numbers_by_row(argument: Any, frame: pd.DataFrame, what: str) -> tuple[str, np.ndarray]:
    """What to call a column or an array in a message, and its values, with NaN for those that are missing."""
    if isinstance(argument, str):
        require_columns(frame, [argument])
        what, given = f"{what} {argument!r}", frame[argument]
    else:
        given = _by_row(argument, frame.index)
    present = given.notna().to_numpy()
    numbers = as_numbers(given[present]) if given.dtype.kind not in "mMc" else None
    if numbers is None and present.any():
        row = np.flatnonzero(present)[np.argmax([not isinstance(value, Real) for value in given[present]])]
        raise DataError(f"{what} must be numbers, but row {frame.index[row]} has {given.iloc[row]!r} ({given.dtype}).")
    values = np.full(len(given), np.nan)
    values[present] = numbers if present.any() else ()
    return what, values


def require_variances(values: Annotated[np.ndarray, "rows columns"], what: str, index: pd.Index) -> None:
    is_bad = ((values <= 0) | np.isinf(values)).any(axis=1)
    if is_bad.any():
        raise DataError(
            f"{what} must be finite and above zero, but are not in {is_bad.sum()} row(s), first at row "
            f"{index[is_bad.argmax()]}. A sample of one, or one without events, gives a variance of zero that is "
            "not the true one. Smooth the variances, or leave out those rows."
        )


def require_comparable(weights: np.ndarray, index: pd.Index) -> None:
    """Beyond this the lightest rows are lost to rounding."""
    if weights.max() / _WIDEST > weights.min():
        raise DataError(
            f"The weights run from {weights.min():.3g} at row {index[weights.argmin()]} to {weights.max():.3g} at row "
            f"{index[weights.argmax()]}, more than {_WIDEST:.0e} times as much. Correct those, or set the least to 0."
        )


def _by_row(weights: Any, index: pd.Index) -> pd.Series:
    """A Series is matched by its labels, as in pandas, unless it has none of its own. All else goes by position."""
    if isinstance(weights, pd.Series) and not weights.index.equals(index):
        is_numbered = weights.index.equals(pd.RangeIndex(len(index)))
        if weights.index.is_unique and index.isin(weights.index).all():
            if is_numbered:
                warn("The weights were matched to the rows by their labels, not their order. For that, pass an array.")
            return weights.reindex(index)
        if not is_numbered:
            raise DataError("The weights' labels are not those of the data's rows. To go by position, pass an array.")
    elif hasattr(weights, "to_frame") and not isinstance(weights, pd.Series):  # a Polars Series
        weights = to_pandas(weights.to_frame()).iloc[:, 0]
    elif np.ma.isMaskedArray(weights):
        weights = np.ma.filled(weights.astype(float), np.nan)
    shape = np.shape(np.asarray(weights, object) if isinstance(weights, list | tuple) else weights)
    if shape != (len(index),):
        raise DataError(
            f"weights must name a column, or hold one number for each of the data's {len(index)} rows; "
            f"this {type(weights).__name__} has the shape {shape}."
        )
    return pd.Series(weights if isinstance(weights, pd.Series | list | tuple) else np.asarray(weights))
