"""Take one written date apart, without yet deciding which number is the day."""

from __future__ import annotations

import re
import unicodedata
from datetime import timedelta
from functools import lru_cache
from typing import NamedTuple

ISO_TIME = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?"
# English, German, French, Spanish, Portuguese, Italian and Dutch, without accents.
_MONTH_NAMES = (
    "jan january januar janner janv janvier ene enero janeiro gen gennaio januari",
    "feb february februar fev fevr fevrier febrero fevereiro febbraio februari",
    "mar march marz mrz mars marzo marco mrt maart",
    "apr april avr avril abr abril aprile",
    "may mai mayo maio mag maggio mei",
    "jun june juni juin junio junho giu giugno",
    "jul july juli juil juillet julio julho lug luglio",
    "aug august aout ago agosto augustus",
    "sep sept september septembre septiembre set setembro settembre",
    "oct october okt oktober octobre octubre out outubro ott ottobre",
    "nov november novembre noviembre novembro",
    "dec december dez dezember decembre dic diciembre dezembro dicembre",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_WEEKDAY_NAMES = (
    "mon monday montag lundi lunes",
    "tue tues tuesday dienstag mardi martes",
    "wed weds wednesday mittwoch mercredi miercoles",
    "thu thur thurs thursday donnerstag jeudi jueves",
    "fri friday freitag vendredi viernes",
    "sat saturday samstag samedi sabado",
    "sun sunday sonntag dimanche domingo",
)
_WEEKDAYS = {name: day for day, names in enumerate(_WEEKDAY_NAMES) for name in names.split()}
_WEEKDAY = re.compile(rf"\(?\b({'|'.join(_WEEKDAYS)})\b[.,)]*")
_CLOCK = re.compile(
    r"(?:(?:,? at |, ?| - | |(?<=\d)[t:_]|^)(?P<hour>\d\d?)"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?:\.(?P<dotted>\d\d))?(?= ?[ap]\.?m\b)))"
    r"(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r"(?: ?(?P<zone>(?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|z|utc|msk|[a-z]{2,3}t))?(?: \([a-z ]+\))?(?=$|[ ,])"
)
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_EAST_ASIAN = re.compile(r"(\d{4})\u5e74 ?(\d\d?)\u6708(?: ?(\d\d?)\u65e5)?")
_YEAR_MONTH = re.compile(r"(\d{4})(?:[-/](?=\d\d)|/| ?m)(\d\d?)")
_MONTH_YEAR = re.compile(r"(\d\d(?=-)|\d\d?(?=/))[-/](\d{4})")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|the|de|del)\b")
_NAMED = re.compile(r"(?:(\d{1,4})[-/., ]*)?([a-z]{3,})[-/., ]*'?(\d{1,4})(?:[-/., ]+'?(\d{2,4}))?\.?")


class Day(NamedTuple):
    """A day as written. If `either_way`, `day` is the first number and `month` the second."""

    year: str
    month: str
    day: str
    """Empty for a month of a year."""
    mark: str = ""
    """What stands between the numbers; empty if a word or letter shows that this is a date."""
    either_way: bool = False
    weekday: int | None = None


class Written(NamedTuple):
    date: Day
    clock: timedelta | None = None
    zone: str = ""
    possible_clock: bool = True


def take_apart(cell: str) -> Written | None:
    """None if the cell does not have the form of a date. 31 February has the form."""
    if not 5 <= len(cell) <= 80:
        return None
    text = cell.lower()
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    found = _CLOCK.search(text) if ":" in text or "m" in text or "h" in text else None
    date = _day(f"{text[: found.start()]} {text[found.end() :]}" if found else text)
    if date is None or found is None:
        return None if date is None else Written(date)
    hour, minute = int(found["hour"]), int(found["minute"] or found["dotted"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    possible = minute < 60 and second < 61 and (hour <= 12 if found["half"] else (hour, minute, second) <= (24, 0, 0))
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    return Written(date, timedelta(0, 3600 * hour + 60 * minute + second), found["zone"] or "", possible)


@lru_cache(maxsize=4096)  # a column of times repeats its days
def _day(text: str) -> Day | None:
    weekday = _WEEKDAY.search(text)
    text = " ".join(_FILLER.sub(" ", _WEEKDAY.sub(" ", text)).split()).strip(", ")
    date = _in_numbers(text) or _in_words(text)
    if date is None or len(date.year) not in (2, 4) or len(date.day) > 2:
        return None
    return date._replace(weekday=_WEEKDAYS[weekday[1]], mark="") if weekday else date


def _in_numbers(text: str) -> Day | None:
    if found := _NUMERIC.fullmatch(text):
        first, mark, second, third = found.groups()
        return Day(first, second, third, mark) if len(first) == 4 else Day(third, second, first, mark, True)
    if found := _EAST_ASIAN.fullmatch(text):
        return Day(found[1], found[2], found[3] or "")
    if found := _YEAR_MONTH.fullmatch(text):
        return Day(found[1], found[2], "", "" if "m" in text else "-")
    found = _MONTH_YEAR.fullmatch(text)
    return Day(found[2], found[1], "", "/") if found else None


def _in_words(text: str) -> Day | None:
    found = _NAMED.fullmatch(text)
    if found is None or found[2] not in _MONTHS or (found[1] and found[4]):
        return None
    before, month, after, last = found[1], str(_MONTHS[found[2]]), found[3], found[4]
    if before:
        return Day(before, month, after) if len(before) == 4 else Day(after, month, before)
    return Day(last, month, after) if last else Day(after, month, "")
