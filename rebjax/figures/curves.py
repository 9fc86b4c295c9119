"""Figures of tidy tables: marginal means, prediction bands, many responses and power curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rebjax.common.display import shown
from rebjax.errors import optional_module
from rebjax.figures.panels import MARKERS, along_axis, finish, in_legend, literal, panels, style_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LABELS = 8  # along an axis of responses


def draw_means(table: pd.DataFrame, across: list[str], by: list[str], label: str, title: str) -> Figure:
    names = _joined(table, across)
    levels, curves = list(dict.fromkeys(names)), _curves(table, by)
    longest = max(map(len, levels))
    is_crowded = longest * len(levels) > 75
    figure, (ax,) = panels([""], max(5.5, 0.2 * len(levels)), 3.2 + 0.05 * longest * is_crowded)
    for k, (name, rows) in enumerate(curves):
        x = names[rows.index].map(levels.index) + 0.3 * (k - (len(curves) - 1) / 2) / len(curves)
        ax.vlines(x, rows["lower"], rows["upper"], color=style_of(k)["color"], linewidth=1.5)
        joins = {"linewidth": 0.8} if by and "contrast" not in across else {"linestyle": "none"}
        ax.plot(x, rows["estimate"], label=name, marker=MARKERS[k % len(MARKERS)], **(style_of(k) | joins))
    ax.set_xticks(
        range(len(levels)), map(literal, levels), rotation=45 * is_crowded, ha="right" if is_crowded else "center"
    )
    ax.set(xlim=(-0.5, len(levels) - 0.5), xlabel=literal(", ".join(across)), ylabel=literal(label))
    return finish(figure, ax if by else None, title)


def draw_bands(table: pd.DataFrame, x: str, by: list[str], label: str, title: str) -> Figure:
    figure, (ax,) = panels([""], 5.5, 3.2)
    table = table.sort_values(x).reset_index(drop=True)
    places = along_axis(ax, table[x])
    for k, (name, rows) in enumerate(_curves(table, by)):
        own = places[rows.index]
        ax.fill_between(own, rows["lower"], rows["upper"], color=style_of(k)["color"], alpha=0.2, linewidth=0)
        ax.plot(own, rows["estimate"], label=name, **style_of(k))
    if table[x].dtype.kind in "iuf":
        ax.locator_params(axis="x", nbins=7)
    elif table[x].dtype.kind == "M":
        dates = optional_module("matplotlib.dates", "plot")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set(xlabel=literal(str(x)), ylabel=literal(label))
    return finish(figure, ax if by else None, title)


def draw_responses(table: pd.DataFrame, places: pd.Series, term: str, level: float) -> Figure:
    figure, (ax,) = panels([""], 6.5, 3.2)
    if places.dtype.kind in "iufM":
        x = places.to_numpy()
        ax.locator_params(axis="x", nbins=7)
    else:
        x = np.arange(len(places))
        ticks = x[:: -(-len(x) // _MOST_LABELS)]
        ax.set_xticks(ticks, [literal(shown(label)) for label in places.iloc[ticks]])
    table, x = table.iloc[np.argsort(x)], np.sort(x)
    colour, band = style_of(0)["color"], f"{100 * level:g}% simultaneous band"
    ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0, label=band)
    ax.plot(x, table["estimate"], color=colour, label="estimate")
    ax.axhline(0, color="grey", linestyle=":", linewidth=1)
    found = x[(table["p_max_t"] <= round(1 - level, 12)).to_numpy()]
    marks = {"marker": "|", "linestyle": "none", "color": style_of(1)["color"], "transform": ax.get_xaxis_transform()}
    ax.plot(found, np.full(len(found), 0.02), label=f"p_max_t at most {1 - level:.3g}", **marks)
    ax.set(xlabel=literal(str(places.name)), ylabel=literal(term))
    return finish(figure, ax, f"{term} by response")


def draw_power(table: pd.DataFrame, varied: tuple[str, ...], term: str, alpha: float) -> Figure:
    x, *others = sorted(varied, key=lambda name: -table[name].nunique())
    by = [name for name in others if table[name].nunique() > 1]
    figure, (ax,) = panels([""], 5.5, 3.2)
    for k, (name, rows) in enumerate(_curves(table.sort_values(x), by)):
        ax.errorbar(
            rows[x],
            rows["power"],
            2 * rows["power_se"],
            label=name,
            marker=MARKERS[k % len(MARKERS)],
            markersize=4,
            **style_of(k),
        )
    ax.axhline(0.8, color="grey", linestyle=":", linewidth=1)
    if table[x].nunique() <= 12:
        ax.set_xticks(table[x].unique())
    ax.set(xlabel=x, ylabel="power", ylim=(0, 1.02))
    return finish(figure, ax if by else None, f"Power for {term}, at {100 * alpha:g}%")


def _joined(table: pd.DataFrame, columns: list[str]) -> pd.Series:
    return table[columns].map(shown).agg(" ".join, axis=1)


def _curves(table: pd.DataFrame, by: list[str]) -> list[tuple[str, pd.DataFrame]]:
    groups = table.groupby(by, sort=False, observed=True, dropna=False) if by else [((), table)]
    return [(in_legend(", ".join(f"{a} = {shown(b)}" for a, b in zip(by, key))), rows) for key, rows in groups]
