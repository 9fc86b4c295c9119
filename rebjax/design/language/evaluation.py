"""Evaluate a term's syntax tree, keeping whatever it learns from the rows of the fit."""

from __future__ import annotations

import ast
import copy
import inspect
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.language import limits, operators
from rebjax.design.language.clocks import clock_in
from rebjax.design.language.coding import unwrapped
from rebjax.design.language.columns import Column
from rebjax.design.language.functions import BASES, CONSTANTS, FUNCTIONS
from rebjax.design.language.indexing import check_index
from rebjax.design.language.times import Clock, clock_of, in_seconds
from rebjax.design.language.translation import Code, membership
from rebjax.design.language.values import counted, is_factor, is_labels, is_summary

_FLAGS = ("na.rm", "intercept", "include_intercept")  # which no signature shows
_LABELLING = ("C", "factor", "as.factor", "relevel", "as.character")
_PARSING = ("as.numeric", "as.double", "as.integer")
_APPLY = ("map", "apply", "pipe", "transform", "agg")


@dataclass
class Memory:
    """By a node's position in the tree."""

    summaries: dict[int, Any] = field(default_factory=dict)  # each value that was not one per row
    states: dict[int, dict[str, Any]] = field(default_factory=dict)  # knots, levels and the like


class Evaluation:
    """One pass over the tree. While `learning` it fills the memory, and afterwards it only reads it.

    No function is known to be a summary. Whatever gives a value that does not run along the rows is one.
    """

    def __init__(
        self, code: Code, columns: Mapping[str, Column], inputs: pd.DataFrame, memory: Memory, learning: bool
    ) -> None:
        self.columns = columns
        self._labelled: set[int] = set()  # the arguments of factor() and the like
        self.code, self.inputs, self.memory, self.learning = code, inputs, memory, learning
        self.positions = {id(node): position for position, node in enumerate(ast.walk(code.tree))}

    def value(self, node: ast.expr) -> Any:
        position = self.positions[id(node)]
        if position in self.memory.summaries:
            return copy.deepcopy(self.memory.summaries[position])
        result = self._compute(node)
        is_derived = not isinstance(node, ast.Constant | ast.Name | ast.List | ast.Tuple)
        if self.learning and is_derived and is_summary(result, len(self.inputs)):
            self.memory.summaries[position] = copy.deepcopy(unwrapped(result))
        return result

    def _plain(self, node: ast.expr) -> Any:
        return unwrapped(self.value(node))

    def _compute(self, node: ast.expr) -> Any:
        if sides := membership(node):
            return operators.member(*self._operands(*sides))
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                return self._lookup(node.id)
            case ast.Attribute():
                read = {"dt": self._as_in_frame, "cat": self._plain}.get(node.attr, self._for_python)
                return getattr(read(node.value), node.attr)
            case ast.Subscript():
                whole, index = self._for_python(node.value), self._plain(node.slice)
                if not isinstance(whole, range):
                    check_index(self.code, node, index)
                return whole[index]
            case ast.List() | ast.Tuple():
                return (list if isinstance(node, ast.List) else tuple)(self._items(node.elts, self._for_python))
            case ast.UnaryOp():
                return operators.unary(node.op, self._plain(node.operand))
            case ast.BinOp():
                return operators.binary(node.op, *self._operands(node.left, node.right, node.op))
            case ast.Compare(ops=[sign], comparators=[right]):
                return operators.compare(sign, *self._operands(node.left, right))
            case ast.IfExp():
                return self.value(node.body if self._plain(node.test) else node.orelse)
            case ast.Call():
                return self._call(node)
        # Slices, dictionaries, lambdas and comprehensions are left to Python.
        aliases = [*self.inputs, *self.code.captured, *self.code.built_in]
        names = {alias: self._lookup(alias) for alias in aliases}
        convert = Column.as_in_frame if self._uses_own_code(node) else Column.as_text
        names |= {alias: convert(column, names[alias]) for alias, column in self.columns.items()}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), names)

    def _operands(self, left: ast.expr, right: ast.expr, sign: ast.operator | None = None) -> tuple[Any, Any]:
        """Times meet numbers as seconds. Arithmetic between two of the user's own times is left to them."""
        first, second = unwrapped(self.value(left)), unwrapped(self.value(right))
        clocks = clock_of(first), clock_of(second)
        if sign is not None and all(clocks):
            return first, second
        clock = self._clock(left, columns_only=True) or self._clock(right, columns_only=True) or clocks[0] or clocks[1]
        return in_seconds(first, clock), in_seconds(second, clock)

    def _clock(self, node: ast.expr, columns_only: bool = False) -> Clock | None:
        return clock_in(node, self.code, self.columns, columns_only)

    def _for_python(self, node: ast.expr) -> Any:
        """For a method or one of NumPy's functions: text is text, and times are seconds."""
        value, column = self._plain(node), self.columns.get(getattr(node, "id", ""))
        if column:
            return column.as_text(value)
        return _decoded(value) if self._is_text(node) else value

    def _is_text(self, node: ast.expr) -> bool:
        """Whether this is a column of plain text, or one relabelled by `map`."""
        match node:
            case ast.Call(func=ast.Attribute(value=source, attr="map")):
                return self._is_text(source)
        return isinstance(node, ast.Name) and node.id in self.columns and self.columns[node.id].is_text

    def _as_in_frame(self, node: ast.expr) -> Any:
        """For the user's own code, which was written for the user's own frame."""
        if isinstance(node, ast.List | ast.Tuple):
            return (list if isinstance(node, ast.List) else tuple)(self._items(node.elts, self._as_in_frame))
        value, column = self._plain(node), self.columns.get(getattr(node, "id", ""))
        if column:
            return column.as_in_frame(value)
        if self._is_text(node):
            return _decoded(value)
        return clock.restore(value) if (clock := self._clock(node)) else value

    def _uses_own_code(self, node: ast.AST) -> bool:
        own = [self.code.captured.get(getattr(part, "id", "")) for part in ast.walk(node)]
        return any(entry and (callable(entry.value) or isinstance(entry.value, ModuleType)) for entry in own)

    def _lookup(self, alias: str) -> Any:
        # Copies, because the user's function may change its argument in place.
        if alias in self.inputs:
            return self.inputs[alias].copy()
        if alias in self.code.captured:
            value = self.code.captured[alias].value
            return value.copy() if isinstance(value, np.ndarray | pd.Series | list) else value
        name = self.code.built_in[alias]
        return CONSTANTS[name] if name in CONSTANTS else FUNCTIONS[name]

    def _items(self, nodes: list[ast.expr], read: Callable[[ast.expr], Any]) -> list[Any]:
        items: list[Any] = []
        for node in nodes:
            items += read(node.value) if isinstance(node, ast.Starred) else [read(node)]
        return items

    def _call(self, node: ast.Call) -> Any:
        name = self.code.built_in.get(getattr(node.func, "id", ""))
        if name == "I" and len(node.args) == 1 and not node.keywords:
            return self.value(node.args[0])
        if name in _LABELLING:
            self._labelled.update(map(id, node.args[:1]))
        function, read = self._function(node)
        arguments = self._items(node.args, read)
        options: dict[str, Any] = {}
        for option in node.keywords:
            given = read(option.value)
            options.update({self.code.restore(option.arg): given} if option.arg else given)
        if name:
            _check_flags(name, function, arguments, options)
        if name in BASES:
            _check_basis(name, arguments, options)
        if isinstance(function, np.ufunc):
            arguments = _ufunc_arguments(function, arguments)
        if getattr(function, "__is_stateful_transform__", False):
            if not arguments and "x" in options:
                arguments = [options.pop("x")]
            options["_state"] = self.memory.states.setdefault(self.positions[id(node)], {})
        result = function(*arguments, **options)
        if is_factor(result) and self._is_text(node) and id(node) not in self._labelled:
            return result if is_labels(result.cat.categories) else _decoded(result)
        return result

    def _function(self, node: ast.Call) -> tuple[Any, Callable[[ast.expr], Any]]:
        """What is called, and how its arguments are read."""
        root = node.func
        while isinstance(root, ast.Attribute | ast.Subscript | ast.Call):
            root = root.func if isinstance(root, ast.Call) else root.value
        if getattr(root, "id", "") in self.code.captured:
            return self._plain(node.func), self._as_in_frame
        method = node.func if isinstance(node.func, ast.Attribute) else None
        if method and method.attr in _APPLY and any(map(self._uses_own_code, [*node.args[:1], *node.keywords])):
            return getattr(self._as_in_frame(method.value), method.attr), self._as_in_frame
        if self._is_text(node) and method:  # as a factor, so that new labels keep the order of the old ones
            return self._plain(method.value).map, self._for_python
        clocks = (self._clock(part, columns_only=True) for part in [*([method.value] if method else []), *node.args])
        clock = next(filter(None, clocks), None)
        name = self.code.built_in.get(getattr(node.func, "id", ""), "")
        read = self._for_python if method or name in _PARSING else self._plain
        if (method and not clock) or name in _LABELLING:
            return self._plain(node.func), read
        return self._plain(node.func), lambda argument: in_seconds(read(argument), clock)


