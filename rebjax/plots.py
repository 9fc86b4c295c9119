"""Figures. Each function returns a matplotlib `Figure`; matplotlib is imported on first use."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rebjax.design.basis import weighted
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, SchemeError, whole_number
from rebjax.figures.coverage import draw_coverage
from rebjax.figures.panels import COLOURS, chosen_terms, finish, literal, panels
from rebjax.figures.runs import draw_densities, draw_intervals
from rebjax.model import Fit, problem_of
from rebjax.models.generalized.families import variance
from rebjax.resampling import bootstrap
from rebjax.results import Bootstrap
from rebjax.runtime.settings import choose_seed
from rebjax.schemes import choose
from rebjax.studies.result import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Bootstraps = Bootstrap | Sequence[Bootstrap] | Mapping[str, Bootstrap]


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
    return draw_densities(named, terms, level, method)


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
    return draw_intervals(named, terms, level, method)


def plot_coverage(study: Study, terms: Sequence[str] | None = None) -> Figure:
    """A study's coverage, two Monte Carlo errors either side: a row of panels for each scenario."""
    return draw_coverage(study.table, study.level, study.n_datasets, terms)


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
    problem = problem_of(model)
    n, seed = whole_number(n, "n", 2), choose_seed(seed)
    label = x if isinstance(x, str) else "fitted values" if x is None else getattr(x, "name", None) or "x"
    if isinstance(x, str):
        x = model.X[chosen_terms(x, list(model.X.columns))[0]]
    if x is not None and np.shape(x) != (model.nobs,):
        raise InputError(
            f"x must name a fixed-effect column, or hold one value for each of the {model.nobs} used rows."
        )
    if choose(scheme).resamples_cases or choose(scheme).adjustment:
        raise SchemeError(
            "A lineup needs decoy responses as they were drawn; use a scheme such as 'parametric' or 'cgr'."
        )
    decoys = bootstrap(model, scheme, n - 1, seed=seed, statistic=lambda r: {"_fit": r.fitted, "_y": r.y})
    views = list(decoys.replicates.to_numpy()[:, len(model.params) :].reshape(n - 1, 2, -1))
    position = int(np.random.default_rng(seed).integers(n))
    views.insert(position, np.stack([model.fitted, model.y]))

    figure, axes = panels([str(k + 1) for k in range(n)], 2.1, 1.7, n_columns=math.ceil(math.sqrt(n)), share=True)
    size = float(np.clip(1500 / model.nobs, 1, 12))
    for (fitted, y), ax in zip(views, axes):
        points = fitted if x is None else x, _residuals(problem, y, fitted)
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.scatter(*points, s=size, color=COLOURS[0], alpha=0.6, linewidths=0)
    figure.supxlabel(literal(str(label)), fontsize=10)
    figure.supylabel(
        "Pearson residuals"
        if problem.design.family
        else "weighted " * (problem.design.roots is not None) + "conditional residuals",
        fontsize=10,
    )
    figure.observed_panel, figure.seed = position + 1, seed
    return finish(figure, None, "Which panel differs from the rest?")


def _residuals(problem: Problem, y: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Of one spread, if the model holds."""
    design = problem.design
    if design.family is None:
        return weighted(y - fitted, design.roots)
    alpha = 1 / problem.params[-1] if design.family.has_shape else 0
    return (y / design.per_count - design.trials * fitted) / np.sqrt(
        variance(design.family, fitted, design.trials, alpha)
    )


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
    return dict(zip(labels, listed)), chosen_terms(terms, shared)
