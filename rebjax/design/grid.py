"""The reference grid, whose rows are averaged into marginal means, as in emmeans."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common import limits
from rebjax.design.arrays import Design
from rebjax.design.encoder import Encoder
from rebjax.design.fixed_nesting import Nesting, equal_weights, find_nesting, possible_rows
from rebjax.design.frames import as_numbers, factorize
from rebjax.design.new_rows import encoder_of, submodel_columns
from rebjax.errors import InputError, TooLargeError, among, listing, suggestion

_MOST_ENTRIES = 5 * 10**7
_STEP = 1e-5  # of a central difference, as a share of the covariate's range
_WEIGHTINGS = {
    "equal": "",
    "proportional": ", in their shares of all the data",
    "cells": ", in their shares of each mean's own rows",
}


class Selection(NamedTuple):
    """The user's arguments that say which means are wanted."""

    factor: Any
    by: Any = None
    at: Any = None
    weights: Any = "equal"


class Margins(NamedTuple):
    labels: pd.DataFrame  # a row for each mean, with the factors' columns and then those of `by`
    factors: list[str]
    by: list[str]
    X: np.ndarray  # (means, p) NaN where the data cannot tell the mean
    offset: np.ndarray
    averaged: list[str]  # the other columns that take several values
    held: dict[str, Any]  # and those that take one
    nesting: Nesting
    grid: pd.DataFrame  # all the rows that are averaged
    weights: np.ndarray  # theirs
    firsts: np.ndarray  # the first of each mean
    weighting: str  # in words, to follow the names of the `averaged`

    def cells(self, design: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[np.ndarray]]:
        """X, the offset, D and each level's Z, for the rows of the grid."""
        assert design.encoder is not None
        X, offset = design.encoder.averaged(self.grid, np.ones(len(self.grid)), np.arange(len(self.grid)))
        return X, offset, submodel_columns(design, self.grid), design.encoder.random_columns(self.grid)


def read_columns(design: Design) -> list[str]:
    """The data's columns that any term reads: of the fixed part, the random effects or a submodel."""
    assert design.encoder is not None
    of_submodels = (name for submodel in design.submodels for name in submodel.settings)
    return list(dict.fromkeys([*design.encoder.rows.columns, *design.encoder.slope_variables(), *of_submodels]))


def labelled_columns(design: Design) -> set[str]:
    """Those of them that are read as labels."""
    assert design.encoder is not None
    parts = [*design.encoder.all_terms(), *(submodel.terms for submodel in design.submodels if submodel.terms)]
    return {column.name for part in parts for column, _ in part.label_columns()}


def margins(design: Design, selection: Selection, is_of_fixed_part: bool = True) -> Margins:
    """The levels of `factor` vary fastest. The grid has the columns of the fixed part, or else all that are read."""
    grid = _margins(design, selection, is_of_fixed_part)
    if not grid.factors:
        raise InputError("factor must name one column or several, and by must name others.")
    return grid


def slopes_of(design: Design, variable: Any, selection: Selection) -> Margins:
    """The same, with the derivatives of X and of the offset in a covariate. Without any factor there is one."""
    grid = _margins(design, selection, is_of_fixed_part=True)
    assert design.encoder is not None
    encoder = design.encoder
    (variable,) = among([variable], list(encoder.rows.columns), "variable", "column of the fixed part")
    column = encoder.rows[variable]
    if variable in encoder.labelled() or variable in encoder.times() or pd.api.types.is_bool_dtype(column):
        raise InputError(
            f"A slope is for a covariate of plain numbers. Compare the values of {variable!r} by pairwise."
        )
    observed = column.to_numpy(float)
    values = grid.grid[variable].to_numpy(float)
    step = _STEP * np.ptp(observed)
    # A spline may have no value beyond the data, so at their ends the difference is one-sided.
    lower = np.where(values == observed.min(), values, values - step)
    upper = np.where(values == observed.max(), values, values + step)
    (X_above, offset_above), (X_below, offset_below) = (
        encoder.averaged(grid.grid.assign(**{variable: end}), grid.weights, grid.firsts, 1 / (upper - lower))
        for end in (upper, lower)
    )
    return grid._replace(X=X_above - X_below, offset=offset_above - offset_below)


