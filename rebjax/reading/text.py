"""From the bytes of a delimited text file to a grid of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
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


def decode(data: bytes, encoding: str | None, name: str) -> str:
    """Trust a byte-order mark, then UTF-8. A legacy code page cannot be detected, so it is announced."""
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4000]
    if marked is None and head.count(0) > len(head) // 5:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise FileError(f"Unknown encoding={encoding!r}.") from error
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise FileError(f"{name} is not valid {encoding or marked} text; pass the right encoding=.") from error
        leniently = data.decode("utf-8", "replace")
        if len(re.findall(r"[^\x00-\x7f\ufffd]", leniently)) > leniently.count("\ufffd"):
            line = data.count(b"\n", 0, error.start) + 1
            raise FileError(f"{name} is UTF-8 but for a byte on line {line}. Correct it, or pass encoding=.") from error
        text = data.decode("latin-1").translate(_WINDOWS_1252)
        example = re.findall(r"\w*[^\x00-\x7f]+\w*", text)[0]
        warn(f"{name} is not UTF-8, and was read as Windows-1252. If {example!r} looks wrong, pass encoding=.")
    if "\0" in text:
        raise FileError(f"{name} is not a text table. rebjax reads CSV, TSV, Excel, Parquet and Stata files.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def split_cells(text: str, separator: str | None, name: str) -> tuple[Rows, str]:
    """The rows, and the separator between their cells."""
    declared = re.match(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', text, re.IGNORECASE)  # Excel's hint
    if declared:
        text, separator = text[declared.end() :], separator or declared[1]
    if separator is None:
        separator = _detect(text)
    elif len(separator) != 1:
        raise FileError(f"sep must be one character, not {separator!r}.")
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
    return " " if agreement(best) <= n_lines // 2 and agreement(" ") == n_lines else best
