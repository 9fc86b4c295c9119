"""Fit a mixed model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from rebjax.common.spellings import spelt
from rebjax.design import Design, from_arrays, from_formula
from rebjax.design.calls import Call
from rebjax.design.survey import Survey, survey_of
from rebjax.engine.planning import prepare
from rebjax.errors import warn
from rebjax.families import Family, family_of, with_known_variances
from rebjax.inference.diagnosis import cautions
from rebjax.model import Fit
from rebjax.runtime.keys import refuse_traced
from rebjax.runtime.progress import announced
from rebjax.structures import Correlation


@spelt(groups='a random term in the formula, as in "y ~ x + (1 | school)"', re_formula='"y ~ x + (x | school)"')
@announced("fitting the model")
def fit(
    formula: str,
    data: Any,
    *,
    reml: bool = True,
    cluster: str | Sequence[str] | None = None,
    correlation: Correlation | None = None,
    dispersion: str | None = None,
    zero_inflation: str | None = None,
    hurdle: str | None = None,
    weights: Any = None,
    sampling_variance: Any = None,
    survey: Survey | None = None,
    family: str | Family = "gaussian",
    link: str | None = None,
    n_quadrature: int = 1,
    context: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a linear or generalised linear mixed model, with nested or crossed random effects.

    Parameters
    ----------
    formula : str
        An lme4 formula. It is executed as Python code, so never pass one that you do not trust.
    data : DataFrame
        pandas, Polars, Arrow, or any other frame that narwhals reads.
    reml : bool
        Restricted maximum likelihood, or with False plain maximum likelihood. Other families are always fitted by that.
    cluster : str or list of str, optional
        The column whose rows are correlated, and are resampled together. With it the formula needs no random term.
        By default it is the innermost grouping factor.
    correlation : Correlation, optional
        Of the errors within each cluster: `Unstructured`, `Toeplitz`, `AnteDependence`, `CompoundSymmetry`, `AR1`,
        `CAR1`, or your own. It goes with any nested effects that leave it identified.
    dispersion : str, optional
        Terms in which the log of the residual variance is linear, such as "~ sex" or "~ visit". In a family with a
        `shape`, it is the log of one over that.
    zero_inflation : str, optional
        For counts: terms in which the logit of the chance of an extra zero is linear, such as "~ 1" or "~ season".
    hurdle : str, optional
        The same for the chance of any zero. The family then describes the other rows, as counts, amounts or shares.
    weights : str or array, optional
        Precisions, as in lme4: a row's error has the variance `var(Residual)` / weight. A column's name, or
        a number for each row of `data`. Rows with a missing or zero weight are dropped. Survey weights go in `survey`.
        For a binomial proportion they are the numbers of trials.
    sampling_variance : str or array, optional
        The known variance of each row's error, for a meta-analysis or an area-level model. There is then no
        `var(Residual)`, and a cluster may be one row.
    survey : Survey, optional
        The weights and the design of a survey, for a Gaussian or binomial model with nested effects. The fit is then
        by pseudo-likelihood, with no REML, and its standard errors follow the design.
    family : {"gaussian", "binomial", "poisson", "negative_binomial", "gamma", "beta", "beta_binomial", "ordinal"}
        A binomial response is 0 and 1, truth values, a factor whose second level is the success,
        `cbind(successes, failures)`, or a proportion with `weights`. An ordinal one is whole numbers or an ordered
        categorical. It may be your own `Family`.
    link : {"logit", "probit", "cloglog", "log"}, optional
        By default "logit" for proportions and categories. Counts and gamma responses have "log", as may a binomial.
    n_quadrature : int
        Nodes of adaptive Gauss-Hermite quadrature, for a model with one random effect. 1 is Laplace's approximation.
    context : mapping, optional
        Your own values and functions, by the names that the formula uses. A column of the same name
        comes first. Values are copied, so changing one later does not change the predictions.

    Examples
    --------
    >>> rj.fit("Reaction ~ Days + (Days | Subject)", sleep).fixef.round(2).to_dict()
    {'Intercept': 251.41, 'Days': 10.47}
    >>> list(rj.fit("Reaction ~ pmax(Days, start) + (1 | Subject)", sleep, context={"start": 2}).fixef.index)
    ['Intercept', 'pmax(Days, start)']
    """
    arguments = dict(locals())
    refuse_traced(data, weights, sampling_variance, context)
    if isinstance(data, pd.DataFrame):
        arguments["data"] = data.copy(deep=False)
    law, weights = with_known_variances(family_of(family, link, n_quadrature), weights, sampling_variance)
    design = from_formula(
        formula,
        data,
        correlation,
        context,
        weights,
        law,
        cluster,
        dispersion,
        zero_inflation,
        hurdle,
        survey_of(survey),
    )
    return _fit(replace(design, call=Call(fit, arguments)), reml)


@announced("fitting the model")
def fit_arrays(
    y: Any,
    X: Any,
    groups: Any,
    *,
    reml: bool = True,
    names: Sequence[str] | None = None,
    group_name: str = "cluster",
    weights: Any = None,
    family: str | Family = "gaussian",
    link: str | None = None,
    n_quadrature: int = 1,
) -> Fit:
    """Fit a random-intercept model from NumPy or JAX arrays.

    Parameters
    ----------
    y : (N,) array
    X : (N, p) array
        The fixed-effect columns. No intercept is added.
    groups : (N,) array
        Cluster labels of any type.
    reml : bool
    names : sequence of str, optional
        By default a column of ones is "Intercept", and column j is "xj".
    group_name : str
        The name of the grouping factor in the results.
    weights, family, link, n_quadrature : optional
        As for `fit`.

    Examples
    --------
    >>> X = np.column_stack([np.ones(len(sleep)), sleep["Days"]])
    >>> list(rj.fit_arrays(sleep["Reaction"], X, sleep["Subject"]).params.index)
    ['Intercept', 'x1', 'var(Intercept | cluster)', 'var(Residual)']
    """
    arguments = dict(locals())
    refuse_traced(y, X, groups, weights)
    design = from_arrays(y, X, groups, names, group_name, weights, family_of(family, link, n_quadrature))
    return _fit(replace(design, call=Call(fit_arrays, arguments)), reml)


def _fit(design: Design, reml: bool) -> Fit:
    problem = prepare(design, reml)
    for caution in cautions(problem):
        warn(caution)
    return Fit(problem)