def _margins(design: Design, selection: Selection, is_of_fixed_part: bool) -> Margins:
    factor, by, at, weighting = selection
    (weighting,) = among([weighting], list(_WEIGHTINGS), "weights", "weighting")
    if (encoder := encoder_of(design, "for marginal means")) is None:
        raise InputError("fit_arrays knows no factors; fit the model with rebjax.fit for marginal means.")
    if not isinstance(at := {} if at is None else at, Mapping):
        raise InputError(f"at must map columns to their values, as in {{'dose': [1, 2]}}, not {at!r}.")
    rows, labelled = encoder.rows, encoder.labelled()
    if not is_of_fixed_part and design.source:
        rows, labelled = design.source.rows[read_columns(design)], labelled_columns(design)
    factors, by = _names(factor, rows.columns), _names(by, rows.columns)
    for name in (*factors, *by, *at):
        if name not in rows.columns:
            is_elsewhere = any(name in submodel.settings for submodel in design.submodels if not submodel.is_relative)
            way_out = "It is in the model of the zeros; pass scale='response'." if is_elsewhere else ""
            raise InputError(f"The fixed part has no column {name!r}. {way_out or suggestion(str(name), rows.columns)}")
    if len({*factors, *by}) < len(factors) + len(by):
        raise InputError("factor must name one column or several, and by must name others.")

    values = {name: _values(rows[name], name in labelled, at.get(name)) for name in rows.columns}
    if bare := [name for name in (*factors, *by) if name not in at and len(values[name]) == 1]:
        raise InputError(f"{listing(bare)} is a covariate, so say where: at={{{bare[0]!r}: [...]}}.")
    nesting = _nesting(encoder, values)
    by = _with_outer_factors(by, nesting, factors)
    asked, factors = factors, _with_outer_factors(factors, nesting, by)
    shown = [*by, *factors[len(asked) :], *asked]
    others = {name: own for name, own in values.items() if name not in shown}

    grid = possible_rows(_product({name: values[name] for name in shown} | others, len(design.columns)), rows, nesting)
    if not len(grid):
        raise InputError(f"The levels chosen with at= do not occur together: {listing(nesting)} is a nested factor.")
    firsts = np.flatnonzero(~grid.duplicated(shown)) if shown else np.zeros(1, int)
    labels = grid.iloc[firsts][[*factors, *by]].reset_index(drop=True)
    held = {name: own[0] for name, own in others.items() if len(own) == 1}
    averaged = [name for name in others if name not in held]
    weights = equal_weights(grid, nesting)
    if weighting != "equal":
        with_levels = [name for name in (*shown, *averaged) if name in labelled or rows[name].nunique() <= 2]
        counted = [name for name in with_levels if weighting == "cells" or name in averaged]
        weights = _observed_counts(design, grid[counted])
        if (is_empty := np.add.reduceat(weights, firsts) == 0).any():
            raise InputError(
                f"weights={weighting!r} needs rows behind each mean, and there are none for "
                f"{labels[is_empty].iloc[0].to_dict()}. Choose the levels with at=, or pass weights='equal'."
            )
    X, offset = encoder.averaged(grid, weights, firsts)
    in_words = _WEIGHTINGS[weighting]
    return Margins(labels, factors, by, X, offset, averaged, held, nesting, grid, weights, firsts, in_words)


