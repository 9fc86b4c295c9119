"""Read a data file as people really save it."""

from __future__ import annotations

import io
import os
import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from rebjax.archive import open_file
from rebjax.design.frames import require_columns
from rebjax.errors import FileError, listing, optional_module, suggestion, warn, whole_number
from rebjax.reading.columns import Column, tidy
from rebjax.reading.text import Rows, decode, split_cells


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    text: Sequence[str] = (),
    missing: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet or Stata file. The options are for what cannot be detected.

    Parameters
    ----------
    path : str or path
    sheet : str or int, optional
        The Excel sheet, by name or position from 0. Needed if several hold data.
    sep, decimal, encoding : str, optional
        The cell separator, the decimal mark ("." or ",") and the text encoding.
    header : int, optional
        The line of the column names, counting from 1.
    text : sequence of str
        Columns to keep as labels, whatever they look like.
    missing : sequence of str
        More spellings of a missing value, such as "-999".

    Examples
    --------
    >>> _ = Path("plots.csv").write_text("Trial 7\\n\\nplot;yield\\n007;1,5\\n7;n/a\\n")
    >>> rj.read_table("plots.csv").to_dict("list")
    {'plot': ['007', '7'], 'yield': [1.5, nan]}
    """
    if decimal not in (None, ".", ","):
        raise FileError(f"decimal must be '.' or ',', not {decimal!r}.")
    name, suffix = repr(str(path)), os.path.splitext(path)[1].lower()
    text, missing = ([values] if isinstance(values, str) else list(map(str, values)) for values in (text, missing))
    with open_file(path) as file:
        data = file.read()

    if data.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
        optional_module("pyarrow", "files")
        return _typed(_parse(pd.read_parquet, data, name, "Parquet"), name, text, missing)
    if data.startswith(b"<stata_dta>") or suffix == ".dta":
        return _typed(_parse(pd.read_stata, data, name, "Stata"), name, text, [*missing, ""])
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or suffix in (".xlsx", ".xlsm"):
        rows, separator, decimal = _excel_rows(data, sheet, decimal or ".", name), "", decimal or "."
    else:
        rows, separator = split_cells(decode(data, encoding, name), sep, name)

    columns = _columns(rows, header, set(map(_spelling, missing)), name)
    require_columns(pd.DataFrame(columns=[column.name for column in columns]), text)
    decimal = decimal or _decimal_mark([column for column in columns if column.name not in text], separator)
    return pd.DataFrame({c.name: c.verbatim() if c.name in text else c.convert(decimal) for c in columns})


def _parse(reader: Any, data: bytes, name: str, kind: str, **options: Any) -> Any:
    try:
        return reader(io.BytesIO(data), **options)
    except Exception as error:  # each reader has errors of its own
        raise FileError(f"{name} cannot be read as {kind}: {str(error).strip() or 'it is damaged'}.") from error


def _typed(frame: pd.DataFrame, name: str, text: Sequence[str], missing: Sequence[str]) -> pd.DataFrame:
    """A format that records its own types needs only its names and missing values tidied."""
    frame = frame.reset_index(drop=not any(frame.index.names))
    frame.columns = _names([str(column) for column in frame.columns], name)
    require_columns(frame, text)
    codes = [*missing, *pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").dropna()]
    for column in frame.columns:
        values = frame[column].mask(frame[column].isin(codes)) if codes else frame[column]
        frame[column] = values.map(str, na_action="ignore") if column in text else values
    return frame


def _excel_rows(data: bytes, sheet: str | int | None, decimal: str, name: str) -> Rows:
    optional_module("xlrd" if data.startswith(b"\xd0") else "openpyxl", "files")
    sheets = _parse(pd.read_excel, data, name, "Excel", sheet_name=None, header=None, dtype=object, na_filter=False)
    if sheet is None:
        filled = [title for title, cells in sheets.items() if cells.size] or list(sheets)
        tables = [title for title in filled if min(sheets[title].shape) > 1] or filled
        if len(tables) > 1:
            raise FileError(f"{name} has several sheets with data: {listing(tables)}. Choose one with sheet=.")
        sheet = tables[0]
    elif sheet not in sheets and str(sheet).isdigit() and int(sheet) < len(sheets):
        sheet = list(sheets)[int(sheet)]
    if sheet not in sheets:
        raise FileError(f"{name} has no sheet {sheet!r}. {suggestion(str(sheet), sheets)}")
    return [
        (line, [_cell_text(cell, decimal) for cell in cells]) for line, cells in enumerate(sheets[sheet].to_numpy(), 1)
    ]


def _cell_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return str(cell).replace(".", decimal)
    return cell.isoformat(" ") if isinstance(cell, datetime) else str(cell)


def _columns(rows: Rows, header: int | None, missing: set[str], name: str) -> list[Column]:
    rows = [(line, cells) for line, cells in rows if "".join(cells).strip()]
    if not rows:
        raise FileError(f"{name} is empty.")
    start = _header_row(rows, header, name)
    (header_line, names), body = rows[start], rows[start + 1 :]
    if not body:
        raise FileError(f"{name} has column names on line {header_line}, but no data below them.")
    if all(len(cells) == len(names) + 1 and cells[-1].strip() for _, cells in body[:50]) and body[0][1][0] == "1":
        names = ["", *names]  # R's write.table gives its row names no heading
    width = _extent(names)
    for line, cells in body:
        if len(cells) < width or (len(cells) > len(names) and _extent(cells) > len(names)):
            raise FileError(
                f"{name}, line {line}: {len(cells)} cell(s), but line {header_line} names {width} columns. Look for "
                "a note below the table or an unquoted separator, or pass sep= or header=."
            )
        if cells == names:
            raise FileError(f"{name}, line {line} repeats the column names; remove it.")
    last_line, last = body[-1][0], next(cell.strip() for cell in body[-1][1] if cell.strip())
    if re.fullmatch(r"(?i)(grand )?(totals?|sum|mean|average):?", last):
        warn(f"{name}, line {last_line} begins with {last!r}, and was read as data. If it is a summary row, delete it.")

    kept = [
        j for j in range(len(names)) if names[j].strip() or any("".join(cells[j : j + 1]).strip() for _, cells in body)
    ]
    lines, columns = np.array([line for line, _ in body]), []
    for j, title in zip(kept, _names([names[j] for j in kept], name)):
        cells = [row[j] if j < len(row) else "" for _, row in body]
        columns.append(
            Column(["" if _spelling(c) in missing else c for c in cells] if missing else cells, lines, title, name)
        )
    return columns


def _spelling(cell: str) -> str:
    """The same for -999, -999.0 and -999,00."""
    return re.sub(r"^([+-]?\d+)[.,]0+$", r"\1", cell.strip())


def _extent(cells: list[str]) -> int:
    """The number of cells up to the last that is filled."""
    return max((j + 1 for j, cell in enumerate(cells) if cell.strip()), default=0)


def _header_row(rows: Rows, header: int | None, name: str) -> int:
    """The first row about as wide as the data. Titles and notes above it fill fewer cells."""
    if header is not None:
        lines = [line for line, _ in rows]
        if whole_number(header, "header") not in lines:
            raise FileError(f"header={header} is not a filled line of {name}.")
        return lines.index(header)
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows[:200]]
    usual = max(Counter(filled[len(filled) // 4 :]).most_common(), key=lambda pair: (pair[1], pair[0]))[0]
    wide = [k for k, count in enumerate(filled) if count >= max(usual - 1, min(usual, 2))]
    start = wide[0]
    following = [k for k in wide[1:] if filled[k] > filled[start]][:1]
    if following and following[0] <= start + 5 and not _count_numbers(rows[following[0]][1]):
        start = following[0]
    if _count_numbers(rows[start][1]) == filled[start]:
        raise FileError(
            f"{name}, line {rows[start][0]} holds numbers where the column names should be. Add a row of names, "
            "or pass header= if these are the names."
        )
    if any(_count_numbers(cells) > 1 for _, cells in rows[:start]):
        warn(f"{name}: line {rows[start][0]} was taken for the column names, and the lines above it were skipped.")
    return start


def _count_numbers(cells: list[str]) -> int:
    return sum(re.fullmatch(r"\s*[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?\s*", cell) is not None for cell in cells)


def _names(cells: list[str], name: str) -> list[str]:
    names = [" ".join(tidy(cell).split()) or f"column{j + 1}" for j, cell in enumerate(cells)]
    if repeated := [title for title, count in Counter(names).items() if count > 1]:
        raise FileError(f"{name} has more than one column named {listing(repeated)}; rename all but one.")
    return names


def _decimal_mark(columns: list[Column], separator: str) -> str | None:
    """The mark that the file's numbers show; None if they could be read either way."""
    votes: Counter[str] = Counter()
    for column in columns:
        votes.update(column.votes())
    if votes.total():
        return votes.most_common(1)[0][0]
    if separator != ";":
        return None
    for column in columns:
        column.require_known_point()
    return ","
