"""`Fit.confint`: the rule's intervals for one fit, with the bootstraps that it asks for."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.display import Table
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, report_failures
from rebjax.engine.statistic import Statistic, prepare_statistic, scale_notes
from rebjax.errors import InputError, among, confidence_level, listing, suggestion, warn, whole_number
from rebjax.inference import intervals
from rebjax.inference.cautions import caution_on_fit
from rebjax.inference.confint import limits_of
from rebjax.inference.evidence import studentized_evidence, with_derived
from rebjax.inference.replay import require_workers_agree
from rebjax.inference.replicated import Replicated
from rebjax.inference.rule import Recipe, decide, holding
from rebjax.inference.scales import Rescaled, range_of
from rebjax.inference.terms import Fits, Terms
from rebjax.models.estimates import SEPARATED
from rebjax.runtime.progress import waiting
from rebjax.runtime.settings import Seed, Settings, choose_seed


def method_of_fit(method: object) -> str:
    if isinstance(method, str) and method.lower() in intervals.OF_A_FIT:
        return method.lower()
    if isinstance(method, str) and method.lower() in intervals.METHODS:
        raise InputError(f"{method!r} is a method of a bootstrap: call bootstrap(model).confint(method={method!r}).")
    raise InputError(f"Unknown interval method {method!r}. {suggestion(str(method), intervals.OF_A_FIT)}")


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
    level, method, count = confidence_level(level), method_of_fit(method), whole_number(n_resamples, "n_resamples", 20)
    problem = given.by_reml if method == "auto" else given
    functions = _prepared(statistic, problem, settings)
    scaled = tuple(Rescaled(f, range_of(f, problem), method == "auto") for f in functions)
    terms, run = Terms(problem, scaled), Run(problem, schemes.of_residuals(problem.model), choose_seed(seed), settings)
    wanted = among(chosen, terms.names, "terms", "term")

    def resample(recipe: Recipe, needed: np.ndarray) -> np.ndarray:
        return _smooth_limits(replace(run, choice=recipe.scheme), terms, recipe.interval, level, count)

    with waiting("finding the limits", settings.progress):
        verdict = decide(method, Fits.of(problem), terms, level, resample)
    estimates = np.concatenate([given.params, *(function.on_observed(given) for function in functions)])
    table = pd.DataFrame({"estimate": estimates}, pd.Index(terms.names, name="term"))
    table[["lower", "upper"]], table["method"] = verdict.limits[..., 0], verdict.methods[:, 0].astype(str)
    rough = table.index[~terms.smooth]
    if len(rough) and method != "auto":
        raise InputError(
            f"{method!r} needs a finite, smooth function of the parameters alone, which {listing(rough)} is not. "
            "method='auto' bootstraps a function of the response or the predicted effects."
        )
    for function, own in zip(functions, scaled):
        rows = list(function.columns)
        limits = own.back(table.loc[rows, ["lower", "upper"]].to_numpy().T).T
        table.loc[rows, ["lower", "upper"]] = limits
        if columns := [name for name in function.columns if name in rough]:
            found = _rough_limits(replace(run, statistic=function), level, count).loc[columns]
            table.loc[columns, ["lower", "upper"]] = found.add(table["estimate"][columns], axis=0)
            table.loc[columns, "method"] = f"{run.choice.name} {'basic' if function.predicts else 'percentile'}"
    smooth = table.loc[terms.smooth]
    table.loc[terms.smooth, ["lower", "upper"]] = holding(
        smooth[["lower", "upper"]].to_numpy(), smooth["estimate"].to_numpy()
    )
    table.attrs.update(level=level, method=method, seed=run.seed, n_resamples=count)
    if (gaps := table[["lower", "upper"]].isna().any(axis=1)).any():
        warn(f"No interval for {listing(table.index[gaps])}: it is not finite at the fit, or its search failed.")
    caution_on_fit(problem, method, verdict, table)
    drawn = f", {count:,} replicates where needed, seed {run.seed}" * (method == "auto")
    return Table.of(table.loc[wanted], f"{100 * level:g}% {method} intervals{drawn}", *scale_notes(problem, functions))


def _prepared(statistic: Any, problem: Problem, settings: Settings) -> tuple[Statistic, ...]:
    functions: list[Statistic] = []
    for function in [] if statistic is None else statistic if isinstance(statistic, list | tuple) else [statistic]:
        taken = [name for earlier in functions for name in earlier.columns]
        functions.append(prepare_statistic(function, problem, "statistic", dtype=settings.dtype, taken=taken))
    return tuple(functions)


def _smooth_limits(run: Run, terms: Terms, name: str, level: float, count: int) -> np.ndarray:
    """(terms, 2, 1). Where most refits failed there are none."""
    if name == "studentized":
        evidence, status = studentized_evidence(run, terms.functions, terms.bounds, count)
    else:
        raw, status = run.replicates(range(count))
        observed = with_derived(run, terms.functions, run.problem.params[None])[0]
        values = intervals.unbounded(with_derived(run, terms.functions, raw).T, status == SEPARATED)
        evidence = intervals.Evidence(observed, terms.bounds, values)
    report_failures(
        status, f"The {run.choice.name} bootstrap rests on the others, and is not used if they are under half"
    )
    with np.errstate(all="ignore"):
        return np.asarray(intervals.unless_mostly_failed(intervals.METHODS[name], evidence, level))[..., None]


def _rough_limits(run: Run, level: float, count: int) -> pd.DataFrame:
    """For a statistic of the response or the predicted effects: the limits, less the estimate."""
    raw, status = run.replicates(range(count))
    require_workers_agree(run, raw)
    run.report(status)
    replicated = Replicated(run, run.problem.params, raw, status)
    evidence = intervals.Evidence(replicated.observed, replicated.bounds, replicated.with_infinities.T)
    limits = limits_of(intervals.METHODS["percentile"], evidence, replicated.predicts, level)
    return pd.DataFrame(limits - replicated.observed[:, None], replicated.columns, ["lower", "upper"])
