"""What a sheet's values alone do not show: merged cells, and formulas that were saved without their results."""

from __future__ import annotations

import io
import re
import zipfile
from typing import IO, NamedTuple
from xml.etree.ElementTree import iterparse

from rebjax.errors import optional_module

_MARKS = re.compile(rb"[<:](mergeCell|f)[ >/]")
_BLOCK = 2**20  # bytes


class Area(NamedTuple):
    lines: range  # counted from 1
    columns: range  # counted from 0


class Marks(NamedTuple):
    merged: list[Area]
    uncomputed: list[Area]  # single cells


def of_xlsx(data: bytes, member: str) -> Marks:
    """`member` is the sheet's name within the zip file."""
    marks, zeros, n_formulas = Marks([], []), [], 0
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        with book.open(member) as sheet:
            if not _has_marks(sheet):
                return marks
        with book.open("xl/workbook.xml") as workbook:
            is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', workbook.read(_BLOCK))
        with book.open(member) as sheet:
            for _, element in iterparse(sheet):
                tag = element.tag.rpartition("}")[2]
                if tag == "mergeCell":
                    marks.merged.append(_area(element.attrib["ref"]))
                elif tag == "c" and element.find("{*}f") is not None and (place := element.get("r")):
                    value, n_formulas = element.findtext("{*}v"), n_formulas + 1
                    if value == "0":
                        zeros.append(_area(place))
                    elif not value and element.get("t") not in ("str", "inlineStr"):
                        marks.uncomputed.append(_area(place))
                elif tag == "row":
                    element.clear()
    # Some programs store 0 for every formula, and ask the spreadsheet to compute them all when it opens the file.
    if is_stale and len(zeros) + len(marks.uncomputed) == n_formulas:
        marks.uncomputed.extend(zeros)
    return marks


def of_xls(data: bytes, title: str) -> Marks:
    book = optional_module("xlrd", "files").open_workbook(
        file_contents=data, formatting_info=True, logfile=io.StringIO()
    )
    merged = book.sheet_by_name(title).merged_cells
    return Marks([Area(range(top + 1, end + 1), range(left, right)) for top, end, left, right in merged], [])


def _has_marks(sheet: IO[bytes]) -> bool:
    """A search of the bytes, which takes a small part of the time of parsing them."""
    last = b""
    while block := sheet.read(_BLOCK):
        if _MARKS.search(last + block):
            return True
        last = block[-16:]
    return False


def _area(reference: str) -> Area:
    left, top, right, bottom = optional_module("openpyxl.utils", "files").range_boundaries(reference)
    return Area(range(top, bottom + 1), range(left - 1, right))
