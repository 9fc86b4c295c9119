"""Notice labels that are probably something else: one label typed in two ways, numbers, or dates."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict

import pandas as pd

from rebjax.design.written_dates import conversion, dates_among
from rebjax.errors import DataError, listing, warn
from rebjax.reading.columns import stray_words, words_among_codes
from rebjax.reading.signs import CURRENCY, numbering

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))
_SPACES = re.compile(r"(?<!\d) | (?!\d)")  # "plot 1 11" and "plot 11 1" stay apart

_AMOUNT = re.compile(
    rf"(?P<bound>[<>\u2264\u2265~\u2248]=?)? ?[-+\u2212]?(?P<before>{CURRENCY})? ?[-+\u2212]?"
    r"(?P<digits>\d(?:[\d.,' ]*\d)?|\.\d+) ?(?P<scale>(?i:k|mn?|mio\.?|bn?|million|billion|lakh|crore|cr))? ?"
    rf"(?P<after>{CURRENCY}|[%\u2030])?(?P<plus>\+)?"
)


def warn_of_near_duplicates(column: pd.Series, name: str) -> None:
    """One warning for all the labels of a column that differ only by case, spacing or a final stop."""
    if column.dtype.kind != "O" and column.dtype.kind not in "US":
        return
    labels = column.unique().tolist()
    spellings = defaultdict(list)
    for label in labels:
        spellings[_essence(str(label))].append(label)
    alike = [group for group in spellings.values() if len(group) > 1 and not _is_genotype(group)]
    if alike and not _is_alphabet(labels):
        shown = "; ".join(" and ".join(sorted(map(repr, group[:6]))) for group in alike[:12])
        more = f"; and {len(alike) - 12} more" if len(alike) > 12 else ""
        warn(
            f"The column {name!r} has labels that differ only by case, spacing or a final stop{_or_width(alike)}: "
            f"{shown}{more}. They are fitted as different levels; if they mean the same, correct them."
        )


def _or_width(alike: list[list[object]]) -> str:
    labels = (str(label) for group in alike for label in group)
    return ", or by the width of their letters" * any(unicodedata.east_asian_width(c) in "FH" for c in "".join(labels))


def _essence(label: str) -> str:
    if not label.isascii():
        label = unicodedata.normalize("NFC", label).translate(_INVISIBLE)
        label = unicodedata.normalize("NFC", "".join(map(_in_usual_width, label)))
    label = " ".join(label.casefold().split())
    return (_SPACES.sub("", label) if " " in label else label).removesuffix(".")


def _in_usual_width(character: str) -> str:
    """Full-width and half-width forms, and ligatures, as plain letters. A superscript or subscript says more."""
    is_raised = unicodedata.decomposition(character).startswith(("<super>", "<sub>"))
    return character if is_raised else unicodedata.normalize("NFKC", character)


def _is_genotype(group: list[object]) -> bool:
    """AA, Aa and aa, or AaBb: pairs of alleles, among them a mixed one."""
    if not all(isinstance(label, str) and re.fullmatch(r"(?i)(?:([a-z])\1)+", label) for label in group):
        return False
    alleles = {frozenset(enumerate(map(frozenset, re.findall("..", str(label))))) for label in group}
    return len(alleles) == len(group) and any(re.match("(?:..)*[A-Z][a-z]", str(label)) for label in group)


def _is_alphabet(labels: list[object]) -> bool:
    """Codes that use up the letters of one case and go on, from the start, in the other."""
    found = "".join(sorted(map(str, labels)))
    upper, lower = "ABCDEFGHIJKLMNOPQRSTUVWXYZ", "abcdefghijklmnopqrstuvwxyz"
    extra = len(labels) - 26
    return extra > 1 and len(found) == len(labels) and found in (upper + lower[:extra], upper[:extra] + lower)


def _as_factor(name: str) -> str:
    return f"If these are labels, write factor({name if name.isidentifier() else f'`{name}`'})."


def _date_advice(dates: list[str], name: str) -> str:
    return f"To convert {dates[0]!r} and the rest, {conversion(dates, name)}. {_as_factor(name)}"


def _odd_amount(levels: pd.Index) -> str | None:
    """If the labels are amounts and not classes such as 18-25, <18 or 65+, the one that is least like a number."""
    texts = [" ".join(label.split()) for label in levels[:500] if isinstance(label, str) and len(label) < 40]
    found = [match for text in texts if (match := _AMOUNT.fullmatch(text))]
    exact = [match for match in found if not (match["bound"] or match["plus"])]
    if len(found) < min(len(levels), 500) or 2 * len(exact) <= len(found) or numbering(texts):
        return None
    has_unit = any(match["before"] or match["after"] for match in found)
    fractional = any(re.fullmatch(r"\d*[.,]\d+", match["digits"]) for match in exact)
    grouped = any(re.fullmatch(r"\d\d?(,\d\d)*(,\d{3})+", match["digits"]) for match in exact)
    dressed = [match for match in found if match["bound"] or match["scale"]]
    if len(found) < 3 and not dressed and not grouped:
        return None  # two levels are the same model as a slope
    if not (has_unit or grouped or (fractional and dressed)):
        return None
    return max(dressed or found, key=lambda match: len(match[0]))[0]


def warn_of_text_covariate(column: pd.Series, levels: pd.Index, name: str) -> None:
    fitted = f"so it is fitted as a factor with {len(levels)} levels"
    if dates := dates_among(levels):
        warn(f"The column {name!r} holds dates as text, {fitted} and not as a time. {_date_advice(dates, name)}")
    elif amount := _odd_amount(levels):
        warn(
            f"The column {name!r} holds numbers as text, such as {amount!r}, {fitted} and not as a slope. "
            f"For a slope, write each value as a plain number. {_as_factor(name)}"
        )
    elif words := _words_among_codes(column, levels):
        warn(
            f"The column {name!r} holds numbers and {listing(words)}, {fitted}. If that means no value, make it "
            f"missing and the rest numbers. {_as_factor(name)}"
        )


def _words_among_codes(column: pd.Series, levels: pd.Index) -> list[str]:
    texts = [str(level) for level in levels]
    numbers = [text for text in texts if re.fullmatch(r"-?(0|[1-9]\d*)([.,]\d+)?", text.strip())]
    share = 1 - column.astype(str).isin(numbers).mean() if numbers else 1.0
    return words_among_codes(numbers, sorted(set(texts) - set(numbers)), share)


def refuse_misread_numbers(column: pd.Series, levels: pd.Index, name: str) -> None:
    """Numbers that arrived as text would otherwise become a factor with a level for each value."""
    way_out = f"or write factor({name}) if these are labels."
    numbers = levels[pd.to_numeric(pd.Series(levels), errors="coerce").notna().to_numpy()]
    for row in stray_words(column.isin(numbers).to_numpy(), column)[:1] if len(numbers) else ():
        raise DataError(
            f"The column {name!r} holds numbers, but row {column.index[row]} has {column.iloc[row]!r}. "
            f"Correct it, {way_out}"
        )
    figures = [level for level in levels if isinstance(level, str) and re.fullmatch(r"\W*\d[\d\W]*", level)]
    # Plain digits may be codes that were made text on purpose, so they get more room.
    most = 40 if all(str(level).isdigit() for level in levels) else min(20, len(column) / 2)
    if len(figures) > max(0.8 * len(levels), most):
        words = list(levels.difference(figures))
        advice = _date_advice(dates, name) if (dates := dates_among(levels)) else f"Convert it, {way_out}"
        raise DataError(
            f"The column {name!r} holds numbers or dates as text, such as {listing([*words[:3], figures[0]])}. {advice}"
        )
