"""Translate one column or call of a formula into a Python syntax tree, and find what its names refer to."""

from __future__ import annotations

import ast
import keyword
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from rebjax.design.frames import require_columns
from rebjax.design.language import limits
from rebjax.design.language.context import Captured
from rebjax.design.language.functions import CONSTANTS, FUNCTIONS, UNCALLED
from rebjax.design.language.limits import shorten
from rebjax.design.language.spelling import is_name, is_text, syntax_hint, unknown_function
from rebjax.errors import DataError, FormulaError

ALIAS = re.compile(r"_rj\d+_")
_IN, _BRACKETS = "_rjin_", "_rjbrackets_"


class Code:
    """Every name stands under an alias, which lets dotted, spaced and keyword names through Python's parser."""

    def __init__(self, tokens: Sequence[str], frame: pd.DataFrame, context: Mapping[str, Any]) -> None:
        self.columns: dict[str, str] = {}  # these three are by alias
        self.captured: dict[str, Captured] = {}
        self.built_in: dict[str, str] = {_BRACKETS: "I"}
        self.shown: dict[str, str] = {}
        self.typed = "".join(f"{token} " if token == "," else token for token in tokens)
        self.source = " ".join(self._translate(_unquote(tokens), frame, context))
        try:
            if isinstance(self.tree, ast.Name) and self.tree.id in self.columns and tokens[0] != "Q":
                self.shown[self.tree.id] = self.columns[self.tree.id]
            self.name = self.restore(ast.unparse(self.tree))
        except FormulaError:
            raise
        except (SyntaxError, ValueError) as error:
            raise FormulaError(f"Cannot read {shorten(self.typed)}: {syntax_hint(tokens, str(error))}.") from error
        except (RecursionError, MemoryError):  # how Python's parser reports a tree that is too deep
            limits.OPERATIONS.check(float("inf"), f"The term {shorten(self.typed)}")

    @cached_property
    def tree(self) -> ast.expr:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(self.source, mode="eval").body
        layer: list[ast.AST] = [tree]
        depth = 0
        while layer := [child for node in layer for child in ast.iter_child_nodes(node)]:
            depth += 1
            limits.OPERATIONS.check(depth, f"The term {shorten(self.typed)}")
        for node in list(ast.walk(tree)):
            _bind_membership(node)
        return ast.fix_missing_locations(tree)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "tree"}  # too deep for pickle

    def restore(self, text: str) -> str:
        """The text with the user's names in place of the aliases."""
        text = text.replace(f" @ {_IN} @ ", " %in% ").replace(_BRACKETS, "")
        return ALIAS.sub(lambda match: self.shown.get(match[0], match[0]), text)

    def _translate(self, tokens: list[tuple[str, str]], frame: pd.DataFrame, context: Mapping[str, Any]) -> list[str]:
        aliases: dict[tuple[str, str], str] = {}

        def alias(shown: str, role: str) -> str:
            name = aliases.setdefault((shown, role), f"_rj{len(aliases)}_")
            self.shown[name] = shown
            return name

        texts, output = ["", *(text for text, _ in tokens), ""], []
        for before, (token, shown), after in zip(texts, tokens, texts[2:]):
            if token[0] != "`" and (not is_name(token) or before == "."):
                whole = re.fullmatch(r"(\d+)L", token)
                output.append(whole[1] if whole else {"^": "**", "%in%": f"@ {_IN} @"}.get(token, token))
                continue
            if after == "=":
                output.append(alias(token.strip("`"), "argument"))
                continue
            role, name, attributes = _resolve(token, after == "(", len(tokens) == 1, frame, context)
            if role == "keyword":
                if after == "(" and token == "if" and before in ("(", ","):
                    raise unknown_function(token, ())
                output.append(token)
                continue
            shown = "factor" if name == "as.factor" and role == "built in" else name if attributes else shown
            # factor(x) and x^2 read a column differently, so each call that it is the argument of gets its own alias.
            caller = texts[len(output) - 1] if role == "column" and before == "(" and after in (",", ")") else ""
            key = alias(shown, role + caller)
            if role == "column":
                self.columns[key] = name
            elif role == "built in":
                self.built_in[key] = name
            elif key not in self.captured:
                self.captured[key] = Captured(name, context[name], frame.index)
            output.append(key + attributes)
        return output


