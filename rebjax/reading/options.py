"""What the caller said about the file, checked once."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

from rebjax.errors import DataError, FileError, RebjaxWarning, listing, suggestion, whole_number

Converted = TypeVar("Converted")


@dataclass
class Options:
    """The arguments of `read_table`."""

    sheet: str | int | None
    sep: str | None
    decimal: str | None
    encoding: str | None
    header: int | None
    text: list[str]
    missing: list[str]
    dayfirst: bool | None
    rows: int | None
    marks: dict[str, str] = field(default_factory=dict)  # the columns with a decimal mark of their own
    labels: Collection[str] = ()  # columns that hold labels, whatever they look like, but with the usual missing codes
    has_row_names: bool = False  # its first column names the rows, and its headings may be numbers
    is_used: Callable[[str], bool] = lambda name: True  # a fault in any other column is nobody's concern

    @classmethod
    def of(
        cls,
        sheet: str | int | None = None,
        sep: str | None = None,
        decimal: str | Mapping[str, str] | None = None,
        encoding: str | None = None,
        header: int | None = None,
        text: Iterable[str] = (),
        missing: Iterable[str] = (),
        dayfirst: bool | None = None,
        rows: int | None = None,
    ) -> Options:
        mark, marks = decimal_marks(decimal)
        return cls(sheet, sep, mark, encoding, header, strings(text), strings(missing), dayfirst, rows, marks)

    def __post_init__(self) -> None:
        for argument in ("sep", "decimal", "encoding"):
            if not isinstance(value := getattr(self, argument), str | None):
                raise FileError(f"{argument} must be a string, not {value!r}.")
        if self.decimal not in (None, ".", ","):
            raise FileError(
                f"decimal must be '.' or ',', or name columns as in {{'price': ','}}, not {self.decimal!r}."
            )
        if not (self.dayfirst is None or (getattr(self.dayfirst, "ndim", 0) == 0 and self.dayfirst in (True, False))):
            raise FileError(f"dayfirst must be True, False or None, not {self.dayfirst!r}.")
        if self.rows is not None:
            self.rows = whole_number(self.rows, "rows")

    def require_named_columns(self, names: Collection[str]) -> None:
        for name in [*self.text, *self.marks]:
            if name not in names:
                raise DataError(f"The data has no column {name!r}. {suggestion(name, names)}")

    def converted(
        self, name: str, convert: Callable[[], Converted], as_it_stands: Callable[[], Converted]
    ) -> Converted:
        """A column that is not used gives no warning, and stays as it stands if it cannot be converted."""
        if self.is_used(name):
            return convert()
        with warnings.catch_warnings(action="ignore", category=RebjaxWarning), suppress(FileError):
            return convert()
        return as_it_stands()

    def choose(self, titles: list[str], likely: list[str], what: str, name: str) -> str:
        """The sheet or data frame to read: the one asked for, or else the only likely one."""
        if self.sheet is None:
            if len(likely) > 1:
                raise FileError(f"{name} has several {what}s with data: {listing(likely)}. Choose one with sheet=.")
            return likely[0]
        wanted = str(self.sheet)
        positions = {str(k): title for k, title in enumerate(titles)}
        if isinstance(self.sheet, str) and wanted in titles:
            return wanted
        if wanted not in positions:
            raise FileError(f"{name} has no {what} {self.sheet!r}. {suggestion(wanted, titles)}")
        return positions[wanted]


def decimal_marks(decimal: str | Mapping[str, str] | None) -> tuple[str | None, dict[str, str]]:
    """The file's mark, and those of single columns: from {'price': ','}, or from 'price=, cost=,'."""
    if isinstance(decimal, Mapping):
        if not all(isinstance(mark, str) and mark in (".", ",") for mark in decimal.values()):
            raise FileError(f"decimal must give each column '.' or ',', not {decimal!r}.")
        return None, {str(name): mark for name, mark in decimal.items()}
    if isinstance(decimal, str) and decimal.endswith(("=.", "=,")):
        return None, {name.strip(): mark for name, mark in re.findall(r"(.+?)=([.,])", decimal)}
    return decimal, {}


def strings(values: object) -> list[str]:
    """One value or several, as a list."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [] if values is None else [str(values)]
    return [str(value) for value in values]
