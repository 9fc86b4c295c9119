"""One column or call of a formula, learnt on the rows of the fit and repeated on new ones."""

from __future__ import annotations

import ast
import copy
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues

from rebjax.design.language.coding import has_own_coding, unwrapped
from rebjax.design.language.columns import Column, Reading
from rebjax.design.language.evaluation import Evaluation, Memory
from rebjax.design.language.indexing import check_literal_indices
from rebjax.design.language.limits import shorten
from rebjax.design.language.rowwise import Probe
from rebjax.design.language.times import in_seconds
from rebjax.design.language.translation import Code
from rebjax.design.language.values import as_table, is_factor, is_labels, is_logical, levels_of, recoded
from rebjax.errors import DataError, FormulaError, InputError

_READINGS: dict[str, Reading] = {
    **dict.fromkeys(("C", "factor", "as.factor", "relevel"), "labels"),
    **dict.fromkeys(("as.numeric", "as.double", "as.integer", "as.character"), "stored"),
}


class Learnt(NamedTuple):
    """What a variable takes from the rows of the fit."""

    columns: dict[str, Column]
    levels: pd.Index | None
    is_logical: bool
    memory: Memory
    numbered_values: np.ndarray


class Variable:
    def __init__(self, code: Code) -> None:
        self.code, self.name = code, code.name
        self.is_column = isinstance(code.tree, ast.Name) and bool(code.columns)
        self.columns: dict[str, Column] = {}  # by alias
        self.levels: pd.Index | None = None  # if its value is a factor
        self.is_logical, self.width = False, 1
        self.memory = Memory()
        self._inputs, self._values = pd.DataFrame(), np.zeros((0, 0))  # of the fit, to try the term on later
        self._is_rowwise: bool | None = None
        self._is_restored = False

    def learn(self, frame: pd.DataFrame) -> Any:
        """Its value on the rows of the fit: numbers, truth values or a factor, as formulaic takes them."""
        _refuse_r_idioms(self.code, frame)
        check_literal_indices(self.code)
        readings = _readings(self.code)
        for alias, name in self.code.columns.items():
            self.columns[alias] = Column(frame[name], name, readings.get(alias, "plain"))
        inputs = self._read(frame)
        value = self._evaluate(inputs, learning=True)
        self.is_logical = self.levels is None and np.ndim(unwrapped(value)) == 1 and is_logical(unwrapped(value))
        self.width = 1 if self.levels is None else len(self.levels)
        if not self.is_column:
            self._inputs, self._values = inputs, as_table(value)
            self.width *= self._values.shape[1]
        return value

    def restored(self, learnt: Learnt, frame: pd.DataFrame) -> Variable:
        """Take over what was learnt on this frame, in place of `learn`."""
        self.columns, self.levels, self.is_logical, self.memory, values = learnt
        self.width = 1 if self.levels is None else len(self.levels)
        self._is_restored = True
        if not self.is_column:
            self._inputs = self._read(frame)
            self._values = values if self.levels is None else self.levels.to_numpy(object)[values.astype(int)]
            self.width *= values.shape[1]
        return self

    @property
    def numbered_values(self) -> np.ndarray:
        """Those on the rows of the fit, with each label as its level's position. A plain column keeps none."""
        if self.levels is None or self.is_column:
            return self._values
        return self.levels.get_indexer(self._values[:, 0]).astype(float)[:, None]

    def of_rows(self, rows: np.ndarray) -> Variable:
        """For a fit of some of the rows, with what was learnt on all."""
        part = copy.copy(self)
        if not self.is_column:
            part._inputs, part._values = self._inputs.iloc[rows].reset_index(drop=True), self._values[rows]
        return part

    def require_repeatable(self) -> None:
        """Refuse, with the reason, unless it can be evaluated on new rows."""
        if not self.is_column:
            self._check_fitted_rows(Probe(self._table, self._values))

    def repeat(self, frame: pd.DataFrame) -> Any:
        """Its value on new rows, provided that it means there what it meant in the fit."""
        inputs = self._read(frame)
        if self.is_column:
            return self._evaluate(inputs)
        probe = Probe(self._table, self._values)
        self._check_fitted_rows(probe)
        value = self._evaluate(inputs)
        # A dependence that the fit's rows hid, such as a cluster mean of a constant, may show in the new ones.
        values = as_table(value)
        both = pd.concat([self._inputs, inputs]), np.vstack([self._values, values])
        if not (probe.gives(*both) and probe.is_rowwise(inputs, values)):
            raise self._depends_on_other_rows()
        return value

    def all_columns(self, frame: pd.DataFrame) -> np.ndarray:
        """On the rows of the fit: its numbers, or an indicator of every level in their order."""
        table = as_table(self.repeat(frame)) if self.is_column else self._values
        if not self.is_labels:
            return table
        positions = table[:, 0] if self.levels is None else self.levels.get_indexer(table[:, 0])
        return 1.0 * (positions[:, None] == np.unique(positions))

    @property
    def is_labels(self) -> bool:
        return self.levels is not None or self.is_logical

    def _check_fitted_rows(self, probe: Probe) -> None:
        for captured in self.code.captured.values():
            captured.require()
        if self.code.captured and not probe.gives(self._inputs, self._values):
            names = ", ".join(repr(captured.name) for captured in self.code.captured.values())
            raise FormulaError(
                f"Cannot predict for new data: the term {shorten(self.name)} no longer gives the values that it "
                f"gave in the fit, so something in context ({names}) has changed or is random. Fit the model again."
            )
        if self._is_rowwise is None and self._is_restored and not probe.gives(self._inputs, self._values):
            raise FormulaError(
                f"The loaded term {shorten(self.name)} no longer gives the values that were saved. Fit the model again."
            )
        if self._is_rowwise is None:
            self._is_rowwise = probe.is_rowwise(self._inputs, self._values) or self._follows_row_count(probe)
        if not self._is_rowwise:
            raise self._depends_on_other_rows()

    def _follows_row_count(self, probe: Probe) -> bool:
        """In np.ones(len(x)) the number of rows is a size and not a summary, so it is taken afresh."""
        n_rows = len(self._inputs)
        kept = self.memory.summaries
        sizes = [key for key, value in kept.items() if type(value) in (int, tuple) and str(n_rows) in str(value)]
        self.memory.summaries = {key: value for key, value in kept.items() if key not in sizes}
        return bool(sizes) and probe.is_rowwise(self._inputs, self._values)

    def _depends_on_other_rows(self) -> FormulaError:
        return FormulaError(
            f"Cannot predict for new data: a row's value of the term {shorten(self.name)} depends on the other "
            "rows or on their order, so it would not mean what it meant in the fit. Make it a column of the data "
            "and of the new data, and fit with that column."
        )

    def _read(self, frame: pd.DataFrame) -> pd.DataFrame:
        columns = {alias: column.read(frame[column.name]) for alias, column in self.columns.items()}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))

    def _table(self, inputs: pd.DataFrame) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return as_table(self._evaluate(inputs))

    def _evaluate(self, inputs: pd.DataFrame, learning: bool = False) -> Any:
        try:
            with np.errstate(all="ignore"):
                value = Evaluation(self.code, self.columns, inputs, self.memory, learning).value(self.code.tree)
                return self._by_row(
                    value if isinstance(value, FactorValues) else in_seconds(value), len(inputs), learning
                )
        except DataError as error:
            raise DataError(f"In the term {shorten(self.name)}: {error}") from error
        except InputError:
            raise
        except Exception as error:  # the terms are the user's code and can raise anything
            reason = self.code.restore(str(error).strip().partition("\n")[0] or repr(error)).rstrip(".")
            reason = reason.replace("<lambda>()", "the function").replace("_ifelse()", "ifelse()")
            if "broadcast" in reason or "Lengths must match" in reason:
                reason += f". {_BY_ROW}"
            raise FormulaError(f"Cannot evaluate {shorten(self.name)}: {reason[:400]}.") from error

    def _by_row(self, value: Any, n_rows: int, learning: bool) -> Any:
        """The value with one entry per row, and any labels as a factor with the levels of the fit."""
        plain = unwrapped(value)
        if plain is None or callable(plain):
            raise ValueError("it gives no values")
        if not isinstance(plain, dict) and np.ndim(plain) == 0:
            value = plain = np.full(n_rows, plain)
        is_coded = has_own_coding(value)
        count = len(plain) if is_factor(plain) else len(as_table(plain))
        if count != n_rows:
            raise ValueError(f"it gives {count} values for {n_rows} rows. {_BY_ROW}")
        if is_labels(plain) or (self.levels is not None):
            if learning:
                self.levels = pd.Series(plain).cat.categories if is_factor(plain) else levels_of(plain)
            factor = recoded(plain, self.levels, "The factor")
            return value if is_coded else factor
        if isinstance(value, FactorValues | dict | pd.DataFrame):
            return value
        return np.asarray(plain, dtype=bool if is_logical(plain) else float)


