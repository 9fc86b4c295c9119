"""One variable of a formula, such as `log(x - min(x) + 1)`, as a tree of plain data.

A file can name only the operators, functions and attributes that are listed here. None of those reads a file, imports
a module or evaluates text. A part that summarised the fit's rows has the value that it `learnt`, and a spline or a
factor has its `state`. Whatever is the user's `own` is only named, and must be passed again.
"""

from __future__ import annotations

import ast
import re
import reprlib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from rebjax.archives.npz import Damage, require
from rebjax.design.language.context import Captured, Missing
from rebjax.design.language.evaluation import Memory
from rebjax.design.language.functions import CONSTANTS, FUNCTIONS, PYTHON
from rebjax.design.language.translation import BuiltCode, Code, membership, membership_node
from rebjax.storage.terms.values import MOST_DEPTH, Unsavable, read, written

Node = dict[str, Any]

_OF_NUMPY = ("where", "clip", "round", "digitize", "isin", "select", "interp", "column_stack", "ones", "ones_like")
_OF_CONTR = ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
BUILT_IN = frozenset(
    {
        *(FUNCTIONS.keys() - {*PYTHON, "np", "contr"}),
        *CONSTANTS,
        *("len", "int", "float", "str", "bool", "list"),
        *(f"np.{name}" for name, value in vars(np).items() if isinstance(value, np.ufunc) or name in _OF_NUMPY),
        *(f"contr.{name}" for name in _OF_CONTR),
    }
)
ATTRIBUTES = frozenset(
    {
        *("abs", "astype", "between", "clip", "isin", "map", "replace", "round", "where", "values", "to_numpy"),
        *("eq", "ne", "lt", "le", "gt", "ge", "pow", "min", "max", "mean", "median", "quantile", "cat", "codes"),
        *("str", "lower", "upper", "strip", "startswith", "endswith", "len"),
        *("dt", "year", "quarter", "month", "day", "dayofweek", "weekday", "dayofyear", "hour", "minute", "days"),
        *("total_seconds", "day_name", "month_name"),
    }
)
_CALLERS = ("apply", "pipe", "transform")  # given text they would call any method, so they take only a user's function
_UNARY = {sign.__name__: sign for sign in (ast.UAdd, ast.USub, ast.Not, ast.Invert)}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.MatMult, ast.BitAnd, ast.BitOr)
_BINARY = {sign.__name__: sign for sign in _ARITHMETIC}
_COMPARISONS = {sign.__name__: sign for sign in (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)}
_OPTION = re.compile(r"[A-Za-z][\w.]*")


class Writer:
    """It notes the user's `own` objects as it meets them."""

    def __init__(self, code: Code, memory: Memory) -> None:
        self._code = code
        self._memory = memory
        self._positions = {id(node): position for position, node in enumerate(ast.walk(code.tree))}
        self.own: dict[str, Any] = {}

    def tree(self, node: ast.expr, depth: int = 0) -> Node:
        if depth > MOST_DEPTH:
            raise Unsavable("too many operations")
        position = self._positions[id(node)]
        if position in self._memory.summaries:
            return self._unevaluated(node, depth) | {"learnt": written(self._memory.summaries[position])}
        state = {"state": written(self._memory.states[position])} if position in self._memory.states else {}
        return self._node(node, depth + 1) | state

    def _unevaluated(self, node: ast.expr, depth: int) -> Node:
        """A learnt part is never computed again. Its form is kept where possible, since that tells if it is a date."""
        trial = Writer(self._code, self._memory)
        trial._positions = self._positions
        with suppress(Unsavable):
            tree = trial._node(node, depth + 1)
            if not trial.own:
                return tree
        return {"constant": None}

    def _node(self, node: ast.expr, depth: int) -> Node:
        def each(*nodes: ast.expr) -> list[Node]:
            return [self.tree(part, depth) for part in nodes]

        if sides := membership(node):
            return {"in": each(*sides)}
        if named := self._named(node):
            return named
        match node:
            case ast.Constant():
                return {"constant": written(node.value)}
            case ast.Slice() | ast.Dict():
                with suppress(ValueError):
                    return {"constant": written(_literal(node))}
            case ast.List() | ast.Tuple():
                return {"list" if isinstance(node, ast.List) else "tuple": each(*node.elts)}
            case ast.UnaryOp():
                return {"operator": type(node.op).__name__, "of": each(node.operand)}
            case ast.BinOp():
                return {"operator": type(node.op).__name__, "of": each(node.left, node.right)}
            case ast.Compare(ops=[sign], comparators=[right]):
                return {"operator": type(sign).__name__, "of": each(node.left, right)}
            case ast.IfExp():
                return {"if": each(node.test, node.body, node.orelse)}
            case ast.Subscript():
                return {"item": each(node.value, node.slice)}
            case ast.Attribute() if node.attr in ATTRIBUTES:
                return {"attribute": node.attr, "of": each(node.value)}
            case ast.Attribute():
                raise Unsavable(f".{node.attr}")
            case ast.Call(ast.Attribute(whole, name), [function], []) if name in _CALLERS:
                return {"pass_to": name, "of": each(whole, function)}
            case ast.Call() if all(option.arg for option in node.keywords):
                names = [self._code.restore(str(option.arg)) for option in node.keywords]
                options = dict(zip(names, each(*(option.value for option in node.keywords))))
                return {"call": each(node.func, *node.args), "options": options}
        raise Unsavable(f"Python's {type(node).__name__.lower()}")

    def _named(self, node: ast.expr) -> Node | None:
        """A column, something built in, or an entry of the context, perhaps with a dotted path."""
        code = self._code
        path: list[str] = []
        while isinstance(node, ast.Attribute):
            path.insert(0, node.attr)
            node = node.value
        alias = getattr(node, "id", "")
        if alias in code.columns and not path:
            return {"column": list(code.columns).index(alias)}
        if alias in code.built_in:
            if (name := ".".join([code.built_in[alias], *path])) not in BUILT_IN:
                raise Unsavable(name)
            return {"built_in": name}
        if alias not in code.captured:
            return None
        captured = code.captured[alias]
        if captured.value is np and (name := ".".join(["np", *path])) in BUILT_IN:
            return {"built_in": name}
        if not isinstance(captured, Missing):
            with suppress(Unsavable):
                value = written(captured.value)
                return None if path else {"value": value, "name": captured.name}
        name = ".".join([captured.name, *path])
        value = captured.value
        for attribute in path:
            value = getattr(value, attribute, None)
        self.own[name] = value
        return {"own": name}


