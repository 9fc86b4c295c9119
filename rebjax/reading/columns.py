"""Decide what a column of text cells holds: numbers, truth values, times or labels."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from rebjax.common.display import numbered
from rebjax.errors import FileError, listing, warn
from rebjax.reading.dates import read_dates
from rebjax.reading.signs import SHARES, may_be_codes, strip_signs
from rebjax.reading.spellings import ISO_TIME

_MISSING = {"", "na", "n/a", "#n/a", "#na", "n.a.", "nan", "-nan", "<na>", "nat", "null", "\\n", ".", "#null!"}
# These can be real labels (treatment "None", grade "-"), so they count as missing only among numbers.
_MISSING_NUMBER = _MISSING | {"none", "nil", "missing", "-", "--", "\u2013", "\u2014", "?", ".."}
_AMBIGUOUS = "could mark decimals or thousands. Pass decimal=',' or decimal='.'."
_SPACES = " '\u2019"
_ODD_SPACES = dict.fromkeys([0xA0, 0x1680, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " ")
_INVISIBLE = dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, *range(0x202A, 0x202F), 0x2060, 0xFEFF], "")
_PLAIN = _ODD_SPACES | _INVISIBLE
# A spreadsheet's errors in any language: #DIV/0!, #NAME?, #WERT!, the local #N/A, a narrow column, and LibreOffice's.
_ERROR = re.compile(
    r"#[\u00a1\u00bf]?[^\W\d_a-z][^\sa-z]+[!?]|#[^\W\d_]/[^\W\d_]|#NV|#GETTING_DATA|#{4,}|(Err|Fehler) ?: ?[57]\d\d"
)


def tidy(cell: str) -> str:
    """One spelling for what looks the same: accents composed, every space plain, and nothing invisible."""
    return (cell if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_PLAIN)).strip()


def column_names(cells: list[str], file: str, is_used: Callable[[str], bool]) -> list[str]:
    names = [" ".join(tidy(cell).split()) or f"column{j + 1}" for j, cell in enumerate(cells)]
    if repeated := [title for title, count in Counter(names).items() if count > 1 and is_used(title)]:
        raise FileError(f"{file} has more than one column named {listing(repeated)}; rename all but one.")
    return numbered(names)


def stray_words(is_number: np.ndarray, text: pd.Series) -> np.ndarray:
    """Positions of the few words in a column that otherwise holds numbers; empty if it is plain text."""
    words = np.flatnonzero(~is_number)
    few = words.size <= max(1, is_number.size // 10) and is_number.sum() >= 3
    # A handful of codes, such as 1, 2, 3 and "4+", is a factor unless the word is a one-off.
    varied = words.size == 1 or text[is_number].nunique() > 10
    return words if few and varied else words[:0]


def words_among_codes(numbers: Sequence[str], others: Sequence[str], share: float) -> list[str]:
    """The one or two words beside a few numbers, if they may well be codes for no answer. "4+" and "<5" are classes.

    `share` is that of the rows with no number. Beside measurements it must be smaller than beside whole codes.
    """
    are_words = not any(character.isdigit() for other in others for character in other)
    are_codes = all(number.lstrip("-").isdigit() for number in numbers)
    is_rare = share < (1 / 2 if are_codes else 1 / 4)
    return list(others) if are_words and is_rare and len(others) <= 2 <= len(numbers) else []


def _is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING and not (cell.isalpha() and cell.istitle())  # Na and Nat are names


def _number_pattern(decimal: str) -> str:
    """A number with this decimal mark, and perhaps the other mark or a space between its thousands."""
    mark, group = re.escape(decimal), f"[{_SPACES}{'.' if decimal == ',' else ','}]"
    digits = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return rf"[+\-\u2212]?(?:(?:{digits}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?|(?ai:inf|infinity))"


class Column:
    """One column's cells, indexed by their line in the file. Each distinct cell is examined once."""

    def __init__(self, cells: list[str], lines: np.ndarray, name: str, file: str) -> None:
        self.codes, distinct = pd.factorize(np.array(cells, dtype=object))
        self.values = np.array([tidy(cell) for cell in distinct], dtype=object)
        self.lines, self.name, self.file = lines, name, file
        self.blank = np.array([value.lower() in _MISSING_NUMBER for value in self.values], bool)
        self.missing, self.errors = np.zeros((2, len(distinct)), bool)
        self.missing[self.blank] = [_is_missing(value) for value in self.values[self.blank]]
        self.bare, self.units = self.values.copy(), np.full(len(distinct), "", object)
        self.reads_as = {mark: self._matches(_number_pattern(mark)) for mark in ".,"}
        numbers = self.reads_as["."] | self.reads_as[","]
        if (words := ~numbers & ~self.blank).any():
            self._examine(words, bool(numbers.any()))

    def _examine(self, words: np.ndarray, beside_numbers: bool) -> None:
        """Among cells that are no plain numbers, find a spreadsheet's errors, and numbers with signs."""
        self.errors[words] = [_ERROR.fullmatch(value) is not None for value in self.values[words]]
        self.missing, self.blank, words = self.missing | self.errors, self.blank | self.errors, words & ~self.errors
        sample = list(self.values[words][:100])
        if strip_signs(sample, True)[0] != sample:
            self.bare[words], self.units[words] = strip_signs(list(self.values[words]), beside_numbers)
            self.reads_as = {mark: self._matches(_number_pattern(mark)) for mark in ".,"}

    def _matches(self, pattern: str) -> np.ndarray:
        compiled = re.compile(pattern)
        return np.array([compiled.fullmatch(value) is not None for value in self.bare], bool)

    def _all_match(self, pattern: str, unless: np.ndarray) -> bool:
        return all(map(re.compile(pattern).fullmatch, self.bare[~unless]))

    def report_errors(self) -> None:
        if self.errors.any():
            warn(
                f"{self._first(self.errors)}, a spreadsheet's error. The column's {self.errors[self.codes].sum()} such "
                f"cell(s) were read as missing. Correct them, or pass missing=[{listing(self.values[self.errors])}]."
            )

    def _first(self, which: np.ndarray) -> str:
        """Where one of these distinct values first occurs, for a message."""
        row = np.flatnonzero(which[self.codes])[0]
        place = f"{self.file}, line {self.lines[row]} (data row {row + 1})"
        return f"{place}: column {self.name!r} has {self.values[self.codes[row]]!r}"

    def votes(self) -> dict[str, int]:
        """How many cells of a number column can be read with only one of the decimal marks."""
        if (self.reads_as["."] | self.reads_as[","] | self.blank).mean() < 0.9:
            return {".": 0, ",": 0}
        only = {".": self.reads_as["."] & ~self.reads_as[","], ",": self.reads_as[","] & ~self.reads_as["."]}
        return {mark: int(cells[self.codes].sum()) for mark, cells in only.items()}

    def require_known_point(self) -> None:
        """In a file that otherwise looks European, 1.200 could mean two things."""
        both = self.reads_as["."] & self.reads_as[","] & self._matches(r".*\..*")
        if both.any() and (self.reads_as["."] | self.blank).all():
            raise FileError(f"{self._first(both)}, where the point {_AMBIGUOUS}")

    def require_clear_money(self, decimal: str | None) -> None:
        """Money seldom has three decimals, so the file's other numbers cannot vouch that 1.200 is 1.2."""
        if not set(self.units) - {"", *SHARES}:
            return
        mark, other = (",", ".") if decimal == "," else (".", ",")
        if not ((self.reads_as[mark] & self.reads_as[other]) | self.blank).all():
            return
        if (doubtful := self._matches(rf".*\{mark}.*") & ~self.blank).any():
            raise FileError(
                f"{self._first(doubtful)}, where the {'comma' if mark == ',' else 'point'} could mark decimals or "
                f"thousands. Pass {self._own_mark(other)} for thousands, or {self._own_mark(mark)} for decimals."
            )

    def _own_mark(self, mark: str) -> str:
        """The spelling that the command line takes too."""
        return f"decimal={f'{self.name}={mark}'!r}"

    def verbatim(self) -> pd.Series:
        """Labels, of which only the empty ones are missing."""
        return self._labels(self.values == "")

    def as_labels(self) -> pd.Series:
        return self._labels(self.missing)

    def _labels(self, missing: np.ndarray) -> pd.Series:
        return pd.Series(np.where(missing, np.array(None), self.values)[self.codes]).infer_objects()

    def convert(self, decimal: str | None, dayfirst: bool | None) -> pd.Series:
        """`decimal` is None if nothing in the file says which mark it is."""
        is_number = self.reads_as[decimal or "."]
        if self.missing.all():
            return pd.Series(np.nan, range(len(self.codes)))
        if is_number.any() and (is_number | self.blank).all():
            return self._labels(self.blank) if self._numbers_are_labels() else self._numbers(decimal)
        if self._all_match("(?ai:true|false)", self.missing):
            truths = self._labels(self.missing).str.lower().map({"true": True, "false": False})
            return truths.astype("boolean" if self.missing.any() else bool)
        if self._all_match(ISO_TIME, self.missing):
            zoned = self._matches(r".{16,}(Z|[+-]\d\d:?\d\d)").any()
            times = pd.to_datetime(self._labels(self.missing), format="ISO8601", utc=bool(zoned), errors="coerce")
            if (times.isna() == self.missing[self.codes]).all():
                return times
        if (times := self._dates(dayfirst)) is not None:
            return times
        self._refuse_strays(is_number)
        self._warn_of_words_among_codes(is_number)
        return self._labels(self.missing)

    def _dates(self, dayfirst: bool | None) -> pd.Series | None:
        merged, cells = pd.factorize(np.where(self.blank, np.array(None), self.values))  # tidying makes cells equal
        codes = merged[self.codes]
        counts = np.bincount(codes[codes >= 0])
        times = read_dates(cells, counts, dayfirst, self.name, lambda k: self._first(merged == k))
        return None if times is None else times.reindex(codes).reset_index(drop=True)

    def _refuse_strays(self, is_number: np.ndarray) -> None:
        present = self.codes[~self.blank[self.codes]]
        strays = np.isin(np.arange(len(self.values)), present[stray_words(is_number[present], pd.Series(present))])
        either_mark = self.reads_as["."] | self.reads_as[","]
        if (either_mark | self.blank).all() and either_mark.any():
            is_point = (is_number == self.reads_as["."]).all()
            raise FileError(
                f"{self._first(either_mark & ~is_number)}, whose decimal mark differs from the rest of the file. "
                f"Correct it, or pass decimal=. For this column alone, pass {self._own_mark(',' if is_point else '.')}."
            )
        if strays.any() and not (self._matches(r"0\d+").any()):
            raise FileError(
                f"{self._first(strays)}, but the rest are numbers. Correct the cell, name it in missing=[...], "
                f"or pass text=[{self.name!r}] if the column holds labels."
            )

    def _warn_of_words_among_codes(self, is_number: np.ndarray) -> None:
        is_word = ~is_number & ~self.missing
        numbers, others = self.values[is_number].tolist(), self.values[is_word].tolist()
        words = words_among_codes(numbers, others, is_word[self.codes].mean())
        if words and not self._matches(r"0\d+").any():
            warn(
                f"{self._first(is_word)} among numbers, so it was read as labels. If that means no value, pass "
                f"missing=[{listing(words)}]; if these are labels, pass text=[{self.name!r}]."
            )

    def _numbers_are_labels(self) -> bool:
        """Whether reading whole numbers as numbers would drop a leading zero or round a long identifier."""
        if not self._all_match(r"[+-]?\d+", self.blank):
            return False
        longest = 15 if self.blank.any() else 18
        return bool(self._matches(r"0\d+").any() or self._matches(rf"[+-]?\d{{{longest + 1},}}").any())

    def _require_one_unit(self, numbers: np.ndarray, signed: np.ndarray) -> None:
        """A bare number among currencies is in that currency, but 0.05 among percentages may be 5% or 0.05%."""
        unit = Counter(self.units[self.codes][signed[self.codes]]).most_common(1)[0][0]
        other = (self.units != unit) & (signed | ((unit in SHARES) & ~self.blank & (numbers != 0)))
        if other.any():
            raise FileError(
                f"{self._first(other)}, but also {self.values[self.units == unit][0]!r}. Write every cell in one "
                f"unit, or pass text=[{self.name!r}] if the column holds labels."
            )

    def _numbers(self, decimal: str | None) -> pd.Series:
        if decimal is None and (ambiguous := self._matches(r"[^.]*,.*")).any():
            raise FileError(f"{self._first(ambiguous)}, where the comma {_AMBIGUOUS}")
        plain = {ord(c): None for c in _SPACES + ("." if decimal == "," else ",")} | {0x2212: "-"}
        plain |= {ord(","): "."} if decimal == "," else {}
        text = ["nan" if blank else value.translate(plain) for value, blank in zip(self.bare, self.blank)]
        whole = all(value.lstrip("+-").isdigit() and len(value) < 20 for value in text)
        numbers = np.array([int(value) if whole else float(value) for value in text])
        if (signed := self.units.astype(bool)).any():
            self._require_one_unit(numbers, signed)
            if may_be_codes(list(self.values[~self.blank])):
                warn(f"{self._first(signed)}, which was read as money. If these are labels, pass text=[{self.name!r}].")
        spellings = {value for value in text if "." in value} if 2 * len(text) <= len(self.codes) else set()
        if len(set(map(float, spellings))) < len(spellings):
            warn(
                f"{self.file}: column {self.name!r} spells one number in two ways, like 1.1 and 1.10. "
                f"If these are different labels, pass text=[{self.name!r}]."
            )
        return pd.Series(numbers[self.codes])
