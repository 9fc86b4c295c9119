"""From the bytes of a delimited text file to a grid of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from itertools import takewhile
from typing import Any

from rebjax.errors import FileError, warn

Rows = list[tuple[int, list[str]]]
"""Each row's line number in the file, and its cells."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;,|"
_SAMPLE_LINES = 200
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}


def is_number(cell: str) -> bool:
    """A rough test, for telling rows of data from names and notes."""
    return re.fullmatch(r"\s*[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?\s*", cell) is not None


def decode(data: bytes, encoding: str | None, name: str) -> str:
    """Trust a byte-order mark, then UTF-8. A legacy code page cannot be detected, so it is announced."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4000]
    if marked is None and head.count(0) > len(head) // 5:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or marked or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise FileError(f"{name} is not valid {encoding or marked} text; pass the right encoding=.") from error
        _require_text(b"\0" not in data, name)
        leniently = data.decode("utf-8", "replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", leniently)) > leniently.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise FileError(f"{name} is UTF-8 but for a byte on line {line}. Correct it, or pass encoding=.") from error
        text = _guessed(data, name)
    except (LookupError, ValueError) as error:
        raise FileError(f"Unknown encoding={encoding!r}.") from error
    _require_text("\0" not in text, name)
    return text.lstrip("\ufeff").rstrip("\x1a")


def decoder_for(sample: bytes, encoding: str | None, name: str) -> Callable[[bytes], str]:
    """For the strings of a binary file, of which `sample` holds all that are not ASCII."""
    try:
        sample.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise FileError(f"{name} is not valid {encoding} text; pass the right encoding=.") from error
        _guessed(sample, name)
        return _as_windows_1252
    except (LookupError, ValueError) as error:
        raise FileError(f"Unknown encoding={encoding!r}.") from error
    return lambda data: data.decode(encoding or "utf-8")


def _as_windows_1252(data: bytes) -> str:
    return data.decode("latin-1").translate(_WINDOWS_1252)


def _guessed(data: bytes, name: str) -> str:
    text = _as_windows_1252(data)
    example = next(re.finditer(r"\w{0,30}[^\x00-\x7f]{1,30}\w{0,30}", text))[0]
    warn(f"{name} is not UTF-8, and was read as Windows-1252. If {example!r} looks wrong, pass encoding=.")
    return text


def _require_text(is_text: bool, name: str) -> None:
    if not is_text:
        raise FileError(f"{name} is not a text table, nor an Excel, Parquet, Stata, SPSS, SAS or R file.")


def split_cells(text: str, separator: str | None, name: str) -> tuple[Rows, str]:
    """The rows, and the separator between their cells."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)  # Excel's hint
    if declared:
        text, separator = text[declared.end() :], separator or declared[1]
    if separator is None:
        separator = _detect(text)
    if len(separator) != 1 or separator in '"\r\n':
        raise FileError(f"sep must be one character, and no quotation mark or line break, not {separator!r}.")
    rows: Rows = []
    try:
        reader = _reader(text, separator)
        line = 1
        for cells in reader:
            if any(cell.count("\n") > 1 and cell.count(separator) >= 2 * max(len(cells) - 1, 1) for cell in cells):
                raise csv.Error("a quotation mark is never closed")
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise FileError(f"{name} cannot be read from line {line} on: {error}.") from error
    return rows, separator


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)


def _detect(text: str) -> str:
    """The separator that gives most lines the same number of cells. Decimal commas never reach the header."""
    sample = "\n".join([line for line in text[:500_000].splitlines() if line.strip()][:_SAMPLE_LINES])

    def agreement(separator: str) -> int:
        try:
            widths = Counter(len(cells) for cells in _reader(sample, separator) if len(cells) > 1)
        except csv.Error:
            return 0
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=agreement)
    n_lines = sample.count("\n") + 1
    if agreement(best) > n_lines // 2:
        return best
    return " " if agreement(" ") == n_lines or _spaced_above_notes(sample) else best


def _spaced_above_notes(sample: str) -> bool:
    """Whether most lines, from the first on, split evenly at spaces into cells with numbers among them."""
    lines = [line.split() for line in sample.split("\n")]
    even = list(takewhile(lambda cells: len(cells) == len(lines[0]), lines))
    numbers = all(any(map(is_number, cells)) for cells in even[1:])
    return len(lines[0]) > 1 and len(even) > max(2, len(lines) // 2) and numbers