def _literal(node: ast.Slice | ast.Dict) -> Any:
    if isinstance(node, ast.Dict):
        return ast.literal_eval(node)
    return slice(*(part and ast.literal_eval(part) for part in (node.lower, node.upper, node.step)))


class Reader:
    """It builds a syntax tree that `Evaluation` can walk without ever leaving a node to Python."""

    def __init__(self, columns: list[str], context: Mapping[str, Any]) -> None:
        self._columns = {f"_rj{k}_": name for k, name in enumerate(columns)}
        self._context = context
        self._captured: dict[str, Captured] = {}
        self._built_in: dict[str, str] = {}
        self._learnt: list[tuple[ast.expr, Node]] = []

    def code(self, name: str, saved: Any) -> tuple[Code, Memory]:
        tree = self._tree(saved, 0)
        positions = {id(node): position for position, node in enumerate(ast.walk(tree))}
        memory = Memory()
        for node, fields in self._learnt:
            if "learnt" in fields:
                memory.summaries[positions[id(node)]] = read(fields["learnt"])
            if "state" in fields:
                memory.states[positions[id(node)]] = read(fields["state"])
        return BuiltCode(name, tree, self._columns, self._captured, self._built_in), memory

    def _tree(self, saved: Any, depth: int) -> ast.expr:
        require(depth <= MOST_DEPTH + 1, "a term is nested too deeply")
        node = self._node(saved, depth + 1)
        self._learnt.append((node, saved))
        return node

    def _node(self, saved: Any, depth: int) -> ast.expr:
        def each(nodes: Any) -> list[Any]:
            return [self._tree(part, depth) for part in nodes]

        match saved:
            case {"constant": value}:
                return ast.Constant(read(value))
            case {"column": int(k)} if 0 <= k < len(self._columns):
                return ast.Name(list(self._columns)[k], ast.Load())
            case {"built_in": str(name)} if name in BUILT_IN:
                return self._built_in_node(name)
            case {"value": value, "name": str(name)}:
                return self._captured_node(Captured(name, read(value), pd.Index([])))
            case {"own": str(name)}:
                return self._captured_node(self._own(name))
            case {"in": [_, _] as sides}:
                return membership_node(*each(sides))
            case {"list": list(items)}:
                return ast.List(each(items), ast.Load())
            case {"tuple": list(items)}:
                return ast.Tuple(each(items), ast.Load())
            case {"operator": str(name), "of": [operand]} if name in _UNARY:
                return ast.UnaryOp(_UNARY[name](), self._tree(operand, depth))
            case {"operator": str(name), "of": [left, right]} if name in _BINARY:
                return ast.BinOp(self._tree(left, depth), _BINARY[name](), self._tree(right, depth))
            case {"operator": str(name), "of": [left, right]} if name in _COMPARISONS:
                return ast.Compare(self._tree(left, depth), [_COMPARISONS[name]()], each([right]))
            case {"if": [_, _, _] as parts}:
                return ast.IfExp(*each(parts))
            case {"item": [whole, index]}:
                return ast.Subscript(self._tree(whole, depth), self._tree(index, depth), ast.Load())
            case {"attribute": str(name), "of": [whole]} if name in ATTRIBUTES:
                return ast.Attribute(self._tree(whole, depth), name, ast.Load())
            case {"pass_to": str(name), "of": [whole, {"own": str(own)}]} if name in _CALLERS:
                method = ast.Attribute(self._tree(whole, depth), name, ast.Load())
                return ast.Call(method, [self._captured_node(self._own(own))], [])
            case {"call": [function, *arguments], "options": dict(options)} if all(map(_OPTION.fullmatch, options)):
                keywords = [ast.keyword(name, self._tree(value, depth)) for name, value in options.items()]
                return ast.Call(self._tree(function, depth), each(arguments), keywords)
        raise Damage(f"a term holds {reprlib.repr(saved)}, which is none of rebjax's functions and operators")

    def _built_in_node(self, name: str) -> ast.expr:
        head, _, attribute = name.partition(".") if name.startswith(("np.", "contr.")) else (name, "", "")
        alias = f"_built_in_{head}"
        self._built_in[alias] = head
        node = ast.Name(alias, ast.Load())
        return ast.Attribute(node, attribute, ast.Load()) if attribute else node

    def _captured_node(self, captured: Captured) -> ast.expr:
        alias = f"_context{len(self._captured)}"
        self._captured[alias] = captured
        return ast.Name(alias, ast.Load())

    def _own(self, name: str) -> Captured:
        """A dotted name must be a key as it stands: a file may not choose among a module's functions."""
        if name in self._context:
            return Captured(name, self._context[name], pd.Index([]))
        return Missing(
            name, f"The model's terms use your own {name}. Pass it again: load(path, context={{{name!r}: {name}}})."
        )
