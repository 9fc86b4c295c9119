"""Cut a formula into tokens, and name the R spellings that it cannot use."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

from rebjax.design.language.limits import shorten
from rebjax.errors import FormulaError, suggestion

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_TOKEN = re.compile(
    rf"{QUOTED}|%(?:[^\W\d]*|[*/]|<?>)%|(?:\d+\.?\d*|\.\d+)[eE][-+]\d+|\.?\d[\w.]*|[^\W\d][\w.]*"
    r"|\*\*|//|<<|>>|\|>|&&|\|\||:::?|[<>=!]=|\S"
)

_AS_COLUMN = "work the value out as a column of the data"
_OPERATORS = {
    "%%": "write the remainder as I(a % b)",
    "%/%": "write the whole quotient as I(a // b)",
    "!": "write ~ with parentheses, as in I(~flag) or I(~(x > 0))",
    "&&": "write & with parentheses, as in I((x > 0) & (z < 1))",
    "||": "write | with parentheses, as in I((x > 0) | (z < 1))",
    "$": "name the column alone, as in x for d$x",
    "|>": "nest the calls, as in log(abs(x))",
    "%>%": "nest the calls, as in log(abs(x))",
    "#": "take the comment out",
    ";": "give a single formula",
}
_SMOOTH = "penalised smooths are not fitted; for a regression spline write ns(x, df=4)"
_COMPLETE = "rows with a missing value are dropped before terms are evaluated, so " + _AS_COLUMN
_FUNCTIONS = {
    **dict.fromkeys(("s", "te", "ti", "t2", "lo", "pspline"), _SMOOTH),
    **dict.fromkeys(("is.na", "complete.cases", "na.omit", "addNA"), _COMPLETE),
    **dict.fromkeys(("ordered", "as.ordered"), "for polynomial contrasts write C(x, contr.poly)"),
    **dict.fromkeys(("Error", "random", "re"), "write a random term as (1 | group)"),
    "cbind": "give covariates as separate terms; it is only for a binomial response, cbind(successes, failures)",
    "cut": "make the classes a column with pandas.cut, or write ifelse(x > 2, 'high', 'low')",
    "interaction": "write a:b",
    "dummy": "write as.numeric(f == 'level')",
    "rcs": "for a restricted cubic spline write ns(x, df=4)",
    "offset": "an offset must be a term of its own, as in y ~ x + offset(z) + (1 | group)",
    "Q": "it takes one quoted name, as in Q('body mass')",
    "if": "write ifelse(test, yes, no)",
    "function": "define the function in Python and pass it in context=",
}
STRUCTURES = ("diag", "homdiag", "us", "cs", "homcs", "ar1", "hetar1", "toep", "ou", "rr", "pdDiag", "pdSymm")


def tokenize(text: str) -> list[str]:
    """The tokens without spaces. An operator of R's that has no meaning here is refused by name."""
    tokens = _TOKEN.findall(text)
    for before, token, after in zip(["", *tokens], tokens, [*tokens[1:], ""]):
        if token in ("::", ":::") and is_name(before) and is_name(after):
            raise FormulaError(
                f"R's package prefix in '{before}{token}{after}' is not supported; write {after} alone, "
                "and pass a Python function in context= if it is not built in."
            )
        if token in _OPERATORS or (token[0] == "%" and token not in ("%", "%in%")):
            way_out = _OPERATORS.get(token, _AS_COLUMN)
            raise FormulaError(f"R's {token!r} is not supported, in {shorten(text.removeprefix('1 + '))}; {way_out}.")
        if len(token) == 1 and not (token.isascii() or token.isalnum()):
            raise FormulaError(
                f"Cannot read the character {token!r} (U+{ord(token):04X}) in {shorten(text)}; retype it as "
                "plain text, or put the column's name in backticks."
            )
    return tokens


def is_name(token: str) -> bool:
    return token[:1].isidentifier()


def is_text(token: str) -> bool:
    return len(token) > 1 and token[0] in "'\""


def syntax_hint(tokens: Sequence[str], complaint: str) -> str:
    """The R spelling that Python's parser stumbled on."""
    pairs = set(pairwise(tokens))
    if ("[", ",") in pairs:
        return "R's empty index, as in m[, 1], is not supported; write m[:, 0], which counts the columns from 0"
    if pairs & {("(", ","), (",", ",")}:
        return "R's empty argument is not supported; leave it out, and name the arguments after it"
    if "follows keyword argument" in complaint:
        return "R's named argument before an unnamed one is not supported; put it last, as in log(x, base=2)"
    if ":" in tokens:
        return "R's range a:b is not supported; list the values, as in c(1, 2, 3)"
    return "check its commas, operators and brackets, and compare with == and not ="


def unknown_function(name: str, known: Iterable[str]) -> FormulaError:
    if name in _FUNCTIONS:
        return FormulaError(f"{name}() is not supported here: {_FUNCTIONS[name]}.")
    near = suggestion(name, known)
    return FormulaError(
        f"The formula has no function {name}(). Pass your own as context={{{name.partition('.')[0]!r}: ...}}, "
        f"use one of NumPy's as np.name(), or {_AS_COLUMN}.{' ' + near if near.endswith('?') else ''}"
    )
