"""A table for a paper, with its title and its notes: in LaTeX, Markdown, HTML or Word.

Names come from the user's data, so every piece of text is escaped.
"""

from __future__ import annotations

import html
import math
import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common.p_values import COLUMNS, with_p_as_text
from rebjax.errors import FileError, optional_module, whole_number

DIGITS = 4

_PLAIN_RANGE = 1e-4, 1e9  # of the sizes that are written without an exponent
_IN_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"},
    **{"|": "$|$", "<": "$<$", ">": "$>$", "[": "{[}", "]": "{]}", "*": "{*}", '"': "''"},
    **{"\u2264": r"$\leq$", "\u2265": r"$\geq$", "\u2212": "$-$", "\u221e": r"$\infty$"},
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_LIKE_LATIN = {"ALPHA": "A", "BETA": "B", "EPSILON": "E", "ZETA": "Z", "ETA": "H", "IOTA": "I", "KAPPA": "K"}
_LIKE_LATIN |= {"MU": "M", "NU": "N", "OMICRON": "O", "RHO": "P", "TAU": "T", "CHI": "X"}  # as capitals
_SPECIAL_IN_MARKDOWN = re.compile(r"[\\`*|\[\]~$&]|<(?! )|(?<![^\W_])_|_(?![^\W_])|^[#>+]")
_MOST_DIGITS_FOR_WIDTH = 10  # a narrower interval is a point, but for rounding
_OF_AN_INTERVAL = ("estimate", "lower", "upper")
_WORD_FONT_SIZE = 9  # points


def figure(value: float, digits: int = DIGITS) -> str:
    """To so many significant digits, but with all those before the point. A missing value is blank."""
    if math.isnan(value):
        return ""
    if not _PLAIN_RANGE[0] <= abs(value) < _PLAIN_RANGE[1]:
        return f"{value:.{digits}g}"
    leading = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    return f"{value:.{max(digits - 1 - leading, 0)}f}"


def digits_for(lower: float, upper: float, digits: int) -> int:
    """These, or as many more as it takes to show two digits of a narrow interval's width."""
    if not 0 < upper - lower < math.inf:
        return digits
    size = max(abs(lower), abs(upper))
    needed = math.floor(math.log10(size)) - math.floor(math.log10(upper - lower)) + 2
    return max(digits, min(needed, _MOST_DIGITS_FOR_WIDTH))


class Sheet(NamedTuple):
    """All of a table, as text."""

    title: str
    header: list[str]
    rows: list[list[str]]
    is_numeric: list[bool]  # by column
    notes: list[str]

    @classmethod
    def of(cls, table: pd.DataFrame, digits: int, index: bool | None, title: str | None) -> Sheet:
        """By default the index is shown, unless it only numbers the rows."""
        digits = whole_number(digits, "digits", 1)
        if index is None:
            index = any(table.index.names) or table.index.dtype.kind != "i"
        levels = enumerate(table.index.names if index else ())
        columns = [
            ("" if name is None else name, pd.Series(table.index.get_level_values(k)), False) for k, name in levels
        ]
        labelling = {*table.attrs.get("factors", ()), *table.attrs.get("by", ())}
        columns += [(name, values, name not in labelling) for name, values in with_p_as_text(table).items()]
        of_intervals = _digits_by_row(table, digits)
        texts = []
        for name, values, is_result in columns:
            by_row = of_intervals if name in _OF_AN_INTERVAL else [digits] * len(table)
            texts.append(_column_text(values, by_row if is_result else None))
        return cls(
            _one_line(table.attrs.get("title", "") if title is None else title),
            [_one_line(" ".join(map(str, name)) if isinstance(name, tuple) else name) for name, _, _ in columns],
            [list(row) for row in zip(*texts)],
            [is_result and (values.dtype.kind in "iuf" or name in COLUMNS) for name, values, is_result in columns],
            [_one_line(note) for note in table.attrs.get("notes", ())],
        )

    def escaped(self, escape: Any) -> Sheet:
        header, notes = (list(map(escape, texts)) for texts in (self.header, self.notes))
        return Sheet(escape(self.title), header, [list(map(escape, row)) for row in self.rows], self.is_numeric, notes)

    @property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows, columns=self.header, dtype=object)


def _digits_by_row(table: pd.DataFrame, digits: int) -> list[int]:
    """Those that each row's interval needs, if the table has intervals."""
    floats = table.select_dtypes("float")
    if not (table.columns.is_unique and {"lower", "upper"} <= set(floats.columns)):
        return [digits] * len(table)
    return [digits_for(lower, upper, digits) for lower, upper in floats[["lower", "upper"]].to_numpy().tolist()]


def _column_text(values: pd.Series, digits: list[int] | None) -> list[str]:
    """A label keeps its own digits, and so does a column of whole numbers."""
    if values.dtype.kind == "f":
        finite = values[np.isfinite(values)]
        if digits is None or (finite % 1 == 0).all():
            return ["" if pd.isna(value) else f"{value:.10g}" for value in values]
        return list(map(figure, values, digits))
    return [
        "" if value in (None, "NaN") else _one_line(value)
        for value in values.astype(object).where(values.notna(), None)
    ]


