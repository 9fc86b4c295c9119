"""The call that made a fit, kept so that it can be made again with something changed."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rebjax.design.language.formula import is_fixed, signed_terms, split
from rebjax.design.language.spelling import QUOTED, tokenize
from rebjax.errors import FormulaError

_DOT = re.compile(rf"({QUOTED})|(?<![\w.)\]])\.(?![\w.])")

SignedTerm = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Call:
    """It refers to the user's data, which a pickled or a saved fit leaves behind."""

    function: Callable[..., Any] | None = None
    arguments: dict[str, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, ()

    def __deepcopy__(self, memo: dict[int, Any]) -> Call:
        return self


def updated_formula(old: str, change: Any) -> str:
    """As in R: a dot stands for that side of the old formula, and terms can be added to it or taken away."""
    if not isinstance(change, str):
        raise FormulaError(f"formula must be a string such as '. ~ . + x', not {type(change).__name__}.")
    sides = [part for _, part in split(" ".join(change.splitlines()), "~")]
    if len(sides) == 1 and sides[0].startswith(("+", "-")):
        sides = ["", f". {sides[0]}"]
    if len(sides) != 2 or not sides[1]:
        raise FormulaError(f"The change must be a formula such as '. ~ . + x' or 'log(y) ~ .', not {change!r}.")
    old_response, old_side = (part for _, part in split(" ".join(old.splitlines()), "~"))
    old_terms = signed_terms(old_side)

    terms: list[SignedTerm] = []
    for sign, term in signed_terms(sides[1]):
        if term == "." and sign == "+":
            terms += old_terms
        elif _with_dot(term, "") != term:  # as in . * x, where it stands for the fixed terms
            fixed = _joined([one for one in old_terms if is_fixed(one[1])]) or "1"
            terms += [(sign, _with_dot(term, f"({fixed})"))]
            terms += [one for one in old_terms if not is_fixed(one[1]) and one not in terms]
        elif sign == "-":
            terms = _without(terms, term)
        else:
            terms.append((sign, term))
    return f"{_with_dot(sides[0] or '.', old_response)} ~ {_joined(terms) or '1'}"


def _with_dot(text: str, meaning: str) -> str:
    return _DOT.sub(lambda match: match[1] or meaning, text)


def _joined(terms: list[SignedTerm]) -> str:
    """The fixed terms come first."""
    ordered = sorted(terms, key=lambda one: not is_fixed(one[1]))
    return " ".join(f"{sign} {term}" for sign, term in ordered).removeprefix("+ ")


def _without(terms: list[SignedTerm], term: str) -> list[SignedTerm]:
    """A fixed term that another may bring back, as a * b does a, is subtracted in the formula itself."""
    kept = [one for one in terms if (one[0], _bare(one[1])) != ("+", _bare(term))]
    if not is_fixed(term):
        if len(kept) == len(terms):
            raise FormulaError(f"The model has no term {term} to take away. Write it as it stands in {_joined(terms)}.")
        return kept
    may_return = any(is_fixed(other) and {*tokenize(term)} - {":"} <= {*tokenize(other)} for _, other in kept)
    return [*kept, ("-", term)] if may_return or len(kept) == len(terms) or term == "1" else kept


def _bare(term: str) -> str:
    return re.sub(rf"({QUOTED})|\s", lambda match: match[1] or "", term)
