"""`Fit.confint`: the rule's intervals for one fit, with the bootstraps that it asks for."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.common.display import Table
from rebjax.common.limits import RESAMPLES
from rebjax.engine.planning import by_reml
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, replicates_fitted, report_failures
from rebjax.engine.statistic import Statistic, meanings_of, prepare_statistic, scale_notes
from rebjax.errors import InputError, among, confidence_level, listing, suggestion, warn
from rebjax.inference.diagnosis import Diagnosis
from rebjax.inference.formulas import methods as formulas
from rebjax.inference.formulas.runaways import unbounded
from rebjax.inference.interval import holding_estimates
from rebjax.inference.intervals.cautions import caution_on_fit
from rebjax.inference.intervals.of_a_run import caution_on_separation, limits_of
from rebjax.inference.intervals.outliers import caution_on_outliers
from rebjax.inference.intervals.rule import decide
from rebjax.inference.intervals.scales import Rescaled, range_of, ratios_in
from rebjax.inference.policy import Recipe, scheme_for_statistics
from rebjax.inference.runs.evidence import gather, studentized_evidence, with_derived
from rebjax.inference.runs.replicated import Replicated
from rebjax.inference.surveys import replicate_scales, require_likelihood
from rebjax.inference.terms import FitBatch, Terms
from rebjax.models.estimates import may_be_infinite
from rebjax.runtime.progress import waiting
from rebjax.runtime.settings import Seed, Settings, choose_seed
from rebjax.schemes import BY_NAME

_FEWEST_RESAMPLES = 20
_LIMITS = ["lower", "upper"]


def method_of_fit(method: object) -> str:
    """Check the name of a method, and give it in lower case."""
    if isinstance(method, str) and method.lower() in formulas.OF_A_FIT:
        return method.lower()
    if isinstance(method, str) and method.lower() in formulas.METHODS:
        raise InputError(f"{method!r} is a method of a bootstrap: call bootstrap(model).confint(method={method!r}).")
    raise InputError(f"Unknown interval method {method!r}. {suggestion(str(method), formulas.OF_A_FIT)}")


def fit_confint(
    as_fitted: Problem,
    level: float,
    method: str,
    n_resamples: int,
    seed: Seed,
    statistic: Any,
    term_names: Any,
    settings: Settings,
) -> pd.DataFrame:
    """The table of `Fit.confint`. Its estimates are those `as_fitted`, though "auto" takes its limits from REML.

    The rule gives the limits of smooth terms. Any other is *rough*, and gets a plain bootstrap interval.
    """
    level = confidence_level(level)
    method = method_of_fit(method)
    count = RESAMPLES.checked(n_resamples, _FEWEST_RESAMPLES)
    if method == "profile":
        require_likelihood(as_fitted, "A profile interval", "Use the method 'auto' or 'wald'.")
    problem = by_reml(as_fitted) if method == "auto" else as_fitted
    functions = _prepared(statistic, problem, settings)
    rescaled = tuple(Rescaled(f, range_of(f, problem), ratios_in(f, problem), method == "auto") for f in functions)
    asked = among(term_names, Terms(problem, rescaled).names, "terms", "term")
    terms = Terms(problem, rescaled, asked=tuple(asked))
    rough = _rough_terms(terms, asked, method)
    if rough and replicate_scales(problem) is not None:
        raise InputError(f"For {listing(rough)}, use bootstrap(model, statistic=...).confint(), which has t intervals.")
    run = Run(problem, scheme_for_statistics(problem.model), choose_seed(seed), settings)
    statuses = []  # of each bootstrap that is drawn

    def resample(recipe: Recipe, needed: np.ndarray) -> np.ndarray:
        limits, status = _smooth_limits(replace(run, choice=recipe.scheme), terms, recipe.interval, level, count)
        statuses.append(status)
        return limits

    diagnosis = Diagnosis(FitBatch.of(problem), terms)
    with waiting("finding the limits", settings.progress):
        verdict = decide(method, diagnosis, level, resample)

    estimates = np.concatenate(
        [as_fitted.reported_params, *(function.on_observed(as_fitted) for function in functions)]
    )
    limits = _transformed_back(verdict.limits[..., 0], rescaled)
    table = pd.DataFrame({"estimate": estimates}, pd.Index(terms.names, name="term"))
    table[_LIMITS] = limits
    table["method"] = verdict.methods[:, 0].astype(str)
    for function in functions:
        columns = [name for name in function.columns if name in rough]
        if columns:
            arms, status = _rough_arms(replace(run, statistic=function), columns, level, count)
            statuses.append(status)
            table.loc[columns, _LIMITS] = arms.add(table["estimate"][columns], axis=0)
            table.loc[columns, "method"] = f"{run.choice.name} {'basic' if function.predicts else 'percentile'}"
    smooth = table.loc[terms.smooth]
    table.loc[terms.smooth, _LIMITS] = holding_estimates(smooth[_LIMITS].to_numpy(), smooth["estimate"].to_numpy())
    if method == "wald":
        table.loc[terms.infinite, _LIMITS] = terms.bounds.T[terms.infinite]
    table = table.loc[asked]
    table.attrs.update(level=level, method=method, seed=run.seed, n_resamples=count)
    used = {word for label in table["method"] for word in str(label).split()}
    is_refitted = problem.layout.structure.reml != as_fitted.layout.structure.reml
    table.attrs.update(is_by_design=not problem.model.has_likelihood, has_robust_t="robust" in used)
    table.attrs.update(is_refitted=is_refitted, statistics=meanings_of(functions, asked))
    table.attrs.update(analysis="intervals of a fit", scheme=[name for name in BY_NAME if name in used])

    _explain_gaps(table)
    caution_on_fit(diagnosis, method, table)
    if problem.model.has_likelihood:
        caution_on_outliers(terms, limits, _transformed_back(verdict.normal_limits[..., 0], rescaled))
    drawn = f", {replicates_fitted(np.stack(statuses))} where needed, seed {run.seed}" if statuses else ""
    notes = ["The limits are from a refit by REML"] * is_refitted + scale_notes(problem, functions)
    return Table.of(table, f"{100 * level:g}% {method} intervals{drawn}", *notes)


def _prepared(statistic: Any, problem: Problem, settings: Settings) -> tuple[Statistic, ...]:
    """Prepare the user's function, or list of them, so that no two columns share a name."""
    if statistic is None:
        return ()
    functions: list[Statistic] = []
    for function in statistic if isinstance(statistic, list | tuple) else [statistic]:
        taken = [name for earlier in functions for name in earlier.columns]
        functions.append(prepare_statistic(function, problem, "statistic", dtype=settings.dtype, taken=taken))
    return tuple(functions)


