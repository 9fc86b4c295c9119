"""Text and HTML for results."""

from __future__ import annotations

import html

import pandas as pd


class Text(str):
    """A string that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def number(value: float) -> str:
    return f"{value:.6g}"


def as_text(table: pd.DataFrame, most: int | None = None) -> str:
    return str(table.to_string(float_format=number, max_rows=most, index_names=False))


def as_html(title: str, table: pd.DataFrame, most: int | None = None) -> str:
    return f"<p>{html.escape(title)}</p>\n{table.to_html(float_format=number, max_rows=most, escape=True)}"
