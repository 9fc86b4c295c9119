"""Decide whether a whole column holds dates, and whether the day or the month comes first."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import NoReturn

import numpy as np
import pandas as pd

from rebjax.errors import FileError, warn
from rebjax.reading.spellings import Day, Written, take_apart

_CENTURY_TURNS = 50  # two-digit years run from 1950 to 2049
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
_ZONES |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_Reading = dict[Day, datetime | None]


def read_dates(
    cells: np.ndarray, counts: np.ndarray, dayfirst: bool | None, name: str, place: Callable[[int], str]
) -> pd.Series | None:
    """The times of a column's distinct cells, or None if they are labels or their order is open.

    `counts` says how many rows hold each cell, and `place` says where one is, for a message.
    """
    if 4 * sum(take_apart(cell) is not None for cell in cells[:40]) <= len(cells[:40]):
        return None
    return _Dates(cells, counts, name, place).read(dayfirst)


def helpful_orders(cells: np.ndarray) -> list[bool]:
    """The values of dayfirst= that make dates of these distinct cells. None does if the year may come first."""
    dates = _Dates(cells, np.ones(len(cells), int), "", str, quiet=True)
    readings = {first: {day: _on(day, first) for day in dates.days} for first in (True, False)}
    if not any(day.either_way for day in dates.days) or _year_may_be_first(dates.days, readings):
        return []
    orders = []
    for first in (True, False):
        with contextlib.suppress(FileError):
            orders += [] if dates.read(first) is None else [first]
    return orders


class _Dates:
    def __init__(
        self, cells: np.ndarray, counts: np.ndarray, name: str, place: Callable[[int], str], quiet: bool = False
    ) -> None:
        self.quiet = quiet
        self.cells, self.counts, self.name, self.place = cells, counts, name, place
        self.written = [take_apart(cell) for cell in cells]
        self.dated = [cell for cell in self.written if cell]
        self.days = {cell.date for cell in self.dated}
        self.firm = any(cell.clock is not None for cell in self.dated) or _unmistakable(self.days)

    def read(self, dayfirst: bool | None) -> pd.Series | None:
        readings = {first: {day: _on(day, first) for day in self.days} for first in (True, False)}
        fits = {first: self._fits(reading) for first, reading in readings.items()}
        if not self.firm and _labels(self.days, told=dayfirst is not None):
            return None
        if dayfirst is None and _year_may_be_first(self.days, readings):
            return None
        if (impossible := ~fits[True] & ~fits[False]).any():
            rows = self.counts[impossible].sum()
            few = rows <= self.counts.sum() // 10 or (impossible.sum() == 1 and (rows == 1 or len(self.cells) > 3))
            if self.firm and few and 2 * rows < self.counts.sum():
                self._refuse(impossible, "which is no date, but the rest are. Correct it, name it in missing=[...]")
            return None
        possible = [first for first in (True, False) if fits[first].all()]
        if not self.firm and not (possible if dayfirst is None else dayfirst in possible):
            return None
        if not possible:
            usual = bool(fits[True].sum() >= fits[False].sum())
            other = self.cells[np.argmin(fits[not usual])]
            cause = f"with the {_part(not usual)} first, but {other!r} has the {_part(usual)} first"
            self._refuse(~fits[usual], f"{cause}. Correct the dates")
        if dayfirst is not None and dayfirst not in possible:
            cause = f"which cannot have the {_part(dayfirst)} first"
            self._refuse(~fits[dayfirst], f"{cause}. Leave out dayfirst={bool(dayfirst)}")
        if dayfirst is None and len(possible) == 2 and readings[True] != readings[False]:
            return None
        times = self._times(readings[possible[0] if dayfirst is None else dayfirst])
        if times is not None and dayfirst is None and not self.firm and _months_may_be_codes(self.days):
            self._warn(0, "which was read as a month (passing dayfirst= confirms it). If these are labels")
        return times

    def _warn(self, cell: int, doubt: str) -> None:
        if not self.quiet:
            warn(f"{self.place(cell)}, {doubt}, pass text=[{self.name!r}].")

    def _fits(self, reading: _Reading) -> np.ndarray:
        return np.array([bool(cell and cell.possible_clock and reading[cell.date]) for cell in self.written])

    def _where(self, test: Callable[[Written], object]) -> np.ndarray:
        return np.array([bool(test(cell)) for cell in self.dated])

    def _refuse(self, which: np.ndarray, cause: str) -> NoReturn:
        raise FileError(f"{self.place(int(np.argmax(which)))}, {cause}, or pass text=[{self.name!r}] to keep labels.")

    def _times(self, reading: _Reading) -> pd.Series | None:
        """By now every cell is a date."""
        days = {day: time for day, time in reading.items() if time}
        self._require_one_kind(days)
        shifts = self._shifts()
        times = [days[cell.date] + (cell.clock or timedelta()) - shifts[cell.zone] for cell in self.dated]
        first: dict[datetime, int] = {}
        twin = next((k for k, time in enumerate(times) if first.setdefault(time, k) != k), None)
        if twin is not None:
            if not self.firm:
                return None
            other = self.cells[first[times[twin]]]
            self._warn(twin, f"which was read as the same date as {other!r}. If these are different labels")
        zoned = any(_offset(zone, set(shifts)) is not None for zone in shifts)
        return pd.to_datetime(pd.Series(times), utc=zoned)

    def _require_one_kind(self, days: dict[Day, datetime]) -> None:
        if len({bool(day.day) for day in days}) > 1:
            self._refuse(self._where(lambda cell: not cell.date.day), "with no day, but others have one. Add it")
        short = [time.year for day, time in days.items() if len(day.year) == 2]
        if short and max(short) - min(short) > 75:
            latest = self._where(lambda cell: days[cell.date].year == max(short))
            self._refuse(latest, "whose century is unclear. Write the years with four digits")
        # A spreadsheet set to the other order converts the dates it can, wrongly, and leaves the rest as text.
        left = [time for day, time in days.items() if day.either_way]
        taken = [time for day, time in days.items() if not day.either_way and day.mark == "-"]
        swappable = all(time.day <= 12 for time in taken) and any(time.day != time.month for time in taken)
        if left and swappable and all(time.day > 12 for time in left):
            self._refuse(
                self._where(lambda cell: not cell.date.either_way),
                "among dates left as text: a spreadsheet may have swapped its day and month. Write them all one way",
            )

    def _shifts(self) -> dict[str, timedelta]:
        """Each zone's lead on UTC. One zone for the whole column need not be known."""
        zones = {cell.zone for cell in self.dated}
        hours = {zone: _offset(zone, zones) for zone in zones}
        if len(zones) > 1 and None in hours.values():
            unknown = self._where(lambda cell: hours[cell.zone] is None)
            self._refuse(unknown, "whose time zone is unclear. Give every time an offset such as +01:00")
        return {zone: timedelta(hours=lead or 0) for zone, lead in hours.items()}


