"""What all figures share: colours, a grid of titled panels, and a legend."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from rebjax.common.display import shown
from rebjax.errors import InputError, optional_module, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")  # Okabe and Ito's
DASHES = ("-", "--", ":")
MARKERS = "osD^v<>PX"
_LETTER = 0.074  # inches, in a title of the usual size
_GUARD = "\u200b"
_WIDEST_PANEL, _MOST_PANELS = 7, 100


def chosen_terms(chosen: Sequence[str] | None, available: list[str]) -> list[str]:
    terms = available if chosen is None else [chosen] if isinstance(chosen, str) else list(chosen)
    for term in terms:
        if term not in available:
            raise InputError(f"There is no term {term!r} to plot. {suggestion(term, available)}")
    if not 0 < len(terms) <= _MOST_PANELS:
        raise InputError(f"A figure holds 1 to {_MOST_PANELS} terms, not {len(terms)}; choose some with terms=[...].")
    return terms


def style_of(k: int) -> dict[str, Any]:
    return {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k // len(COLOURS) % len(DASHES)]}


def literal(text: str) -> str:
    return text.replace("$", r"\$")


def in_legend(text: str) -> str:
    """A label for a legend. matplotlib leaves out one that is empty or begins with "_", so `finish` restores those."""
    return _GUARD * (text[:1] in ("", "_")) + literal(text)


def along_axis(ax: Any, values: pd.Series) -> pd.Series:
    """Where values stand on the horizontal axis. Each distinct label gets a place, and a tick that shows it as text."""
    if values.dtype.kind != "O" or pd.api.types.infer_dtype(values) in ("date", "datetime", "floating", "integer"):
        return values
    places, labels = pd.factorize(values)
    ax.set_xticks(range(len(labels)), [literal(shown(label)) for label in labels])
    return pd.Series(places, values.index).where(places >= 0)


def panels(
    titles: list[str],
    width: float,
    height: float,
    rows: Sequence[str] = (),
    n_columns: int = 0,
    share: bool = False,
    wide: Sequence[str] = (),
) -> tuple[Any, list[Any]]:
    """A grid of titled axes, and below it one of the figure's whole width for each of `wide`.

    `rows` labels the vertical axis of each, from the top. A panel grows to hold its title, which is never wrapped.
    """
    pyplot = optional_module("matplotlib.pyplot", "plot")
    needed = _LETTER * max((len(line) for title in titles for line in title.splitlines()), default=0)
    width = max(width, min(needed + 0.3, _WIDEST_PANEL))
    n_rows = math.ceil(len(titles) / (n_columns or min(4 if len(titles) > 9 else 3, int(14 // width))))
    n_columns = n_columns or math.ceil(len(titles) / max(n_rows, 1)) or 1
    margin, heights = 0.07 * max(map(len, rows), default=0), [height + 0.15] * n_rows + [3] * len(wide)
    size = max(width * n_columns + margin, 8 if wide else 5), sum(heights) + 0.7
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid, axes = figure.add_gridspec(len(heights), n_columns, height_ratios=heights), list[Any]()
    for k in range(len(titles)):
        first = axes[0] if axes else None
        axes.append(
            figure.add_subplot(grid[k], sharex=first if share else None, sharey=first if share or rows else None)
        )
        axes[k].tick_params(
            labelleft=not (k % n_columns and (share or rows)), labelbottom=not (share and k + n_columns < len(titles))
        )
    if rows and axes:
        axes[0].set_yticks(range(len(rows)), map(literal, rows))
        axes[0].set_ylim(len(rows) - 0.4, -0.6)
    axes += [figure.add_subplot(grid[n_rows + k, :]) for k in range(len(wide))]
    for ax, title in zip(axes, [*titles, *wide]):
        ax.set_title(literal(title), fontsize=9 * min(1, width / max(needed, 1)))
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
        ax.locator_params(axis="x", nbins=4)
        ax.xaxis.get_offset_text().set_fontsize(8)
    return figure, axes


def finish(figure: Any, legend_from: Any, title: str) -> Figure:
    figure.suptitle(literal(title), fontsize=11)
    if legend_from is not None:
        handles, labels = legend_from.get_legend_handles_labels()
        across = max(1, int(figure.get_figwidth() / (0.6 + _LETTER * max(map(len, labels), default=0))))
        legend = figure.legend(
            handles, labels, loc="outside lower center", ncols=min(len(labels), across, 5), frameon=False, fontsize=9
        )
        for text in legend.get_texts():
            text.set_text(text.get_text().removeprefix(_GUARD))
    return figure
