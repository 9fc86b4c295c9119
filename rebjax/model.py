"""Fit a mixed model, and read the fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats
from rebjax.common.display import Table, Text, as_html, as_text
from rebjax.common.spellings import OF_A_FIT, no_attribute, spelt
from rebjax.design import Design, from_arrays, from_formula
from rebjax.design.new_rows import new_rows
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, confidence_level, flag, warn
from rebjax.families import Family, family_of
from rebjax.families.links import mean
from rebjax.inference.diagnosis import cautions
from rebjax.inference.intervals.of_a_fit import fit_confint
from rebjax.inference.intervals.wald import coefficient_table
from rebjax.inference.means import tables as means
from rebjax.inference.means.sources import FromFit
from rebjax.models.estimates import SINGULAR
from rebjax.reports.covariance import residual_covariance
from rebjax.reports.residuals import residuals
from rebjax.reports.summary import describe
from rebjax.runtime.keys import refuse_traced
from rebjax.runtime.progress import announced
from rebjax.runtime.settings import Seed, Settings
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
    weights: Any = None,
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
        Terms in which the log of the residual variance is linear, such as "~ sex" or "~ visit".
    weights : str or array, optional
        Precisions, as in lme4: a row's error has the variance `var(Residual)` / weight. A column's name, or
        a number for each row of `data`. Rows with a missing or zero weight are dropped. These are no survey weights.
        For a binomial proportion they are the numbers of trials.
    family : {"gaussian", "binomial", "poisson", "negative_binomial", "gamma"}
        A binomial response is 0 and 1, truth values, a factor whose second level is the success,
        `cbind(successes, failures)`, or a proportion with `weights`. It may be your own `Family`.
    link : {"logit", "probit", "cloglog"}, optional
        For a binomial, by default "logit". Counts and gamma responses have the link "log".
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
    refuse_traced(data, weights, context)
    law = family_of(family, link, n_quadrature)
    return _fit(from_formula(formula, data, correlation, context, weights, law, cluster, dispersion), reml)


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
    refuse_traced(y, X, groups, weights)
    return _fit(from_arrays(y, X, groups, names, group_name, weights, family_of(family, link, n_quadrature)), reml)


def _fit(design: Design, reml: bool) -> Fit:
    problem = prepare(design, reml)
    for caution in cautions(problem):
        warn(caution)
    return Fit(problem)


class Fit:
    """A fitted model, from `fit` or `fit_arrays`. Row-wise results cover the used rows, with the data's index."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._design = problem, problem.design

    @property
    def params(self) -> pd.Series:
        """`fixef`, then `varcomp`."""
        return pd.Series(self._problem.params, list(self._problem.parameters.names), name="estimate", copy=True)

    @property
    def fixef(self) -> pd.Series:
        """The coefficients."""
        return self.params.iloc[: len(self._design.columns)]

    @property
    def varcomp(self) -> pd.Series:
        """The random effects' variances and covariances, any residual variance, and any others, such as `ar1`."""
        return self.params.iloc[len(self._design.columns) :]

    @property
    def vcov(self) -> pd.DataFrame:
        """The model-based covariance of the fixed effects."""
        names = list(self._design.columns)
        return pd.DataFrame(self._problem.units.covariance(self._problem.vcov, slice(len(names))), names, names)

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard errors under the model."""
        return pd.Series(self._problem.standard_errors, list(self._design.columns), name="se")

    @property
    @announced("finding the degrees of freedom")
    def coefficients(self) -> pd.DataFrame:
        """By coefficient: `estimate`, `se`, `df`, `t` and `p_value`, by normal theory.

        The degrees of freedom are Satterthwaite's, as in lmerTest. In a generalised model they are
        infinite, so the tests are z tests. `rebjax.coef_test` makes bootstrap tests.

        Examples
        --------
        >>> model.coefficients["df"].round(1).tolist()
        [22.8, 161.0]
        """
        tests = "t tests with Satterthwaite's degrees of freedom" if self._problem.model.has_reml else "z tests"
        return Table.of(self._coefficients.copy(), f"Coefficients: {tests}")

    @cached_property
    def _coefficients(self) -> pd.DataFrame:
        return coefficient_table(self._problem)

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the predicted effects (BLUPs, or conditional modes) of its levels."""
        pairs = zip(self._design.levels, self._problem.ranef)
        return {
            level.name: pd.DataFrame(u, level.labels, list(level.columns), copy=True)
            for level, u in pairs
            if level.columns
        }

    @property
    def loglik(self) -> float:
        """The log-likelihood, restricted under REML, with lme4's constants."""
        return float(self._problem.loglik(np.asarray(self._problem.fitted.estimate.deviance))[0])

    @property
    def aic(self) -> float:
        """Akaike's criterion, as in lme4."""
        return -2 * self.loglik + 2 * len(self._problem.params)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, as in lme4."""
        return float(-2 * self.loglik + np.log(self.nobs) * len(self._problem.params))

    @property
    def nobs(self) -> int:
        """The number of used rows."""
        return len(self._design.y)

    @property
    def n_dropped(self) -> int:
        """Rows left out for a missing value, or for a weight of zero."""
        return self._design.n_dropped

    @property
    def aliased(self) -> tuple[str, ...]:
        """Fixed-effect columns left out because they are combinations of earlier ones."""
        return self._design.aliased

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, a covariance matrix has less than full rank, or `shape` is all but infinite."""
        return bool(self._problem.fitted.estimate.status[0] == SINGULAR)

    @property
    def reml(self) -> bool:
        """Whether it was fitted by restricted maximum likelihood."""
        return self._problem.layout.structure.reml

    @property
    def family(self) -> str:
        """The response's law, as in `fit`."""
        return self._design.family.name

    @property
    def link(self) -> str:
        """ "identity" for a Gaussian response."""
        return self._design.family.link

    @property
    def n_quadrature(self) -> int:
        """As in `fit`."""
        return self._design.family.n_quadrature

    @property
    def formula(self) -> str | None:
        """None after `fit_arrays`."""
        return self._design.formula

    @property
    def y(self) -> pd.Series:
        """The response, after any transformation. Of `cbind` it is the successes."""
        return self._by_row(self._design.y, self._design.response)

    @property
    def weights(self) -> pd.Series | None:
        """The used rows' precisions or numbers of trials, if any were given."""
        return None if self._design.weights is None else self._by_row(self._design.weights, "weight")

    @property
    def X(self) -> pd.DataFrame:
        """The fixed-effect columns."""
        return pd.DataFrame(self._design.X, self._design.index, list(self._design.columns), copy=True)

    @property
    def fitted(self) -> pd.Series:
        """Fitted means, with the random effects and any offset. A binomial's are probabilities."""
        return self._by_row(self._problem.mean(self._problem.conditional), "fitted")

    @spelt(type="kind=")
    def residuals(self, kind: str = "conditional") -> pd.Series:
        """Residuals of the used rows.

        Parameters
        ----------
        kind : str
            "conditional" or "response" is y - fitted, and "marginal" leaves the random effects in. For a
            binomial, y is then the share of successes. "pearson" is conditional over the row's standard
            deviation, and "normalized" also removes the errors' correlation. "deviance" and "working" are as in R.
        """
        return self._by_row(residuals(self._problem, kind), "residual")

    @spelt(type="scale=")
    def predict(self, new_data: Any = None, *, random: bool = True, scale: str = "response") -> pd.Series:
        """Predicted means; NaN for rows with a missing value.

        Summaries inside a term, such as `min(x)`, keep their values from the fit. A term that depends on
        the other rows in any other way, such as `rank(x)`, makes this an error for new data.

        Parameters
        ----------
        new_data : DataFrame, optional
            By default the used rows. After `fit_arrays`, a matrix X, or a pair (X, groups).
        random : bool
            Add each cluster's predicted effects. A cluster that the fit never saw gets zero, with a warning.
        scale : {"response", "link"}
            Means, or the linear predictor. They differ only in a generalised model.

        Examples
        --------
        >>> model.predict(pd.DataFrame({"Days": [0, 5]}), random=False).round(1).tolist()
        [251.4, 303.7]
        """
        problem, link = self._problem, self._problem.link_for(scale)
        random = uses_effects(random)
        if new_data is None:
            return self._by_row(mean(link, problem.conditional if random else problem.marginal), "predicted")
        rows = new_rows(self._design, new_data, random)
        for group, (_, codes) in zip(self._design.groups, rows.random):
            if (codes < 0).any():
                warn(f"{(codes < 0).sum()} row(s) are in new clusters of {group!r}; their effects are zero.")
        predicted = np.full(len(rows.labels), np.nan)
        predicted[rows.complete] = mean(link, problem.predictor(rows))
        return pd.Series(predicted, rows.labels, name="predicted")

    @spelt(type="method=")
    def confint(
        self,
        level: float = 0.95,
        method: str = "auto",
        *,
        n_resamples: int = 2000,
        seed: Seed = None,
        statistic: Any = None,
        terms: Sequence[str] | None = None,
        **settings: Any,
    ) -> pd.DataFrame:
        """A confidence interval for each parameter, by a method that suits the design and the data.

        Parameters
        ----------
        level : float
        method : {"auto", "profile", "wald"}
            "auto" starts from normal theory, and widens it to hold a bootstrap interval where the data
            can tell more; docs/choosing.md has the rule. "profile" inverts the fit's
            own likelihood ratio, and "wald" uses Satterthwaite's degrees of freedom. Both assume normal laws.
        n_resamples : int
            For any bootstrap that "auto" makes.
        seed : int or numpy.random.Generator, optional
            Without one, a seed is drawn. It is recorded in the result's `attrs`.
        statistic : callable or list of callables, optional
            Further terms, as for `bootstrap`: `rebjax.icc`, a `contrast`, or your own function of a `Replicate`.
        terms : str or sequence of str, optional
            The rows to give; by default all.
        **settings
            `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

        Returns
        -------
        DataFrame
            By term: `estimate`, `lower`, `upper`, and the `method` that gave them.

        Examples
        --------
        >>> model.confint(method="wald").loc["Days", ["lower", "upper"]].astype(float).round(2).tolist()
        [8.88, 12.06]
        >>> model.confint(seed=0, statistic=rj.icc).loc["Days", "method"]
        'wald + cluster studentized'
        """
        return fit_confint(self._problem, level, method, n_resamples, seed, statistic, terms, Settings.of(**settings))

    @spelt(specs="factor=", type="scale=")
    @announced("finding the means")
    def marginal_means(
        self,
        factor: Any,
        *,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        scale: str = "link",
        df: str = "satterthwaite",
    ) -> pd.DataFrame:
        """The mean at each level of a factor, as in emmeans, with intervals by normal theory. It needs no bootstrap.

        Parameters
        ----------
        factor, by, at, level, scale
            As for `Bootstrap.marginal_means`.
        df : {"satterthwaite", "kenward_roger"}
            Kenward and Roger's method also widens the standard errors, and needs a fit by REML.
            A generalised model has infinite degrees of freedom.

        Returns
        -------
        DataFrame
            A row for each mean: the factors' columns, `estimate`, `se`, `df`, `lower` and `upper`.

        Examples
        --------
        >>> model.marginal_means("Days", at={"Days": [0, 5]})["df"].round(1).tolist()
        [22.8, 17.1]
        """
        return means.marginal_means(FromFit(self._problem, df), factor, by, at, confidence_level(level), scale)

    @spelt(specs="factor=", type="scale=")
    @announced("comparing the means")
    def pairwise(
        self,
        factor: Any,
        *,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        adjust: str = "max_t",
        scale: str = "link",
        df: str = "satterthwaite",
    ) -> pd.DataFrame:
        """The difference between each pair of `marginal_means`: the earlier level minus the later.

        Parameters
        ----------
        factor, by, at, level, adjust, scale
            As for `Bootstrap.pairwise`.
        df : {"satterthwaite", "kenward_roger"}
            As for `marginal_means`.

        Returns
        -------
        DataFrame
            A row for each pair: `contrast`, any columns of `by`, `estimate`, `se`, `df`, `lower`, `upper`, `p_value`.

        Examples
        --------
        >>> model.pairwise("Days", at={"Days": [5, 0]}, df="kenward_roger")["df"].round(1).tolist()
        [161.0]
        """
        return means.pairwise(FromFit(self._problem, df), factor, by, at, confidence_level(level), adjust, scale)

    def residual_covariance(self, cluster: Any = None) -> pd.DataFrame:
        """The errors' fitted covariance matrix, labelled by visit. It is for rows of weight 1, and without any effects.

        If it differs between clusters, as with `by=`, the matrices stand one below another, and `.loc[level]` takes
        one. For independent errors it is diagonal, with a row for each value of the dispersion's terms.

        Parameters
        ----------
        cluster : label, optional
            Give the matrix of this cluster's own rows. That is needed where clusters have times of their own.

        Examples
        --------
        >>> early = sleep[sleep["Days"] < 2]
        >>> model = rj.fit("Reaction ~ factor(Days)", early, cluster="Subject", correlation=rj.Unstructured("Days"))
        >>> model.residual_covariance().round().to_numpy().tolist()
        [[1032.0, 791.0], [791.0, 1118.0]]
        """
        return residual_covariance(self._problem, cluster)

    @announced("summarising the fit")
    def summary(self) -> Text:
        """The fit in the layout of lme4's summary."""
        return Text(describe(self, self._problem))

    def __repr__(self) -> str:
        return f"{self._title()}\n{as_text(self.params.to_frame(), most=40)}"

    def _repr_html_(self) -> str:
        return as_html(self._title(), self.params.to_frame(), most=40)

    def _title(self) -> str:
        criterion = self._design.family.label(self.reml)
        return f"Fit: {self.formula or 'arrays'} ({criterion}, {self.nobs:,} rows{', singular' * self.singular})"

    def _by_row(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._design.index, name=name, copy=True)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            no_attribute(self, name, OF_A_FIT)


def uses_effects(random: Any) -> bool:
    return flag(random, "random", "True predicts for each row's own cluster, and False for an average one.")


def problem_of(model: Any, argument: str = "model") -> Problem:
    if not isinstance(model, Fit):
        raise InputError(f"{argument} must be a Fit, from rebjax.fit or rebjax.fit_arrays, not {type(model).__name__}.")
    return model._problem
