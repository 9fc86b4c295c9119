"""Figures. Each function returns a matplotlib `Figure`; matplotlib is imported on first use."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rebjax.engine.settings import choose_seed
from rebjax.errors import InputError, SchemeError, optional_module, suggestion, whole_number
from rebjax.model import Fit, problem_of
from rebjax.resampling import bootstrap
from rebjax.results import Bootstrap
from rebjax.schemes import choose
from rebjax.studies.result import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Bootstraps = Bootstrap | Sequence[Bootstrap] | Mapping[str, Bootstrap]

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")  # Okabe and Ito's
_DASHES = ("-", "--", ":")
_MARKERS = "osD^v<>PX"


def plot_densities(
    boots: Bootstraps, terms: Sequence[str] | None = None, level: float = 0.95, method: str = "percentile"
) -> Figure:
    """Each term's bootstrap density, with the estimate as a dashed line and the interval as a bar below.

    Parameters
    ----------
    boots : Bootstrap, or a list or dict of them
        Several are overlaid, labelled by scheme or by their keys.
    terms : sequence of str, optional
    level, method
        As for `Bootstrap.confint`.

    Examples
    --------
    >>> len(rj.plot_densities([boot, rj.bootstrap(model, "cgr", 200, seed=0)], ["Days"]).axes)
    1
    """
    named, terms = _labelled(boots, terms)
    figure, axes = _panels(terms, 3.3, 2.3)
    for k, (label, boot) in enumerate(named.items()):
        style = {"color": _COLOURS[k % len(_COLOURS)], "linestyle": _DASHES[k // len(_COLOURS) % len(_DASHES)]}
        replicates, intervals = boot.replicates, boot.confint(level, method)
        for term, ax in zip(terms, axes):
            grid, density = _density(replicates[term].to_numpy())
            ax.plot(grid, density, label=_literal(label), linewidth=1.4, **style)
            ax.fill_between(grid, density, color=style["color"], alpha=0.18 / len(named), linewidth=0)
            ends, height = intervals.loc[term, ["lower", "upper"]], [0.03 + 0.045 * (len(named) - 1 - k)] * 2
            ax.plot(ends, height, transform=ax.get_xaxis_transform(), linewidth=2.5, marker="|", **style)
            ax.axvline(intervals.loc[term, "estimate"], color="black", linestyle="--", linewidth=0.8)
    for ax in axes:
        top, room = ax.get_ylim()[1], min(0.03 + 0.045 * len(named), 0.6)
        ax.set(yticks=[], ylim=(-top * room / (1 - room), top))
        ax.spines["left"].set_visible(False)
    return _finish(figure, axes[0], f"Bootstrap densities with {100 * level:g}% {method} intervals")


def plot_intervals(
    boots: Bootstraps, terms: Sequence[str] | None = None, level: float = 0.95, method: str = "percentile"
) -> Figure:
    """Each term's intervals under several schemes, side by side. The arguments are those of `plot_densities`.

    Examples
    --------
    >>> len(rj.plot_intervals({"PREB-1": boot}).axes)
    4
    """
    named, terms = _labelled(boots, terms)
    figure, axes = _panels(terms, 3.2, 0.95 + 0.24 * len(named), rows=list(named))
    for k, boot in enumerate(named.values()):
        intervals = boot.confint(level, method)
        for term, ax in zip(terms, axes):
            estimate, lower, upper = intervals.loc[term, ["estimate", "lower", "upper"]]
            ax.plot([lower, upper], [k, k], color=_COLOURS[k % len(_COLOURS)], linewidth=2, marker="|")
            ax.plot(estimate, k, "o", color="black", markersize=3.5)
    for ax in axes:
        if ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
            ax.axvline(0, color="grey", linestyle=":", linewidth=1)
    return _finish(figure, None, f"{100 * level:g}% {method} intervals")


def plot_coverage(study: Study, terms: Sequence[str] | None = None) -> Figure:
    """A study's coverage, two Monte Carlo errors either side: a row of panels for each scenario."""
    table = study.table
    terms, scenarios = _terms(terms, list(table["term"].unique())), table["scenario"].unique()
    schemes, methods = list(table["scheme"].unique()), list(table["interval"].unique())
    cells = [
        (s, term) for s in scenarios for term in terms if ((table["scenario"] == s) & (table["term"] == term)).any()
    ]
    titles = [f"{term}\n{scenario}" if len(scenarios) > 1 else term for scenario, term in cells]
    height = 1.1 + 0.2 * (len(scenarios) > 1) + len(schemes) * (0.14 + 0.07 * len(methods))
    figure, axes = _panels(titles, 2.7, height, rows=schemes, n_columns=min(len(terms), 6))
    for (scenario, term), ax in zip(cells, axes):
        ax.axvline(study.level, color="black", linestyle="--", linewidth=0.8)
        for k, method in enumerate(methods):
            rows = table[(table["scenario"] == scenario) & (table["term"] == term) & (table["interval"] == method)]
            heights = rows["scheme"].map(schemes.index) + 0.7 * ((k + 0.5) / len(methods) - 0.5)
            style = {"fmt": _MARKERS[k % len(_MARKERS)], "color": _COLOURS[k % len(_COLOURS)], "markersize": 3.5}
            ax.errorbar(rows["coverage"], heights, xerr=2 * rows["coverage_se"], label=method, linewidth=1, **style)
        ax.set_xlim(min(ax.get_xlim()[0], 2 * study.level - 1), 1.005)
    return _finish(figure, axes[0], f"Coverage of {100 * study.level:g}% intervals over {study.n_datasets:,} data sets")


