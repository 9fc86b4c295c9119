"""Recognise labels that are dates, and say how to convert that spelling."""

from __future__ import annotations

import re
from datetime import datetime

import numpy as np
import pandas as pd

from rebjax.reading.dates import helpful_orders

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
_PERIOD = rf"(?i){_FULL_YEAR}[-/ ]?(?:k?w ?[0-5]?\d(?:-?[1-7])?|q[1-4])|(?:k?w ?[0-5]?\d|q[1-4])[-/ ]{_FULL_YEAR}"

# The parts that a date's numbers may play, by how many there are and whether the month is a word.
_ROLES = {
    (3, False): ("ymd", "dmy", "mdy"),
    (2, False): ("dm", "md", "ym", "my"),
    (1, False): ("c",),
    (2, True): ("dy", "yd"),
    (1, True): ("d", "y"),
}


def dates_among(levels: pd.Index) -> list[str]:
    """The labels that are dates, if most are."""
    texts = [label for label in levels[:500] if isinstance(label, str) and len(label) < 80]
    figures = [label for label in texts if re.search(r"\d", label)]
    dates = [label for label in figures if any(re.fullmatch(p, " ".join(label.split())) for p in (_DATE, _PERIOD))]
    dates = dates or _without_years(figures)
    return dates if 2 * len(dates) > min(len(levels), 500) else []


def _without_years(labels: list[str]) -> list[str]:
    """Days such as 19/03 and 19.03., but no fractions (1/2), dilutions (1/16) or seasons (09/10)."""
    found = [match for label in labels if (match := re.fullmatch(r"(\d\d?)(?:/|\.(?=\d+\.))(\d\d?)\.?", label))]
    pairs = [(int(match[1]), int(match[2])) for match in found]
    possible = any(all(0 < pair[j] <= 31 and 0 < pair[1 - j] <= 12 for pair in pairs) for j in (0, 1))
    padded = all(len(match[1]) == len(match[2]) == 2 for match in found)
    varied = any(max(pair) > 12 for pair in pairs) and any(first > 1 for first, _ in pairs)
    seasons = all(second == first + 1 for first, second in pairs)
    return [match[0] for match in found] if possible and (padded or varied) and not seasons else []


def conversion(dates: list[str], name: str) -> str:
    """Ways to make dates of these labels that suit their spelling."""
    ways, column = [], f"data[{name!r}]"
    if orders := helpful_orders(np.array(dates, dtype=object)):
        ways.append(f"read the file with {' or '.join(f'dayfirst={order}' for order in orders)} if the year comes last")
    for form, first in ({} if re.fullmatch(_PERIOD, dates[0]) else _formats(dates)).items():
        if "%y" in form.lower():
            ways.append(f"use pandas.to_datetime({column}, format={form!r}) if that is {first.day} {first:%B %Y}")
        else:
            call = f"pandas.to_datetime({column} + ' 2024', format={form + ' %Y'!r})"
            ways.append(f"add the right year, as in {call}, if that is {first.day} {first:%B}")
    if weeks := re.fullmatch(r"\d{4}([-/ ]?[Ww])\d\d?", dates[0]):
        ways.append(f"use pandas.to_datetime({column} + '-1', format='%G{weeks[1]}%V-%u') for each week's Monday")
    if re.fullmatch(r"\d{4}-?[Qq]\d", dates[0]):
        ways.append(f"use pandas.PeriodIndex({column}, freq='Q').to_timestamp() for each quarter's first day")
    return "; or ".join(ways) or "write them in full, as in 2024-03-01, and read the file with read_table"


def _formats(dates: list[str]) -> dict[str, datetime]:
    """The strptime formats that read every date, each with its reading of the first."""
    template, count = re.subn(r"\d+", "{}", re.sub("[{}%]", "", dates[0]))
    template, words = re.subn(r"[^\W\d_]{3,}", "%b", template)
    widths, found = [len(number) for number in re.findall(r"\d+", dates[0])], {}
    for roles in _ROLES.get((count, words == 1), ()) if words < 2 else ():
        codes = ["%Y%m%d" if r == "c" else "%Y" if (r, n) == ("y", 4) else f"%{r}" for r, n in zip(roles, widths)]
        if "%y" in codes and count + words < 3 and not words:
            continue  # 19/03 is hardly a month of 2003
        for form in dict.fromkeys(template.format(*codes).replace("%b", month) for month in ("%b", "%B")):
            year = ("", "") if "%y" in form.lower() else (" 2024", " %Y")
            try:
                times = [datetime.strptime(date + year[0], form + year[1]) for date in dates]
            except (ValueError, re.error):
                continue
            found[form] = times[0]
            break
    return found
