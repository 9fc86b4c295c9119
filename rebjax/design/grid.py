"""The reference grid, whose rows are averaged with equal weights into marginal means, as in emmeans."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.design.arrays import Design
from rebjax.design.frames import factorize
from rebjax.design.new_rows import encoder_of
from rebjax.errors import InputError, TooLargeError, listing, suggestion

_MOST_ENTRIES = 5 * 10**7


class Margins(NamedTuple):
    labels: pd.DataFrame  # a row for each mean, with the factors' columns and then those of `by`
    factors: list[str]
    by: list[str]
    X: np.ndarray  # (means, p) NaN where the data cannot tell the mean
    offset: np.ndarray
    averaged: list[str]  # the other columns that take several values


def margins(design: Design, factor: Any, by: Any, at: Any) -> Margins:
    """The levels of `factor` vary fastest."""
    if (encoder := encoder_of(design, "for marginal means")) is None:
        raise InputError("fit_arrays knows no factors; fit the model with rebjax.fit for marginal means.")
    if not isinstance(at := {} if at is None else at, Mapping):
        raise InputError(f"at must map columns to their values, as in {{'dose': [1, 2]}}, not {at!r}.")
    rows, factors, by = encoder.rows, _names(factor), _names(by)
    for name in (*factors, *by, *at):
        if name not in rows.columns:
            raise InputError(f"The fixed part has no column {name!r}. {suggestion(str(name), rows.columns)}")
    if not factors or len({*factors, *by}) < len(factors) + len(by):
        raise InputError("factor must name one column or several, and by must name others.")

    values = {name: _values(rows[name], name in encoder.labelled(), at.get(name)) for name in rows.columns}
    if bare := [name for name in (*factors, *by) if name not in at and len(values[name]) == 1]:
        raise InputError(f"{listing(bare)} is a covariate, so say where: at={{{bare[0]!r}: [...]}}.")
    order = [*by, *factors, *(name for name in values if name not in (*by, *factors))]
    size, count = math.prod(map(len, values.values())), math.prod(len(values[name]) for name in (*by, *factors))
    if size * (len(design.columns) + len(order)) > _MOST_ENTRIES:
        raise TooLargeError(f"The factors' levels make {size:,} combinations. Fix some of them with at={{...}}.")
    grid = pd.MultiIndex.from_product([values[name] for name in order], names=order).to_frame(index=False)
    X, offset = encoder.averaged(grid, count)
    labels = grid.iloc[:: size // count][[*factors, *by]].reset_index(drop=True)
    return Margins(
        labels, factors, by, X, offset, [name for name in order[len(by + factors) :] if len(values[name]) > 1]
    )


def _names(given: Any) -> list[str]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _values(column: pd.Series, is_labelled: bool, chosen: Any) -> list[Any]:
    """A covariate stands at its mean, unless it has only two values."""
    if chosen is not None:
        values = list(dict.fromkeys(chosen)) if pd.api.types.is_list_like(chosen) else [chosen]
        if not values or pd.isna(values).any():
            raise InputError(f"at[{column.name!r}] must hold one value or several, with none missing.")
        return values
    levels = factorize(column)[1]
    return list(levels) if is_labelled or len(levels) <= 2 else [column.infer_objects().mean()]
