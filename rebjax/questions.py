"""What can be asked of the fixed effects: means, their differences, slopes and contrasts.

A `Fit` answers by normal theory, and a `Bootstrap` adds its replicates to that.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from rebjax.common.spellings import spelt
from rebjax.design.grid import Selection
from rebjax.engine.problem import Problem
from rebjax.errors import confidence_level
from rebjax.inference.hypotheses.wald import wald_tests
from rebjax.inference.means import tables as means
from rebjax.inference.means.comparisons import Comparing
from rebjax.inference.means.slopes import slopes
from rebjax.inference.means.sources import FromFit, FromRun
from rebjax.inference.runs.replicated import Replicated
from rebjax.runtime.progress import announced


def progress_of_run(boot: QuestionsOfARun, /, *arguments: Any, **options: Any) -> bool | None:
    return boot._replicated.run.settings.progress


class QuestionsOfARun:
    _replicated: Replicated

    @spelt(specs="factor=", type="scale=")
    @announced("finding the means", progress_of_run)
    def marginal_means(
        self,
        factor: Any,
        *,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        scale: str = "link",
        random: bool | str = False,
        weights: str = "equal",
    ) -> pd.DataFrame:
        """The mean at each level of a factor, averaged over the other factors, as in emmeans.

        Covariates stand at their means, and random effects at zero. Each interval is Student's t, widened
        to hold the bootstrap-t of this run.

        Parameters
        ----------
        factor : str or list of str
            Columns of the data. Several give each combination of their levels.
        by : str or list of str, optional
            Give the means at each level of these, in place of averaging over them.
        at : mapping, optional
            Values for covariates, or the levels of a factor to use: `{"dose": [1, 2]}`.
        level : float
        scale : {"link", "response"}
            In a generalised model the means are taken on the link's scale, and "response" transforms them back.
            That also allows for any zeros, gives the chance of each ordinal category, and undoes a response such as
            `log(y + 1)`, `sqrt(y)` or `1 / y`.
        random : {False, "average"}
            "average" integrates the random effects out, for the mean of the whole population.
        weights : {"equal", "proportional", "cells"}
            Of the levels that are averaged over. "proportional" takes their shares of all the data, which are the same
            for every mean. "cells" takes their shares of each mean's own rows, and so does not adjust for them.

        Returns
        -------
        DataFrame
            A row for each mean: the factors' columns, `estimate`, `se`, `lower` and `upper`.

        Examples
        --------
        >>> boot.marginal_means("Days", at={"Days": [0, 5]})["estimate"].round(1).tolist()
        [251.4, 303.7]
        """
        selection = Selection(factor, by, at, weights)
        return means.marginal_means(FromRun(self._replicated), selection, confidence_level(level), scale, random)

    @spelt(specs="factor=", type="scale=")
    @announced("comparing the means", progress_of_run)
    def pairwise(
        self,
        factor: Any,
        *,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        adjust: str = "max_t",
        scale: str = "link",
        random: bool | str = False,
        weights: str = "equal",
        contrasts: Any = "pairs",
        reverse: bool = False,
        control: Any = None,
    ) -> pd.DataFrame:
        """The difference between each pair of `marginal_means`: the earlier level minus the later.

        Parameters
        ----------
        factor, by, at, level, random, weights
            As for `marginal_means`.
        contrasts : {"pairs", "control", "consecutive", "polynomial"} or dict
            "control" takes the first level from each other, and "consecutive" takes each from the next. "polynomial"
            gives the trends over equally spaced levels. A dict has your own weights by name, as a list or by level:
            `{"drugs - placebo": [-1, 0.5, 0.5]}`.
        reverse : bool
            Take each difference the other way round.
        control : optional
            The level that "control" takes from the others, if it is not the first.
        adjust : {"max_t", "holm", "bonferroni", "none"}
            "max_t" makes the intervals and p-values hold for all pairs at once, within each level of `by`.
            It takes the law of the largest t from normal theory (Tukey's or Dunnett's method) and from this run,
            and uses the more cautious of the two.
        scale : {"link", "response", "difference", "ratio"}
            In a generalised model "response" gives odds ratios or rate ratios. "difference" and "ratio" compare the
            means on the response's scale, as for a risk difference or a risk ratio.

        Returns
        -------
        DataFrame
            A row for each pair: `contrast`, any columns of `by`, `estimate`, `se`, `lower`, `upper` and `p_value`.

        Examples
        --------
        >>> boot.pairwise("Days", at={"Days": [5, 0]})["estimate"].round(1).tolist()
        [52.3]
        """
        selection = Selection(factor, by, at, weights)
        comparing = Comparing(contrasts, reverse, control)
        return means.pairwise(
            FromRun(self._replicated), selection, comparing, confidence_level(level), adjust, scale, random
        )

    @spelt(var="variable=", specs="by=")
    @announced("finding the slopes", progress_of_run)
    def slopes(
        self,
        variable: str,
        *,
        by: Any = None,
        within: Any = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        weights: str = "equal",
        contrasts: Any = None,
        reverse: bool = False,
        control: Any = None,
        adjust: str = "max_t",
    ) -> pd.DataFrame:
        """A covariate's slope in each group, on the link's scale, as in emmeans's emtrends.

        Parameters
        ----------
        variable : str
            A column of numbers. Where its effect is curved, the slope is at its mean, or at the values in `at`.
        by : str or list of str, optional
            The groups. Without any there is one slope, averaged over the factors.
        within : str or list of str, optional
            Further groups, within each of which `contrasts` compares those of `by`.
        at, level, weights
            As for `marginal_means`.
        contrasts, reverse, control, adjust : optional
            Compare the slopes, as `pairwise` does the means.

        Returns
        -------
        DataFrame
            The columns of `marginal_means`, or with `contrasts` those of `pairwise`.

        Examples
        --------
        >>> boot.slopes("Days")["estimate"].round(2).tolist()
        [10.47]
        """
        selection = Selection(by, within, at, weights)
        comparing = Comparing(contrasts, reverse, control)
        return slopes(FromRun(self._replicated), variable, selection, confidence_level(level), comparing, adjust)


class QuestionsOfAFit:
    _problem: Problem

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
        random: bool | str = False,
        df: str = "satterthwaite",
        weights: str = "equal",
    ) -> pd.DataFrame:
        """The mean at each level of a factor, as in emmeans, with intervals by normal theory. It needs no bootstrap.

        Parameters
        ----------
        factor, by, at, level, scale, random, weights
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
        selection = Selection(factor, by, at, weights)
        return means.marginal_means(FromFit(self._problem, df), selection, confidence_level(level), scale, random)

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
        random: bool | str = False,
        df: str = "satterthwaite",
        weights: str = "equal",
        contrasts: Any = "pairs",
        reverse: bool = False,
        control: Any = None,
    ) -> pd.DataFrame:
        """The difference between each pair of `marginal_means`: the earlier level minus the later.

        Parameters
        ----------
        factor, by, at, level, adjust, scale, random, weights, contrasts, reverse, control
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
        selection = Selection(factor, by, at, weights)
        comparing = Comparing(contrasts, reverse, control)
        return means.pairwise(
            FromFit(self._problem, df), selection, comparing, confidence_level(level), adjust, scale, random
        )

    @spelt(var="variable=", specs="by=")
    @announced("finding the slopes")
    def slopes(
        self,
        variable: str,
        *,
        by: Any = None,
        within: Any = None,
        at: Mapping[str, Any] | None = None,
        level: float = 0.95,
        weights: str = "equal",
        contrasts: Any = None,
        reverse: bool = False,
        control: Any = None,
        adjust: str = "max_t",
        df: str = "satterthwaite",
    ) -> pd.DataFrame:
        """As `Bootstrap.slopes`, by normal theory. `df` is as for `marginal_means`.

        Examples
        --------
        >>> curved = model.update(". ~ . + I(Days^2)")
        >>> curved.slopes("Days", by="Days", at={"Days": [0, 9]})["estimate"].round(1).tolist()
        [7.4, 13.5]
        """
        selection = Selection(by, within, at, weights)
        comparing = Comparing(contrasts, reverse, control)
        return slopes(FromFit(self._problem, df), variable, selection, confidence_level(level), comparing, adjust)

    @spelt(rhs="null=")
    @announced("testing")
    def test(
        self, contrast: Any, *, null: float = 0.0, joint: bool = False, level: float = 0.95, df: str = "satterthwaite"
    ) -> pd.DataFrame:
        """Test contrasts of the fixed effects by normal theory, as in lmerTest. `rebjax.coef_test` bootstraps them.

        Parameters
        ----------
        contrast
            A `rebjax.contrast` or its weights, a `contrast_of_means`, a coefficient's name, or a list of those.
            The name of a whole term gives the F test of its type III hypothesis. Where a coefficient has the same name,
            as a covariate's does, that needs `joint`.
        null : float
            The value to test against.
        joint : bool
            Make one F test of them all.
        level : float
        df : {"satterthwaite", "kenward_roger"}
            As for `marginal_means`.

        Returns
        -------
        DataFrame
            By contrast: `estimate`, `se`, `df`, `t`, `p_value`, `lower` and `upper`. An F test has `F`, its `df`,
            `df_denominator` and `p_value`.

        Examples
        --------
        >>> model.test({"Intercept": 1, "Days": 7}, null=300).iloc[0, :5].round(3).to_dict()
        {'estimate': 324.676, 'se': 9.271, 'df': 18.715, 't': 2.662, 'p_value': 0.016}
        """
        return wald_tests(FromFit(self._problem, df), contrast, null, joint, confidence_level(level))
