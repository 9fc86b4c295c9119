"""Work out from a term's syntax which of its parts are dates or durations, though they are held as seconds."""

from __future__ import annotations

import ast
from collections.abc import Mapping

from rebjax.design.language.columns import Column
from rebjax.design.language.times import DURATION, Clock, clock_of
from rebjax.design.language.translation import Code

# Functions and methods that give dates for dates, and durations for durations.
_KEEP_TIME = ("I", "min", "max", "mean", "median", "quantile", "range", "pmin", "pmax", "clip", "shift", "iloc")


def clock_in(node: ast.expr, code: Code, columns: Mapping[str, Column], columns_only: bool = False) -> Clock | None:
    """What kind of time a node's seconds stand for, if any."""
    match node:
        case ast.Name() if node.id in columns:
            return columns[node.id].clock
        case ast.Name() if node.id in code.captured and not columns_only:
            return clock_of(code.captured[node.id].value)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            left, right = clock_in(node.left, code, columns, columns_only), clock_in(node.right, code, columns)
            if right and right.is_date:
                return DURATION if isinstance(node.op, ast.Sub) else right
            return left
        case ast.Call(func=ast.Attribute(ast.Name(alias), name), args=[first, *_]) if alias in code.built_in:
            return clock_in(first, code, columns, columns_only) if name in _KEEP_TIME else None
        case ast.Call(func=ast.Attribute() as part) | ast.Subscript(value=ast.Attribute() as part):
            return clock_in(part.value, code, columns, columns_only) if part.attr in _KEEP_TIME else None
        case ast.Call(func=ast.Name(id=alias), args=[first, *_]) if code.built_in.get(alias) in _KEEP_TIME:
            return clock_in(first, code, columns, columns_only)
    return None