def _one_line(value: Any) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", str(value).removesuffix(" 00:00:00"))


def _latex(text: str) -> str:
    """Two hyphens are kept apart, and a number's sign becomes a minus."""
    escaped = "".join(_IN_LATEX.get(character) or _greek(character) for character in text)
    return re.sub(r"(?<![\w.-])-(?=\d|inf)", "$-$", re.sub("-(?=-)", "-{}", escaped))


def _greek(character: str) -> str:
    """pdfLaTeX has these letters only in formulas. Any other character is left as it is."""
    if not (match := _GREEK.fullmatch(unicodedata.name(character, ""))) or not "\u0391" <= character <= "\u03c9":
        return character
    name = match[2].replace("LAMDA", "LAMBDA")
    if match[1] == "CAPITAL":
        return _LIKE_LATIN.get(name) or f"$\\{name.title()}$"
    return "o" if name == "OMICRON" else f"$\\{name.lower()}$"


def as_latex(sheet: Sheet, label: str | None) -> str:
    """A float for the package booktabs. A table that is too wide is shrunk to the line, which needs graphicx."""
    sheet = sheet.escaped(_latex)
    alignment = "".join("r" if is_numeric else "l" for is_numeric in sheet.is_numeric)
    header, *rows = (" & ".join(cells) + " \\\\" for cells in (sheet.header, *sheet.rows))
    lines = ["\\begin{table}", "\\centering", *[f"\\caption{{{sheet.title}}}"] * bool(sheet.title)]
    lines += [f"\\label{{{label}}}"] * bool(label)
    lines += [
        "\\resizebox{\\ifdim\\width>\\linewidth\\linewidth\\else\\width\\fi}{!}{%",
        f"\\begin{{tabular}}{{{alignment}}}",
    ]
    lines += ["\\toprule", header, "\\midrule", *rows, "\\bottomrule", "\\end{tabular}}"]
    if sheet.notes:
        lines += ["\\par\\smallskip", "{\\footnotesize", *(f"{note}\\par" for note in sheet.notes), "}"]
    return "\n".join([*lines, "\\end{table}", ""])


def as_markdown(sheet: Sheet) -> str:
    tabulate = optional_module("tabulate", "reports").tabulate
    sheet = sheet.escaped(lambda text: _SPECIAL_IN_MARKDOWN.sub(r"\\\g<0>", text))
    alignment = ["right" if is_numeric else "left" for is_numeric in sheet.is_numeric] if sheet.rows else None
    body = tabulate(sheet.rows, sheet.header, "pipe", colalign=alignment, disable_numparse=True)
    return "\n\n".join([*[f"**{sheet.title.strip()}**"] * bool(sheet.title), body, *sheet.notes]) + "\n"


def as_html(sheet: Sheet) -> str:
    sheet = sheet.escaped(html.escape)
    with pd.option_context("display.max_colwidth", None):
        start, _, rest = sheet.frame.to_html(index=False, escape=False, border=0, justify="left").partition("\n")
    caption = [f"  <caption>{sheet.title}</caption>"] * bool(sheet.title)
    return "\n".join([start, *caption, rest, *(f"<p>{note}</p>" for note in sheet.notes), ""])


def write_docx(sheet: Sheet, target: Any) -> None:
    """To a new file, or to the end of a python-docx `Document`."""
    docx = optional_module("docx", "reports")
    is_open = hasattr(target, "add_table")
    document = target if is_open else docx.Document()
    styles = {style.name for style in document.styles}
    if sheet.title:
        document.add_paragraph(sheet.title, "Caption" if "Caption" in styles else None)
    table = document.add_table(0, len(sheet.header), "Table Grid" if "Table Grid" in styles else None)
    section = document.sections[-1]
    lengths = [2 + max(map(len, column)) for column in zip(sheet.header, *sheet.rows)]
    line = (section.page_width - section.left_margin - section.right_margin) if section.page_width else 0
    widths = [line * length // sum(lengths) for length in lengths]
    for column, width in zip(table.columns, widths):
        column.width = width or None
    for number, texts in enumerate([sheet.header, *sheet.rows]):
        for cell, text, is_numeric, width in zip(table.add_row().cells, texts, sheet.is_numeric, widths):
            cell.width = width
            paragraph = cell.paragraphs[0]
            paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.RIGHT if is_numeric else None
            run = paragraph.add_run(text)
            run.bold = number == 0
            run.font.size = docx.shared.Pt(_WORD_FONT_SIZE)
    for note in sheet.notes:
        document.add_paragraph().add_run(note).font.size = docx.shared.Pt(_WORD_FONT_SIZE)
    if not is_open:
        try:
            document.save(target if hasattr(target, "write") else str(Path(target).expanduser()))
        except OSError as error:
            raise FileError(f"Cannot write {str(target)!r}: {error.strerror or error}.") from error


def delivered(text: str, target: Any) -> str | None:
    """As in pandas: the text, or None once it is written to a path or an open file."""
    if target is None:
        return text
    if hasattr(target, "write"):
        target.write(text)
        return None
    try:
        Path(target).expanduser().write_text(text, encoding="utf-8")
    except OSError as error:
        raise FileError(f"Cannot write {str(target)!r}: {error.strerror or error}.") from error
    return None
