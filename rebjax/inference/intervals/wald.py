"""Intervals and tests from an estimate and its standard error under the model."""

from __future__ import annotations

from typing import Annotated

import numpy as np
import pandas as pd
import scipy

from rebjax.engine.problem import Problem
from rebjax.engine.restricted import likelihood_ratio
from rebjax.inference.formulas.degrees_of_freedom import cautious_dof, reported_dof, t_quantile, two_sided_p_value
from rebjax.inference.interval import Interval, PerTerm
from rebjax.inference.terms import FitBatch, Terms
from rebjax.numerics.special import satterthwaite
from rebjax.numerics.stacks import quadratic_forms


def coefficient_table(problem: Problem) -> pd.DataFrame:
    """t tests as in lmerTest, and in a generalised model z tests. An infinite estimate gets the likelihood ratio's."""
    n_fixed = problem.parameters.n_fixed
    estimate, se = problem.params[:n_fixed], problem.standard_errors
    contrasts = np.asarray(problem.units.transform)[:n_fixed, :n_fixed, None]
    dof = reported_dof(FitBatch.of(problem), contrasts)[1][:, 0] if n_fixed else np.zeros(0)
    t = estimate / se
    columns = {"estimate": estimate, "se": se, "df": dof, "t": t, "p_value": two_sided_p_value(t, dof)}
    table = pd.DataFrame(columns, pd.Index(problem.design.columns, name="term"))
    for j in np.flatnonzero(problem.is_infinite[:n_fixed]):
        root = np.copysign(np.sqrt(likelihood_ratio(problem, np.eye(n_fixed)[[j]])), estimate[j])
        table.iloc[j] = problem.reported_params[j], np.inf, np.inf, root, two_sided_p_value(root, dof[j])
    return table


def further_coefficient_table(problem: Problem) -> pd.DataFrame:
    """z tests of any thresholds, and of the coefficients of the zeros."""
    chosen = [parameter.is_coefficient for parameter in problem.parameters.each]
    variances = problem.units.covariance(problem.parameter_covariance, slice(None)).diagonal()
    se = np.where(problem.is_infinite, np.nan, np.sqrt(variances.clip(min=0)))[chosen]
    t, dof = problem.params[chosen] / se, np.full(len(se), np.inf)
    columns = {
        "estimate": problem.reported_params[chosen],
        "se": se,
        "df": dof,
        "t": t,
        "p_value": two_sided_p_value(t, dof),
    }
    return pd.DataFrame(columns, pd.Index(problem.parameters.names, name="term")[chosen])


def wald_limits(
    fits: FitBatch, terms: Terms, level: float, wanted: Annotated[np.ndarray, "terms"], cautious: bool = False
) -> Interval:
    """A variance gets a scaled chi-squared, and any other term Student's t. Terms that are not `wanted` get NaN.

    `cautious` asks for `cautious_dof`.
    """
    estimate, bounds = terms.values(fits.vector)[wanted], terms.bounds[:, wanted]
    variance, dof = _delta_method(fits, terms.nearby_gradients(fits.vector)[wanted], cautious)
    arm = t_quantile(dof, (1 + level) / 2) * np.sqrt(variance)
    symmetric = Interval(estimate - arm, estimate + arm)

    is_variance = (bounds[0] == 0) & np.isinf(bounds[1]) & ~terms.with_coefficients[wanted]
    skewed = _scaled_chi_squared(estimate, variance, level)
    skewed = skewed._replace(upper=np.maximum(skewed.upper, symmetric.upper))  # an estimate of zero has no scale
    interval = symmetric.replaced(is_variance[:, None] & (variance > 0), skewed).within(bounds)

    limits = np.full((len(wanted), 2, estimate.shape[1]), np.nan)
    limits[wanted] = interval.limits
    return Interval.of(limits)


def _delta_method(
    fits: FitBatch, gradients: Annotated[np.ndarray, "terms parameters B"], cautious: bool
) -> tuple[PerTerm, PerTerm]:
    """Each term's variance and its degrees of freedom. Only the coefficients' part counts as estimated."""
    in_coefficients, in_others = np.split(gradients, [fits.problem.parameters.n_fixed], axis=1)
    of_coefficients = np.zeros((len(gradients), gradients.shape[2]))
    dof = of_coefficients + np.inf
    if in_coefficients.any():
        of_coefficients, dof = (cautious_dof if cautious else reported_dof)(fits, in_coefficients)
    if not in_others.any():
        return of_coefficients, dof
    variance = quadratic_forms(gradients, fits.problem.model.parameter_covariance(fits.sample, fits.estimate))
    return np.asarray(variance), np.asarray(satterthwaite(variance, 2 * of_coefficients**2 / dof))


def _scaled_chi_squared(estimate: PerTerm, variance: PerTerm, level: float) -> Interval:
    """The exact interval of a sample variance, on the degrees of freedom that would give it this `variance`."""
    dof = np.asarray(satterthwaite(estimate, np.where(variance > 0, variance, 1))).clip(min=1)
    lower, upper = (estimate * dof / scipy.special.chdtri(dof, tail) for tail in ((1 - level) / 2, (1 + level) / 2))
    return Interval(lower, upper)
