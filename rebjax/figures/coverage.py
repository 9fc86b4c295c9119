"""A study's coverage."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from rebjax.figures.panels import COLOURS, MARKERS, chosen_terms, finish, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_coverage(table: pd.DataFrame, level: float, n_datasets: int, terms: Sequence[str] | None) -> Figure:
    terms, scenarios = chosen_terms(terms, list(table["term"].unique())), table["scenario"].unique()
    schemes, methods = list(table["scheme"].unique()), list(table["interval"].unique())
    cells = [
        (s, term) for s in scenarios for term in terms if ((table["scenario"] == s) & (table["term"] == term)).any()
    ]
    titles = [f"{term}\n{scenario}" if len(scenarios) > 1 else term for scenario, term in cells]
    height = 1.1 + 0.2 * (len(scenarios) > 1) + len(schemes) * (0.14 + 0.07 * len(methods))
    figure, axes = panels(titles, 2.7, height, rows=schemes, n_columns=min(len(terms), 6))
    for (scenario, term), ax in zip(cells, axes):
        ax.axvline(level, color="black", linestyle="--", linewidth=0.8)
        for k, method in enumerate(methods):
            rows = table[(table["scenario"] == scenario) & (table["term"] == term) & (table["interval"] == method)]
            heights = rows["scheme"].map(schemes.index) + 0.7 * ((k + 0.5) / len(methods) - 0.5)
            style = {"fmt": MARKERS[k % len(MARKERS)], "color": COLOURS[k % len(COLOURS)], "markersize": 3.5}
            ax.errorbar(rows["coverage"], heights, xerr=2 * rows["coverage_se"], label=method, linewidth=1, **style)
        ax.set_xlim(min(ax.get_xlim()[0], 2 * level - 1), 1.005)
    return finish(figure, axes[0], f"Coverage of {100 * level:g}% intervals over {n_datasets:,} data sets")
