"""Split an lme4 formula into the parts that formulaic can evaluate."""

from __future__ import annotations

import re
from dataclasses import dataclass

from rebjax.errors import FormulaError

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_EXAMPLE = "such as 'y ~ x + (1 | group)'"


@dataclass(frozen=True)
class RandomTerm:
    effects: str
    group: tuple[str, ...]  # the columns whose combinations are the units
    correlated: bool


@dataclass(frozen=True)
class Formula:
    response: str
    fixed: str
    offsets: tuple[str, ...]
    random: tuple[RandomTerm, ...]


def parse(formula: str) -> Formula:
    """Separate the response, fixed terms, offsets and random terms. Nothing is evaluated."""
    if not isinstance(formula, str):
        raise FormulaError(f"formula must be a string {_EXAMPLE}, not {type(formula).__name__}.")
    sides = [part for _, part in _split(" ".join(formula.splitlines()), "~")]
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"The formula needs one '~' between a response and its terms, {_EXAMPLE}.")

    fixed, offsets, random = [], [], []
    for position, (sign, term) in enumerate(_split(sides[1], "+-")):
        if not term and position == 0:
            continue
        if not term and sign != "+":
            raise FormulaError(f"The formula {formula!r} has a '{sign}' with no term after it.")
        inside, offset = _inside(term, ""), _inside(term, "offset")
        is_random = inside is not None and len(_split(inside, "|")) > 1
        if sign == "-" and (is_random or offset is not None):
            raise FormulaError(f"The term {term!r} cannot be subtracted; add it with '+' or leave it out.")
        if inside is not None and is_random:
            random += _random_terms(inside)
        elif offset is not None:
            offsets.append(offset)
        elif _has_stray_bar(term):
            raise FormulaError(f"Put each random term in its own parentheses, {_EXAMPLE}; got {term!r}.")
        elif term:
            fixed.append(f"{sign or '+'} {term}")
    if sides[1].endswith("+"):
        raise FormulaError(f"The formula {formula!r} has a '+' with no term after it.")
    if not random:
        raise FormulaError(f"The formula {formula!r} has no random term; add one, {_EXAMPLE}.")
    return Formula(sides[0], " ".join(["1", *fixed]), tuple(offsets), tuple(random))


def _random_terms(text: str) -> list[RandomTerm]:
    """Read 'effects | a/b', which stands for one term on a and one on a:b."""
    parts = [part for _, part in _split(text, "|")]
    correlated = len(parts) == 2
    if not (parts[0] and parts[-1] and (correlated or parts[1:-1] == [""])):
        raise FormulaError(f"Cannot read the random term ({text}); write (effects | group).")
    terms: list[RandomTerm] = []
    group: tuple[str, ...] = ()
    for _, stage in _split(parts[-1], "/"):
        group += tuple(_group_column(name, text) for _, name in _split(_inside(stage, "") or stage, ":"))
        terms.append(RandomTerm(parts[0], tuple(dict.fromkeys(group)), correlated))
    return terms


def _group_column(text: str, term: str) -> str:
    for wrapper in ("factor", "as.factor", "C"):
        text = _inside(text, wrapper) or text
    if not re.fullmatch(r"`[^`]+`|[\w.]+", text):
        raise FormulaError(
            f"The grouping in ({term}) must be a column, a:b or a/b; make {text!r} a column of the data."
        )
    return text.strip("`")


def _mask(text: str) -> str:
    """The text with everything quoted or bracketed blanked out, so that only its top level shows."""
    plain = re.sub(QUOTED, lambda match: "_" * len(match[0]), text)
    depth, shown = 0, []
    for character in plain:
        depth -= character in ")]}"
        if depth < 0:
            break
        shown.append("_" if depth else character)
        depth += character in "([{"
    if depth or re.search("[`'\"]", plain):
        raise FormulaError(f"Unbalanced brackets or quotes in {text.strip()!r}.")
    return "".join(shown)


def _split(text: str, separators: str) -> list[tuple[str, str]]:
    """(separator before it, part) for each top-level part."""
    cuts = [i for i, character in enumerate(_mask(text)) if character in separators]
    return [
        (text[start] if start >= 0 else "", text[start + 1 : stop].strip())
        for start, stop in zip([-1, *cuts], [*cuts, len(text)])
    ]


def _inside(text: str, function: str) -> str | None:
    """The argument, if the whole text is one call of `function` (or, for "", one parenthesis)."""
    match = re.fullmatch(rf"{re.escape(function)}\s*\((_*)\)", _mask(text))
    return text[match.start(1) : match.end(1)].strip() if match else None


def _has_stray_bar(term: str) -> bool:
    """Whether a '|' stands outside every function call, where formulaic would misread it."""
    mask = _mask(term)
    groups = re.finditer(r"(?<![\w.])\((_*)\)", mask)
    return "|" in mask or any(_has_stray_bar(term[m.start(1) : m.end(1)]) for m in groups)
