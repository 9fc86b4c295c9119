"""The table of `small_area`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.areas.analytic import analytic_rmse, has_formula
from rebjax.areas.errors import bootstrap_errors
from rebjax.areas.estimators import Estimator
from rebjax.areas.fits import Samples
from rebjax.areas.indicators import Headcount, Indicator, Sum, Summary
from rebjax.areas.population import Population
from rebjax.areas.simulation import SimulationEstimator
from rebjax.areas.sums import SumEstimator
from rebjax.areas.unit_laws import unit_law
from rebjax.common.display import Table
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, replicates_fitted
from rebjax.errors import InputError, SchemeError, listing, warn
from rebjax.inference.interval import holding_estimates
from rebjax.inference.surveys import require_likelihood


def require_model_of_areas(problem: Problem) -> None:
    design = problem.design
    require_likelihood(problem, "small_area", "Fit the model without survey, and with the design's variables as terms.")
    if len(design.levels) > 1 or not design.has_effects:
        found = f"this one has effects of {listing(design.groups)}" if design.has_effects else "this one has none"
        raise InputError(
            f"small_area needs a model with the effects of one factor, the areas, as in (1 | area); {found}. To add "
            "areas up to regions, pass regions=."
        )
    if design.has_series or design.submodels or (design.weights is not None and design.parameters.own.has_residual):
        raise InputError(
            "small_area takes the units of an area as independent, with one law. Fit the model without weights, "
            "correlation, dispersion or a model of its zeros."
        )
    if design.family.categories:
        raise InputError("An ordinal response has no mean. For the share above some category, fit that as binomial.")
    if problem.runaways.names:
        raise InputError(
            f"{listing(problem.runaways.names)} has no finite estimate, so the bootstrap could not show its error. "
            "Merge levels, or drop the term."
        )


def require_populations(choice: schemes.Choice, problem: Problem) -> None:
    """Refuse a scheme whose replicates have no true value for an area."""
    if not (isinstance(choice, schemes.Scheme) and choice.draws_populations):
        able = (one for one in schemes.SCHEMES.values() if isinstance(one, schemes.Scheme) and one.draws_populations)
        names = [one.name for one in able if one.applies(problem.model)]
        why = (
            "corrects only its replicates' parameters"
            if choice.adjustment
            else "draws no effects and errors for new units"
        )
        raise SchemeError(
            f"The scheme {choice.name!r} {why}, so a replicate has no true value for an area. Use "
            f"{listing(names, len(names))}."
        )


def area_table(
    run: Run, population: Population, indicator: Indicator, count: int, level: float, simultaneous: bool
) -> pd.DataFrame:
    run.caution()
    if population.are_regions and len(left_out := population.left_out):
        warn(
            f"The population lacks the sampled area(s) {listing(left_out, 4)}, so no region holds them. To keep an "
            "area that was sampled whole, give it a row with a count of 0."
        )
    estimator = estimator_for(run, population, indicator)
    errors = bootstrap_errors(run, estimator, count, indicator.bounds)
    limits = errors.limits(estimator.estimate, level, simultaneous).limits.clip(*indicator.bounds)
    lower, upper = holding_estimates(limits, estimator.estimate).T
    columns: dict[str, Any] = {
        "n": population.by_domain(population.n).round().astype(int),
        "estimate": estimator.estimate,
        "rmse": errors.rmse,
        "lower": lower,
        "upper": upper,
        "direct": estimator.direct,
    }
    if has_formula(population, indicator):
        columns["rmse_analytic"] = analytic_rmse(estimator.fit, estimator.means, indicator.name == "total")
    table = pd.DataFrame(columns, population.domain_labels)
    if (is_lacking := ~np.isfinite(table[["estimate", "rmse"]]).all(axis=1)).any():
        warn(f"The {indicator.name} is not always finite in {listing(table.index[is_lacking], 4)}.")

    design = run.problem.design
    response = indicator.transform.column if indicator.transform else design.response
    table.attrs.update(indicator=indicator.name, response=response, level=level, simultaneous=simultaneous)
    table.attrs.update(analysis="small areas", scheme=run.choice.name, seed=run.seed, n_resamples=count)
    if isinstance(indicator, Headcount):
        table.attrs["line"] = indicator.line
    intervals = f"{100 * level:g}% {'simultaneous ' * simultaneous}intervals"
    method = f"{run.choice.name}, {replicates_fitted(errors.status)}, seed {run.seed}"
    title = f"{indicator.name.capitalize()} of {response}, with {intervals}: {method}"
    return Table.of(table, title, *_notes(run, population, indicator), *_notes_on_law(run) * simultaneous)


def estimator_for(run: Run, population: Population, indicator: Indicator) -> Estimator:
    problem = run.problem
    samples = Samples.of(population)
    pool = run.scheme.error_pool(problem.model_for(run.scheme), problem.pools(run.scheme))
    if isinstance(indicator, Summary):
        return SimulationEstimator(samples, indicator, pool, run.seed)
    assert isinstance(indicator, Sum)
    return SumEstimator(samples, unit_law(problem, indicator, pool))


def _notes_on_law(run: Run) -> list[str]:
    note = "The intervals hold at once if the effects are about normal. scheme='cgr' allows for more skewed ones"
    return [note] * ("normal" in run.scheme.assumptions and run.problem.design.is_additive)


def _notes(run: Run, population: Population, indicator: Indicator) -> list[str]:
    notes = [f"The line is {indicator.line:.8g}"] if isinstance(indicator, Headcount) else []
    if n_unsampled := (population.unit < 0).sum():
        notes.append(f"{n_unsampled} area(s) have no sample, and rest on their covariates alone")
    if len(left_out := population.left_out):
        notes.append(
            f"{len(left_out)} sampled area(s) are not in the population, and are left out: {listing(left_out, 4)}"
        )
    if population.has_units and not population.includes_sample and len(left_out):
        notes.append("To keep an area that was sampled whole, give it a row with a count of 0")
    is_linear = isinstance(indicator, Sum) and indicator.is_linear and run.problem.design.is_additive
    if (
        population.has_units
        and population.includes_sample
        and not is_linear
        and (population.n > population.sizes / 2).any()
    ):
        notes.append(
            "Over half of some area was sampled. To use those values, take the sampled units out of the population, "
            "and pass includes_sample=False"
        )
    if run.problem.fitted.estimate.covariance(0).diagonal().min() == 0:
        notes.append("A variance of the areas is estimated at zero. The intervals allow for a small one; rmse does not")
    return notes
