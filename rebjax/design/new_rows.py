"""New data in the columns of a design, whether that came from a formula or from arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.arrays import Design
from rebjax.design.encoder import Encoder, NewRows
from rebjax.design.frames import to_pandas
from rebjax.errors import InputError


def encoder_of(design: Design, purpose: str) -> Encoder | None:
    """None after `fit_arrays`."""
    if design.encoder is None and design.formula is not None:
        raise InputError(f"This model was saved by an earlier release, without its terms. Fit it again {purpose}.")
    return design.encoder


def as_rows(new_data: Any) -> pd.DataFrame:
    """A Series, or a dict of single values, is one row."""
    if isinstance(new_data, pd.Series):
        return new_data.to_frame().T.infer_objects()
    is_row = isinstance(new_data, Mapping) and not any(map(pd.api.types.is_list_like, new_data.values()))
    return pd.DataFrame([new_data]) if is_row else to_pandas(new_data)


def new_rows(design: Design, new_data: Any, random: bool, named: bool = True, with_D: bool = False) -> NewRows:
    """With `random` they hold each level's Z and units. Unless their clusters are `named`, all of those are new."""
    if encoder := encoder_of(design, "to predict for new data"):
        frame = as_rows(new_data)
        if not with_D:
            return encoder.apply(frame, random, named)
        rows = encoder.apply(frame, random, named, [name for one in design.submodels for name in one.settings])
        return rows._replace(D=submodel_columns(design, frame[rows.complete]))
    X, groups = new_data if isinstance(new_data, tuple) else (new_data, None)
    by_name = isinstance(X, pd.DataFrame) and set(design.columns) <= set(X.columns)
    X = np.asarray(X[list(design.columns)] if by_name else X, dtype=float)
    if X.ndim != 2 or X.shape[1] != len(design.columns) or (groups is not None and len(groups) != len(X)):
        raise InputError(f"new_data must be a matrix with the columns {design.columns}, or that and its groups.")
    known = named and groups is not None
    codes = design.levels[0].labels.get_indexer(np.asarray(groups)) if known else np.full(len(X), -1)
    complete = ~np.isnan(X).any(axis=1)
    effects = [(np.ones((complete.sum(), 1)), codes[complete])] * (random and (known or not named))
    offset = np.zeros(complete.sum())
    return NewRows(pd.RangeIndex(len(X)), complete, X[complete], offset, effects, D=offset[:, None][:, :0])


def submodel_columns(design: Design, frame: pd.DataFrame) -> np.ndarray:
    """D, for other rows."""
    if not len(frame):
        return np.zeros((0, design.D.shape[1]))
    return np.hstack([np.zeros((len(frame), 0)), *(submodel.on(frame).D for submodel in design.submodels)])
