"""Evaluate a term's syntax tree, keeping whatever it learns from the rows of the fit."""

from __future__ import annotations

import ast
import copy
import numbers
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.language import limits, operators
from rebjax.design.language.functions import BASES, CONSTANTS, FUNCTIONS
from rebjax.design.language.translation import Code, membership
from rebjax.design.language.values import counted, is_labels, is_summary, unwrapped


@dataclass
class Memory:
    """By a node's position in the tree."""

    summaries: dict[int, Any] = field(default_factory=dict)  # each value that was not one per row
    states: dict[int, dict[str, Any]] = field(default_factory=dict)  # knots, levels and the like


class Evaluation:
    """One pass over the tree. While `learning` it fills the memory, and afterwards it only reads it.

    No function is known to be a summary. Whatever gives a value that does not run along the rows is one.
    """

    def __init__(self, code: Code, inputs: pd.DataFrame, memory: Memory, learning: bool) -> None:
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
            return operators.member(*map(self._plain, sides))
        match node:
            case ast.Constant():
                return node.value
            case ast.Name():
                return self._lookup(node.id)
            case ast.Attribute():
                return getattr(self._plain(node.value), node.attr)
            case ast.Subscript():
                return self._plain(node.value)[self._plain(node.slice)]
            case ast.List() | ast.Tuple():
                return (list if isinstance(node, ast.List) else tuple)(self._items(node.elts))
            case ast.UnaryOp():
                return operators.unary(node.op, self._plain(node.operand))
            case ast.BinOp():
                return operators.binary(node.op, unwrapped(self.value(node.left)), unwrapped(self.value(node.right)))
            case ast.Compare(ops=[sign], comparators=[right]):
                return operators.compare(sign, self._plain(node.left), self._plain(right))
            case ast.IfExp():
                return self.value(node.body if self._plain(node.test) else node.orelse)
            case ast.Call():
                return self._call(node)
        # Slices, dictionaries, lambdas and comprehensions are left to Python.
        aliases = [*self.inputs, *self.code.captured, *self.code.built_in]
        return eval(compile(ast.Expression(node), "<formula>", "eval"), {name: self._lookup(name) for name in aliases})

    def _lookup(self, alias: str) -> Any:
        # Copies, because the user's function may change its argument in place.
        if alias in self.inputs:
            return self.inputs[alias].copy()
        if alias in self.code.captured:
            value = self.code.captured[alias].value
            return value.copy() if isinstance(value, np.ndarray | pd.Series | list) else value
        name = self.code.built_in[alias]
        return CONSTANTS[name] if name in CONSTANTS else FUNCTIONS[name]

    def _items(self, nodes: list[ast.expr]) -> list[Any]:
        items: list[Any] = []
        for node in nodes:
            items += self._plain(node.value) if isinstance(node, ast.Starred) else [self._plain(node)]
        return items

    def _call(self, node: ast.Call) -> Any:
        function, name = self._plain(node.func), self.code.built_in.get(getattr(node.func, "id", ""))
        if name == "I" and len(node.args) == 1 and not node.keywords:
            return self.value(node.args[0])
        arguments = self._items(node.args)
        options: dict[str, Any] = {}
        for option in node.keywords:
            given = self._plain(option.value)
            options.update({self.code.restore(option.arg): given} if option.arg else given)
        if name in BASES:
            _check_basis(name, arguments, options)
        if isinstance(function, np.ufunc):
            arguments = _ufunc_arguments(function, arguments)
        if getattr(function, "__is_stateful_transform__", False):
            if not arguments and "x" in options:
                arguments = [options.pop("x")]
            options["_state"] = self.memory.states.setdefault(self.positions[id(node)], {})
        return function(*arguments, **options)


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
