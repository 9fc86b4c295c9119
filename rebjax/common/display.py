"""Text and HTML for results."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rebjax.common import exports
from rebjax.common.exports import DIGITS, Sheet
from rebjax.common.p_values import with_p_as_text
from rebjax.errors import listing, warn

_WIDTH, _MOST_ROWS = 80, 200
# The columns that give way in a table that is too wide, in that order.
_SECONDARY = ("rmse_se", "bias_se", "coverage_se", "n_used", "upper_mcse", "lower_mcse", "failed")
_ROUGH = ("lower_mcse", "upper_mcse", "power_se", "coverage_se", "bias_se", "rmse_se")


class Text(str):
    """A string that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def number(value: float) -> str:
    return f"{value:.6g}"


def shown(value: object) -> str:
    """A label, or a covariate's value."""
    return number(value) if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def numbered(labels: list[str]) -> list[str]:
    """With its position after each label that is repeated."""
    uses = Counter(labels)
    return [label if uses[label] == 1 else f"{label} ({k + 1})" for k, label in enumerate(labels)]


def replicates_used(n_used: ArrayLike, n_drawn: int) -> str:
    """For a title: the replicates that a table rests on, and the failures. `n_used` may differ from row to row."""
    counts = np.ravel(n_used) if np.size(n_used) else np.array([n_drawn])
    fewest, most = counts.min(), counts.max()
    if fewest == n_drawn:
        return f"{n_drawn:,} replicates"
    if fewest == most:
        return f"{most:,} replicates ({n_drawn - most:,} of {n_drawn:,} failed)"
    return f"{fewest:,} to {most:,} replicates (up to {n_drawn - fewest:,} of {n_drawn:,} failed)"


def as_text(table: pd.DataFrame, most: int | None = None, index: bool = True) -> str:
    rough = {name: "{:.3g}".format for name, kind in table.dtypes.items() if name in _ROUGH and kind == "float64"}
    table = with_p_as_text(table)
    return str(table.to_string(float_format=number, formatters=rough, max_rows=most, index=index, index_names=False))


def as_html(title: str, table: pd.DataFrame, most: int | None = None) -> str:
    body = with_p_as_text(table).to_html(float_format=number, max_rows=most, escape=True)
    return f"<p>{html.escape(title)}</p>\n{body}"


class _LikeAnyFrame(type):
    def __instancecheck__(cls, instance: object) -> bool:
        """pandas compares two frames only if one is an instance of the other's class."""
        return isinstance(instance, pd.DataFrame)


class Table(pd.DataFrame, metaclass=_LikeAnyFrame):
    """A DataFrame that prints with a title, and never hides its answer to fit the screen.

    `to_latex`, `to_markdown`, `to_html` and `to_docx` give it for a paper, with its title, method and seed. They take
    the significant `digits`, whether to show the `index`, and another `caption`. With any other option of pandas, the
    first three are pandas's own, and warn.
    """

    @classmethod
    def of(cls, table: pd.DataFrame, title: str, *notes: str) -> Table:
        titled = cls(table)
        titled.attrs = table.attrs | {"title": title} | ({"notes": list(notes)} if notes else {})
        return titled

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def to_latex(
        self,
        buf: Any = None,
        *,
        digits: int = DIGITS,
        index: bool | None = None,
        caption: str | None = None,
        label: str | None = None,
        **options: Any,
    ) -> str | None:
        """The text of a float, or None once it is written to the path `buf`. It needs booktabs and graphicx."""
        if options or isinstance(caption, tuple):
            plain = self._plain(options or ["caption"])
            return plain.to_latex(buf, index=index is not False, caption=caption, label=label, **options)
        return exports.delivered(exports.as_latex(Sheet.of(self, digits, index, caption), label), buf)

    def to_markdown(
        self,
        buf: Any = None,
        *,
        digits: int = DIGITS,
        index: bool | None = None,
        caption: str | None = None,
        **options: Any,
    ) -> str | None:
        """The same, as a pipe table."""
        if options:
            return self._plain(options).to_markdown(buf, index=index is not False, **options)
        return exports.delivered(exports.as_markdown(Sheet.of(self, digits, index, caption)), buf)

    def to_html(
        self,
        buf: Any = None,
        *,
        digits: int = DIGITS,
        index: bool | None = None,
        caption: str | None = None,
        **options: Any,
    ) -> str | None:
        """The same, in HTML."""
        if options:
            return self._plain(options).to_html(buf, index=index is not False, **options)
        return exports.delivered(exports.as_html(Sheet.of(self, digits, index, caption)), buf)

    def to_docx(
        self, path: Any, *, digits: int = DIGITS, index: bool | None = None, caption: str | None = None
    ) -> None:
        """Write a Word file. Given a python-docx `Document` for the path, it adds the table to that."""
        exports.write_docx(Sheet.of(self, digits, index, caption), path)

    def _plain(self, options: Iterable[str]) -> pd.DataFrame:
        """For an export with these options of pandas."""
        warn(
            f"With {listing(options)}, this is the output of pandas. It lacks the title and the method, a p-value "
            "may show as 0, and names may not be escaped. Round with digits=, or export pd.DataFrame(table)."
        )
        return pd.DataFrame(self)

    def __repr__(self) -> str:
        kept = with_p_as_text(self)
        width = pd.get_option("display.width") or _WIDTH
        spare = [name for name in _SECONDARY if name in kept.columns and name != kept.columns[0]]
        if "failed" in spare and kept["failed"].to_numpy().any():
            spare.remove("failed")
        while (text := as_text(kept, _MOST_ROWS)) and spare and max(map(len, text.splitlines())) > width:
            kept = kept.drop(columns=spare.pop(0))
        hidden = [str(name) for name in self.columns if name not in kept.columns]
        notes = [*self.attrs.get("notes", ()), *[f"Not shown: {', '.join(hidden)}"] * bool(hidden)]
        return "\n".join([*filter(None, [self.attrs.get("title")]), text, *notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"\n<p>{html.escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return as_html(self.attrs.get("title", ""), self, _MOST_ROWS) + notes


class WithOneTable(ABC):
    """A result that prints as one table, and goes to a paper as that table does."""

    @abstractmethod
    def _main_table(self) -> Table: ...

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """As for any table of results."""
        return self._main_table().to_latex(buf, **options)

    def to_markdown(self, buf: Any = None, **options: Any) -> str | None:
        """As for any table of results."""
        return self._main_table().to_markdown(buf, **options)

    def to_html(self, buf: Any = None, **options: Any) -> str | None:
        """As for any table of results."""
        return self._main_table().to_html(buf, **options)

    def to_docx(self, path: Any, **options: Any) -> None:
        """As for any table of results."""
        self._main_table().to_docx(path, **options)
