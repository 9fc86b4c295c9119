"""Turn one side of a formula into columns. formulaic codes the factors and multiplies out the interactions."""

from __future__ import annotations

import copy
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from rebjax.design.basis import independent_columns
from rebjax.design.frames import require_columns, require_finite
from rebjax.design.language import limits
from rebjax.design.language.algebra import expand, is_number
from rebjax.design.language.coding import Materializer, unwrapped
from rebjax.design.language.columns import Column
from rebjax.design.language.limits import shorten
from rebjax.design.language.spelling import tokenize
from rebjax.design.language.translation import Code
from rebjax.design.language.values import as_table, is_factor
from rebjax.design.language.variable import Variable
from rebjax.errors import DataError, FormulaError, InputError, listing

_CHECK_TOLERANCE = 1e-10


class FullTerm(NamedTuple):
    """A term with a column for every combination of its levels, whatever their coding."""

    name: str  # empty for the intercept
    factors: frozenset[str]
    numbers: frozenset[str]
    columns: np.ndarray
    far: frozenset[str]  # the numbers whose range leaves out zero
    is_reference: np.ndarray  # for each column: whether some factor stands at its first level


class Coding(NamedTuple):
    """How some terms make their columns."""

    terms: list[tuple[str, ...]]  # each is a product of variables, by their keys
    names: list[str]  # of the columns
    as_factors: list[str]  # the truth values that are coded as factors
    checks: list[float]  # see `_checks`


