"""Evaluate one side of a formula with formulaic, closing the gaps between its language and R's."""

from __future__ import annotations

import ast
import keyword
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.transforms import C, stateful_transform

from rebjax.design.formula import QUOTED
from rebjax.design.frames import as_numbers, factorize, require_columns, require_finite, stray_words
from rebjax.errors import DataError, FormulaError, listing

_TOKEN = re.compile(rf"{QUOTED}|\d[\w.]*|[^\W\d][\w.]*|\S|\s+")
_FACTOR_CALLS = ("C", "factor", "as.factor")
_MODULES = ("np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly")


@stateful_transform
def _mean(values: Any, _state: Any = None) -> float:
    """The training data's mean, on new data too."""
    return _state.setdefault("mean", np.mean(values))


_FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "expm1", "sin", "cos", "tan", "floor")},
    **{"mean": _mean, "factor": C, "pi": np.pi, "TRUE": True, "FALSE": False},
}


@dataclass(frozen=True)
class _Use:
    """One way in which the terms mention a column."""

    column: str
    shown: str
    as_factor: bool


class Terms:
    """Terms that learn their factor levels and transforms on one frame and repeat them on others.

    formulaic sees every column under an alias. That makes dotted, spaced and keyword names work
    inside calls, and lets a column be labels in `factor(x)` and floats in `I(x^2)` at once.
    """

    def __init__(self, text: str, frame: pd.DataFrame) -> None:
        self.text = text
        self._uses: dict[_Use, str] = {}
        self._levels: dict[_Use, pd.Index] = {}
        self._spec: Any = None
        self._source = self._translate(text, set(frame.columns))
        self.variables = list(dict.fromkeys(use.column for use in self._uses))
        require_columns(frame, self.variables)

    def evaluate(self, frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
        """The matrix and its column names, for a frame without missing values."""
        columns = {alias: self._column(frame[use.column], use) for use, alias in self._uses.items()}
        aliased = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
        try:
            with np.errstate(all="ignore"):
                if self._spec is None:
                    formula = Formula(self._source)
                    _refuse_r_logic(formula, set(aliased.select_dtypes(bool)))
                    result = formula.get_model_matrix(aliased, _FUNCTIONS, na_action="ignore")
                    self._spec = result.model_spec
                else:
                    result = self._spec.get_model_matrix(aliased, context=_FUNCTIONS)
                matrix = result.to_numpy(dtype=float).reshape(len(frame), len(result.columns))
        except Exception as error:  # the terms are the user's code and can raise anything
            reason = self._restore(str(error).splitlines()[0] if str(error) else repr(error))
            raise FormulaError(f"Cannot evaluate {self.text!r}: {reason}") from error
        names = [self._restore(str(name)) for name in result.columns]
        for values, name in zip(matrix.T, names):
            require_finite(values, f"The term {name!r}", frame.index)
        return matrix, names

    @property
    def factors(self) -> list[str]:
        """The columns that were read as labels."""
        return [use.column for use in self._levels]

    def _column(self, column: pd.Series, use: _Use) -> Any:
        learning = self._spec is None
        if use not in self._levels:
            numbers = None if use.as_factor else as_numbers(column)
            if numbers is not None:
                require_finite(numbers.to_numpy(), f"The column {use.column!r}", column.index)
                return numbers.to_numpy(dtype=bool if column.dtype.kind == "b" else float)
            if not learning:
                raise DataError(f"The column {use.column!r} held numbers in the fit, but holds text here.")
            self._levels[use] = _factor_levels(column, use)
        codes = self._levels[use].get_indexer(column)
        if (codes < 0).any():
            unseen = listing(column[codes < 0].unique())
            raise DataError(f"The column {use.column!r} has levels that the fit never saw: {unseen}.")
        return pd.Categorical.from_codes(codes, self._levels[use])

    def _translate(self, text: str, columns: set[Any]) -> str:
        tokens, calls, output = _TOKEN.findall(text), [""], []
        for position, token in enumerate(tokens):
            before = "".join(tokens[:position]).rstrip()
            after = "".join(tokens[position + 1 :]).lstrip()
            if token in "({":
                name = re.search(r"[\w.]+$", before)
                calls.append(name[0] if name else "I" if token == "{" else calls[-1])
            elif token in ")}":
                calls.pop()
            elif token == "^" and calls[-1]:
                token = "**"  # Python would read it as exclusive or
            elif token == "." and not calls[-1]:
                raise FormulaError("'.' for all other columns is not supported; name the terms.")
            elif token[0] == "`" or (token[0].isidentifier() and not before.endswith(".")):
                token = self._name(token, after, calls[-1], columns)
            output.append(token)
        return "".join(output)

    def _name(self, token: str, after: str, call: str, columns: set[Any]) -> str:
        """Replace a reference to a column by its alias, and leave Python's own names alone."""
        head, dot, attribute = token.partition(".")
        column, suffix = token.strip("`"), ""
        is_called = after.startswith("(")
        if re.match("=[^=]", after):
            return token
        if token[0] != "`" and (is_called or column not in columns):
            if dot and head in columns and head != "as" and (call or is_called):
                column, suffix = head, dot + attribute
            elif is_called or (call and (head in (*_MODULES, *_FUNCTIONS) or keyword.iskeyword(token))):
                return "factor" if token == "as.factor" else token
        as_factor = call in _FACTOR_CALLS and after[:1] in ",)"
        use = _Use(column, token if call and not suffix else column, as_factor)
        return self._uses.setdefault(use, f"_rj{len(self._uses)}_") + suffix

    def _restore(self, text: str) -> str:
        shown = {alias: use.shown for use, alias in self._uses.items()}
        return re.sub(r"_rj\d+_", lambda match: shown.get(match[0], match[0]), text)


def _refuse_r_logic(formula: Any, booleans: set[str]) -> None:
    """Two R idioms that Python would run, silently, with another meaning."""

    def is_logical(node: ast.AST) -> bool:
        return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)

    def is_boolean(node: ast.AST) -> bool:
        return is_logical(node) or isinstance(node, ast.Compare) or getattr(node, "id", None) in booleans

    for node in (node for term in formula for factor in term.factors for node in ast.walk(ast.parse(factor.expr))):
        if isinstance(node, ast.Compare) and any(map(is_logical, [node.left, *node.comparators])):
            raise ValueError("put each comparison in its own parentheses, as in I((x > 0) & (z < 1)).")
        is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
        if is_sum and is_boolean(node.left) and is_boolean(node.right):  # type: ignore[attr-defined]
            raise ValueError("adding truth values would be a logical or; to count them write I(1 * a + b).")


