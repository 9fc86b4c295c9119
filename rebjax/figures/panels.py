"""What all figures share: colours, a grid of titled panels, and a legend."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rebjax.errors import InputError, optional_module, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")  # Okabe and Ito's


DASHES = ("-", "--", ":")


MARKERS = "osD^v<>PX"


def chosen_terms(chosen: Sequence[str] | None, available: list[str]) -> list[str]:
    terms = available if chosen is None else [chosen] if isinstance(chosen, str) else list(chosen)
    for term in terms:
        if term not in available:
            raise InputError(f"There is no term {term!r} to plot. {suggestion(term, available)}")
    if not 0 < len(terms) <= 100:
        raise InputError(f"A figure holds 1 to 100 terms, not {len(terms)}; choose some with terms=[...].")
    return terms


def literal(text: str) -> str:
    return text.replace("$", r"\$")


def panels(
    titles: list[str], width: float, height: float, rows: Sequence[str] = (), n_columns: int = 0, share: bool = False
) -> tuple[Any, list[Any]]:
    """A grid of titled axes. `rows` labels the vertical axis of each, from the top."""
    pyplot = optional_module("matplotlib.pyplot", "plot")
    n_rows = math.ceil(len(titles) / (n_columns or (4 if len(titles) > 9 else 3)))
    n_columns = n_columns or math.ceil(len(titles) / n_rows)
    wrapped = [
        [part for line in title.splitlines() for part in textwrap.wrap(line, int(width * 11))] for title in titles
    ]
    margin = 0.07 * max(map(len, rows), default=0)
    size = max(width * n_columns + margin, 5), (height + 0.15 * max(map(len, wrapped))) * n_rows + 0.7
    figure, grid = pyplot.subplots(
        n_rows, n_columns, figsize=size, squeeze=False, layout="constrained", sharex=share, sharey=share or bool(rows)
    )
    axes = list(grid.ravel())
    for ax in axes[len(titles) :]:
        ax.remove()
    for ax, lines in zip(axes, wrapped):
        ax.set_title(literal("\n".join(lines)), fontsize=9)
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
        ax.locator_params(axis="x", nbins=4)
        ax.xaxis.get_offset_text().set_fontsize(8)
    if rows:
        axes[0].set_yticks(range(len(rows)), map(literal, rows))
        axes[0].set_ylim(len(rows) - 0.4, -0.6)
    return figure, axes[: len(titles)]


def finish(figure: Any, legend_from: Any, title: str) -> Figure:
    figure.suptitle(title, fontsize=11)
    if legend_from is not None:
        handles, labels = legend_from.get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 5), frameon=False, fontsize=9)
    return figure
