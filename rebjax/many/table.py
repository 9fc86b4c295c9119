"""The user's responses and weights, checked and matched to the used rows of one design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.common.limits import RESPONSES
from rebjax.design import Design
from rebjax.design.frames import to_pandas
from rebjax.design.matching import positions_by_label
from rebjax.design.weights import require_variances
from rebjax.errors import DataError, FormulaError, InputError, listing
from rebjax.families import Family, Observed

ByResponse = Annotated[np.ndarray, "responses N"]


@dataclass(frozen=True, eq=False)
class Responses:
    design: Design  # whose own response only holds the place
    names: pd.Index
    values: ByResponse  # NaN where a response lacks a row
    own_weights: ByResponse | None  # positive wherever there is a value

    @classmethod
    def of(
        cls, Y: Any, formula: Any, data: Any, weights: Any, family: Family, design_of: Callable[..., Design]
    ) -> Responses:
        """`design_of` takes a formula, a frame any shared `weights` and the `family`."""
        frame = to_pandas(data)
        names, values = _matrix(Y, frame.index, "Y")
        RESPONSES.checked(len(names))
        if not names.is_unique:
            raise DataError(f"Y has several responses called {listing(names[names.duplicated()].unique(), 3)}.")
        has_own_weights = len(getattr(weights, "shape", ())) == 2
        name = _unused_name(frame)
        finite = values[np.isfinite(values)]
        family = family.for_response(Observed("Y", finite, None, False, pd.RangeIndex(len(finite)), 1))
        with_response = _with_response(formula, name), frame.assign(**{name: np.zeros(len(frame))})
        design = design_of(
            *with_response, weights=None if has_own_weights else weights, family=family, is_placeholder=True
        )

        used = design.other_columns.used
        values = values[:, used]
        own_weights = _own_weights(weights, frame.index, names, family)[:, used] if has_own_weights else None
        if own_weights is not None:
            values[~(own_weights > 0)] = np.nan
        responses = cls(design, names, values, own_weights)
        responses._require_possible()
        return responses

    def weights(self, members: Any) -> ByResponse:
        """The precisions or the trials of some responses' rows; 0 where one is missing."""
        weights = self.design.trials if self.own_weights is None else self.own_weights[members]
        return np.where(np.isnan(self.values[members]), 0, weights)

    def _require_possible(self) -> None:
        family = self.design.family
        if family.takes_any_number:
            return
        trials = self.design.trials if self.own_weights is None else self.own_weights
        with np.errstate(invalid="ignore"):
            is_possible = family.is_possible(self.values * family.n_trials(trials), trials)
        if (is_bad := np.isfinite(self.values) & ~is_possible).any():
            response, row = np.argwhere(is_bad)[0]
            kind = "0 and 1, or shares of the trials in weights=" if family.has_trials else family.possible_values
            raise DataError(
                f"Y must hold {kind}, but {self.names[response]!r} is {self.values[response, row]:g} at row "
                f"{self.design.index[row]}. That is so in {is_bad.any(axis=1).sum()} response(s)."
            )


def _unused_name(frame: pd.DataFrame) -> str:
    name = "response"
    while name in frame:
        name += "_"
    return name


def _with_response(formula: Any, name: str) -> str:
    if not (isinstance(formula, str) and formula.lstrip().startswith("~")):
        raise FormulaError(
            f"The responses are in Y, so the formula must start with ~, as in '~ x + (1 | g)', not be {formula!r}. "
            "For a transformed response, transform Y."
        )
    return f"{name} {formula.strip()}"


def _matrix(given: Any, rows: pd.Index, what: str) -> tuple[pd.Index, ByResponse]:
    """The names of its columns, and a row of floats for each, in the order of the data's rows."""
    if isinstance(given, pd.Series):
        given = given.to_frame()
    if hasattr(given, "columns") or isinstance(given, dict):
        frame = to_pandas(given)
        if len(frame) != len(rows) and frame.shape[1] == len(rows) and not rows.isin(frame.index).all():
            raise DataError(f"{what} has a column for each row of the data, and must have a row. Transpose it.")
        positions = positions_by_label(frame.index, rows, f"The rows of {what}")
        names, values = frame.columns, _numbers(frame if positions is None else frame.iloc[positions], what)
    else:
        values = _numbers(given, what)
        values = values[:, None] if values.ndim == 1 else values
        names = pd.RangeIndex(values.shape[-1] if values.ndim else 0)
    if values.ndim != 2 or len(values) != len(rows) or not values.size:
        hint = " Transpose it." if values.ndim == 2 and values.shape[1] == len(rows) else ""
        raise DataError(
            f"{what} must have a row for each of the data's {len(rows)} rows and a column for each response, but "
            f"has the shape {values.shape}.{hint}"
        )
    return names, values.T


def _numbers(values: Any, what: str) -> np.ndarray:
    if isinstance(values, pd.DataFrame):
        kinds = values.dtypes.map(lambda dtype: dtype.kind)
        for name, column in values.loc[:, ~kinds.isin(list("fiub")).to_numpy()].items():
            if column.notna().any() and pd.api.types.infer_dtype(column) not in ("floating", "integer", "boolean"):
                raise DataError(f"{what} must hold numbers, and {name!r} does not. Make it the index, or leave it out.")
        return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be a frame or a dense array of real numbers: {error}.") from error


def _own_weights(given: Any, rows: pd.Index, names: pd.Index, family: Family) -> ByResponse:
    if family.weights_are is None:
        raise InputError(f"A {family.name} model takes no weights. For an exposure, add offset(log(exposure)).")
    own_names, weights = _matrix(given, rows, "weights")
    if hasattr(given, "columns") and names.isin(own_names).any() and not own_names.equals(names):
        if not (own_names.is_unique and names.isin(own_names).all()):
            raise DataError(f"weights must have one column for each response, such as {listing(names, 3)}.")
        weights = weights[own_names.get_indexer(names)]
    if len(weights) != len(names):
        raise DataError(f"weights has {len(weights)} column(s), and Y has {len(names)}. Each response needs its own.")
    if family.knows_variances:
        require_variances(weights.T, "sampling_variance", rows)
        return 1 / weights
    is_bad = (weights < 0) | np.isinf(weights)
    if family.has_trials:
        is_bad |= np.nan_to_num(weights, posinf=0, neginf=0) % 1 != 0
    if is_bad.any():
        response, row = np.argwhere(is_bad)[0]
        raise DataError(
            f"weights are {family.weights_are}, but that of {names[response]!r} at row {rows[row]} is "
            f"{weights[response, row]:g}. Correct it, or set it to 0 to drop that value."
        )
    return weights
