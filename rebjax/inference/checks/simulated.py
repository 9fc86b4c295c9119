"""`Fit.diagnose`: set some features of the data against the same features of data that were simulated from the fit.

Each simulated data set is refitted, so a feature loses to its fit just what it loses in the real data. That makes
the p-values hold their level, where those of residuals from the first fit alone would be too large. They are adjusted
for their number by the law of the smallest of them (Westfall and Young 1993).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
import scipy

from rebjax.common.display import Table
from rebjax.design import Design
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, replicates_fitted, report_failures
from rebjax.inference.checks.fitted_law import FittedLaw
from rebjax.inference.diagnosis.dispersion import remedy_for_overdispersion
from rebjax.inference.diagnosis.zeros import has_free_zeros, remedy_for_zeros
from rebjax.models.estimates import NOT_CONVERGED
from rebjax.runtime.progress import progress_bar

_FEWEST_UNITS = 8  # whose effects have a shape worth checking
_ALARM = 0.05  # an adjusted p-value below which a check gives its advice
_NO_SPREAD = 1e-6  # of some values, beside their unit

PerFit = Annotated[np.ndarray, "B"]


class _Check(NamedTuple):
    name: str
    feature: Callable[[FittedLaw], PerFit]  # NaN where it has no value
    if_high: str
    if_low: str | None = None  # None if only a high value is a fault


def checks_of(run: Run, count: int) -> pd.DataFrame:
    """The table of every check that suits the model."""
    checks = list(_suitable_checks(run.problem))
    features = np.full((len(checks), 1 + count), np.nan)  # the data's own come first
    status = np.zeros(count, np.int8)
    with np.errstate(all="ignore"), progress_bar(run.settings.progress, count, "checks") as bar:
        features[:, :1] = _features(checks, FittedLaw.of_fit(run.problem))
        for numbers, law, of_part in FittedLaw.of_replicates(run, count):
            status[numbers] = of_part
            features[:, 1 + numbers] = np.where(of_part < NOT_CONVERGED, _features(checks, law), np.nan)
            bar.update(len(numbers))
    report_failures(status, "The checks rest on the others")

    p_values = np.array([_p_values(row, check.if_low is not None) for check, row in zip(checks, features)])
    p_values = p_values.reshape(features.shape)
    smallest = np.fmin.reduce(p_values[~np.isnan(p_values[:, 0])], axis=0, initial=np.inf)
    adjusted = (smallest <= p_values[:, :1]).sum(axis=1) / max(np.isfinite(smallest).sum(), 1)

    simulated = pd.DataFrame(features[:, 1:].T)
    table = pd.DataFrame({"observed": features[:, 0]}, pd.Index([check.name for check in checks], name="check"))
    table[["expected", "lower", "upper"]] = simulated.quantile([0.5, 0.025, 0.975]).T.to_numpy()
    table["p_value"] = p_values[:, 0]
    table["p_adjusted"] = np.where(table["p_value"].isna(), np.nan, adjusted)
    table["n_used"] = simulated.count().to_numpy()
    table.attrs.update(analysis="checks", scheme=run.choice.name, seed=run.seed, n_resamples=count)
    table.attrs["p_floors"] = {"p_value": 2, "p_adjusted": 1}  # a two-sided p-value is doubled
    title = f"Checks against simulated and refitted data: {replicates_fitted(status)}, seed {run.seed}"
    return Table.of(table, title, *_advice(checks, table))


def _features(checks: list[_Check], law: FittedLaw) -> Annotated[np.ndarray, "checks B"]:
    return np.reshape([check.feature(law) for check in checks], (len(checks), law.y.shape[1]))


def _p_values(features: Annotated[np.ndarray, "1+B"], is_two_sided: bool) -> Annotated[np.ndarray, "1+B"]:
    """Of each data set among all of them."""
    ordered = np.sort(features[~np.isnan(features)])
    n_as_high = len(ordered) - np.searchsorted(ordered, features, "left")
    n_as_low = np.searchsorted(ordered, features, "right")
    n_as_extreme = 2 * np.minimum(n_as_high, n_as_low) if is_two_sided else n_as_high
    return np.where(np.isnan(features), np.nan, (n_as_extreme / max(len(ordered), 1)).clip(max=1))


def _advice(checks: list[_Check], table: pd.DataFrame) -> list[str]:
    notes = [
        f"{check.name}: {check.if_high if row.observed > row.expected else check.if_low}"
        for check, row in zip(checks, table.itertuples())
        if row.p_adjusted < _ALARM
    ]
    if not checks:
        return ["Single trials in so few clusters have no feature that could be checked"]
    return notes or [f"No check has p_adjusted below {_ALARM}"]


def _suitable_checks(problem: Problem) -> Iterator[_Check]:
    design = problem.design
    is_gaussian = design.is_additive
    if has_free_zeros(design):
        too_few = "there are fewer zeros than the model allows. A hurdle gives them a chance of their own."
        yield _Check(
            "zeros", _zeros, f"there are more zeros than the model allows. {remedy_for_zeros(design)}", too_few
        )
    if not design.is_binary:
        if not design.parameters.own.has_residual and not (is_gaussian and design.levels[-1].is_of_rows):
            too_little = "the rows vary less than the model allows, so its intervals may be too long."
            yield _Check(
                "dispersion", _dispersion, f"the rows vary too much. {remedy_for_overdispersion(design)}", too_little
            )
        spread = "the spread {} with the fitted value faster than the model allows. " + _remedy_for_spread(design)
        yield _Check("spread", _trend_in_spread, spread.format("grows"), spread.format("falls"))
        yield _Check("outliers", _largest_residual, "some row is far out. Find it in model.residuals('quantile').")
    if is_gaussian:
        skewed = "the errors are skewed. model.confint() allows for that; a transform may remove it."
        yield _Check("skewness(Residual)", lambda law: _moment(law.quantile_residuals(0.5), 1.0, 3), skewed, skewed)
    for k, level in enumerate(design.levels):
        for j, column in enumerate(level.columns if len(level.labels) >= _FEWEST_UNITS else ()):
            way_out = f"Look in model.ranef[{level.name!r}] for an odd cluster, or for a term that the model lacks."
            skewed, heavy = f"the effects are skewed. {way_out}", f"the effects have heavy tails. {way_out}"
            yield _Check(f"skewness({column} | {level.name})", partial(_of_effects, k, j, 3), skewed, skewed)
            yield _Check(f"kurtosis({column} | {level.name})", partial(_of_effects, k, j, 4), heavy)


def _remedy_for_spread(design: Design) -> str:
    if design.family.knows_variances:
        return "Transform the estimates to a scale on which their variances do not follow them."
    if design.is_additive:
        return "Transform the response, or give dispersion=."
    return "Give dispersion= the terms of the mean." if design.family.shape else "Try another family or link."


# The features.


def _zeros(law: FittedLaw) -> PerFit:
    """Their number, over that which the fit expects. Half a zero is added to each, since both can be none."""
    return np.asarray(((law.y == 0).sum(axis=0) + 0.5) / (law.chance_of_at_most(0).sum(axis=0) + 0.5))


def _dispersion(law: FittedLaw) -> PerFit:
    """The mean square of the Pearson residuals."""
    return np.asarray((law.pearson_residuals**2).mean(axis=0))


def _trend_in_spread(law: FittedLaw) -> PerFit:
    """The correlation of the residuals' sizes with the ranks of the linear predictor."""
    sizes = _standardised(np.abs(law.quantile_residuals(0.5)), 1.0)
    predictor = law.predictor / law.problem.units.scale
    return np.asarray((sizes * _standardised(scipy.stats.rankdata(predictor.round(6), axis=0), 1.0)).mean(axis=0))


