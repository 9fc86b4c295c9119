"""Find the table in a grid of text cells, and make it a frame."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rebjax.errors import FileError, warn, whole_number
from rebjax.reading.columns import Column, column_names, tidy
from rebjax.reading.notes import without_notes
from rebjax.reading.options import Options
from rebjax.reading.text import Rows, is_number


def to_frame(rows: Rows, separator: str | None, options: Options, name: str) -> pd.DataFrame:
    """`separator` is None for a workbook, whose numbers have a point unless the caller says otherwise."""
    columns = _columns(rows, options, name)
    if options.has_row_names:
        options = replace(options, text=[*options.text, columns[0].name])
    options.require_named_columns([column.name for column in columns])
    converted = [column for column in columns if column.name not in (*options.text, *options.labels)]
    unmarked = [column for column in converted if column.name not in options.marks]
    decimal = options.decimal or ("." if separator is None else _decimal_mark(unmarked, separator, options))

    def values_of(column: Column) -> pd.Series:
        if column.name in options.text:
            return column.verbatim()
        if column.name in options.labels:
            return column.as_labels()
        if not (options.decimal or column.name in options.marks):
            column.require_clear_money(decimal)
        values = column.convert(options.marks.get(column.name, decimal), options.dayfirst)
        column.report_errors()
        return values

    return pd.DataFrame({c.name: options.converted(c.name, partial(values_of, c), c.verbatim) for c in columns})


def _columns(rows: Rows, options: Options, name: str) -> list[Column]:
    missing = set(map(_spelling, options.missing))
    rows = [(line, cells) for line, cells in rows if "".join(cells).strip()]
    if not rows:
        raise FileError(f"{name} is empty.")
    start = _header_row(rows, options, name)
    (header_line, names), body = rows[start], rows[start + 1 :]
    if not body:
        raise FileError(f"{name} has column names on line {header_line}, but no data below them.")
    if options.rows is not None and options.rows <= len(body):
        body = body[: options.rows]
    else:
        body = without_notes(body, _extent(names), name)
    may_name_rows = options.has_row_names or body[0][1][0] == "1"
    if all(len(cells) == len(names) + 1 and cells[-1].strip() for _, cells in body[:50]) and may_name_rows:
        names = ["", *names]  # R's write.table gives its row names no heading
    width = _extent(names)
    for n_above, (line, cells) in enumerate(body):
        if len(cells) < width or (len(cells) > len(names) and _extent(cells) > len(names)):
            raise FileError(
                f"{name}, line {line}: {len(cells)} cell(s), but line {header_line} names {width} columns. Look for "
                "an unquoted separator, or pass sep= or header=."
                + (f" If the table ends above that line, pass rows={n_above}." if n_above else "")
            )
        if cells == names:
            raise FileError(f"{name}, line {line} repeats the column names; remove it.")

    kept = [
        j for j in range(len(names)) if names[j].strip() or any("".join(cells[j : j + 1]).strip() for _, cells in body)
    ]
    lines, columns = np.array([line for line, _ in body]), []
    for j, title in zip(kept, column_names([names[j] for j in kept], name, options.is_used)):
        cells = [row[j] if j < len(row) else "" for _, row in body]
        columns.append(
            Column(["" if _spelling(c) in missing else c for c in cells] if missing else cells, lines, title, name)
        )
    return columns


def _spelling(cell: str) -> str:
    """The same for -999, -999.0 and -999,00."""
    return re.sub(r"^([+-]?\d+)[.,]0+$", r"\1", tidy(cell))


def _extent(cells: list[str]) -> int:
    """The number of cells up to the last that is filled."""
    return max((j + 1 for j, cell in enumerate(cells) if cell.strip()), default=0)


def _header_row(rows: Rows, options: Options, name: str) -> int:
    """The first row about as wide as the data. Titles and notes above it fill fewer cells."""
    if (header := options.header) is not None:
        lines = [line for line, _ in rows]
        if whole_number(header, "header") not in lines:
            raise FileError(f"header={header} is not a filled line of {name}.")
        return lines.index(header)
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows[:200]]
    if sum(count > 1 for count in filled) > 1:
        while filled[-1] == 1:  # notes may outnumber the rows of a small table
            filled.pop()
    usual = max(Counter(filled[len(filled) // 4 :]).most_common(), key=lambda pair: (pair[1], pair[0]))[0]
    wide = [k for k, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2))]
    start = wide[0]
    following = [k for k in wide[1:] if filled[k] > filled[start]][:1]
    if following and following[0] <= start + 5 and not _count_numbers(rows[following[0]][1]):
        numeric = [k for k in range(start + 1, len(filled)) if _count_numbers(rows[k][1])]
        if not numeric or numeric[-1] > following[0]:  # or it is a wide note below a short table
            start = following[0]
    lacks_a_corner = not rows[start][1][0].strip() or len(rows[start][1]) < len(rows[-1][1])
    if _count_numbers(rows[start][1]) == filled[start] and not (options.has_row_names and lacks_a_corner):
        raise FileError(
            f"{name}, line {rows[start][0]} holds numbers where the column names should be. Add a row of names, "
            "or pass header= if these are the names."
        )
    if any(_count_numbers(cells) > 1 for _, cells in rows[:start]):
        warn(f"{name}: line {rows[start][0]} was taken for the column names, and the lines above it were skipped.")
    return start


def _count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _decimal_mark(columns: list[Column], separator: str, options: Options) -> str | None:
    """The mark that the file's numbers show; None if they could be read either way."""
    votes: Counter[str] = Counter()
    for column in columns:
        votes.update(column.votes())
    if votes.total():
        return votes.most_common(1)[0][0]
    if separator != ";":
        return None
    for column in columns:
        if options.is_used(column.name):
            column.require_known_point()
    return ","
