"""Read a data file as people really save it."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from rebjax.reading import packages
from rebjax.reading.excel import excel_rows
from rebjax.reading.grid import to_frame
from rebjax.reading.options import Options
from rebjax.reading.rfiles import read_r
from rebjax.reading.source import Source, open_source, reading_as
from rebjax.reading.stata import read_stata
from rebjax.reading.text import decode, split_cells
from rebjax.reading.typed import Typed, finish

# The formats that record their own types: how each begins, its endings, and its reader.
_TYPED: list[tuple[bytes, tuple[str, ...], Callable[[Source, Options], Typed]]] = [
    (rb"PAR1[\x00-\x08\x0e-\x1f]", (".parquet", ".pq"), packages.read_parquet),
    (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00", (".dta",), read_stata),
    (rb"\$FL[23]@\(#\)", (".sav", ".zsav"), packages.read_sav),
    (rb"(?s).{40}ASCII SPSS PORT FILE", (".por",), packages.read_por),
    (rb"\x00{12}\xc2\xea\x81\x60", (".sas7bdat",), packages.read_sas7bdat),
    (rb"HEADER RECORD\*{7}LIB", (".xpt",), packages.read_xpt),
    (
        rb"RD[XAB][23]\r?\n|[XB]\n(\x00{3}[\x02\x03]|[\x02\x03]\x00{3})|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
        (".rds", ".rda", ".rdata"),
        read_r,
    ),
]


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    sep: str | None = None,
    decimal: str | Mapping[str, str] | None = None,
    encoding: str | None = None,
    header: int | None = None,
    text: Sequence[str] = (),
    missing: Sequence[str] = (),
    dayfirst: bool | None = None,
    rows: int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R file, compressed or not.

    The options are for what cannot be detected.

    Parameters
    ----------
    path : str or path
    sheet : str or int, optional
        The Excel sheet or R data frame, by name or position from 0. Needed if several hold data.
    sep, encoding : str, optional
        The cell separator and the text encoding.
    decimal : str or mapping, optional
        The decimal mark, "." or ",". For single columns, {"price": ","} or "price=,".
    header : int, optional
        The line of the column names, counting from 1.
    text : sequence of str
        Columns to keep as labels, whatever they look like.
    missing : sequence of str
        More spellings of a missing value, such as "-999". A labelled value goes by its code or its label.
    dayfirst : bool, optional
        Whether 01/02/2024 is 1 February. Without it, a column that could be read either way stays text.
    rows : int, optional
        The number of data rows to read, to leave out what stands below the table.

    Examples
    --------
    >>> _ = Path("plots.csv").write_text("Trial 7\\n\\nplot;yield\\n007;1,5\\n7;n/a\\n")
    >>> rj.read_table("plots.csv").to_dict("list")
    {'plot': ['007', '7'], 'yield': [1.5, nan]}
    """
    return read_with(path, Options.of(sheet, sep, decimal, encoding, header, text, missing, dayfirst, rows))


def read_with(path: str | os.PathLike[str], options: Options) -> pd.DataFrame:
    source = open_source(path)
    workbook = source.data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    readers = [reader for magic, _, reader in _TYPED if re.match(magic, source.data)]
    readers += [reader for _, suffixes, reader in _TYPED if source.suffix in suffixes and not workbook]
    if readers:
        typed = readers[0](source, options)
        with reading_as("a table", source.name):  # damage can pass the reader, and show only in the values
            return finish(typed, options, source.name)
    if workbook or source.suffix in (".xlsx", ".xlsm"):
        return to_frame(excel_rows(source, options), None, options, source.name)
    cells, separator = split_cells(decode(source.data, options.encoding, source.name), options.sep, source.name)
    return to_frame(cells, separator, options, source.name)