class Terms:
    """Terms that learn their levels, summaries and transforms on one frame and repeat them on others."""

    def __init__(self, text: str, frame: pd.DataFrame, context: Mapping[str, Any], random: bool = False) -> None:
        self.text, self._random = text, random
        keys: dict[tuple[str, bool], str] = {}
        found: dict[str, Variable] = {}

        def key_of(tokens: Sequence[str]) -> str:
            variable = Variable(Code(tokens, frame, context))
            key = keys.setdefault((variable.name, variable.is_column), f"_rj{len(keys)}_")
            found.setdefault(key, variable)
            return key

        self._terms = expand(text, key_of)
        self.by_key = {key: found[key] for term in self._terms for key in term if key in found}
        self.variables = list(dict.fromkeys(name for part in found.values() for name in part.code.columns.values()))
        require_columns(frame, self.variables)
        self._spec: Any = None
        self._names: list[str] = []
        self._as_factors: list[str] = []
        self._saved_checks: list[float] = []
        self._saved_rows: pd.DataFrame | None = None  # of a loaded model, until it is first evaluated

    @classmethod
    def restored(
        cls, text: str, by_key: dict[str, Variable], reads: list[str], coding: Coding, rows: pd.DataFrame
    ) -> Terms:
        """Those of a loaded model, which were learnt on these rows."""
        terms = cls("1", rows, {})
        terms.text, terms.by_key, terms.variables = text, by_key, reads
        terms._terms, terms._names, terms._as_factors, terms._saved_checks = coding
        terms._saved_rows = rows
        terms._check_size()
        return terms

    @property
    def names(self) -> list[str]:
        """Of the columns."""
        return self._names

    def coding(self, frame: pd.DataFrame) -> Coding:
        """What a file needs of them. `frame` holds the rows of the fit."""
        checks = self._saved_checks or [0.0] * len(self._names)
        with suppress(InputError):  # terms that cannot be evaluated keep the checks that they were loaded with, if any
            checks = _checks(self.evaluate(frame)[0]).tolist()
        return Coding(list(self._terms), self._names, self._as_factors, checks)

    def of_rows(self, rows: np.ndarray) -> Terms:
        """For a fit of some of the rows."""
        part = copy.copy(self)
        part.by_key = {key: variable.of_rows(rows) for key, variable in self.by_key.items()}
        return part

    def evaluate(self, frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
        """The matrix and its column names, for a frame without missing values."""
        if self._saved_rows is not None:
            self._code_as_saved(self._saved_rows)
        if self._spec is None:
            matrix = self._learn(frame)
        else:
            values = {key: variable.repeat(frame) for key, variable in self.by_key.items()}
            matrix = self._multiply(self._spec, values, self._as_factors, frame)[0]
        return matrix, self._names

    def label_columns(self) -> list[tuple[Column, bool]]:
        """The columns read as labels, and whether each makes its term a factor."""
        return [
            (column, variable.levels is not None and variable.levels.equals(column.levels))
            for variable in self.by_key.values()
            for column in variable.columns.values()
            if column.levels is not None
        ]

    def number_columns(self) -> list[Column]:
        """The columns behind the terms that are numbers."""
        numbers = [variable for variable in self.by_key.values() if not variable.is_labels]
        return [column for variable in numbers for column in variable.columns.values()]

    def columns_by_term(self) -> list[frozenset[str]]:
        """The data's columns that each term reads."""
        variables = ([self.by_key[key] for key in term if key in self.by_key] for term in self._terms)
        return [frozenset(name for part in parts for name in part.code.columns.values()) for parts in variables]

    def in_full(self, frame: pd.DataFrame) -> list[FullTerm]:
        """`frame` holds the rows of the fit."""
        tables, found = {key: variable.all_columns(frame) for key, variable in self.by_key.items()}, []
        for term in self._terms:
            keys = [key for key in term if key in tables]
            columns, is_reference = np.ones((len(frame), 1)), np.zeros(1, bool)
            for key in keys:  # the first varies fastest, as in R
                is_first = (np.arange(tables[key].shape[1]) == 0) & self.by_key[key].is_labels
                columns = (tables[key][:, :, None] * columns[:, None]).reshape(len(frame), -1)
                is_reference = (is_first[:, None] | is_reference).ravel()
            names = {key: self.by_key[key].name for key in keys}
            factors = frozenset(names[key] for key in keys if self.by_key[key].is_labels)
            far = frozenset(names[key] for key in keys if not tables[key].min() <= 0 <= tables[key].max())
            numbers = frozenset(names.values()) - factors
            found.append(FullTerm(":".join(names.values()), factors, numbers, columns, far, is_reference))
        return found

    def _learn(self, frame: pd.DataFrame) -> np.ndarray:
        values = {key: variable.learn(frame) for key, variable in self.by_key.items()}
        self._check_size()
        formula = self._formula()
        matrix, names, self._spec = self._multiply(formula, values, [], frame)
        # R codes a truth value as a factor. Where that spans no more, 0 and 1 are the same model, in plainer columns.
        logical = [key for key, variable in self.by_key.items() if variable.is_logical]
        if logical:
            wider, wider_names, spec = self._multiply(formula, values, logical, frame)
            if wider_names != names and len(independent_columns(wider)) > len(independent_columns(matrix)):
                matrix, names, self._spec, self._as_factors = wider, wider_names, spec, logical
        if "Intercept" in names:  # the name is kept for a column that plays the intercept's part
            position = len(names) - 1 - names[::-1].index("Intercept")
            if names.count("Intercept") > 1 or (self._random and (matrix[:, position] != 1).any()):
                names[position] = "`Intercept`"
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise FormulaError(f"Two terms give a column named {listing(repeated)}; rename the data's column.")
        self._names = names
        return matrix

    def _formula(self) -> SimpleFormula:
        return SimpleFormula([Term([_factor(key) for key in term or ("1",)]) for term in self._terms])

    def _code_as_saved(self, rows: pd.DataFrame) -> None:
        """Have formulaic code the saved rows again, and see that it gives the columns of the fit."""
        values = {key: variable.repeat(rows) for key, variable in self.by_key.items()}
        matrix, _, spec = self._multiply(self._formula(), values, self._as_factors, rows)
        slack = _CHECK_TOLERANCE * np.abs(matrix).mean(axis=0)
        if matrix.shape[1] != len(self._saved_checks) or (np.abs(_checks(matrix) - self._saved_checks) > slack).any():
            raise FormulaError(
                f"The loaded terms {shorten(self.text.removeprefix('1 + '))} no longer give the columns that were "
                "saved. Fit the model again."
            )
        self._spec, self._saved_rows = spec, None

    def _check_size(self) -> None:
        """Refuse a matrix that is too wide before it is built."""
        total = 0
        for term in self._terms:
            variables = [self.by_key[key] for key in term if key in self.by_key]
            subject = f"The term {shorten(':'.join(variable.name for variable in variables))}"
            limits.FACTORS.check(sum(part.is_labels for part in variables), subject)
            limits.COLUMNS.check(math.prod(part.width + part.is_logical for part in variables), subject)
            total += math.prod(part.width - (part.levels is not None) for part in variables)
            limits.COLUMNS.check(total)

    def _multiply(
        self, spec: Any, values: dict[str, Any], as_factors: list[str], frame: pd.DataFrame
    ) -> tuple[np.ndarray, list[str], Any]:
        coded = values | {key: self._two_levels(key, values[key]) for key in as_factors}
        rows = pd.DataFrame(index=pd.RangeIndex(len(frame)))
        try:
            with np.errstate(all="ignore"):
                result = spec.get_model_matrix(rows, context=coded, na_action="ignore", materializer=Materializer)
                matrix = result.to_numpy(dtype=float).reshape(len(frame), len(result.columns))
        except InputError:
            raise
        except Exception as error:  # contrasts are the user's code and can raise anything
            reason = self._restore(str(error).partition("\n")[0] or repr(error), [])
            raise FormulaError(f"Cannot evaluate {shorten(self.text.removeprefix('1 + '))}: {reason}") from error
        limits.COLUMNS.check(matrix.shape[1])
        names = [self._restore(str(name), as_factors) for name in result.columns]
        for column, name in zip(matrix.T, names):
            require_finite(column, f"The term {name!r}", frame.index)
        return matrix, names, result.model_spec

    def _two_levels(self, key: str, values: Any) -> pd.Series:
        if not np.isin(values, (0, 1)).all():
            raise DataError(f"{self.by_key[key].name!r} held truth values in the fit, but other numbers here.")
        return pd.Series(pd.Categorical.from_codes(np.asarray(values, dtype=int), [False, True]))

    def _restore(self, text: str, as_factors: list[str]) -> str:
        def shown(match: re.Match[str]) -> str:
            if match[1] not in self.by_key:
                return match[0]
            return self.by_key[match[1]].name + ("" if match[1] in as_factors else match[2] or "")

        return re.sub(r"(_rj\d+_)(\[T\.True\])?", shown, text)


def _checks(matrix: np.ndarray) -> np.ndarray:
    """A number for each column that changes with any of its entries, or with their order."""
    return np.asarray(np.cos(np.arange(len(matrix))) / len(matrix) @ matrix)


def _factor(key: str) -> Factor:
    return Factor(key, eval_method="literal" if is_number(key) else "lookup")


class Expression:
    """One numeric column: a response or an offset."""

    def __init__(self, text: str, frame: pd.DataFrame, context: Mapping[str, Any], role: str) -> None:
        self.text, self.role = text, role
        if not (tokens := tokenize(text)):
            raise FormulaError(f"The {role} is empty; name a column.")
        self.variable = Variable(Code(tokens, frame, context))
        self.variables = list(dict.fromkeys(self.variable.code.columns.values()))
        require_columns(frame, self.variables)
        self._learnt = False

    @classmethod
    def restored(cls, variable: Variable, role: str) -> Expression:
        """That of a variable that has been learnt already."""
        expression = cls("0", pd.DataFrame(), {}, role)
        expression.text, expression.variable, expression._learnt = variable.name, variable, True
        expression.variables = list(dict.fromkeys(variable.code.columns.values()))
        return expression

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        return self._numbers(self._value(frame), frame)

    def numbers_or_outcomes(self, frame: pd.DataFrame) -> tuple[np.ndarray, tuple[str, ...]]:
        """A factor gives 0 and 1 for its two levels, whose labels follow."""
        value = self._value(frame)
        levels = self.variable.levels
        if levels is None:
            return self._numbers(value, frame), ()
        if len(levels) != 2:
            raise DataError(
                f"The {self.role} {shorten(self.text)} has the {len(levels)} levels {listing(levels, 5)}, and a "
                f"binomial needs two. Choose the successes, as in I({self.text} == {levels[-1]!r})."
            )
        return 1.0 * (np.asarray(unwrapped(value), object) == levels[1]), tuple(map(str, levels))

    def numbers_or_ranks(self, frame: pd.DataFrame) -> tuple[np.ndarray, tuple[str, ...]]:
        """Ordered labels give their ranks from 1, and follow. Labels that are numbers give those."""
        value = self._value(frame)
        levels = self.variable.levels
        if levels is None:
            return self._numbers(value, frame), ()
        labels = np.asarray(unwrapped(value), object)
        column = frame[self.variables[0]]
        if is_factor(column) and column.cat.ordered and self.variable.is_column:
            levels = column.cat.categories[column.cat.categories.notna()]
        elif not (re.search(r"\blevels\s*=|,\s*(c\(|\[)", self.text) or (is_factor(column) and column.cat.ordered)):
            numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float)
            if np.isfinite(numbers).all():
                return numbers, ()
            raise DataError(
                f"The {self.role} {shorten(self.text)} holds the labels {listing(levels, 5)} in no known order, "
                f"first at row {frame.index[np.isnan(numbers).argmax()]}. Make it an ordered categorical, or list "
                f"them from the lowest, as in factor({self.variables[0]}, levels=c('low', 'high'))."
            )
        return 1.0 + levels.get_indexer(labels), tuple(map(str, levels))

    def _value(self, frame: pd.DataFrame) -> Any:
        value = self.variable.repeat(frame) if self._learnt else self.variable.learn(frame)
        self._learnt = True
        return value

    def _numbers(self, value: Any, frame: pd.DataFrame) -> np.ndarray:
        variable = self.variable
        table = as_table(value)
        if table.shape[1] != 1 or variable.levels is not None:
            factors = [column.name for column in variable.columns.values() if column.levels is not None]
            cause = f"; {listing(factors)} holds labels or text" if factors else ""
            raise DataError(f"The {self.role} {shorten(self.text)} must be one column of numbers{cause}.")
        require_finite(table[:, 0], f"The term {shorten(self.text)}", frame.index)
        return table[:, 0]