def _factor_levels(column: pd.Series, use: _Use) -> pd.Index:
    levels = factorize(column)[1]
    if not (use.as_factor or isinstance(column.dtype, pd.CategoricalDtype)):
        _refuse_misread_numbers(column, levels, use.column)
    if len(levels) < 2:
        raise DataError(
            f"The factor {use.column!r} has the single level {levels[0]!r} in the used rows; "
            "take it out of the formula."
        )
    return levels


def _refuse_misread_numbers(column: pd.Series, levels: pd.Index, name: str) -> None:
    """Numbers that arrived as text would otherwise become a factor with a level for each value."""
    way_out = f"or write factor({name}) if these are labels."
    is_number = pd.to_numeric(column, errors="coerce").notna().to_numpy()
    for row in stray_words(is_number, column)[:1]:
        raise DataError(
            f"The column {name!r} holds numbers, but row {column.index[row]} has {column.iloc[row]!r}. "
            f"Correct it, {way_out}"
        )
    figures = [level for level in levels if isinstance(level, str) and re.fullmatch(r"\W*\d[\d\W]*", level)]
    # Plain digits may be codes that were made text on purpose, so they get more room.
    most = 40 if all(str(level).isdigit() for level in levels) else min(20, len(column) / 2)
    if len(figures) > max(0.8 * len(levels), most):
        words = list(levels.difference(figures))
        raise DataError(
            f"The column {name!r} holds numbers or dates as text, such as {listing([*words[:3], figures[0]])}. "
            f"Convert it, {way_out}"
        )


class Expression(Terms):
    """One numeric column: a response or an offset."""

    def __init__(self, text: str, frame: pd.DataFrame, role: str) -> None:
        super().__init__(f"0 + I({text})", frame)
        self.text, self.role = text, role

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        matrix, _ = self.evaluate(frame)
        if matrix.shape[1] != 1:
            cause = f"; {listing(self.factors)} holds labels or text" if self.factors else ""
            raise DataError(f"The {self.role} {self.text!r} must be one column of numbers{cause}.")
        return matrix[:, 0]

    def _restore(self, text: str) -> str:
        return self.text if text.startswith("I(") else super()._restore(text)
