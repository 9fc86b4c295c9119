"""Expand R's operators between terms (+ - * / : ^ %in%) into a list of interactions, within the limits."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from rebjax.design.language import limits
from rebjax.design.language.limits import shorten
from rebjax.design.language.spelling import is_name, is_text, tokenize
from rebjax.errors import FormulaError

Term = tuple[str, ...]  # the keys of its variables; the intercept has none
_Terms = dict[frozenset[str], Term]  # in order of appearance, with a:b the same as b:a
_INTERCEPT: frozenset[str] = frozenset()


def expand(text: str, variable: Callable[[Sequence[str]], str]) -> list[Term]:
    """The terms, lowest order first. `variable` gives a key for the tokens of a column or a call.

    A number that scales an interaction, as in 2:x, is its own key.
    """
    reader = _Reader(text, variable)
    terms = reader.sum({_INTERCEPT: ()})
    if reader.next:
        raise reader.unexpected()
    for term in terms.values():
        names = frozenset(key for key in term if not is_number(key))
        if len(names) < len(term) and (not names or names in terms):
            raise FormulaError(f"A number cannot be a term, in {shorten(text)}; write arithmetic as in I(2 * x).")
    return sorted(terms.values(), key=lambda term: sum(not is_number(key) for key in term))


def is_number(token: str) -> bool:
    return token.isascii() and token.replace(".", "", 1).isdigit()


def _joined(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(key for term in terms for key in term))


class _Reader:
    """Recursive descent, a method for each of R's precedences. Only brackets recurse."""

    def __init__(self, text: str, variable: Callable[[Sequence[str]], str]) -> None:
        self.text, self.variable, self.tokens = text, variable, [*tokenize(text), ""]
        self.position = self.steps = 0
        self.removals = 0  # of the intercept, so that one inside brackets reaches the whole model

    @property
    def next(self) -> str:
        return self.tokens[self.position]

    def take(self, *tokens: str) -> str:
        token = self.next if self.next in tokens else ""
        self.position += bool(token)
        return token

    def sum(self, terms: _Terms) -> _Terms:
        while True:
            subtract, removals = False, self.removals
            while sign := self.take("+", "-"):
                subtract ^= sign == "-"
            if self.take("0"):
                subtract, part = not subtract, {_INTERCEPT: _joined([])}
            else:
                part = self.product()
            if subtract:
                self.removals = removals + (_INTERCEPT in part)
                for key in part:
                    terms.pop(key, None)
            else:
                if self.removals > removals:
                    terms.pop(_INTERCEPT, None)
                self.add(terms, part.values())
            if self.next not in ("+", "-"):
                return terms

    def product(self) -> _Terms:
        terms = self.nesting()
        while operator := self.take("*", "/"):
            right = self.nesting()
            crossed = self.cross(terms.values() if operator == "*" else [self.whole(terms)], right)
            self.add(terms, [*(right.values() if operator == "*" else ()), *crossed.values()])
        return terms

    def nesting(self) -> _Terms:
        terms = self.interaction()
        while self.take("%in%"):
            terms = self.cross(terms.values(), self.add({}, [self.whole(self.interaction())]))
        return terms

    def interaction(self) -> _Terms:
        terms = self.power()
        while self.take(":"):
            terms = self.cross(terms.values(), self.power())
        return terms

    def power(self) -> _Terms:
        terms = base = self.operand()
        if self.take("^", "**"):
            bracket, order = self.take("("), self.next
            self.take(order)
            whole = is_number(order) and order.isdigit() and float(order) > 0
            if not whole or (bracket and not self.take(")")) or self.next in ("^", "**"):
                raise FormulaError(
                    f"Between terms '^' takes one positive whole number, the order of the interactions, in "
                    f"{shorten(self.text)}; write a power as I(x^2)."
                )
            for _ in range(int(min(float(order), len(base))) - 1):
                terms = self.cross(terms.values(), base)
        return terms

    def operand(self) -> _Terms:
        token, start = self.next, self.position
        if self.take("("):
            terms = self.sum({})
            if not self.take(")"):
                raise self.unexpected()
            return terms
        if is_number(token) and token != "0":
            self.position += 1
            return self.add({}, [() if token == "1" else (token,)])
        if not (is_name(token) or token[:1] in ("`", "{")):
            raise self.unexpected()
        self.position += token != "{"
        depth = 0
        while self.next and (depth or self.continues(start)):
            depth += (self.next in ("(", "[", "{")) - (self.next in (")", "]", "}"))
            self.position += 1
        return self.add({}, [(self.variable(self.tokens[start : self.position]),)])

    def continues(self, start: int) -> bool:
        """Whether the next token is a call, an index or a method of what began at `start`."""
        return self.position == start or self.next in ("(", "[", ".") or self.tokens[self.position - 1] == "."

    def add(self, terms: _Terms, more: Iterable[Term]) -> _Terms:
        for term in more:
            self.spend(1 + len(term) // 8)
            terms.setdefault(frozenset(term), term)
            limits.TERMS.check(len(terms))
        return terms

    def cross(self, left: Iterable[Term], right: _Terms) -> _Terms:
        return self.add({}, (_joined([a, b]) for a in left for b in right.values()))

    def whole(self, terms: _Terms) -> Term:
        self.spend(sum(map(len, terms)))
        return _joined(terms.values())

    def spend(self, steps: int) -> None:
        self.steps += steps
        limits.PRODUCTS.check(self.steps)

    def unexpected(self) -> FormulaError:
        token, where = self.next, shorten(self.text.removeprefix("1 + "))
        if token == ".":
            return FormulaError("'.' for all other columns is not supported; name the terms.")
        if not token:
            return FormulaError(f"A term is missing at the end of {where}.")
        if is_text(token):
            way_out = "name a column without quotes, or in backticks"
        elif token in ("<", ">", "<=", ">=", "==", "!=", "=", "&", "%", "//"):
            way_out = "put arithmetic and comparisons inside I(), as in I(x > 0) or I(f == 'a')"
        elif token[0].isalnum() or token[0] in "`_":
            way_out = "join terms with '+', and put a name that has spaces or starts with a digit in backticks"
        else:
            way_out = "terms are columns and calls, joined by + - * / : ^ or %in%"
        return FormulaError(f"Cannot read {shorten(token)} in {where}; {way_out}.")
