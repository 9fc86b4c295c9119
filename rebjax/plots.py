"""Figures. Each function returns a matplotlib `Figure`; matplotlib is imported on first use."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rebjax.common.display import numbered
from rebjax.common.limits import PANELS
from rebjax.design.frames import require_columns, to_pandas
from rebjax.design.matching import positions_by_label
from rebjax.engine.run import Run
from rebjax.errors import InputError, SchemeError, among
from rebjax.figures.areas import draw_areas
from rebjax.figures.caterpillars import draw_effects
from rebjax.figures.coverage import draw_coverage
from rebjax.figures.curves import draw_bands, draw_means, draw_responses
from rebjax.figures.panels import COLOURS, along_axis, chosen_terms, finish, literal, panels
from rebjax.figures.runs import draw_densities, draw_intervals
from rebjax.inference.checks.fitted_law import FittedLaw
from rebjax.model import Fit, problem_of
from rebjax.reports.residuals import of_one_spread
from rebjax.results import Bootstrap
from rebjax.runtime.settings import Seed, Settings, choose_seed
from rebjax.schemes import choose
from rebjax.studies.result import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Bootstraps = Bootstrap | Sequence[Bootstrap] | Mapping[str, Bootstrap]
_MOST_CURVES = 21


def plot_densities(
    boots: Bootstraps, terms: Sequence[str] | None = None, level: float = 0.95, method: str = "percentile"
) -> Figure:
    """Each term's bootstrap density, with the estimate as a dashed line and the interval as a bar below.

    Parameters
    ----------
    boots : Bootstrap, or a list or dict of them
        Several are overlaid, labelled by scheme or by their keys.
    terms : sequence of str, optional
        By default all, with a long series such as the `cluster_means` in one caterpillar plot.
    level, method
        As for `Bootstrap.confint`.

    Examples
    --------
    >>> len(rj.plot_densities([boot, rj.bootstrap(model, "cgr", 200, seed=0)], ["Days"]).axes)
    1
    """
    return draw_densities(_labelled(boots), terms, level, method)


def plot_intervals(
    boots: Bootstraps, terms: Sequence[str] | None = None, level: float = 0.95, method: str = "percentile"
) -> Figure:
    """Each term's intervals under several schemes, side by side. The arguments are those of `plot_densities`.

    Examples
    --------
    >>> len(rj.plot_intervals({"PREB-1": boot}).axes)
    4
    """
    return draw_intervals(_labelled(boots), terms, level, method)


def plot_effects(boot: Bootstrap, group: str | None = None, level: float = 0.95) -> Figure:
    """A caterpillar plot for each random effect, with the intervals of `Bootstrap.ranef_intervals`.

    Examples
    --------
    >>> len(rj.plot_effects(boot).axes)
    1
    """
    table = _one(boot).ranef_intervals(group, level)
    parts = table.set_index("cluster").groupby(["effect", "group"], sort=False)
    return draw_effects(
        {" | ".join(key): rows for key, rows in parts}, f"Predicted effects with {100 * level:g}% intervals"
    )


def plot_means(table: pd.DataFrame) -> Figure:
    """Draw a table from `Bootstrap.marginal_means` or `Bootstrap.pairwise`, with a colour for each level of `by`.

    Examples
    --------
    >>> len(rj.plot_means(boot.marginal_means("Days", at={"Days": [0, 3, 6, 9]})).axes)
    1
    """
    facts = getattr(table, "attrs", {})
    if "factors" not in facts:
        raise InputError("plot_means takes the table that boot.marginal_means(...) or boot.pairwise(...) gives.")
    is_pairs = "p_value" in table.columns
    figure = draw_means(
        table, ["contrast"] if is_pairs else facts["factors"], facts["by"], facts["response"], facts["title"]
    )
    if is_pairs:
        figure.axes[0].axhline(facts["no_difference"], color="grey", linestyle=":", linewidth=1)
    return figure


def plot_areas(table: pd.DataFrame) -> Figure:
    """Draw a table from `small_area` against the areas' direct estimates, and with its intervals.

    Examples
    --------
    >>> days = pd.DataFrame({"Subject": sleep["Subject"].unique(), "Days": 9.5, "n_days": 20})
    >>> len(rj.plot_areas(rj.small_area(model, days, count="n_days", seed=0)).axes)
    2
    """
    facts = getattr(table, "attrs", {})
    if "indicator" not in facts or not {"n", "estimate", "lower", "upper", "direct"} <= set(table.columns):
        raise InputError("plot_areas takes the table that rebjax.small_area(...) gives.")
    return draw_areas(table, f"{facts['indicator']} of {facts['response']}", facts["title"].rpartition(":")[0])


def plot_bands(boot: Bootstrap, new_data: Any, x: str, *, by: Any = None, **options: Any) -> Figure:
    """Draw the predictions and bands of `Bootstrap.predict`, which takes the `options`.

    Parameters
    ----------
    boot : Bootstrap
    new_data : DataFrame
    x : str
        The column of the horizontal axis.
    by : str or list of str, optional
        The columns that tell the curves apart; by default any other that varies.

    Examples
    --------
    >>> len(rj.plot_bands(boot, pd.DataFrame({"Days": range(10)}), "Days", random=False).axes)
    1
    """
    frame = to_pandas(new_data)
    if by is None:
        by = [
            name
            for name in frame.columns
            if name != x and not frame.duplicated([x]).eq(frame.duplicated([x, name])).all()
        ]
    by = among(by, list(frame.columns), "by", "column")
    require_columns(frame, [x])
    if frame.duplicated([x, *by]).any() or (by and frame.groupby(by).ngroups > _MOST_CURVES):
        raise InputError(f"new_data must have one row for each value of {x!r}, in each of up to {_MOST_CURVES} curves.")
    bands = _one(boot).predict(frame, **options)
    if "category" in bands.index.names:
        frame = frame.iloc[np.arange(len(bands)) // (len(bands) // len(frame))]
        frame, by = frame.assign(category=bands.index.get_level_values("category")), [*by, "category"]
    table = frame[[x, *by]].assign(**{name: values.to_numpy() for name, values in bands.items()})
    return draw_bands(table, x, by, bands.attrs["response"], bands.attrs["title"].partition(":")[0])


def plot_responses(table: pd.DataFrame, x: Any = None) -> Figure:
    """Draw a `Fits.test` of ordered responses, such as time points, as a curve with its simultaneous band.

    Marks below it show the responses that the step-down test finds.

    Parameters
    ----------
    table : DataFrame
    x : array, optional
        Where each response stands. By default its name if that is a number or a date, and otherwise its place.

    Examples
    --------
    >>> Y = pd.DataFrame({power: sleep["Reaction"] ** power for power in (0.8, 0.9, 1.0)})
    >>> len(rj.plot_responses(rj.fit_many(Y, "~ Days + (1 | Subject)", sleep).test("Days", seed=0)).axes)
    1
    """
    if not (isinstance(table, pd.DataFrame) and "p_max_t" in table and "level" in table.attrs):
        raise InputError("plot_responses takes the table from fit_many(...).test(term).")
    if x is not None and np.shape(x) != (len(table),):
        raise InputError(f"x must have a value for each of the {len(table)} responses, not the shape {np.shape(x)}.")
    label = getattr(x, "name", None) or table.index.name or "response"
    places = pd.Series(table.index.to_flat_index() if x is None else np.asarray(x), name=label)
    return draw_responses(table, places, table.attrs["term"], table.attrs["level"])


def plot_coverage(study: Study, terms: Sequence[str] | None = None) -> Figure:
    """A study's coverage, two Monte Carlo errors either side: a row of panels for each scenario."""
    return draw_coverage(study.table, study.level, study.n_datasets, terms)


