"""Ready-made statistics, for `bootstrap(statistic=...)` and, except `cluster_means`, for `derive`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats
from rebjax.common.defaults import RESPONSE
from rebjax.design.encoder import NewRows
from rebjax.design.grid import Selection
from rebjax.design.new_rows import new_rows
from rebjax.engine.average_effects import average_effect_of
from rebjax.engine.contrasts import Contrasts
from rebjax.engine.outcomes import Outcomes, Rows, effects_wanted, outcomes_to_predict
from rebjax.engine.ready_made import (
    READY_MADE,
    correlations,
    icc,
    icc_by_level,
    odds_ratios,
    of_a_fit,
    r2_conditional,
    r2_marginal,
    rate_ratios,
    standard_deviations,
    variance_ratio,
    variance_shares,
)
from rebjax.engine.replicate import Replicate
from rebjax.errors import DataError, InputError, listing, suggestion
from rebjax.inference.means.comparisons import Comparing
from rebjax.inference.means.tables import as_contrasts
from rebjax.model import Fit, problem_of

__all__ = [
    "BY_NAME",
    "average_effect",
    "cluster_means",
    "contrast",
    "contrast_of_means",
    "correlations",
    "icc",
    "icc_by_level",
    "odds_ratios",
    "predicted_means",
    "r2_conditional",
    "r2_marginal",
    "rate_ratios",
    "standard_deviations",
    "variance_ratio",
    "variance_shares",
]

BY_NAME = READY_MADE


def contrast(weights: Any, name: str = "contrast") -> Callable[[Replicate], Any]:
    """Linear combinations of the parameters: a statistic, and a hypothesis for `Fit.test`, `coef_test` and `power`.

    Parameters
    ----------
    weights : dict, array or DataFrame
        {term: weight}; several of those by name, as a dict or as a DataFrame's rows; or a vector
        or matrix with one column per fixed effect.
    name : str
        The column's name, where `weights` gives none.

    Examples
    --------
    >>> week = boot.derive(rj.contrast({"Intercept": 1, "Days": 7}, name="day 7"))
    >>> round(float(week.observed["day 7"]), 1)
    324.7
    """
    return Contrasts.of(weights, name)


def contrast_of_means(
    model: Fit,
    factor: Any,
    contrasts: Any = "pairs",
    *,
    by: Any = None,
    at: Mapping[str, Any] | None = None,
    reverse: bool = False,
    control: Any = None,
    weights: str = "equal",
) -> Callable[[Replicate], Any]:
    """The differences that `Fit.pairwise` gives on the link's scale, as a `contrast` for `power`, a test or a study.

    The arguments are those of `Bootstrap.pairwise`.

    Examples
    --------
    >>> week = rj.contrast_of_means(model, "Days", at={"Days": [7, 0]})
    >>> model.test(week)["estimate"].round(1).to_dict()
    {'7 - 0': 73.3}
    """
    selection = Selection(factor, by, at, weights)
    return as_contrasts(problem_of(model).design, selection, Comparing(contrasts, reverse, control))


@dataclass(frozen=True, eq=False, repr=False)
class Means:
    """The outcomes of some rows, and optionally with their clusters' effects."""

    names: tuple[str, ...]
    outcomes: Outcomes | None  # None for the linear predictor
    rows: Rows
    random: tuple[tuple[str, np.ndarray, np.ndarray], ...] = ()  # group, Z, and each row's unit
    fitted: tuple[np.ndarray, ...] = ()  # with those: the fit's parameters, and its outcomes

    def __repr__(self) -> str:
        return f"{'cluster' if self.random else 'predicted'}_means({listing(self.names, 3)})"

    @property
    def predicts(self) -> bool:
        return bool(self.random)

    @property
    def bounds(self) -> tuple[float, float]:
        return (-np.inf, np.inf) if self.outcomes is None else self.outcomes.bounds

    def __call__(self, r: Any) -> Any:
        if not isinstance(r, Replicate):
            return of_a_fit(self, r)
        if self.rows.X.shape[1:] != r.beta.shape:
            raise InputError("This statistic was made for a model with other fixed effects.")
        params = jnp.asarray(r._state.params)
        if not self.random:
            return r._means(self.names, self.at(params))
        predicted, drawn = (
            sum((Z * u[group][codes]).sum(axis=1) for group, Z, codes in self.random) for u in (r.ranef, r.effects)
        )
        true_params, estimates = self.fitted
        return r._means(self.names, estimates + self.at(params, predicted) - self.at(true_params, drawn))

    def at(self, params: Floats, effects: Floats | float = 0.0) -> Floats:
        """Any categories vary fastest."""
        predictor = self.rows.predictor(params) + effects
        return predictor if self.outcomes is None else self.outcomes(self.rows, params, predictor).T.ravel()


def _complete_rows(model: Fit, new_data: Any, random: bool, named: bool, with_D: bool) -> NewRows:
    rows = new_rows(problem_of(model).design, new_data, random, named, with_D)
    if not rows.complete.all():
        raise DataError(f"new_data has a missing value in row {rows.labels[~rows.complete][0]}; fill or drop it.")
    return rows


def _names_of_means(labels: Iterable[Any], outcomes: Outcomes | None) -> tuple[str, ...]:
    categories = [f", {category}" for category in (outcomes.categories if outcomes else ())] or [""]
    return tuple(f"mean[{label}{category}]" for label in labels for category in categories)


