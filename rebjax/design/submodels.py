"""The further linear predictors of a model, each with fixed terms of its own: its dispersion, and its zeros."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.common.parameter import Parameter
from rebjax.design.basis import independent_columns, orthonormalise
from rebjax.design.language.formula import parse
from rebjax.design.language.terms import Terms
from rebjax.errors import DataError, FormulaError, InputError, listing, warn

_MEANINGS = {
    "dispersion": "Log ratio of dispersions",
    "zero_inflation": "Log odds of an extra zero",
    "hurdle": "Log odds of a zero",
}


@dataclass(frozen=True, eq=False)
class Submodel:
    argument: str  # of `fit`
    columns: tuple[str, ...]
    D: Annotated[np.ndarray, "N r"]
    reference: Annotated[np.ndarray, "r"]  # what was taken from each column
    settings: pd.DataFrame  # each row's values of the data's columns behind D
    terms: Terms | None = None  # None if it was saved without them

    @property
    def is_relative(self) -> bool:
        """Whether its columns lack a constant, since another parameter gives its value where they are zero."""
        return self.argument == "dispersion"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        names = (f"{self.argument}({column})" for column in self.columns)
        return tuple(
            Parameter(name, meaning=_MEANINGS[self.argument], is_coefficient=not self.is_relative) for name in names
        )

    @cached_property
    def to_user(self) -> Annotated[np.ndarray, "r r"]:
        """The solvers work with the columns D times this, which have unit size. It takes their coefficients back."""
        if self.is_relative:
            return np.diag(1 / self.D.std(axis=0))
        return np.asarray(orthonormalise(self.D).transform * np.sqrt(len(self.D)))

    def lost_columns(self, rows: np.ndarray | slice = slice(None)) -> list[str]:
        """Those whose coefficients these rows could not determine."""
        D = self.D[rows]
        n_constants = int(self.is_relative)
        kept = independent_columns(np.column_stack([np.ones((len(D), n_constants)), D])) if len(D) else []
        return [name for j, name in enumerate(self.columns, n_constants) if j not in kept]

    def of_rows(self, rows: np.ndarray) -> Submodel:
        return replace(self, D=self.D[rows], settings=self.settings.iloc[rows])

    def on(self, frame: pd.DataFrame) -> Submodel:
        """The same columns for other rows."""
        if self.terms is None:
            raise InputError(f"This model was saved without its {self.argument} terms. Fit it again to use other rows.")
        settings = frame[frame.columns.intersection(self.terms.variables)]
        if lacking := [name for name in self.terms.variables if name not in frame or frame[name].isna().any()]:
            raise DataError(f"The {self.argument} depends on {listing(lacking)}, so each new row needs a value.")
        matrix, names = self.terms.evaluate(frame)
        D = matrix[:, [names.index(name) for name in self.columns]] - self.reference
        return replace(self, D=D, settings=settings)


class ZeroTerms:
    """The user's `zero_inflation=` or `hurdle=`. As in glmmTMB, "~ ." repeats the mean's fixed terms."""

    def __init__(self, argument: str, given: Any, fixed: str, frame: pd.DataFrame, context: Mapping[str, Any]) -> None:
        self.argument = argument
        text = right_side(given, argument, f"such as {argument}='~ 1' or {argument}='~ treatment'")
        if "|" in text and parse(f"y ~ {text}", False).random:
            raise FormulaError(f"{argument} takes fixed terms alone. The random effects act on the mean.")
        if "offset(" in text:
            raise FormulaError(f"{argument} takes no offset. Give the logarithm of an exposure as a term.")
        self._terms = Terms(fixed if text == "." else f"1 + {text}", frame, context)
        self.variables = self._terms.variables

    def learn(self, rows: pd.DataFrame) -> Submodel:
        matrix, names = self._terms.evaluate(rows)
        if not names:
            raise FormulaError(
                f"{self.argument} has no terms. Write '~ 1' for one chance in all rows, or leave it out."
            )
        kept = without_aliases(matrix, names, self.argument)
        columns = tuple(names[j] for j in kept)
        return Submodel(self.argument, columns, matrix[:, kept], np.zeros(len(kept)), rows[self.variables], self._terms)


def zero_model_of(zero_inflation: Any, hurdle: Any) -> tuple[str, Any] | None:
    """The one of these two arguments that was given, and its value."""
    if zero_inflation is not None and hurdle is not None:
        raise InputError("Pass zero_inflation or hurdle, not both: a hurdle already accounts for every zero.")
    if hurdle is not None:
        return "hurdle", hurdle
    return None if zero_inflation is None else ("zero_inflation", zero_inflation)


def right_side(given: Any, argument: str, example: str) -> str:
    if not isinstance(given, str):
        raise FormulaError(f"{argument} must be a formula without a response, {example}, not {type(given).__name__}.")
    left, _, right = given.rpartition("~")
    if left.strip() or not right.strip():
        raise FormulaError(f"{argument} must have terms and no response, {example}; got {given!r}.")
    return right.strip()


def without_aliases(matrix: np.ndarray, names: list[str], argument: str) -> list[int]:
    """The independent columns, with a warning of any others."""
    kept = independent_columns(matrix)
    if aliased := [name for j, name in enumerate(names) if j not in kept]:
        warn(f"Dropped the aliased column(s) {listing(aliased)} of {argument}: each is a combination of earlier ones.")
    return kept
