"""Write a command's result as a table, as CSV or JSON, or for a paper."""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common.display import Table
from rebjax.errors import InputError

_BY_ENDING = {".csv": "csv", ".json": "json", ".tex": "latex", ".md": "markdown", ".html": "html", ".docx": "docx"}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Report(NamedTuple):
    text: str
    table: pd.DataFrame  # without an index
    facts: dict[str, Any]  # what JSON gives beside the rows


def style_of(style: str | None, path: str | None) -> str:
    if style == "docx" and path is None:
        raise InputError("--format docx needs a file: add --output.")
    return style or _BY_ENDING.get(Path(path or "").suffix.lower(), "table")


def _for_a_paper(report: Report) -> Table:
    """A result without a title of its own takes the first line of its text."""
    table = Table(report.table)
    table.attrs = {"title": report.text.partition("\n")[0]} | report.table.attrs
    return table


def write(report: Report, style: str | None, path: str | None) -> None:
    style = style_of(style, path)
    if style == "docx":
        return _for_a_paper(report).to_docx(path)
    if style in ("latex", "markdown", "html"):
        text = getattr(_for_a_paper(report), f"to_{style}")()
    elif style == "json":
        table = report.table.replace([np.inf, -np.inf], np.nan)
        rows = table.astype(object).where(table.notna(), None).to_dict("records")
        text = json.dumps(report.facts | {"table": rows}, indent=2, allow_nan=False, default=_as_json) + "\n"
    elif style == "csv":
        table = report.table.map(_as_spreadsheet_text).rename(columns=_as_spreadsheet_text)
        text = table.to_csv(index=False, lineterminator="\n")
    else:
        text = report.text + "\n"
    if path is not None:
        Path(path).write_text(text, encoding="utf-8")
    else:
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()


def _as_json(value: Any) -> Any:
    """Dates, times and durations in ISO 8601, NumPy's values as Python's, and anything else as text."""
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _as_spreadsheet_text(cell: Any) -> Any:
    """A leading apostrophe stops a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