def _part(dayfirst: bool) -> str:
    return "day" if dayfirst else "month"


def _offset(zone: str, zones: set[str]) -> float | None:
    if found := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return (int(found[2]) + int(found[3] or 0) / 60) * (-1 if found[1] == "-" else 1)
    if zone == "cst":  # China's and Cuba's too
        return -6 if zones & {"cdt", "est", "mst", "pst"} else None
    return _ZONES.get(zone)


def _on(date: Day, dayfirst: bool) -> datetime | None:
    """None if there is no such day, or it is not the weekday that was written."""
    year, month, day = int(date.year), int(date.month), int(date.day or 1)
    if len(date.year) == 2:
        year += 2000 if year < _CENTURY_TURNS else 1900
    if date.either_way and not dayfirst:
        month, day = day, month
    try:
        time = datetime(year, month, day)
    except ValueError:
        return None
    return time if 1700 <= year < 2200 and date.weekday in (None, time.weekday()) else None


def _padded(days: set[Day]) -> bool:
    return all(len(day.day) == len(day.month) == 2 for day in days)


def _unmistakable(days: set[Day]) -> bool:
    """Whether this spelling is hardly ever a plot code or a version, so that a misfit is a mistake."""
    if not any(day.day for day in days):
        return all(len(day.year) == 4 and not day.mark for day in days)
    full = {day for day in days if day.day}
    doubtful = {day for day in full if day.mark not in ("", "/") and (len(day.year) == 2 or not day.either_way)}
    if 2 * len(doubtful) <= len(full) - 1:
        return True
    years = [int(day.year) for day in doubtful if len(day.year) == 2]
    return _padded(doubtful) and (not years or (min(years) > 1 and max(years) - min(years) <= 10))


def _labels(days: set[Day], told: bool) -> bool:
    """Whether a spelling that codes share is better kept as text. `told` is whether dayfirst= was given."""
    if not any(day.day for day in days):
        steps = np.diff(sorted(12 * int(day.year) + int(day.month) for day in days))
        if all(len(day.year) == 4 for day in days):
            # 2010-11 and 2011-12 are seasons, and 2001-07 before 2002-01 is a site's last subject.
            seasons = all(int(day.month) == (int(day.year) + 1) % 100 for day in days)
            return seasons or len(set(steps)) != 1
        # Jan-24 may be a day. It is a month if no day has that number, or if the months are evenly spaced.
        monthly = (len(steps) > 1 and len(set(steps)) == 1) or any(not 0 < int(day.year) <= 31 for day in days)
        return not (monthly and len({day.month for day in days}) > 1)
    if told:
        return False
    if all(len(day.year) == 4 for day in days):  # 2024-1-2 may be a year, a block and a plot
        return all(int(day.day or 1) <= 12 for day in days)
    return not _padded(days) or any(day.year == "01" for day in days)  # codes count up from 01


def _months_may_be_codes(days: set[Day]) -> bool:
    """Whether evenly spaced months in figures could number subjects: they start at 01, or share one year."""
    if any(day.day or not day.mark for day in days):
        return False
    months = sorted((int(day.year), int(day.month)) for day in days)
    return len(months) < 3 or months[0][1] == 1 or months[0][0] == months[-1][0]


def _year_may_be_first(days: set[Day], readings: dict[bool, _Reading]) -> bool:
    """24/01/25 and 24/01/30 are five days apart or five years: whether year first is the closer reading."""
    if not all(day.either_way and len(day.year) == len(day.day) == 2 for day in days):
        return False

    def span(times: list[datetime | None]) -> timedelta:
        real = [time for time in times if time]
        return max(real) - min(real) if real else timedelta.max

    turned = [_on(day._replace(year=day.day, day=day.year), True) for day in days]
    fitting = [list(reading.values()) for reading in readings.values()]
    best = min(fitting, key=lambda times: times.count(None))
    return None not in turned and span(turned) < span(best)
