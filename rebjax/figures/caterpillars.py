"""Many intervals side by side, in the order of their estimates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rebjax.figures.panels import finish, in_legend, literal, panels, style_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 70


def caterpillar(ax: Any, tables: Mapping[str, pd.DataFrame]) -> None:
    """The tables have the same rows, and the first gives their order."""
    first = next(iter(tables.values()))
    order, ranks = np.argsort(first["estimate"].to_numpy(), kind="stable"), np.arange(len(first))
    width = float(np.clip(90 / (len(first) * len(tables)), 0.4, 1.5))
    for k, (name, table) in enumerate(tables.items()):
        x, rows = ranks + 0.7 * ((k + 0.5) / len(tables) - 0.5), table.iloc[order]
        ax.vlines(x, rows["lower"], rows["upper"], linewidth=width, label=in_legend(name), **style_of(k))
        ax.plot(x, rows["estimate"], "o", color="black", markersize=2.2 * width)
    if len(first) <= _MOST_LABELS:
        labels = [literal(str(label)) for label in first.index[order]]
        ax.set_xticks(ranks, labels, rotation=90 * (sum(map(len, labels)) > 70), fontsize=7)
    else:
        ax.set(xticks=[], xlabel=f"all {len(first):,}, in order")
    ax.set_xlim(-0.5 - len(first) / 100, 1.01 * len(first) - 0.5)


def draw_effects(tables: Mapping[str, pd.DataFrame], title: str) -> Figure:
    figure, axes = panels([], 8, 3, wide=list(tables))
    for (name, table), ax in zip(tables.items(), axes):
        caterpillar(ax, {name: table})
        ax.axhline(0, color="grey", linestyle=":", linewidth=1)
    return finish(figure, None, title)