def _observed_counts(design: Design, cells: pd.DataFrame) -> np.ndarray:
    """The rows that the data have in each of these cells. A binomial counts its trials, and a survey its weights."""
    if not len(cells.columns):
        return np.ones(len(cells))
    assert design.source is not None
    counts = design.shares * (design.trials if design.family.has_trials else 1)
    wanted, seen = (
        pd.MultiIndex.from_frame(rows[cells.columns].astype(object)) for rows in (cells, design.source.rows)
    )
    distinct = wanted.unique()
    cell_of_row = distinct.get_indexer(seen)
    totals = np.bincount(cell_of_row[cell_of_row >= 0], counts[cell_of_row >= 0], len(distinct))
    return np.asarray(totals[distinct.get_indexer(wanted)])


def _nesting(encoder: Encoder, values: dict[str, list[Any]]) -> Nesting:
    """Among the columns that stand at levels of their own."""
    rows, labelled = encoder.rows, encoder.labelled()
    factors = [name for name in rows.columns if name in labelled or rows[name].nunique() == 2]
    at_own_levels = [name for name in factors if pd.Series(values[name]).isin(rows[name].unique()).all()]
    return find_nesting(rows[at_own_levels].drop_duplicates(), encoder.columns_by_term())


def _with_outer_factors(names: list[str], nesting: Nesting, elsewhere: list[str]) -> list[str]:
    """A nested factor's level means something only together with those that it is nested in."""
    outers = [outer for name in names for outer in nesting.get(name, ()) if outer not in elsewhere]
    return list(dict.fromkeys([*names, *outers]))


def _product(values: dict[str, list[Any]], n_columns: int) -> pd.DataFrame:
    """Every combination, with the last column varying fastest."""
    if not values:
        return pd.DataFrame(index=range(1))
    size = math.prod(map(len, values.values()))
    if size * (n_columns + len(values)) > _MOST_ENTRIES:
        raise TooLargeError(f"The factors' levels make {size:,} combinations. Fix some of them with at={{...}}.")
    return pd.MultiIndex.from_product(list(values.values()), names=list(values)).to_frame(index=False)


def _names(given: Any, columns: pd.Index) -> list[str]:
    """A term such as factor(a):b stands for its columns."""
    names = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    parts = ([name] if name in columns else re.split(r"\s*[:*]\s*", str(name)) for name in names)
    return [
        name if name in columns else re.sub(r"^(?:factor|C)\((.*)\)$", r"\1", name) for own in parts for name in own
    ]


def _values(column: pd.Series, is_labelled: bool, chosen: Any) -> list[Any]:
    """A covariate stands at its mean, unless it has only two values."""
    levels = factorize(column)[1]
    if chosen is None:
        has_levels = is_labelled or len(levels) <= 2 or as_numbers(column) is None
        return list(levels) if has_levels else [_mean_of(column)]
    limits.VALUES.check_length(chosen, f"at[{column.name!r}]")
    values = list(chosen) if pd.api.types.is_list_like(chosen) else [chosen]
    if not values or pd.isna(values).any():
        raise InputError(f"at[{column.name!r}] must hold one value or several, with none missing.")
    return list(
        dict.fromkeys(_read(value, levels, column.name) if isinstance(value, str) else value for value in values)
    )


def _mean_of(column: pd.Series) -> Any:
    """Python's own dates have no mean until pandas holds them."""
    is_of_dates = pd.api.types.infer_dtype(column) == "date"
    return (pd.to_datetime(column) if is_of_dates else column.infer_objects()).mean()


def _read(text: str, levels: pd.Index, name: object) -> Any:
    """Text as a value of the column's own type."""
    if text in levels and levels.dtype.kind == "O":
        return text
    with suppress(ValueError, KeyError):
        if levels.dtype.kind == "M":
            return pd.Timestamp(text, tz=levels.tz)
        if levels.dtype.kind == "b":
            return {"true": True, "false": False}[text.lower()]
        return pd.to_numeric(text) if levels.dtype.kind in "iuf" else dict(zip(map(str, levels), levels))[text]
    raise InputError(f"The column {name!r} has no value {text!r}. {suggestion(text, levels)}")
