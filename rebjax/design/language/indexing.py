"""Refuse an index that R counts from 1 and Python from 0."""

from __future__ import annotations

import ast
import contextlib
from typing import Any

import numpy as np

from rebjax.design.language.functions import PYTHON
from rebjax.design.language.limits import shorten
from rebjax.design.language.translation import Code
from rebjax.errors import FormulaError

_VECTORS = ("c", "quantile", "range")  # R's vectors, whatever they are made of
_SINGLE = ("min", "max", "sum", "length", "mean", "median", "sd", "var", "IQR", "mad")
_BY_KEY = ("bs", "cr", "cs", "cc")  # formulaic's dictionaries of columns


def check_literal_indices(code: Code) -> None:
    """Those that need no evaluation, which covers the inside of lambdas and comprehensions too."""
    for node in ast.walk(code.tree):
        if isinstance(node, ast.Subscript):
            index = None
            with contextlib.suppress(ValueError, TypeError):
                index = ast.literal_eval(node.slice)
            check_index(code, node, index)


def check_index(code: Code, node: ast.Subscript, index: Any) -> None:
    if not (_is_position(index) and _is_r_value(code, node.value)):
        return
    is_vector = any(_called(code, part) in _VECTORS for part in ast.walk(node.value))
    if not is_vector and any(_is_python(code, part) for part in ast.walk(node.slice)):
        return  # x[np.argmax(z)] is Python throughout
    whole = code.restore(ast.unparse(node.value))
    own = f"{whole}.iloc" if isinstance(node.value, ast.Name) else f"np.asarray({whole})"
    if not isinstance(index, int):
        shown = code.restore(ast.unparse(node.slice))
        reason = f"R counts [{shown}] from 1 and Python from 0; write {own}[...] with positions from 0"
    elif index < 0:
        reason = f"R's negative index is not supported; for the last value write {own}[-1]"
    else:
        reason = f"R counts [{index}] from 1 and Python from 0; write {own}[{index - 1}] for R's"
    raise FormulaError(f"Cannot evaluate {shorten(code.name)}: {reason}.")


def _is_position(index: Any) -> bool:
    """Whether R accepts this index too, and picks something else with it. R has no [0], [:3] or [::2]."""
    if isinstance(index, slice):
        return index.step is None and index.stop is not None and bool(index.start)
    if isinstance(index, tuple):
        is_open = any(part is None or part is ... or (isinstance(part, slice) and part.stop is None) for part in index)
        return not is_open and any(map(_is_position, index))
    positions = np.asarray(index)
    return positions.dtype.kind in "iuf" and bool(positions.any())


def _called(code: Code, node: ast.AST) -> str | None:
    return code.built_in.get(getattr(node.func, "id", "")) if isinstance(node, ast.Call) else None


def _is_python(code: Code, node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) or _called(code, node) in PYTHON


def _is_r_value(code: Code, node: ast.AST) -> bool:
    """Whether this is a column or an R vector, or is made from one by R's operators and functions."""
    match node:
        case ast.Name():
            return node.id in code.columns
        case ast.Subscript():
            return _is_r_value(code, node.value)
        case ast.BinOp() | ast.UnaryOp() | ast.Compare():
            return any(_is_r_value(code, part) for part in ast.iter_child_nodes(node))
        case ast.Call() if (name := _called(code, node)) and name not in (*PYTHON, *_SINGLE, *_BY_KEY):
            if name == "range":  # Python's, if of whole numbers
                return not all(isinstance(part, ast.Constant) or _called(code, part) == "len" for part in node.args)
            if name == "I":
                return any(_is_r_value(code, part) for part in node.args)
            parts = list(ast.walk(node))
            return any(getattr(part, "id", "") in code.columns or _called(code, part) in _VECTORS for part in parts)
    return False
