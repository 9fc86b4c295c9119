"""The usual panels for checking a fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from rebjax.figures.panels import COLOURS, finish, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_PER_BIN, _MOST_BINS = 30, 12  # of the quartiles that run through a cloud of residuals
_QUARTILES = 0.25, 0.5, 0.75
_MOST_TICKS = 8


def draw_diagnostics(
    title: str,
    across: pd.Series,
    residuals: np.ndarray,
    effects: Mapping[str, np.ndarray],
    frequencies: pd.DataFrame | None,
) -> Figure:
    """`residuals` are on the normal scale, and are drawn against `across`.

    `frequencies` has a discrete response's `observed` and `expected` counts.
    """
    titles = [f"Residuals by {across.name}", "Residuals against the normal law"]
    titles += ["Frequencies"] * (frequencies is not None) + [f"Effects: {name}" for name in effects]
    figure, axes = panels(titles, 3.4, 2.7, n_columns=2 if len(titles) == 4 else 0)
    _draw_cloud(axes[0], across.to_numpy(), residuals, str(across.name))
    _draw_normal_plot(axes[1], residuals, "quantile residual", sd=1.0)
    if frequencies is not None:
        _draw_frequencies(axes[2], frequencies)
    for ax, values in zip(axes[len(axes) - len(effects) :], effects.values()):
        _draw_normal_plot(ax, values, "predicted effect", sd=float(values.std(ddof=1)))
    return finish(figure, None, title)


def _marker_size(count: int) -> float:
    return float(np.clip(2500 / count, 1, 14))


def _label(ax: Any, horizontal: str, vertical: str) -> None:
    ax.set_xlabel(literal(horizontal), fontsize=8)
    ax.set_ylabel(literal(vertical), fontsize=8)


def _draw_cloud(ax: Any, across: np.ndarray, residuals: np.ndarray, name: str) -> None:
    """With the residuals' quartiles along the axis, which should keep to the dotted lines."""
    ax.scatter(across, residuals, s=_marker_size(len(across)), color=COLOURS[0], alpha=0.5, linewidths=0)
    for quartile in scipy.special.ndtri(_QUARTILES):
        ax.axhline(quartile, color="black", linestyle=":", linewidth=0.8)
    n_bins = int(np.clip(len(across) // _ROWS_PER_BIN, 1, _MOST_BINS))
    bins = np.searchsorted(np.quantile(across, np.arange(1, n_bins) / n_bins), across)
    by_bin = pd.DataFrame({"across": across, "residual": residuals}).groupby(bins)
    for quartile in _QUARTILES:
        ax.plot(by_bin["across"].median(), by_bin["residual"].quantile(quartile), color=COLOURS[1], linewidth=1.3)
    _label(ax, name, "quantile residual, with quartiles")


def _draw_normal_plot(ax: Any, values: np.ndarray, name: str, sd: float) -> None:
    """With the band in which each ordered value of a normal sample lies 95 times in 100."""
    count = len(values)
    rank = np.arange(1, count + 1)
    scores = scipy.special.ndtri((rank - 0.5) / count)
    lower, upper = (
        scipy.special.ndtri(scipy.special.betaincinv(rank, count + 1 - rank, tail)) for tail in (0.025, 0.975)
    )
    ax.fill_between(scores, sd * lower, sd * upper, color="0.88", linewidth=0)
    ax.plot(scores, sd * scores, color="grey", linewidth=0.8)
    ax.scatter(scores, np.sort(values), s=_marker_size(count), color=COLOURS[0], linewidths=0, zorder=3)
    _label(ax, "normal score", name)


def _draw_frequencies(ax: Any, frequencies: pd.DataFrame) -> None:
    places = np.arange(len(frequencies))
    ax.bar(places, frequencies["observed"], color=COLOURS[5], label="observed")
    ax.plot(places, frequencies["expected"], "o-", color=COLOURS[1], markersize=3, linewidth=1, label="expected")
    step = -(-len(places) // _MOST_TICKS)
    shown = np.append(places[:-step:step], places[-1])  # the last bar pools the tail, and must say so
    labels = [literal(str(label)) for label in frequencies.index[shown]]
    is_long = sum(map(len, labels)) > 24
    ax.set_xticks(shown, labels, rotation=30 * is_long, ha="right" if is_long else "center")
    ax.legend(frameon=False, fontsize=8)
    _label(ax, str(frequencies.index.name), "rows")
