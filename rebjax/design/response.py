"""The left-hand side of a formula, and the range that its family allows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.arrays import Design
from rebjax.design.language.formula import pair_in
from rebjax.design.language.terms import Expression
from rebjax.errors import FormulaError, InputError, listing
from rebjax.families import FAMILIES, Family, Observed
from rebjax.families.counts import require_counts


class Response:
    """One column, or the successes and failures of `cbind`."""

    def __init__(self, text: str, frame: pd.DataFrame, context: Mapping[str, Any], family: Family) -> None:
        self._family = family
        if (pair := pair_in(text)) and not family.has_trials:
            raise FormulaError(
                "cbind() gives successes and failures, for family='binomial'. Fit one response at a time."
            )
        self._parts = [Expression(part, frame, context, "response") for part in pair or [text]]
        self.variables = [name for part in self._parts for name in part.variables]
        self.is_pair = pair is not None

    def trials(self, rows: pd.DataFrame) -> np.ndarray:
        """Of a pair."""
        counts = [part.values(rows) for part in self._parts]
        for values, part in zip(counts, self._parts):
            require_counts(values, f"The count {part.text!r}", rows.index)
        return counts[0] + counts[1]

    def values(self, rows: pd.DataFrame) -> tuple[np.ndarray, tuple[str, ...]]:
        """The numbers, and if it is a factor the labels that they stand for, in order."""
        if self._family.has_thresholds:
            return self._parts[0].numbers_or_ranks(rows)
        if self._family.has_trials and not self.is_pair:
            return self._parts[0].numbers_or_outcomes(rows)
        return self._parts[0].values(rows), ()

    def refuse_among(self, variables: list[str], argument: str) -> None:
        if self.variables and set(self.variables) <= set(variables):
            raise FormulaError(f"{argument} cannot depend on the response, {listing(self.variables)}.")


def in_family(design: Design, family: Family, is_pair: bool = False, labels: tuple[str, ...] = ()) -> Design:
    """The design with its family, once its response is known to be in range."""
    if family.knows_variances and (design.has_series or design.dispersion):
        raise InputError(
            "sampling_variance states the errors' whole covariance, so leave out correlation and dispersion."
        )
    if family.knows_variances and not design.has_plain_errors:
        raise InputError(f"With sampling_variance each grouping factor needs an effect. Add (1 | {design.groups[-1]}).")
    if design.has_series and not family.has_errors:
        raise InputError(
            f"{design.correlation.description} go with a Gaussian response; "
            f"a {family.name} model has no errors of its own."
        )
    if design.dispersion and not (family.has_errors or family.shape):
        others = [name for name, kind in FAMILIES.items() if kind.shape]
        raise InputError(
            f"The {family.name} family has no dispersion. That goes with a Gaussian response, or {listing(others)}."
        )
    if family.n_quadrature > 1 and sum(len(level.columns) for level in design.levels) != 1:
        raise InputError(
            "n_quadrature above 1 needs a single random effect, such as (1 | group). Leave it out, for Laplace's "
            "approximation."
        )
    observed = Observed(design.response, design.y, design.weights, is_pair, design.index, len(design.levels))
    family = family.for_response(observed, labels)
    y, weights = family.checked(observed)
    return replace(design, family=family, y=y, weights=weights, is_pair=is_pair)
