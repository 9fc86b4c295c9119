"""`Fit.confint`: the rule's intervals for one fit, with the bootstraps that it asks for."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from rebjax.common.display import Table
from rebjax.common.limits import RESAMPLES
from rebjax.engine.planning import by_reml
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, replicates_fitted, report_failures
from rebjax.engine.statistic import Statistic, prepare_statistic, scale_notes
from rebjax.errors import InputError, among, confidence_level, listing, suggestion, warn
from rebjax.inference.diagnosis import Diagnosis
from rebjax.inference.formulas import methods as formulas
from rebjax.inference.formulas.runaways import unbounded
from rebjax.inference.interval import holding_estimates
from rebjax.inference.intervals.cautions import caution_on_fit
from rebjax.inference.intervals.of_a_run import caution_on_separation, limits_of
from rebjax.inference.intervals.outliers import caution_on_outliers
from rebjax.inference.intervals.rule import decide
from rebjax.inference.intervals.scales import Rescaled, range_of
from rebjax.inference.policy import Recipe, scheme_of_residuals
from rebjax.inference.runs.evidence import gather, studentized_evidence, with_derived
from rebjax.inference.runs.replicated import Replicated
from rebjax.inference.terms import Fits, Terms
from rebjax.models.estimates import SEPARATED
from rebjax.runtime.progress import waiting
from rebjax.runtime.settings import Seed, Settings, choose_seed


def method_of_fit(method: object) -> str:
    if isinstance(method, str) and method.lower() in formulas.OF_A_FIT:
        return method.lower()
    if isinstance(method, str) and method.lower() in formulas.METHODS:
        raise InputError(f"{method!r} is a method of a bootstrap: call bootstrap(model).confint(method={method!r}).")
    raise InputError(f"Unknown interval method {method!r}. {suggestion(str(method), formulas.OF_A_FIT)}")


def fit_confint(
    given: Problem,
    level: float,
    method: str,
    n_resamples: int,
    seed: Seed,
    statistic: Any,
    chosen: Any,
    settings: Settings,
) -> pd.DataFrame:
    level, method, count = confidence_level(level), method_of_fit(method), RESAMPLES.checked(n_resamples, 20)
    problem = by_reml(given) if method == "auto" else given
    functions = _prepared(statistic, problem, settings)
    scaled = tuple(Rescaled(f, range_of(f, problem), method == "auto") for f in functions)
    asked = among(chosen, Terms(problem, scaled).names, "terms", "term")
    terms = Terms(problem, scaled, asked=tuple(asked))
    rough = [name for name in compress(terms.names, ~terms.smooth) if name in asked]
    if rough and method != "auto":
        raise InputError(
            f"{method!r} needs a finite, smooth function of the parameters alone, which {listing(rough)} is not. "
            "method='auto' bootstraps a function of the response or the predicted effects."
        )
    run = Run(problem, scheme_of_residuals(problem.model), choose_seed(seed), settings)
    statuses = []  # of each bootstrap that is drawn

    def resample(recipe: Recipe, needed: np.ndarray) -> np.ndarray:
        limits, status = _smooth_limits(replace(run, choice=recipe.scheme), terms, recipe.interval, level, count)
        statuses.append(status)
        return limits

    diagnosis = Diagnosis(Fits.of(problem), terms)
    with waiting("finding the limits", settings.progress):
        verdict = decide(method, diagnosis, level, resample)
    estimates = np.concatenate([given.params, *(function.on_observed(given) for function in functions)])
    table = pd.DataFrame({"estimate": estimates}, pd.Index(terms.names, name="term"))
    limits = _on_own_scales(verdict.limits[..., 0], scaled)
    table[["lower", "upper"]] = limits
    table["method"] = verdict.methods[:, 0].astype(str)
    for function in functions:
        if columns := [name for name in function.columns if name in rough]:
            reaches, status = _rough_limits(replace(run, statistic=function), columns, level, count)
            statuses.append(status)
            table.loc[columns, ["lower", "upper"]] = reaches.add(table["estimate"][columns], axis=0)
            table.loc[columns, "method"] = f"{run.choice.name} {'basic' if function.predicts else 'percentile'}"
    smooth = table.loc[terms.smooth]
    table.loc[terms.smooth, ["lower", "upper"]] = holding_estimates(
        smooth[["lower", "upper"]].to_numpy(), smooth["estimate"].to_numpy()
    )

    table = table.loc[asked]
    table.attrs.update(level=level, method=method, seed=run.seed, n_resamples=count)
    if (gaps := table[["lower", "upper"]].isna().any(axis=1)).any():
        warn(f"No interval for {listing(table.index[gaps])}: it is not finite at the fit, or its search failed.")
    caution_on_fit(diagnosis, method, table)
    caution_on_outliers(terms, limits, _on_own_scales(verdict.normal_limits[..., 0], scaled))
    drawn = f", {replicates_fitted(np.stack(statuses))} where needed, seed {run.seed}" if statuses else ""
    return Table.of(table, f"{100 * level:g}% {method} intervals{drawn}", *scale_notes(problem, functions))


def _on_own_scales(limits: np.ndarray, scaled: tuple[Rescaled, ...]) -> np.ndarray:
    """(terms, 2) limits, with those of each function taken back from the scale on which they were formed."""
    widths = [len(function.columns) for function in scaled]
    of_parameters, *of_functions, _ = np.split(limits, np.cumsum([len(limits) - sum(widths), *widths]))
    return np.vstack([of_parameters, *(function.back(own.T).T for function, own in zip(scaled, of_functions))])


def _prepared(statistic: Any, problem: Problem, settings: Settings) -> tuple[Statistic, ...]:
    functions: list[Statistic] = []
    for function in [] if statistic is None else statistic if isinstance(statistic, list | tuple) else [statistic]:
        taken = [name for earlier in functions for name in earlier.columns]
        functions.append(prepare_statistic(function, problem, "statistic", dtype=settings.dtype, taken=taken))
    return tuple(functions)


def _smooth_limits(run: Run, terms: Terms, name: str, level: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The (terms, 2, 1) limits and the replicates' status. Where most refits failed there are no limits."""
    if name == "studentized":
        evidence, status = studentized_evidence(run, terms.functions, terms.bounds, count)
    else:
        raw, status = run.replicates(range(count))
        observed = with_derived(run, terms.functions, run.problem.params[None])[0]
        values = unbounded(with_derived(run, terms.functions, raw).T, status == SEPARATED)
        evidence = formulas.evidence_of(run.problem.units, observed, terms.bounds, values)
    report_failures(
        status, f"The {run.choice.name} bootstrap rests on the others, and is not used if they are under half"
    )
    with np.errstate(all="ignore"):
        return np.asarray(formulas.unless_mostly_failed(formulas.METHODS[name], evidence, level))[..., None], status


def _rough_limits(run: Run, columns: list[str], level: float, count: int) -> tuple[pd.DataFrame, np.ndarray]:
    """For columns of a statistic of the response or the predicted effects: limits less estimates, and the status."""
    replicated = Replicated.of(run, count)
    rows = replicated.positions(columns)
    evidence = gather(replicated, None, 0).of_terms(rows)
    limits = limits_of(formulas.METHODS["percentile"], evidence, replicated.predicts[rows], level)
    reaches = pd.DataFrame(limits - replicated.observed[rows, None], columns, ["lower", "upper"])
    caution_on_separation(replicated, evidence, reaches, level)
    return reaches, replicated.status
