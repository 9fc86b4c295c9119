"""A residual variance that differs between rows: its logarithm is linear in some columns D,

    log var(e_i) = log var(Residual) + D_i delta.

The same holds for a family's dispersion, which is one over its shape.

D is measured from the *reference* row, so that var(Residual) is a variance that the data have. That row has each
factor's first level, and each covariate's observed value that is nearest to zero, or zero if that lies in its range.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.basis import beyond_a_constant
from rebjax.design.frames import require_columns
from rebjax.design.language.terms import Terms
from rebjax.design.submodels import Submodel, right_side, without_aliases
from rebjax.design.visits import in_order_of_numbers
from rebjax.errors import FormulaError, InputError, listing
from rebjax.structures import Correlation

_NLME_CLASS = r"\bvar(Ident|Exp|Power|Fixed|Comb|ConstPower)\b"
_FOR_NLME = (
    "nlme's varIdent(form = ~ 1 | sex) is dispersion='~ sex', varExp(form = ~ x) is dispersion='~ x', and "
    "varPower(form = ~ x) is dispersion='~ log(x)'."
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

    def learn(self, rows: pd.DataFrame) -> Submodel | None:
        """None if all rows have one variance."""
        if self._all is None:
            return None
        rows = with_visits_in_order(rows, self.variables)
        if self._own is not None:
            without_aliases(*self._own.evaluate(rows), "dispersion")
        matrix, names = self._all.evaluate(rows)
        if not (kept := beyond_a_constant(matrix)):
            return None
        D = matrix[:, kept]
        reference = np.clip(0, D.min(axis=0), D.max(axis=0))
        columns = tuple(names[j] for j in kept)
        return Submodel("dispersion", columns, D - reference, reference, rows[self.variables], self._all)


def with_visits_in_order(rows: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return rows.assign(**{name: in_order_of_numbers(rows[name]) for name in names if isinstance(name, str)})


def refuse_nlme_weights(weights: Any) -> None:
    if isinstance(weights, str) and re.match(_NLME_CLASS + r"\s*\(", weights):
        raise InputError(f"weights are known numbers. For variances that are estimated, {_FOR_NLME}")


def _right_side(given: Any) -> str:
    if isinstance(given, str) and (re.search(_NLME_CLASS, given) or re.search(r"(^|[~(+])\s*1\s*\|", given)):
        raise FormulaError(f"dispersion takes fixed terms alone. {_FOR_NLME}")
    return right_side(given, "dispersion", "such as dispersion='~ sex'")


def _as_factor(column: Any, frame: pd.DataFrame) -> str:
    """The term that takes a column as labels."""
    require_columns(frame, [column])
    quoted = column if str(column).isidentifier() else f"`{column}`"
    holds_labels = pd.api.types.infer_dtype(frame[column]) in ("string", "categorical")
    return quoted if holds_labels else f"factor({quoted})"
