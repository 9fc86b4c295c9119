"""Match labelled values, such as a frame of responses, to the rows of the data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rebjax.errors import DataError, listing, warn

_BY_POSITION = "To go by position, pass an array."


def positions_by_label(labels: pd.Index, rows: pd.Index, what: str, n_dropped: int = 0) -> np.ndarray | None:
    """Where each of the `rows` stands among the `labels` of `what`; None if its values are to go by position.

    They do so if they are only numbered, or if no label is a row's. `n_dropped` more labels are to be expected.
    """
    if labels.equals(rows):
        return None
    positions = _positions(labels, rows)
    is_found = positions >= 0
    if is_numbered(labels, len(rows)):
        if is_found.all():
            warn(
                f"{what} are numbered in order, and the data's rows are not. They were matched by position; for "
                "a match by label, reorder them as model.y.index."
            )
        return None
    if is_found.all():
        if (n_extra := len(labels) - len(rows)) > n_dropped:
            extra = listing(labels.delete(positions), 3)
            warn(f"{what} include {n_extra} label(s) that no used row has. Those were left out: {extra}.")
        return positions
    if labels.isin(rows).any() or is_found.any():
        fault = f"lack {listing(rows[~is_found], 3)}" if labels.is_unique else "repeat a label"
        raise DataError(f"{what} are matched to the data's rows by their labels, but {fault}. {_BY_POSITION}")
    if len(labels) == len(rows):
        warn(f"{what} have labels, and none is a row's of the data, so they were matched by position. {_BY_POSITION}")
    return None


def in_order_of(values: Any, reference: Any, what: str) -> Any:
    """`values` in the order of `reference`, if both are pandas objects with the same labels in different orders."""
    if not (isinstance(values, pd.Series | pd.DataFrame) and isinstance(reference, pd.Series | pd.DataFrame)):
        return values
    labels, rows = values.index, reference.index
    if labels.equals(rows) or len(labels) != len(rows) or ((positions := _positions(labels, rows)) < 0).any():
        return values
    if is_numbered(labels, len(rows)) or is_numbered(rows, len(rows)):
        warn(f"{what} has the labels of the other arguments in another order, and was matched by position.")
        return values
    return values.iloc[positions]


def is_numbered(labels: pd.Index, count: int) -> bool:
    """Whether the labels only count from 0 or 1, as those that nobody chose do."""
    return any(labels.equals(pd.RangeIndex(first, first + count)) for first in (0, 1))


def _positions(labels: pd.Index, rows: pd.Index) -> np.ndarray:
    """-1 for a row without a label of its own. A label also matches one that prints like it, as in a header."""
    if not labels.is_unique:
        return np.full(len(rows), -1)
    positions = labels.to_flat_index().astype(object).get_indexer(rows.to_flat_index().astype(object))
    if (positions < 0).all() and (texts := pd.Index(list(map(str, labels)))).is_unique:
        positions = texts.get_indexer(list(map(str, rows)))
    return np.asarray(positions)
