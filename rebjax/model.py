"""A fitted model."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats
from rebjax.common.defaults import RESPONSE
from rebjax.common.display import Table, Text, as_html, as_text
from rebjax.common.limits import RESAMPLES
from rebjax.common.spellings import OF_A_FIT, no_attribute, spelt
from rebjax.design.calls import updated_formula
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run
from rebjax.errors import InputError
from rebjax.inference.checks.simulated import checks_of
from rebjax.inference.intervals.of_a_fit import fit_confint
from rebjax.inference.intervals.wald import coefficient_table
from rebjax.inference.means.sources import law_of_t
from rebjax.inference.surveys import require_likelihood
from rebjax.models.estimates import BOUNDARY, SINGULAR
from rebjax.questions import QuestionsOfAFit
from rebjax.reports.covariance import residual_covariance
from rebjax.reports.diagnostics import plot_fit
from rebjax.reports.predictions import predictions
from rebjax.reports.residuals import residuals
from rebjax.reports.summary import describe
from rebjax.runtime.progress import announced
from rebjax.runtime.settings import Seed, Settings, choose_seed
from rebjax.schemes import SCHEMES
from rebjax.storage.models import save_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(QuestionsOfAFit):
    """A fitted model, from `fit` or `fit_arrays`. Row-wise results cover the used rows, with the data's index."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._design = problem, problem.design

    @property
    def params(self) -> pd.Series:
        """`fixef`, then `varcomp`. One that has no finite estimate, as when an arm has no events, is infinite."""
        return pd.Series(
            self._problem.reported_params, list(self._problem.parameters.names), name="estimate", copy=True
        )

    @property
    def fixef(self) -> pd.Series:
        """The coefficients."""
        return self.params.iloc[: len(self._design.columns)]

    @property
    def varcomp(self) -> pd.Series:
        """The random effects' variances and covariances, any residual variance, and any others, such as `shape`."""
        return self.params.iloc[len(self._design.columns) :]

    @property
    def vcov(self) -> pd.DataFrame:
        """The model-based covariance of the fixed effects."""
        names = list(self._design.columns)
        return pd.DataFrame(self._problem.units.covariance(self._problem.vcov, slice(len(names))), names, names)

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard errors under the model."""
        se = np.where(self._problem.is_infinite[: len(self._design.columns)], np.inf, self._problem.standard_errors)
        return pd.Series(se, list(self._design.columns), name="se")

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
        if not self._problem.model.has_likelihood:
            tests = "t tests with the survey design's standard errors and degrees of freedom"
        table = self._coefficients.copy()
        table.attrs.update(analysis="Wald tests", subject="coefficients", law=law_of_t(self._problem))
        return Table.of(table, f"Coefficients: {tests}")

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
        """The log-likelihood, restricted under REML, with lme4's constants. A survey fit's is a pseudo-likelihood."""
        return float(self._problem.loglik(np.asarray(self._problem.fitted.estimate.deviance))[0])

    @property
    def aic(self) -> float:
        """Akaike's criterion, as in lme4."""
        require_likelihood(self._problem, "aic")
        return -2 * self.loglik + 2 * len(self._problem.params)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, as in lme4."""
        require_likelihood(self._problem, "bic")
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
        """Whether a variance is zero, a covariance matrix lacks full rank, or a shape or a zero's logit is infinite."""
        return bool(self._problem.fitted.estimate.status[0] in (SINGULAR, BOUNDARY))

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
        """The response, after any transformation. Of `cbind` it is the successes, and of ordered labels their ranks."""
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
    def residuals(self, kind: str = "conditional", *, seed: Seed = None) -> pd.Series:
        """Residuals of the used rows.

        Parameters
        ----------
        kind : str
            "conditional" or "response" is y - fitted, and "marginal" leaves the random effects in. For a
            binomial, y is then the share of successes. "pearson" is conditional over the row's standard
            deviation, and "normalized" also removes the errors' correlation. "deviance" and "working" are as in R.
            "quantile" is about standard normal in any family, if the model is right.
        seed : int, optional
            A discrete response's quantile residuals are drawn at random within the step that its value takes.
        """
        return self._by_row(residuals(self._problem, kind, seed), "residual")

    @spelt(type="scale=")
    def predict(
        self, new_data: Any = None, *, random: bool | str = True, scale: str = RESPONSE
    ) -> pd.Series | pd.DataFrame:
        """Predicted means, or the chance of each category; NaN for rows with a missing value.

        Summaries inside a term, such as `min(x)`, keep their values from the fit. A term that depends on
        the other rows in any other way, such as `rank(x)`, makes this an error for new data.

        Parameters
        ----------
        new_data : DataFrame, optional
            By default the used rows. After `fit_arrays`, a matrix X, or a pair (X, groups).
        random : bool or "average"
            Add each cluster's predicted effects. A cluster that the fit never saw gets zero, with a warning.
            False sets the effects to zero, and "average" integrates them out, for the mean of the whole population.
        scale : {"response", "link", "original"}
            Means, or the linear predictor. They differ only in a generalised model. "original" also undoes a response
            such as `log(y + 1)`, `sqrt(y)` or `1 / y`. That gives medians, or with random="average" means.

        Examples
        --------
        >>> model.predict(pd.DataFrame({"Days": [0, 5]}), random=False).round(1).tolist()
        [251.4, 303.7]
        """
        return predictions(self._problem, new_data, random, scale)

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
        return Table.of(residual_covariance(self._problem, cluster), "Covariance of the errors")

    @spelt(n="n_resamples=")
    def diagnose(self, n_resamples: int = 500, *, seed: Seed = None, **settings: Any) -> pd.DataFrame:
        """Check the zeros, the dispersion, the outliers and the effects' shape against data simulated from the fit.

        Each simulated data set is refitted. A note under the table says what to do about any check that fails.

        Parameters
        ----------
        n_resamples : int
        seed : int, optional
        **settings
            `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

        Returns
        -------
        DataFrame
            By check: the `observed` value; the median `expected` one, with the `lower` and `upper` ends of 95% of
            them; `p_value`; `p_adjusted`, which allows for the number of checks; and `n_used`.

        Examples
        --------
        >>> list(herds.diagnose(99, seed=0).index[:4])
        ['zeros', 'dispersion', 'spread', 'outliers']
        """
        require_likelihood(self._problem, "diagnose", "Look at model.plot().")
        run = Run(self._problem, SCHEMES["parametric"], choose_seed(seed), Settings.of(**settings))
        return checks_of(run, RESAMPLES.checked(n_resamples, 19))

    def plot(self, *, seed: Seed = 0) -> Figure:
        """Draw the quantile residuals, a discrete response's frequencies, and a normal plot of each random effect.

        Examples
        --------
        >>> len(model.plot().axes)
        3
        """
        return plot_fit(self._problem, f"{self.formula or 'Fit'} ({self._design.family.label(self.reml)})", seed)

    def update(self, formula: str | None = None, data: Any = None, **changes: Any) -> Fit:
        """Fit the model again with something changed.

        Parameters
        ----------
        formula : str, optional
            As in R, a dot stands for that side of the old formula: ". ~ . + age - (1 | class)", or "log(.) ~ .".
        data : DataFrame, optional
        **changes
            Any other arguments of `fit`. None takes one away, such as a `correlation`.

        Examples
        --------
        >>> model.update(". ~ . - (1 | Subject) + (Days | Subject)", reml=False).formula
        'Reaction ~ Days + (Days | Subject)'
        """
        call = self._design.call
        if call.function is None or call.arguments is None:
            raise InputError(
                "This fit does not hold the call that made it: it was loaded, unpickled or taken from fit_many. "
                "Call rebjax.fit."
            )
        if self.formula is None and not (formula is None and data is None):
            raise InputError("A fit from fit_arrays has no formula or data. Pass y=, X= or groups=.")
        changes |= {} if formula is None else {"formula": updated_formula(str(self.formula), formula)}
        changes |= {} if data is None else {"data": data}
        for name in ("weights", "sampling_variance"):
            given: Any = call.arguments.get(name)
            if data is not None and name not in changes and np.ndim(given) and not isinstance(given, pd.Series):
                raise InputError(f"{name} was an array for the old data's rows. Pass it again, or name a column.")
        refitted: Fit = call.function(**call.arguments | changes)
        return refitted

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, which `rebjax.load` reads. It contains the data that the model uses.

        Examples
        --------
        >>> model.save("fit.npz")
        >>> rj.load("fit.npz").predict({"Days": 5}, random=False).round(1).tolist()
        [303.7]
        """
        save_fit(self._problem, path)

    @announced("summarising the fit")
    def summary(self) -> Text:
        """The fit in the layout of lme4's summary."""
        return Text(describe(self, self._problem))

    def __repr__(self) -> str:
        return f"{self._title()}\n{as_text(self.params.to_frame(), most=40)}"

    def _repr_html_(self) -> str:
        return as_html(self._title(), self.params.to_frame(), most=40)

    def _title(self) -> str:
        criterion = self._design.family.label(self.reml) + ", survey weights" * (self._design.survey is not None)
        return f"Fit: {self.formula or 'arrays'} ({criterion}, {self.nobs:,} rows{', singular' * self.singular})"

    def _by_row(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, self._design.index, name=name, copy=True)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            no_attribute(self, name, OF_A_FIT)


def problem_of(model: Any, argument: str = "model") -> Problem:
    if not isinstance(model, Fit):
        raise InputError(f"{argument} must be a Fit, from rebjax.fit or rebjax.fit_arrays, not {type(model).__name__}.")
    return model._problem
