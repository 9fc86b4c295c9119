"""From a workbook to a grid of cells."""

from __future__ import annotations

import io
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from datetime import datetime
from typing import Any

import pandas as pd

from rebjax.errors import FileError, optional_module, warn
from rebjax.reading import sheet_marks
from rebjax.reading.options import Options
from rebjax.reading.sheet_marks import Area, Marks
from rebjax.reading.source import Source, reading_as
from rebjax.reading.text import Rows

_Sheet = dict[int, list[Any]]
"""The cells of each filled line."""

_LAST_LINE = 2**20


def excel_rows(source: Source, options: Options) -> Rows:
    optional_module("xlrd" if source.data.startswith(b"\xd0") else "openpyxl", "files")
    with reading_as("Excel", source.name), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        sheets, members = _xlsx_sheets(source) if _is_xlsx(source.data) else (_other_sheets(source.data), {})
    if not sheets:
        raise FileError(f"{source.name} has no sheets.")
    widths = {title: max(map(len, sheet.values()), default=0) for title, sheet in sheets.items()}
    filled = [title for title, sheet in sheets.items() if sheet]
    tables = [title for title in filled if max(sheets[title]) > 1 and widths[title] > 1] or filled or list(sheets)[:1]
    title = options.choose(list(sheets), tables, "sheet", source.name)
    _require_compact(len(sheets[title]) * widths[title], source)
    with reading_as("Excel", source.name):
        marks = _marks(source.data, title, members)
        _blank_uncomputed(sheets[title], marks.uncomputed, source.name)
        _fill_merged(sheets[title], marks.merged, source.name)
    return [
        (line, [_cell_text(cell, options.decimal or ".") for cell in cells] + [""] * (widths[title] - len(cells)))
        for line, cells in sheets[title].items()
    ]


def _marks(data: bytes, title: str, members: dict[str, str]) -> Marks:
    if members:
        return sheet_marks.of_xlsx(data, members[title])
    return sheet_marks.of_xls(data, title) if data.startswith(b"\xd0") else Marks([], [])


def _fill_merged(sheet: _Sheet, merged: list[Area], name: str) -> None:
    """A cell that is merged down its column stands for each of those rows. One merged across has no such reading."""
    filled, across = sorted(sheet), []
    for lines, columns in merged:
        first = sheet.get(lines.start, [])
        value = first[columns.start] if columns.start < len(first) else None
        if value in (None, ""):
            continue
        if len(columns) == 1:
            for line in filled[bisect_right(filled, lines.start) : bisect_left(filled, lines.stop)]:
                sheet[line] += [None] * (columns.stop - len(sheet[line]))
                sheet[line][columns.start] = value
        elif lines.start > filled[0] and any(isinstance(cell, int | float) for cell in first):
            across.append(lines.start)
    if across:
        warn(
            f"{name}, line {min(across)}: a cell is merged across columns. The sheet's {len(across)} such cell(s) were "
            "read in their first column, and the others as missing. Unmerge the cells, and fill them."
        )


def _blank_uncomputed(sheet: _Sheet, cells: list[Area], name: str) -> None:
    for lines, columns in cells:
        if columns.start < len(row := sheet.get(lines.start, [])):
            row[columns.start] = None
    if cells:
        lines, columns = min(cells, key=lambda cell: (cell.lines.start, cell.columns.start))
        warn(
            f"{name}, line {lines.start}, column {columns.stop}: a formula has no stored result. The sheet's "
            f"{len(cells)} such cell(s) were read as missing. Open the file in a spreadsheet program, and save it."
        )


def _is_xlsx(data: bytes) -> bool:
    return data.startswith(b"PK") and "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()


def _require_compact(n_cells: int, source: Source) -> None:
    if n_cells > 2 * 10**7 + 20 * len(source.data):
        raise FileError(f"{source.name} has cells far outside its table. Copy the table to a new workbook.")


def _xlsx_sheets(source: Source) -> tuple[dict[str, _Sheet], dict[str, str]]:
    """Each sheet's cells, and its name in the zip file.

    Straight from openpyxl, because pandas turns an error cell into NaN and pads out to the furthest cell.
    """
    book = optional_module("openpyxl", "files").load_workbook(
        io.BytesIO(source.data), read_only=True, data_only=True, keep_links=False
    )
    sheets: dict[str, _Sheet] = {}
    n_cells = 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs record them wrongly
        sheets[sheet.title] = {}
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
            if line > _LAST_LINE:
                raise ValueError("it has more rows than a sheet can hold")
            if row.count(None) + row.count("") < len(row):
                cells = list(row)
                while cells[-1] in (None, ""):
                    cells.pop()
                sheets[sheet.title][line] = cells
                n_cells += len(cells)
                _require_compact(n_cells, source)
    return sheets, {sheet.title: sheet._worksheet_path for sheet in book.worksheets}


def _other_sheets(data: bytes) -> dict[str, _Sheet]:
    frames = pd.read_excel(io.BytesIO(data), sheet_name=None, header=None, dtype=object, na_filter=False)
    # An empty cell is "" here, so only an error cell is NaN.
    return {
        title: dict(enumerate(frame.mask(frame.isna(), "#ERROR!").to_numpy().tolist(), 1))
        for title, frame in frames.items()
    }


def _cell_text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else str(cell).replace(".", decimal)
    if isinstance(cell, datetime):
        return cell.isoformat(" ")
    return "" if cell is None else str(cell)