def _decoded(value: Any) -> Any:
    """A factor's labels, in their own type."""
    return pd.Series(np.asarray(value), value.index) if is_factor(value) else value


def _check_flags(name: str, function: Any, arguments: list[Any], options: dict[str, Any]) -> None:
    """Refuse text where a built-in function takes a truth value, since "FALSE" would count as true."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # one that is written in C
        return
    flags = {*_FLAGS, *(key for key, parameter in parameters.items() if isinstance(parameter.default, bool))}
    for key, value in [*zip(parameters, arguments), *options.items()]:
        if key in flags and isinstance(value, str):
            raise TypeError(f"{key} of {name}() must be TRUE or FALSE, without quotes, not {value!r}")


def _check_basis(name: str, arguments: list[Any], options: dict[str, Any]) -> None:
    if arguments and is_labels(arguments[0]):
        raise TypeError(f"{name}() needs numbers, not labels or text")
    if name == "poly" and any(np.ndim(argument) for argument in arguments[1:]):
        raise TypeError("poly() takes one column; for two write poly(x, 2) * poly(z, 2)")
    for size in [*arguments[1:2], *arguments[3:4], options.get("df"), options.get("degree")]:
        if isinstance(size, numbers.Real):
            limits.BASIS.check(float(size), f"{name}()")


def _ufunc_arguments(function: np.ufunc, arguments: list[Any]) -> list[Any]:
    if len(arguments) > function.nin:  # NumPy would write its result into the extra one
        raise TypeError(f"{function.__name__}() takes {function.nin} argument(s), not {len(arguments)}")
    if any(map(is_labels, arguments)) and function not in (np.equal, np.not_equal):
        raise TypeError(f"{function.__name__}() needs numbers, not labels or text")
    # NumPy takes exp(True) in half precision, and leaves abs(True) a truth value.
    is_logic = function.__name__.startswith(("logical", "bitwise", "invert"))
    return arguments if is_logic else [counted(argument) for argument in arguments]