_BY_ROW = "Values that belong to rows should be a column of the data, so that they are dropped with incomplete rows"


def _readings(code: Code) -> dict[str, Reading]:
    """How each column is to be read. In factor(x) it is labels, though it is floats in I(x^2)."""
    return {
        node.args[0].id: _READINGS[name]
        for node in ast.walk(code.tree)
        if isinstance(node, ast.Call) and node.args and isinstance(node.args[0], ast.Name)
        if (name := code.built_in.get(getattr(node.func, "id", ""), "")) in _READINGS
    }


def _refuse_r_idioms(code: Code, frame: pd.DataFrame) -> None:
    """Spellings that R and Python both accept, but read differently."""

    def is_logic(node: ast.AST) -> bool:
        return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)

    def is_boolean(node: ast.AST) -> bool:
        column = code.columns.get(getattr(node, "id", ""))
        return is_logic(node) or isinstance(node, ast.Compare) or (bool(column) and frame[column].dtype.kind == "b")

    def fault(node: ast.AST) -> str | None:
        match node:
            case ast.Compare() if len(node.ops) > 1 or any(map(is_logic, [node.left, *node.comparators])):
                return "put each comparison in its own parentheses, as in I((x > 0) & (z < 1))"
            case ast.BinOp(op=ast.Add()) if is_boolean(node.left) and is_boolean(node.right):
                return "adding truth values is a logical or in Python; to count them write I(1 * a + b)"
            case ast.BoolOp() if any(map(is_boolean, node.values)):
                return "'and' and 'or' do not combine columns; write & or |, as in I((x > 0) & (z < 1))"
        return None

    for reason in filter(None, map(fault, ast.walk(code.tree))):
        raise FormulaError(f"Cannot evaluate {shorten(code.name)}: {reason}.")
