"""Notice labels that are probably something else: one label typed in two ways, numbers, or dates."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict

import pandas as pd

from rebjax.errors import DataError, listing, warn
from rebjax.reading.columns import stray_words

_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"))
_SPACES = re.compile(r"(?<!\d) | (?!\d)")  # "plot 1 11" and "plot 11 1" stay apart

# English months, and the French, German, Spanish, Italian, Portuguese and Dutch ones that begin otherwise.
_MONTH = (
    r"(?:jan(?:uary?|v|vier|eiro|uari)?|feb(?:ruary?|rero|braio|ruari)?|mar(?:ch|s|zo|ço)?|apr(?:il|ile)?|mayo?"
    r"|jun[ei]?o?|jul[yi]?o?|aug(?:ust|ustus)?|sep(?:t|tember|tembre|tiembre)?|o[ck]t(?:ober|obre|ubre)?"
    r"|nov(?:ember|embre|iembre|embro)?|de[cz](?:ember|embro)?|ene(?:ro)?|gen(?:naio)?|f[ée]v(?:r|rier|ereiro)?"
    r"|mär(?:z)?|mrt|maart|avr(?:il)?|abr(?:il)?|maio?|mei|mag(?:gio)?|juin|giu(?:gno)?|juil(?:l|let)?|lug(?:lio)?"
    r"|août|ago(?:sto)?|set(?:tembre|embro)?|ott(?:obre)?|out(?:ubro)?|déc(?:embre)?|dic(?:iembre|embre)?)\.?"
)
_DAY, _YEAR, _GAP = r"(?:[0-2]?\d|3[01])(?:st|nd|rd|th|er)?", r"(?:\d{4}|'?\d\d)", r"(?:[-/., ]{0,3}| of | de )"
_FULL_YEAR, _MONTH_NUMBER = r"(?:1[89]|2[01])\d\d", r"(?:0?[1-9]|1[0-2])"
_DATES = (
    rf"{_DAY}(?P<a>[-/. ]) ?{_DAY}(?P=a) ?{_YEAR}\.?",
    rf"{_FULL_YEAR}(?P<b>[-/. ]) ?{_MONTH_NUMBER}(?P=b) ?{_DAY}\.?",
    rf"{_FULL_YEAR}(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])",
    rf"{_FULL_YEAR}[-/](?:0[1-9]|1[0-2])|{_MONTH_NUMBER}[-/.]{_FULL_YEAR}",
    rf"{_DAY}{_GAP}{_MONTH}(?:{_GAP}{_YEAR})?",
    rf"{_MONTH}{_GAP}(?:{_DAY}{_GAP}{_YEAR}|{_YEAR}|{_DAY})",
    rf"{_FULL_YEAR}{_GAP}{_MONTH}(?:{_GAP}{_DAY})?",
    r"\d{4} ?[年년] ?\d\d? ?[月월] ?\d\d? ?[日일]",
)
_WEEKDAY, _TIME = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?", r"(?:(?:,? (?:at )?|t|:)\d\d?[:.h]\d\d.{0,24})?"
_DATE = rf"(?i){_WEEKDAY}(?:{'|'.join(_DATES)}){_TIME}"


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
            f"The column {name!r} has labels that differ only by case, spacing or a final stop: {shown}{more}. "
            "They are fitted as different levels; if they mean the same, correct them."
        )


def _essence(label: str) -> str:
    if not label.isascii():
        label = unicodedata.normalize("NFC", label).translate(_INVISIBLE)
    label = " ".join(label.casefold().split())
    return (_SPACES.sub("", label) if " " in label else label).removesuffix(".")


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


def _date_advice(name: str) -> str:
    return (
        "Read the file with read_table(dayfirst=True) or dayfirst=False, convert the column with "
        f"pandas.to_datetime, or write factor({name if name.isidentifier() else f'`{name}`'}) if these are labels."
    )


def _dates_among(levels: pd.Index) -> list[str]:
    """The labels that are dates, if most are."""
    texts = [label for label in levels[:500] if isinstance(label, str) and len(label) < 80]
    figures = [label for label in texts if re.search(r"\d", label)]
    dates = [label for label in figures if re.fullmatch(_DATE, " ".join(label.split()))]
    return dates if 2 * len(dates) > min(len(levels), 500) else []


def warn_of_dates(levels: pd.Index, name: str) -> None:
    if dates := _dates_among(levels):
        warn(
            f"The column {name!r} holds dates as text, such as {dates[0]!r}, so it is fitted as a factor with "
            f"{len(levels)} levels and not as a time. {_date_advice(name)}"
        )


def refuse_misread_numbers(column: pd.Series, levels: pd.Index, name: str) -> None:
    """Numbers that arrived as text would otherwise become a factor with a level for each value."""
    way_out = f"or write factor({name}) if these are labels."
    is_number = pd.to_numeric(column, errors="coerce").notna().to_numpy()
    for row in stray_words(is_number, column)[:1]:
        raise DataError(
            f"The column {name!r} holds numbers, but row {column.index[row]} has {column.iloc[row]!r}. "
            f"Correct it, {way_out}"
        )
    figures = [level for level in levels if isinstance(level, str) and re.fullmatch(r"\W*\d[\d\W]*", level)]
    # Plain digits may be codes that were made text on purpose, so they get more room.
    most = 40 if all(str(level).isdigit() for level in levels) else min(20, len(column) / 2)
    if len(figures) > max(0.8 * len(levels), most):
        words = list(levels.difference(figures))
        advice = _date_advice(name) if _dates_among(levels) else f"Convert it, {way_out}"
        raise DataError(
            f"The column {name!r} holds numbers or dates as text, such as {listing([*words[:3], figures[0]])}. {advice}"
        )