def plot_lineup(
    model: Fit, x: Any = None, *, scheme: Any = "parametric", n: int = 20, seed: int | None = None
) -> Figure:
    """The model's residual plot, hidden among decoys that were simulated from it and refitted.

    If you can pick it out, the model misses something. The answer is in the figure's attribute
    `observed_panel`, and the seed in `seed`.

    Parameters
    ----------
    model : Fit
    x : str or array, optional
        The horizontal axis: a fixed-effect column, or a value for each used row. By default the fitted values.
    scheme : str
        How the decoys are drawn.
    n : int
        The number of panels.
    seed : int, optional

    Examples
    --------
    >>> 1 <= rj.plot_lineup(model, "Days", seed=1).observed_panel <= 20
    True
    """
    problem_of(model)
    n, seed = whole_number(n, "n", 2), choose_seed(seed)
    label = x if isinstance(x, str) else "fitted values" if x is None else getattr(x, "name", None) or "x"
    if isinstance(x, str):
        x = model.X[_terms(x, list(model.X.columns))[0]]
    if x is not None and np.shape(x) != (model.nobs,):
        raise InputError(
            f"x must name a fixed-effect column, or hold one value for each of the {model.nobs} used rows."
        )
    if choose(scheme).resamples_cases or choose(scheme).adjustment:
        raise SchemeError(
            "A lineup needs decoy responses as they were drawn; use a scheme such as 'parametric' or 'cgr'."
        )
    decoys = bootstrap(model, scheme, n - 1, seed=seed, statistic=lambda r: {"_fit": r.fitted, "_e": r.y - r.fitted})
    panels = list(decoys.replicates.to_numpy()[:, len(model.params) :].reshape(n - 1, 2, -1))
    position = int(np.random.default_rng(seed).integers(n))
    panels.insert(position, np.stack([model.fitted, model.residuals()]))

    figure, axes = _panels([str(k + 1) for k in range(n)], 2.1, 1.7, n_columns=math.ceil(math.sqrt(n)), share=True)
    size = float(np.clip(1500 / model.nobs, 1, 12))
    for (fitted, residuals), ax in zip(panels, axes):
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.scatter(fitted if x is None else x, residuals, s=size, color=_COLOURS[0], alpha=0.6, linewidths=0)
    figure.supxlabel(_literal(str(label)), fontsize=10)
    figure.supylabel("conditional residuals", fontsize=10)
    figure.observed_panel, figure.seed = position + 1, seed
    return _finish(figure, None, "Which panel differs from the rest?")


def _labelled(boots: Bootstraps, terms: Sequence[str] | None) -> tuple[dict[str, Bootstrap], list[str]]:
    """The runs by label, and the chosen terms among those they all have."""
    listed = (
        list(boots.values()) if isinstance(boots, Mapping) else list(boots) if isinstance(boots, Sequence) else [boots]
    )
    if not listed or not all(isinstance(boot, Bootstrap) for boot in listed):
        raise InputError("boots must be a Bootstrap, or a list or dict of them.")
    labels = [str(key) for key in boots] if isinstance(boots, Mapping) else [boot.scheme for boot in listed]
    labels = [label if labels.count(label) == 1 else f"{label} ({k + 1})" for k, label in enumerate(labels)]
    shared = [term for term in listed[0].observed.index if all(term in boot.observed for boot in listed)]
    return dict(zip(labels, listed)), _terms(terms, shared)


def _terms(chosen: Sequence[str] | None, available: list[str]) -> list[str]:
    terms = available if chosen is None else [chosen] if isinstance(chosen, str) else list(chosen)
    for term in terms:
        if term not in available:
            raise InputError(f"There is no term {term!r} to plot. {suggestion(term, available)}")
    if not 0 < len(terms) <= 100:
        raise InputError(f"A figure holds 1 to 100 terms, not {len(terms)}; choose some with terms=[...].")
    return terms


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _panels(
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
        ax.set_title(_literal("\n".join(lines)), fontsize=9)
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
        ax.locator_params(axis="x", nbins=4)
        ax.xaxis.get_offset_text().set_fontsize(8)
    if rows:
        axes[0].set_yticks(range(len(rows)), map(_literal, rows))
        axes[0].set_ylim(len(rows) - 0.4, -0.6)
    return figure, axes[: len(titles)]


def _finish(figure: Any, legend_from: Any, title: str) -> Figure:
    figure.suptitle(title, fontsize=11)
    if legend_from is not None:
        handles, labels = legend_from.get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 5), frameon=False, fontsize=9)
    return figure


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