def average_effect(model: Fit, variable: str, scale: str = "difference") -> Callable[[Replicate], Any]:
    """A variable's effect on the mean of the whole population, such as a risk difference.

    Every observed row is given each value of the variable in turn, and the random effects are integrated out. Each
    level of a factor is compared with the first. A continuous variable gets its average slope, or its ratio for one
    unit. An ordinal model has an effect on each category's chance. A known transform of the response is undone.

    Parameters
    ----------
    model : Fit
    variable : str
        A column of the data.
    scale : {"difference", "ratio", "odds_ratio"}

    Examples
    --------
    >>> rj.average_effect(herds, "period")(herds).round(3).tolist()
    [-0.119, -0.13, -0.159]
    """
    return average_effect_of(problem_of(model), variable, scale)


def predicted_means(
    model: Fit, new_data: Any, *, scale: str = RESPONSE, random: bool | str = False
) -> Callable[[Replicate], Any]:
    """The mean response of an average cluster at each row of `new_data`, as columns "mean[index]".

    In a generalised model that is a cluster whose effects are zero, and `scale="link"` gives the linear predictor.
    With `random="average"` it is the population's mean. An ordinal model gives the chance of each category.
    Called on a `Replicate` inside your own statistic, it gives an array with an entry for each row.
    Pick one as `means(r)[..., 1]`: a statistic that is only `means(r)[1]` gives all, and warns.

    Examples
    --------
    >>> means = rj.predicted_means(model, pd.DataFrame({"Days": [0, 5]}))
    >>> round(float(boot.derive(means).observed["mean[1]"]), 1)
    303.7
    """
    if (random := effects_wanted(random)) is True:
        raise InputError("For each cluster's own mean, use rebjax.cluster_means(model, new_data).")
    outcomes = outcomes_to_predict(problem_of(model).design, random, scale)
    if scale == "link" and outcomes.averaged:
        raise InputError("A population's mean is on the response's scale; leave scale at 'response'.")
    wanted = None if scale == "link" else outcomes
    rows = _complete_rows(
        model, new_data, outcomes.averaged, named=False, with_D=bool(wanted and wanted.needs_submodels)
    )
    wanted = wanted and wanted.suited_to(Rows.of_new(rows), problem_of(model).params)
    return Means(_names_of_means(rows.labels, wanted), wanted, Rows.of_new(rows))


def cluster_means(model: Fit, new_data: Any = None, group: str | None = None) -> Callable[[Replicate], Any]:
    """Each cluster's own mean, l'beta + u_i, as columns "mean[label]".

    A replicate is the estimate plus that replicate's prediction error against its own drawn
    effect. So `se` is the prediction standard error, and `confint` gives prediction intervals.
    It needs a scheme that draws effects: a block scheme, "cgr" or "parametric".

    Parameters
    ----------
    model : Fit
    new_data : DataFrame, optional
        Rows that give l and the cluster, such as population means of the covariates. By default
        l is each cluster's mean of X.
    group : str, optional
        The grouping factor; by default the one with most units. The effects of any factor that it is nested in
        count too. Those of a factor that crosses it count only if `new_data` is given and `group` is not.

    Examples
    --------
    >>> means = rj.bootstrap(model, "preb1", 200, seed=0, statistic=rj.cluster_means(model))
    >>> round(float(means.observed["mean[308]"]), 1)
    339.3
    """
    problem = problem_of(model)
    design, groups = problem.design, problem.design.groups
    if group is not None and group not in groups:
        raise InputError(f"The model has no grouping factor {group!r}. {suggestion(group, groups)}")
    own = max(reversed(design.levels), key=lambda level: level.name == group if group else len(level.labels))
    takes_all = new_data is not None and group is None
    used = [k for k, level in enumerate(design.levels) if takes_all or own.parents_in(level) is not None]
    levels = [design.levels[k] for k in used]
    outcomes = Outcomes.of(design)
    if new_data is None:
        codes, first_rows = own.codes, own.first_rows
        X, offset, D, *Zs = (
            pd.DataFrame(values).groupby(codes).mean().to_numpy()
            for values in (design.X, design.offset, design.D, *(level.Z for level in levels))
        )
        given, random = Rows(X, offset[:, 0], D, ()), [(Z, level.codes[first_rows]) for Z, level in zip(Zs, levels)]
    else:
        rows = _complete_rows(model, new_data, random=True, named=True, with_D=outcomes.needs_submodels)
        given, random = Rows.of_new(rows), [rows.random[k] for k in used if rows.random]
        if not random or any((codes < 0).any() for _, codes in random):
            raise DataError(
                "new_data must name clusters that the fit saw. For others use boot.predict(new_data), whose bands "
                "allow for their unknown effects."
            )
    pairs = zip(levels, random)
    shown = [level.labels[codes] for level, (_, codes) in pairs if level is own or own.parents_in(level) is None]
    names = _names_of_means((", ".join(map(str, labels)) for labels in zip(*shown)), outcomes)
    means = Means(names, outcomes, given, tuple((level.name, *pair) for level, pair in zip(levels, random)))
    effects = sum((Z * problem.ranef[k][codes]).sum(axis=1) for (Z, codes), k in zip(random, used))
    return replace(means, fitted=(problem.params, np.asarray(means.at(problem.params, effects))))
