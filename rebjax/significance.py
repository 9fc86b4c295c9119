"""The bootstrap tests. Each simulates from a fit that obeys its null hypothesis."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from rebjax import schemes
from rebjax.common import limits
from rebjax.common.spellings import spelt
from rebjax.engine.contrasts import Contrasts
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
_TYPES = {"2": 2, "II": 2, "3": 3, "III": 3}


@spelt(type="scheme=")
@announced("testing")
def coef_test(
    model: Fit,
    scheme: SchemeLike | None = None,
    n_resamples: int = 2000,
    *,
    seed: Seed = None,
    terms: Any = None,
    contrast: Any = None,
    **settings: Any,
) -> pd.DataFrame:
    """Two-sided bootstrap t tests, each simulated from the fit in which that coefficient or contrast is zero.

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
        The coefficients to test; by default all. Contrasts may stand among them.
    contrast : optional
        Contrasts to test in their place, as `rebjax.contrast` gives them, or their weights.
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
    if isinstance(scheme, Contrasts | Mapping) and contrast is None:
        scheme, contrast = None, scheme
    if terms is not None and contrast is not None:
        raise InputError("Pass terms or contrast, not both. A list of terms may hold contrasts too.")
    run = run_of(model, scheme, seed, Settings.of(**settings), default_for_tests)
    return coefficient_tests(run, count, terms if contrast is None else contrast, scheme is None)


@spelt(typ="type=")
@announced("testing")
def anova(
    model: Fit,
    scheme: SchemeLike | None = None,
    n_resamples: int = 2000,
    *,
    seed: Seed = None,
    terms: Sequence[str] | None = None,
    type: int | str = 3,
    **settings: Any,
) -> pd.DataFrame:
    """A bootstrap F test of each fixed term, simulated from the fit under that term's null hypothesis.

    The hypotheses are lmerTest's, however the factors are coded. With `type=3`, a main effect is averaged with equal
    weights over the factors that it interacts with. With `type=2`, it is what the term adds to all those that do not
    contain it. Resampled clusters cannot impose a null, and their F is measured from the fit.
    The other arguments are those of `coef_test`, with `terms` named as in the table, such as "a:b".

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
    if (kind := _TYPES.get(str(type).upper())) is None:
        raise InputError(f"type must be 2 or 3, not {type!r}. For the kind of bootstrap, use scheme=.")
    run = run_of(model, scheme, seed, Settings.of(**settings), default_for_tests)
    return term_tests(run, count, terms, kind, scheme is None)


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
