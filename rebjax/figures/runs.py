"""Densities and intervals of bootstrap runs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from rebjax.figures.panels import COLOURS, DASHES, finish, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Drawn(Protocol):
    """What a figure reads of a run."""

    @property
    def replicates(self) -> pd.DataFrame: ...

    def confint(self, level: float, method: str) -> pd.DataFrame: ...


def draw_densities(named: Mapping[str, Drawn], terms: list[str], level: float, method: str) -> Figure:
    figure, axes = panels(terms, 3.3, 2.3)
    for k, (label, boot) in enumerate(named.items()):
        style = {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k // len(COLOURS) % len(DASHES)]}
        replicates, intervals = boot.replicates, boot.confint(level, method)
        for term, ax in zip(terms, axes):
            grid, density = _density(replicates[term].to_numpy())
            ax.plot(grid, density, label=literal(label), linewidth=1.4, **style)
            ax.fill_between(grid, density, color=style["color"], alpha=0.18 / len(named), linewidth=0)
            ends, height = intervals.loc[term, ["lower", "upper"]], [0.03 + 0.045 * (len(named) - 1 - k)] * 2
            ax.plot(ends, height, transform=ax.get_xaxis_transform(), linewidth=2.5, marker="|", **style)
            ax.axvline(intervals.loc[term, "estimate"], color="black", linestyle="--", linewidth=0.8)
    for ax in axes:
        top, room = ax.get_ylim()[1], min(0.03 + 0.045 * len(named), 0.6)
        ax.set(yticks=[], ylim=(-top * room / (1 - room), top))
        ax.spines["left"].set_visible(False)
    return finish(figure, axes[0], f"Bootstrap densities with {100 * level:g}% {method} intervals")


def draw_intervals(named: Mapping[str, Drawn], terms: list[str], level: float, method: str) -> Figure:
    figure, axes = panels(terms, 3.2, 0.95 + 0.24 * len(named), rows=list(named))
    for k, boot in enumerate(named.values()):
        intervals = boot.confint(level, method)
        for term, ax in zip(terms, axes):
            estimate, lower, upper = intervals.loc[term, ["estimate", "lower", "upper"]]
            ax.plot([lower, upper], [k, k], color=COLOURS[k % len(COLOURS)], linewidth=2, marker="|")
            ax.plot(estimate, k, "o", color="black", markersize=3.5)
    for ax in axes:
        if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
            ax.axvline(0, color="grey", linestyle=":", linewidth=1)
    return finish(figure, None, f"{100 * level:g}% {method} intervals")


def _density(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A binned kernel estimate, reflected at the extremes so that a pile at zero variance stays at zero."""
    from scipy.ndimage import gaussian_filter1d

    values = values[np.isfinite(values)]
    if values.size < 2 or np.ptp(values) <= 1e3 * np.spacing(np.abs(values).max()):
        return values[:1].repeat(2), np.array([0.0, 1.0])[: 2 * values[:1].size]
    low, lower_quartile, upper_quartile, high = np.quantile(values, [0.0005, 0.25, 0.75, 0.9995])
    low, high = (low, high) if high > low else (values.min(), values.max())
    spread = min(values.std(), (upper_quartile - lower_quartile) / 1.34) or values.std()
    counts, edges = np.histogram(values, 400, (low, high), density=True)
    bandwidth = 1.06 * spread * values.size**-0.2 / (edges[1] - edges[0])
    return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(counts, max(bandwidth, 0.5), mode="reflect")