class BuiltCode(Code):
    """Code that was never text: a loaded term's."""

    def __init__(
        self,
        name: str,
        tree: ast.expr,
        columns: dict[str, str],
        captured: dict[str, Captured],
        built_in: dict[str, str],
    ) -> None:
        self.name, self.tree = name, tree
        self.columns, self.captured, self.built_in = columns, captured, built_in
        self.shown = dict(columns)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


def _unquote(tokens: Sequence[str]) -> list[tuple[str, str]]:
    """(token, how it is shown), with Q('a b') as one backticked name and without the braces of {code}."""
    tokens = tokens[1:-1] if len(tokens) > 2 and (tokens[0], tokens[-1]) == ("{", "}") else tokens
    output: list[tuple[str, str]] = []
    for token in tokens:
        last = [text for text, _ in output[-3:]]
        if token == ")" and last[:-1] == ["Q", "("] and is_text(last[-1]):
            name = last[-1][1:-1]
            output[-3:] = [(f"`{name}`", f"Q({name!r})")]
        else:
            output.append((token, token))
    return output


def _resolve(
    token: str, called: bool, alone: bool, frame: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[str, str, str]:
    """(role, name, any attributes after it). Columns come first, then `context`, then what is built in."""
    quoted = token[0] == "`"
    name = token[1:-1] if quoted else token
    head, dot, rest = (name, "", "") if quoted else name.partition(".")
    if name in frame.columns and not called:
        return "column", name, ""
    if name in context and (not called or callable(context[name])):
        return "context", name, ""
    if name in FUNCTIONS and called:
        return "built in", name, ""
    if not alone:
        # A mistyped x.2 is a missing column, and is.na() is not a method of a column named "is".
        if dot and head in frame.columns and hasattr(pd.Series, rest.partition(".")[0]):
            return "column", head, dot + rest
        if dot and head in context:
            return "context", head, dot + rest
        if head in UNCALLED and (not dot or head in ("np", "contr")):
            return "built in", head, dot + rest
        if name in CONSTANTS and not called:
            return "built in", name, ""
        if keyword.iskeyword(name) and not quoted:
            return "keyword", name, ""
    if called and name in context:
        raise FormulaError(f"The formula calls {name}(), but context[{name!r}] is not a function.")
    if called and name in frame.columns:
        raise FormulaError(f"{name!r} is a column, not a function; is an operator missing before the bracket?")
    if called:
        raise unknown_function(name, [*FUNCTIONS, *(key for key in context if callable(context[key]))])
    try:
        require_columns(frame, [name])
    except DataError as error:
        hint = "" if alone else " A value of your own goes in context=."
        raise DataError(f"{error}{hint}") from None
    return "column", name, ""


def membership(node: ast.AST) -> tuple[ast.expr, ast.expr] | None:
    """The two sides of %in%, which is written as `left @ marker @ right`."""
    if isinstance(node, ast.BinOp) and isinstance(node.left, ast.BinOp) and getattr(node.left.right, "id", "") == _IN:
        return node.left.left, node.right
    return None


def membership_node(left: ast.expr, right: ast.expr) -> ast.expr:
    return ast.BinOp(ast.BinOp(left, ast.MatMult(), ast.Name(_IN, ast.Load())), ast.MatMult(), right)


def _bind_membership(node: Any) -> None:
    """In R, %in% binds tighter than * and /, whereas Python's @ binds like them."""
    sides = membership(node)
    if sides is None or not isinstance(left := sides[0], ast.BinOp) or isinstance(left.op, ast.Pow) or membership(left):
        return
    if left.col_offset > node.left.col_offset:  # it stood in brackets
        if not isinstance(left.op, ast.Add | ast.Sub):
            node.left.left = ast.Call(ast.Name(_BRACKETS, ast.Load()), [left], [])
    else:
        node.left.left = left.right
        node.left, node.op, node.right = left.left, left.op, ast.BinOp(node.left, node.op, node.right)
