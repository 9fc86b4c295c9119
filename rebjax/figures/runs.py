"""Densities and intervals of bootstrap runs."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from rebjax.figures.caterpillars import caterpillar
from rebjax.figures.panels import chosen_terms, finish, in_legend, panels, style_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONG_SERIES = 9


class Drawn(Protocol):
    """What a figure reads of a run."""

    @property
    def _limiting_replicates(self) -> pd.DataFrame: ...

    @property
    def observed(self) -> pd.Series: ...

    def confint(self, level: float, method: str, *, terms: Sequence[str] | None) -> pd.DataFrame: ...


def draw_densities(named: Mapping[str, Drawn], terms: Sequence[str] | None, level: float, method: str) -> Figure:
    (terms, series) = _arranged(named, terms)
    tables = _intervals(named, terms, series, level, method)
    figure, axes = panels(terms, 3.3, 2.3, wide=list(series))
    for k, (label, boot) in enumerate(named.items()):
        style, replicates, intervals = style_of(k), boot._limiting_replicates, tables[label]
        for term, ax in zip(terms, axes):
            grid, density = _density(replicates[term].to_numpy())
            ax.plot(grid, density, label=in_legend(label), linewidth=1.4, **style)
            ax.fill_between(grid, density, color=style["color"], alpha=0.18 / len(named), linewidth=0)
            ends, height = intervals.loc[term, ["lower", "upper"]], [0.03 + 0.045 * (len(named) - 1 - k)] * 2
            ax.plot(ends, height, transform=ax.get_xaxis_transform(), linewidth=2.5, marker="|", **style)
            ax.axvline(intervals.loc[term, "estimate"], color="black", linestyle="--", linewidth=0.8)
    for ax in axes[: len(terms)]:
        top, room = ax.get_ylim()[1], min(0.03 + 0.045 * len(named), 0.6)
        ax.set(yticks=[], ylim=(-top * room / (1 - room), top))
        ax.spines["left"].set_visible(False)
    _draw_series(axes[len(terms) :], series, tables)
    used = next(iter(tables.values())).attrs["method"]
    return finish(figure, axes[0], f"Bootstrap densities with {100 * level:g}% {used} intervals")


def draw_intervals(named: Mapping[str, Drawn], terms: Sequence[str] | None, level: float, method: str) -> Figure:
    (terms, series) = _arranged(named, terms)
    tables = _intervals(named, terms, series, level, method)
    figure, axes = panels(terms, 3.2, 0.95 + 0.24 * len(named), rows=list(named), wide=list(series))
    for term, ax in zip(terms, axes):
        for k, intervals in enumerate(tables.values()):
            estimate, lower, upper = intervals.loc[term, ["estimate", "lower", "upper"]]
            ax.plot([lower, upper], [k, k], color=style_of(k)["color"], linewidth=2, marker="|")
            ax.plot(estimate, k, "o", color="black", markersize=3.5)
        if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
            ax.axvline(0, color="grey", linestyle=":", linewidth=1)
    _draw_series(axes[len(terms) :], series, tables)
    return finish(figure, None, f"{100 * level:g}% {method} intervals")


def _intervals(
    named: Mapping[str, Drawn], terms: list[str], series: Mapping[str, list[str]], level: float, method: str
) -> dict[str, pd.DataFrame]:
    drawn = [*terms, *(term for members in series.values() for term in members)]
    return {label: boot.confint(level, method, terms=drawn) for label, boot in named.items()}


def _arranged(named: Mapping[str, Drawn], chosen: Sequence[str] | None) -> tuple[list[str], dict[str, list[str]]]:
    """Of the terms that all runs have: those that get a panel each, and by name any long series such as "mean[...]"."""
    first, *others = (boot.observed.index for boot in named.values())
    shared, series = [term for term in first if all(term in other for other in others)], defaultdict(list)
    for term in shared if chosen is None else []:
        if match := re.fullmatch(r"([^[]+)\[.*\]", term):
            series[match[1]].append(term)
    long = {name: terms for name, terms in series.items() if len(terms) > _LONG_SERIES}
    folded = {term for terms in long.values() for term in terms}
    return chosen_terms(chosen, [term for term in shared if term not in folded]), long


def _draw_series(axes: list[Any], series: Mapping[str, list[str]], tables: Mapping[str, pd.DataFrame]) -> None:
    for (name, terms), ax in zip(series.items(), axes):
        labels = [term[len(name) + 1 : -1] for term in terms]
        caterpillar(ax, {label: table.loc[terms].set_axis(labels) for label, table in tables.items()})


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