def _largest_residual(law: FittedLaw) -> PerFit:
    """The size of the largest quantile residual. That of a discrete response is taken where it is least."""
    at_low_end, at_high_end = law.quantile_residuals(0.0), law.quantile_residuals(1.0)
    return np.asarray(np.maximum(at_low_end, -at_high_end).max(axis=0))


def _of_effects(level: int, column: int, order: int, law: FittedLaw) -> PerFit:
    """A standardised moment of some predicted effects."""
    unit = float(np.linalg.norm(law.problem.units.effects[level][column]))
    is_reached = (
        np.bincount(law.problem.design.levels[level].codes, law.problem.design.levels[level].Z[:, column] != 0) > 0
    )
    return _moment(np.asarray(law.state.ranef[level][is_reached, column]), unit, order)


def _moment(values: Annotated[np.ndarray, "n B"], unit: float, order: int) -> PerFit:
    return np.asarray((_standardised(values, unit) ** order).mean(axis=0))


def _standardised(values: Annotated[np.ndarray, "n B"], unit: float) -> Annotated[np.ndarray, "n B"]:
    """NaN if they are all equal, as the effects are whose variance is zero."""
    sd = values.std(axis=0)
    return np.asarray((values - values.mean(axis=0)) / np.where(sd > _NO_SPREAD * unit, sd, np.nan))
