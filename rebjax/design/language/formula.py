"""Split an lme4 formula into its response, fixed terms, offsets and random terms."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from rebjax.common.spellings import OF_A_STRUCTURE
from rebjax.design.language import limits
from rebjax.design.language.limits import shorten
from rebjax.design.language.spelling import QUOTED, STRUCTURES, is_text, tokenize
from rebjax.errors import FormulaError

_EXAMPLE = "such as 'y ~ x + (1 | group)'"


@dataclass(frozen=True)
class RandomTerm:
    effects: str
    group: tuple[str, ...]  # the columns whose combinations are the units
    correlated: bool
    is_implied: bool = field(default=False, compare=False)  # by a nesting, as the term on a is by a/b


@dataclass(frozen=True)
class Formula:
    response: str
    fixed: str
    offsets: tuple[str, ...]
    random: tuple[RandomTerm, ...]


def parse(formula: str, needs_random_term: bool = True) -> Formula:
    """Separate the response, fixed terms, offsets and random terms. Nothing is evaluated."""
    if not isinstance(formula, str):
        raise FormulaError(f"formula must be a string {_EXAMPLE}, not {type(formula).__name__}.")
    limits.LENGTH.check(len(formula))
    sides = [part for _, part in split(" ".join(formula.splitlines()), "~")]
    if len(sides) != 2 or not all(sides):
        tokenize(formula.replace("||", "|"))  # a look-alike of '~' is named
        raise FormulaError(f"The formula needs one '~' between a response and its terms, {_EXAMPLE}.")

    fixed, offsets, random = [], [], []
    for position, (sign, term) in enumerate(split(sides[1], "+-")):
        if not term and position == 0:
            continue
        if not term and sign != "+":
            raise FormulaError(f"The formula {shorten(formula)} has a '{sign}' with no term after it.")
        inside, offset = _inside(term, ""), _inside(term, "offset")
        is_random = inside is not None and len(split(inside, "|")) > 1
        if sign == "-" and (is_random or offset is not None):
            raise FormulaError(f"The term {shorten(term)} cannot be subtracted; add it with '+' or leave it out.")
        if inside is not None and is_random:
            random += _random_terms(inside)
            limits.RANDOM_TERMS.check(len(random))
        elif offset is not None:
            offsets.append(offset)
        elif _has_stray_bar(term):
            raise FormulaError(f"Put each random term in its own parentheses, {_EXAMPLE}; got {shorten(term)}.")
        elif term:
            _refuse_covariance_structure(term)
            fixed.append(f"{sign or '+'} {term}")
    if sides[1].endswith("+"):
        raise FormulaError(f"The formula {shorten(formula)} has a '+' with no term after it.")
    if not random:
        tokenize(sides[1])
        for call in re.findall(r"(?<![\w.])([\w.]+)\([^()|]*\|", sides[1]):
            if call not in ("I", "ifelse"):
                raise FormulaError(f"{call}(... | ...) is not a random term; put one in bare parentheses, {_EXAMPLE}.")
    if needs_random_term and not random:
        raise FormulaError(
            f"The formula {shorten(formula)} has no random term; add one, {_EXAMPLE}, or name the clusters with "
            "cluster=."
        )
    return Formula(sides[0], " ".join(["1", *fixed]), tuple(offsets), _without_repeats(random))


def signed_terms(side: str) -> list[tuple[str, str]]:
    """The top-level terms of a right-hand side, each with "+" or "-"."""
    return [(sign or "+", term) for sign, term in split(side, "+-") if term]


def is_fixed(term: str) -> bool:
    """Whether it is neither a random term nor an offset."""
    return len(split(_inside(term, "") or "", "|")) == 1 and _inside(term, "offset") is None


def _without_repeats(terms: list[RandomTerm]) -> tuple[RandomTerm, ...]:
    """Two nestings within one factor, such as block/row and block/column, imply its term only once."""
    kept: list[RandomTerm] = []
    written = [term for term in terms if not term.is_implied]
    for term in terms:
        if not (term.is_implied and (term in written or term in kept)):
            kept.append(term)
    return tuple(kept)


def _refuse_covariance_structure(term: str) -> None:
    name = term.partition("(")[0].strip()
    if name in (*STRUCTURES, *OF_A_STRUCTURE) and len(split(_inside(term, name) or "", "|")) > 1:
        errors = f" For the errors, pass cluster= and correlation={OF_A_STRUCTURE.get(name)}."
        raise FormulaError(
            f"The covariance structure {name}() in {shorten(term)} is not supported in a formula. Write (x | group) "
            "for correlated effects, or (x || group) for uncorrelated ones." + errors * (name in OF_A_STRUCTURE)
        )


def _random_terms(text: str) -> list[RandomTerm]:
    """Read 'effects | a/b', which stands for one term on a and one on a:b."""
    parts = [part for _, part in split(text, "|")]
    correlated = len(parts) == 2
    if not (parts[0] and parts[-1] and (correlated or parts[1:-1] == [""])):
        raise FormulaError(f"Cannot read the random term ({text}); write (effects | group).")
    terms: list[RandomTerm] = []
    group: tuple[str, ...] = ()
    if "::" in re.sub(QUOTED, "", parts[-1]):
        tokenize(parts[-1])
    stages = split(parts[-1], "/")
    for depth, (_, stage) in enumerate(stages, 1):
        stage = re.sub(rf"({QUOTED})|%in%", lambda match: match[1] or ":", stage)
        group += tuple(_group_column(name, text) for _, name in split(_inside(stage, "") or stage, ":"))
        terms.append(RandomTerm(parts[0], tuple(dict.fromkeys(group)), correlated, depth < len(stages)))
        limits.RANDOM_TERMS.check(len(terms))
    return terms


def _group_column(text: str, term: str) -> str:
    for wrapper in ("factor", "as.factor", "C"):
        text = _inside(text, wrapper) or text
    tokens = tokenize(text)
    if len(tokens) == 4 and tokens[:2] == ["Q", "("] and is_text(tokens[2]):
        return tokens[2][1:-1]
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
        if character in "([{":
            depth += 1
            limits.NESTING.check(depth)
    if depth or re.search("[`'\"]", plain):
        raise FormulaError(f"Unbalanced brackets or quotes in {shorten(text.strip())}.")
    return "".join(shown)


def split(text: str, separators: str) -> list[tuple[str, str]]:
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
    """Whether a '|' stands outside every function call."""
    mask = _mask(term)
    groups = re.finditer(r"(?<![\w.])\((_*)\)", mask)
    return "|" in mask or any(_has_stray_bar(term[m.start(1) : m.end(1)]) for m in groups)


def pair_in(response: str) -> list[str] | None:
    """The two arguments, if the response is a call of cbind."""
    if (inside := _inside(response, "cbind")) is None:
        return None
    parts = [re.sub(r"^[\w.]+\s*=(?!=)", "", part).strip() for _, part in split(inside, ",")]
    if len(parts) != 2 or not all(parts):
        raise FormulaError(f"The response {shorten(response)} must be cbind(successes, failures).")
    return parts
