"""Estimates for small areas."""

from __future__ import annotations

from typing import Any

import pandas as pd

from rebjax import schemes
from rebjax.areas.indicators import indicator_of
from rebjax.areas.population import Population
from rebjax.areas.table import area_table, require_model_of_areas, require_populations
from rebjax.common.limits import RESAMPLES
from rebjax.common.spellings import spelt
from rebjax.engine.run import Run
from rebjax.errors import InputError, confidence_level, flag
from rebjax.inference.policy import default_for_areas
from rebjax.model import Fit, problem_of
from rebjax.runtime.progress import announced
from rebjax.runtime.settings import Seed, Settings, choose_seed

_FEWEST_RESAMPLES = 20


@spelt(threshold="line=")
@announced("estimating the areas")
def small_area(
    model: Fit,
    population: Any = None,
    *,
    indicator: Any = "mean",
    line: float | None = None,
    count: Any = None,
    includes_sample: bool = True,
    regions: Any = None,
    scheme: Any = None,
    n_resamples: int = 2000,
    level: float = 0.95,
    simultaneous: bool = False,
    seed: Seed = None,
    **settings: Any,
) -> pd.DataFrame:
    """Estimate an indicator for each area, with its root mean squared error and an interval.

    Parameters
    ----------
    model : Fit
        Its one grouping factor is the areas. Its rows are units, or with `sampling_variance` the areas' direct
        estimates. A response such as `log(income + 3500)` is undone. A binomial one gives proportions.
    population : DataFrame, optional
        The areas and covariates of the units. An area-level model needs it only for unsampled areas, or for sizes.
    indicator : str, float or callable
        "mean", "total", "headcount", "gap", "gini" or "median"; a probability, for that quantile; or a function that
        gives one number for the array of an area's values.
    line : float, optional
        The poverty line of "headcount" and "gap", in the response's own units.
    count : str or array, optional
        How many units each row of `population` stands for. For the mean or total of a response without a transform,
        one row of an area's means will do.
    includes_sample : bool
        Whether `population` holds the sampled units too.
    regions : str or mapping, optional
        A column of `population`, or each area's region. The table then has a row for each region.
    scheme : str, optional
        "parametric", "cgr", or a block scheme such as "preb1". Under any but the first, an estimate that depends on
        the errors' law takes that of the residuals. docs/areas.md gives the default.
    n_resamples : int
    level : float
    simultaneous : bool
        Make the intervals hold for all the areas at once.
    seed : int, optional
    **settings
        `dtype`, `batch_size`, `devices`, `executor` and `progress`, as for `bootstrap`.

    Returns
    -------
    DataFrame
        By area: the sample's size `n`, `estimate`, `rmse`, `lower` and `upper`; the `direct` estimate from its own
        sample; and `rmse_analytic`, where there is a formula.

    Examples
    --------
    Each subject's mean over twenty days, of which ten were observed:

    >>> days = pd.DataFrame({"Subject": [308, 309, 999], "Days": 9.5, "n_days": 20})
    >>> rj.small_area(model, days, count="n_days", seed=0)["estimate"].round().tolist()
    [393.0, 270.0, 351.0]
    """
    problem, options = problem_of(model), Settings.of(**settings)
    require_model_of_areas(problem)
    asked = indicator_of(indicator, line, problem.design)
    includes_sample = flag(includes_sample, "includes_sample", "False is for a table of the unsampled units alone.")
    simultaneous = flag(simultaneous, "simultaneous", "True makes the intervals hold for all the areas at once.")
    level, n_resamples = confidence_level(level), RESAMPLES.checked(n_resamples, _FEWEST_RESAMPLES)
    choice = default_for_areas(problem) if scheme is None else schemes.choose(scheme)
    require_populations(choice, problem)

    if problem.design.family.knows_variances and count is None and (regions is not None or asked.name == "total"):
        raise InputError(
            "Totals and regions need the areas' sizes. Pass a population, and its column of them as count=."
        )
    areas = Population.of(problem, population, count, includes_sample, regions)
    return area_table(Run(problem, choice, choose_seed(seed), options), areas, asked, n_resamples, level, simultaneous)