def plot_lineup(model: Fit, x: Any = None, *, scheme: Any = "parametric", n: int = 20, seed: Seed = None) -> Figure:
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
    n, seed = PANELS.checked(n, 2), choose_seed(seed)
    label = x if isinstance(x, str) else "fitted values" if x is None else getattr(x, "name", None) or "x"
    if isinstance(x, str):
        x = model.X[chosen_terms(x, list(model.X.columns))[0]]
    elif isinstance(x, pd.Series):
        positions = positions_by_label(x.index, problem.design.index, "The values of x", model.n_dropped)
        x = x if positions is None else x.iloc[positions]
    if x is not None and np.shape(x) != (model.nobs,):
        raise InputError(
            f"x must name a fixed-effect column, or hold one value for each of the {model.nobs} used rows."
        )
    if choose(scheme).resamples_cases or choose(scheme).adjustment:
        raise SchemeError(
            "A lineup needs decoy responses as they were drawn; use a scheme such as 'parametric' or 'cgr'."
        )
    run = Run(problem, choose(scheme), seed, Settings.of())
    decoys: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for numbers, law, _ in FittedLaw.of_replicates(run, n - 1):
        decoys |= dict(zip(numbers, zip(law.fitted.T, of_one_spread(law)[0].T)))
    views = [decoys[number] for number in range(n - 1)]
    position = int(np.random.default_rng(seed).integers(n))
    of_fit, kind = of_one_spread(FittedLaw.of_fit(problem))
    views.insert(position, (model.fitted.to_numpy(), of_fit[:, 0]))

    figure, axes = panels([str(k + 1) for k in range(n)], 2.1, 1.7, n_columns=math.ceil(math.sqrt(n)), share=True)
    size = float(np.clip(1500 / model.nobs, 1, 12))
    for (fitted, residuals), ax in zip(views, axes):
        points = fitted if x is None else along_axis(ax, pd.Series(x)), residuals
        ax.axhline(0, color="grey", linewidth=0.8)
        ax.scatter(*points, s=size, color=COLOURS[0], alpha=0.6, linewidths=0)
    figure.supxlabel(literal(str(label)), fontsize=10)
    figure.supylabel(f"{kind} residuals", fontsize=10)
    figure.observed_panel, figure.seed = position + 1, seed
    return finish(figure, None, "Which panel differs from the rest?")


def _one(boot: Any) -> Bootstrap:
    if not isinstance(boot, Bootstrap):
        raise InputError(f"boot must be a Bootstrap, from rebjax.bootstrap(model), not {type(boot).__name__}.")
    return boot


def _labelled(boots: Bootstraps) -> dict[str, Bootstrap]:
    listed = (
        list(boots.values()) if isinstance(boots, Mapping) else list(boots) if isinstance(boots, Sequence) else [boots]
    )
    if not listed or not all(isinstance(boot, Bootstrap) for boot in listed):
        raise InputError("boots must be a Bootstrap, or a list or dict of them.")
    labels = [str(key) for key in boots] if isinstance(boots, Mapping) else [boot.scheme for boot in listed]
    return dict(zip(numbered(labels), listed))
