"""The bootstrap tests. Each simulates from a fit that obeys its null hypothesis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from rebjax import schemes
from rebjax.common import limits
from rebjax.common.spellings import spelt
from rebjax.errors import InputError
from rebjax.inference.hypotheses.comparison import Comparison, compared
from rebjax.inference.hypotheses.fixed_effects import coefficient_tests, term_tests
from rebjax.inference.hypotheses.nesting import differences
from rebjax.inference.hypotheses.random_effects import variance_tests
from rebjax.inference.policy import default_for_tests
from rebjax.inference.surveys import require_likelihood
from rebjax.model import Fit, problem_of
from rebjax.resampling import SchemeLike, run_of
from rebjax.runtime.progress import announced
from rebjax.runtime.settings import Seed, Settings, choose_seed


class _Unchosen(str):
    """A default scheme's name. Unlike the same name from the caller, it may give way to one that suits the data."""


_PARAMETRIC = _Unchosen("parametric")


@spelt(type="scheme=")
@announced("testing")
def coef_test(
    model: Fit,
    scheme: SchemeLike | None = None,
    n_resamples: int = 2000,
    *,
    seed: Seed = None,
    terms: Sequence[str] | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Two-sided bootstrap t tests, each simulated from the model without that coefficient's column.

    Parameters
    ----------
    model : Fit
    scheme : str or Wild, optional
        By default that of `bootstrap`, with "cgr" for "cluster", or "cgr_wild" if the errors' spread
        follows a tested column. Case schemes and post-scaled schemes cannot impose a null.
    n_resamples : int
    seed : int or numpy.random.Generator, optional
        Recorded in the result's `attrs`.
    terms : sequence of str, optional
        The coefficients to test; by default all.
    **settings
        `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

    Returns
    -------
    DataFrame
        By coefficient: `estimate`, `se`, `t`, `p_value`, and `n_used`, the replicates behind it.

    Examples
    --------
    >>> rj.coef_test(model, n_resamples=999, seed=0, terms=["Days"])["p_value"].tolist()
    [0.001]
    """
    count = limits.RESAMPLES.checked(n_resamples)
    return coefficient_tests(
        run_of(model, scheme, seed, Settings.of(**settings), default_for_tests), count, terms, scheme is None
    )


@spelt(type="scheme= for the bootstrap; the hypotheses are always of type III", typ="no type: it is always III")
@announced("testing")
def anova(
    model: Fit,
    scheme: SchemeLike | None = None,
    n_resamples: int = 2000,
    *,
    seed: Seed = None,
    terms: Sequence[str] | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """A bootstrap F test of each fixed term, simulated from the fit under that term's null hypothesis.

    The hypotheses are of type III, as in lmerTest, however the factors are coded: a main effect is averaged
    with equal weights over the factors that it interacts with. The arguments are those of `coef_test`,
    with `terms` named as in the table, such as "a:b".

    Returns
    -------
    DataFrame
        By term: `F`, its numerator `df`, `p_value`, and `n_used`, the replicates behind it.
        In a generalised model F is Wald's chi-squared over `df`.

    Examples
    --------
    >>> rj.anova(model, n_resamples=999, seed=0)[["F", "df", "p_value"]].round(3).to_dict("index")
    {'Days': {'F': 169.401, 'df': 1, 'p_value': 0.001}}
    """
    if isinstance(scheme, Fit):
        raise InputError(
            "anova tests the terms of one model. To test two against each other, use rebjax.compare(null, full)."
        )
    count = limits.RESAMPLES.checked(n_resamples)
    return term_tests(
        run_of(model, scheme, seed, Settings.of(**settings), default_for_tests), count, terms, scheme is None
    )


@spelt(type="scheme=")
@announced("testing")
def variance_test(
    model: Fit,
    scheme: SchemeLike | None = None,
    n_resamples: int = 2000,
    *,
    seed: Seed = None,
    terms: Sequence[str] | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """A bootstrap likelihood-ratio test of each random effect, against the model without it and its covariances.

    It works for a model's only random effect too. The default scheme is as for `compare`, and the other
    arguments are those of `coef_test`, with `terms` naming variances.

    Returns
    -------
    DataFrame
        By the effect's variance: `statistic`, `p_value`, the `scheme`, and `n_used`, the replicates behind it.

    Examples
    --------
    >>> rj.variance_test(model, n_resamples=999, seed=0)["p_value"].to_dict()
    {'var(Intercept | Subject)': 0.001}
    """
    count, choice = limits.RESAMPLES.checked(n_resamples), schemes.choose("parametric" if scheme is None else scheme)
    problem, options = problem_of(model), Settings.of(**settings)
    require_likelihood(problem, "variance_test", "model.confint() gives each variance's interval.")
    return variance_tests(problem, choice, count, choose_seed(seed), options, terms, scheme is None)


@spelt(type="scheme=")
@announced("testing")
def compare(
    null: Fit,
    full: Fit,
    scheme: SchemeLike = _PARAMETRIC,
    n_resamples: int = 2000,
    *,
    seed: Seed = None,
    **settings: Any,
) -> Comparison:
    """A likelihood-ratio test of nested models, simulated from `null` with both refitted.

    The models may differ in fixed effects, random effects or AR(1) errors. They are compared by
    REML if both were fitted so and their fixed effects agree, and otherwise by ML. If you name no
    scheme, "parametric" gives way to "cgr_wild" where the errors' spread follows the added columns,
    and to "cgr" in a test of random effects on data that do not look normal. `settings` are
    `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

    Examples
    --------
    >>> flat = rj.fit("Reaction ~ 1 + (1 | Subject)", sleep)
    >>> rj.compare(flat, model, n_resamples=999, seed=0).p_value
    0.001
    """
    if isinstance(scheme, Fit):
        raise InputError("compare takes two models, null and full. Test a longer series pair by pair.")
    count, choice = limits.RESAMPLES.checked(n_resamples), schemes.choose(scheme)
    problems = problem_of(null, "null"), problem_of(full, "full")
    for problem in problems:
        require_likelihood(problem, "compare", "anova and coef_test make Wald tests by the design.")
    differ = differences(problems[0].design, problems[1].design)
    return compared(*problems, differ, choice, count, choose_seed(seed), Settings.of(**settings), scheme is _PARAMETRIC)