def _rough_terms(terms: Terms, asked: list[str], method: str) -> list[str]:
    """The rough terms that were asked for. Only "auto" takes any."""
    rough = [name for name in compress(terms.names, ~terms.smooth) if name in asked]
    if rough and method != "auto":
        raise InputError(
            f"{method!r} needs a finite, smooth function of the parameters alone, which {listing(rough)} is not. "
            "method='auto' bootstraps a function of the response or the predicted effects."
        )
    return rough


def _transformed_back(
    limits: Annotated[np.ndarray, "terms 2"], rescaled: tuple[Rescaled, ...]
) -> Annotated[np.ndarray, "terms 2"]:
    """Take each function's limits back from the scale on which they were formed."""
    widths = [len(function.columns) for function in rescaled]
    n_parameters = len(limits) - sum(widths)
    of_parameters, *of_functions, _ = np.split(limits, np.cumsum([n_parameters, *widths]))
    return np.vstack([of_parameters, *(function.back(block.T).T for function, block in zip(rescaled, of_functions))])


def _smooth_limits(
    run: Run, terms: Terms, method: str, level: float, count: int
) -> tuple[Annotated[np.ndarray, "terms 2 1"], Annotated[np.ndarray, "B"]]:
    """Draw a bootstrap for the rule: its limits and its replicates' status. Where most refits failed there are none."""
    if method == "studentized":
        evidence, status = studentized_evidence(run, terms.functions, terms.bounds, count)
    else:
        raw, status = run.replicates(range(count))
        observed = with_derived(run, terms.functions, run.problem.params[None])[0]
        replicates = unbounded(with_derived(run, terms.functions, raw).T, may_be_infinite(status))
        evidence = formulas.evidence_of(run.problem.units, observed, terms.bounds, replicates)
    report_failures(
        status, f"The {run.choice.name} bootstrap rests on the others, and is not used if they are under half"
    )
    with np.errstate(all="ignore"):
        limits = formulas.unless_mostly_failed(formulas.METHODS[method], evidence, level)
    return np.asarray(limits)[..., None], status


def _rough_arms(
    run: Run, columns: list[str], level: float, count: int
) -> tuple[pd.DataFrame, Annotated[np.ndarray, "B"]]:
    """Bootstrap these columns of the run's statistic: their limits less their estimates, and the replicates' status."""
    replicated = Replicated.of(run, count)
    rows = replicated.positions(columns)
    evidence = gather(replicated, needs=None, n_inner=0).of_terms(rows)
    limits = limits_of(formulas.METHODS["percentile"], evidence, replicated.predicts[rows], level)
    arms = pd.DataFrame(limits - replicated.observed[rows, None], columns, _LIMITS)
    caution_on_separation(replicated, evidence, arms, level)
    return arms, replicated.status


def _explain_gaps(table: pd.DataFrame) -> None:
    has_gap = table[_LIMITS].isna().any(axis=1)
    if has_gap.any():
        warn(f"No interval for {listing(table.index[has_gap])}: it is not finite at the fit, or its search failed.")
