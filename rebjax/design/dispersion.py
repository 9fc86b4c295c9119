"""A residual variance that differs between rows: its logarithm is linear in some columns D,

    log var(e_i) = log var(Residual) + D_i delta.

D is measured from the *reference* row, so that var(Residual) is a variance that the data have. That row has each
factor's first level, and each covariate's observed value that is nearest to zero, or zero if that lies in its range.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.common.parameter import Parameter
from rebjax.design.basis import beyond_a_constant, independent_columns
from rebjax.design.frames import require_columns
from rebjax.design.language.terms import Terms
from rebjax.design.visits import in_order_of_numbers
from rebjax.errors import DataError, FormulaError, InputError, listing, warn
from rebjax.structures import Correlation

_EXAMPLE = "such as dispersion='~ sex'"
_NLME_CLASS = r"\bvar(Ident|Exp|Power|Fixed|Comb|ConstPower)\b"
_FOR_NLME = (
    "nlme's varIdent(form = ~ 1 | sex) is dispersion='~ sex', varExp(form = ~ x) is dispersion='~ x', and "
    "varPower(form = ~ x) is dispersion='~ log(x)'."
)


@dataclass(frozen=True, eq=False)
class Dispersion:
    columns: tuple[str, ...]
    D: Annotated[np.ndarray, "N r"]  # with a column of ones it would still have full rank
    reference: Annotated[np.ndarray, "r"]  # what was taken from each column
    settings: pd.DataFrame  # each row's values of the data's columns behind D
    terms: Terms | None = None  # None in a loaded model

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(f"dispersion({name})", meaning="Log ratio of error variances") for name in self.columns)

    @property
    def scales(self) -> Annotated[np.ndarray, "r"]:
        """The solvers work with each column over its standard deviation."""
        return np.asarray(self.D.std(axis=0))

    def of_rows(self, rows: np.ndarray) -> Dispersion:
        return replace(self, D=self.D[rows], settings=self.settings.iloc[rows])

    def on(self, frame: pd.DataFrame) -> Dispersion:
        """The same columns for other rows."""
        if self.terms is None:
            raise InputError("A loaded model never evaluates its dispersion terms; fit it again to use other rows.")
        settings = frame[frame.columns.intersection(self.terms.variables)]
        if lacking := [name for name in self.terms.variables if name not in frame or frame[name].isna().any()]:
            raise DataError(f"The residual variance depends on {listing(lacking)}, so each new row needs a value.")
        matrix, names = self.terms.evaluate(frame)
        return replace(
            self, D=matrix[:, [names.index(name) for name in self.columns]] - self.reference, settings=settings
        )


class DispersionTerms:
    """The user's `dispersion=`, with the variances that the errors' structure brings of itself."""

    def __init__(self, given: Any, correlation: Correlation, frame: pd.DataFrame, context: Mapping[str, Any]) -> None:
        self._own = None if given is None else Terms(f"1 + {_right_side(given)}", frame, context)
        parts = [_as_factor(correlation.order, frame)] if correlation.has_variances else []
        text = " + ".join(parts if given is None else [*parts, _right_side(given)])
        if correlation.by is not None:
            text = _as_factor(correlation.by, frame) + f" * ({text})" * bool(text)
        self._all = Terms(f"1 + {text}", frame, context) if text else None
        self.variables = self._all.variables if self._all else []

    def refuse_response(self, variables: list[str]) -> None:
        if variables and set(variables) <= set(self.variables):
            raise FormulaError(
                f"The errors' variance cannot depend on the response, {listing(variables)}. For a spread that grows "
                "with the mean, transform the response, use family='gamma', or name the terms of the mean."
            )

    def learn(self, rows: pd.DataFrame) -> Dispersion | None:
        """None if all rows have one variance."""
        if self._all is None:
            return None
        rows = rows.assign(
            **{name: in_order_of_numbers(rows[name]) for name in self.variables if isinstance(name, str)}
        )
        if self._own is not None:
            _warn_of_aliases(*self._own.evaluate(rows))
        matrix, names = self._all.evaluate(rows)
        if not (kept := beyond_a_constant(matrix)):
            return None
        D = matrix[:, kept]
        reference = np.clip(0, D.min(axis=0), D.max(axis=0))
        return Dispersion(tuple(names[j] for j in kept), D - reference, reference, rows[self.variables], self._all)


def refuse_nlme_weights(weights: Any) -> None:
    if isinstance(weights, str) and re.match(_NLME_CLASS + r"\s*\(", weights):
        raise InputError(f"weights are known numbers. For variances that are estimated, {_FOR_NLME}")


def _right_side(given: Any) -> str:
    if not isinstance(given, str):
        raise FormulaError(f"dispersion must be a formula without a response, {_EXAMPLE}, not {type(given).__name__}.")
    if re.search(_NLME_CLASS, given) or re.search(r"(^|[~(+])\s*1\s*\|", given):
        raise FormulaError(f"dispersion takes fixed terms alone. {_FOR_NLME}")
    left, _, right = given.rpartition("~")
    if left.strip() or not right.strip():
        raise FormulaError(f"dispersion must have terms and no response, {_EXAMPLE}; got {given!r}.")
    return right.strip()


def _as_factor(column: Any, frame: pd.DataFrame) -> str:
    """The term that takes a column as labels."""
    require_columns(frame, [column])
    quoted = column if str(column).isidentifier() else f"`{column}`"
    holds_labels = pd.api.types.infer_dtype(frame[column]) in ("string", "categorical")
    return quoted if holds_labels else f"factor({quoted})"


def _warn_of_aliases(matrix: np.ndarray, names: list[str]) -> None:
    kept = independent_columns(matrix)
    if aliased := [name for j, name in enumerate(names) if j not in kept]:
        warn(f"Dropped the aliased column(s) {listing(aliased)} of dispersion: each is a combination of earlier ones.")
