"""Intervals for every column of a run, with the Monte Carlo error of their endpoints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats
from rebjax.common.defaults import Unstated
from rebjax.common.display import Table
from rebjax.common.limits import INNER_RESAMPLES
from rebjax.engine.run import replicates_fitted
from rebjax.engine.statistic import meanings_of, scale_notes
from rebjax.errors import CoverageWarning, among, confidence_level, listing, warn
from rebjax.inference.formulas.methods import METHODS, Evidence, Method, interval, method_named
from rebjax.inference.intervals.cautions import caution_on_run
from rebjax.inference.runs.evidence import gather
from rebjax.inference.runs.replicated import Replicated
from rebjax.inference.surveys import replicate_errors, replicate_scales, require_method_of_run, t_limits
from rebjax.models.estimates import BOUNDARY, SEPARATED, may_be_infinite

_FEWEST_INNER = 10  # replicates of each replicate, in a double bootstrap
_N_SUBSAMPLES = 60  # for a Monte Carlo error, which needs only a digit or so
_LARGEST_SUBSAMPLE = 2500  # bounds the cost of that in a long run
_PER_REPLICATE = ("replicates", "replicate_se", "replicate_step", "unadjusted", "ranks")


def confint(
    replicated: Replicated, level: float, name: str, n_inner: int, terms: Sequence[str] | None = None
) -> pd.DataFrame:
    """The table of a run's intervals by the method of this `name`, with any warnings about them."""
    level = confidence_level(level)
    if replicate_scales(replicated.run.problem) is not None and isinstance(name, Unstated):
        return _by_replicate_weights(replicated, level, terms)
    method = method_named(name)
    require_method_of_run(replicated.run.problem, f"{name.lower()} interval")
    wanted = among(terms, replicated.columns, "terms", "term")
    rows = replicated.positions(wanted)
    evidence = gather(replicated, method.needs, INNER_RESAMPLES.checked(n_inner, _FEWEST_INNER)).of_terms(rows)
    predicts = replicated.predicts[rows]

    table = interval_table(name, evidence, wanted, predicts, level)

    has_replicates = ~np.isnan(evidence.replicates).all(axis=1)
    _explain_gaps(replicated, method, table.index[table[["lower", "upper"]].isna().any(axis=1) & has_replicates])
    _without_infinite_estimates(replicated, table)
    caution_on_run(replicated.run.problem, replicated.run.scheme, name.lower(), table)
    caution_on_separation(replicated, evidence, table, level)
    table.attrs["statistics"] = meanings_of(replicated.functions, wanted)
    fitted = replicates_fitted(replicated.status)
    title = (
        f"{100 * level:g}% {name.lower()} intervals: {replicated.run.choice.name}, {fitted}, seed {replicated.run.seed}"
    )
    return Table.of(table, title, *scale_notes(replicated.run.problem, replicated.functions))


def _by_replicate_weights(replicated: Replicated, level: float, terms: Sequence[str] | None) -> pd.DataFrame:
    """t intervals, which have no Monte Carlo error."""
    problem, estimate = replicated.run.problem, replicated.observed
    se = replicate_errors(np.asarray(problem.layout.survey.scales), replicated.values, estimate)
    lower, upper = t_limits(problem, estimate, se, level).T.clip(*replicated.bounds)
    columns = {"estimate": estimate, "lower": lower, "upper": upper, "lower_mcse": 0.0, "upper_mcse": 0.0}
    table = pd.DataFrame(columns | {"n_used": len(replicated.raw)}, pd.Index(replicated.columns, name="term"))
    table = table.loc[among(terms, replicated.columns, "terms", "term")]
    table.attrs.update(level=level, method="t")
    dof, count = problem.layout.survey.dof, len(replicated.raw)
    title = f"{100 * level:g}% t intervals on {dof} degrees of freedom: {count} replicate weights"
    return Table.of(table, title, *scale_notes(problem, replicated.functions))


def _without_infinite_estimates(replicated: Replicated, table: pd.DataFrame) -> None:
    """Replicates of a fit that is infinite say nothing of how near the truth may be."""
    problem = replicated.run.problem
    if infinite := [name for name in table.index if name in problem.runaways.names]:
        table.loc[infinite, ["lower", "upper", "lower_mcse", "upper_mcse"]] = np.nan
        table.loc[infinite, "estimate"] *= np.inf
        warn(f"No bootstrap interval for {listing(infinite)}, whose estimate is infinite. model.confint() gives one.")


def interval_table(
    name: str, evidence: Evidence, terms: list[str], predicts: Annotated[np.ndarray, "terms"], level: float
) -> pd.DataFrame:
    """The limits by the method of this `name`, with their Monte Carlo errors."""
    method = method_named(name)
    table = pd.DataFrame({"estimate": evidence.estimate}, index=pd.Index(terms, name="term"))
    table[["lower", "upper"]] = limits_of(method, evidence, predicts, level)
    table[["lower_mcse", "upper_mcse"]] = _monte_carlo_errors(method, evidence, predicts, level)
    table["n_used"] = _n_used(method, evidence, predicts)
    table.attrs.update(level=level, method=name.lower())
    return table


def limits_of(
    method: Method, evidence: Evidence, predicts: Annotated[np.ndarray, "terms"], level: float
) -> Annotated[np.ndarray, "terms 2"]:
    """The method's limits, or those of a prediction interval for the terms that `predicts` flags."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        limits = np.asarray(interval(method, evidence, level))
        if predicts.any() and method is not METHODS["normal"]:
            limits[predicts] = _prediction_interval(method, evidence, level)[predicts]
    return limits


def _n_used(
    method: Method, evidence: Evidence, predicts: Annotated[np.ndarray, "terms"]
) -> Annotated[np.ndarray, "terms"]:
    """Count the replicates that have all that the method needs. A prediction needs only their values."""
    is_used = ~np.isnan(evidence.replicates)
    if method.needs == "se":
        is_used &= (evidence.replicate_se > 0) | predicts[:, None]
    elif method.needs == "ranks":
        is_used &= ~np.isnan(evidence.ranks) | predicts[:, None]
    return is_used.sum(axis=1)


def _monte_carlo_errors(
    method: Method, evidence: Evidence, predicts: Annotated[np.ndarray, "terms"], level: float
) -> Annotated[np.ndarray, "terms 2"]:
    """The limits' standard errors over runs, from their spread over subsamples of this run's replicates.

    A subsample of m from B, without replacement, varies sqrt((B - m) / m) times as much as the whole.
    """
    n_terms, n_replicates = evidence.replicates.shape
    size = min(n_replicates // 2, _LARGEST_SUBSAMPLE)
    if size <= 1:
        return np.full((n_terms, 2), np.nan)
    generator = np.random.default_rng(0)
    picks = (generator.choice(n_replicates, size, replace=False) for _ in range(_N_SUBSAMPLES))
    with np.errstate(invalid="ignore"):
        limits = [limits_of(method, _subsample(evidence, pick), predicts, level) for pick in picks]
        spread = np.std(limits, axis=0, ddof=1)
    return spread * np.sqrt(size / (n_replicates - size))


def _subsample(evidence: Evidence, pick: np.ndarray) -> Evidence:
    """The evidence of the replicates at these positions."""
    fields = {name: getattr(evidence, name) for name in _PER_REPLICATE}
    return evidence._replace(**{name: values[:, pick] for name, values in fields.items() if values.size})


def _prediction_interval(method: Method, evidence: Evidence, level: float) -> Floats:
    """The truth is the estimate minus its prediction error, so these replicates are always reflected."""
    reflected = evidence._replace(replicates=2 * evidence.estimate[:, None] - evidence.replicates)
    return interval(method if method is METHODS["shortest"] else METHODS["percentile"], reflected, level)


def caution_on_separation(replicated: Replicated, evidence: Evidence, table: pd.DataFrame, level: float) -> None:
    """Warn of the limits that separated replicates set, or would have set."""
    is_separated = may_be_infinite(replicated.status)
    if not is_separated.any():
        return
    tail = (1 - level) / 2
    cause = f"{is_separated.sum()} of {len(is_separated)} replicates are {_infinite_in_words(replicated.status)}"
    predicts = replicated.predicts[replicated.positions(list(table.index))]
    if replicated.is_always_separated and not replicated.run.problem.runaways.names:
        warn(f"{cause}, so a vast limit stands for an infinite one. model.confint() gives finite ones.")
    is_infinite = np.isinf(table[["lower", "upper"]]).any(axis=1)
    if is_infinite.any():
        way_out = "boot.predict" if predicts[is_infinite].all() else "model.confint()"
        warn(
            f"{cause}, and fill a tail of {listing(table.index[is_infinite])}, so that limit is infinite. "
            f"{way_out} gives a finite one."
        )
    if predicts.any() and is_separated.mean() > tail:
        warn(
            f"{cause}, so a cluster's interval can be too short where events are rare. boot.predict allows for that.",
            CoverageWarning,
        )
    if not evidence.replicate_se.size:
        return
    lacks_pivots = ~predicts & (np.isinf(evidence.replicate_se).mean(axis=1) > tail)
    if lacks_pivots.any():
        warn(
            f"{cause}, and leave a tail of {listing(table.index[lacks_pivots])} without pivots, "
            "so that limit is too short. model.confint() does better.",
            CoverageWarning,
        )


def _infinite_in_words(status: np.ndarray) -> str:
    return " or ".join(
        words for code, words in ((SEPARATED, "separated"), (BOUNDARY, "at a boundary")) if code in status
    )


def _explain_gaps(replicated: Replicated, method: Method, terms: pd.Index) -> None:
    """Warn that these terms have replicates but no interval, and say why."""
    if terms.empty:
        return
    if set(terms) & set(replicated.without_function) and method.needs in ("ranks", "jackknife"):
        reason = "A saved run holds no code: pass the functions again, as load(path, statistic=..., derived=[...])."
    elif method is METHODS["normal"] and may_be_infinite(replicated.status).any():
        reason = "Separated replicates make the standard deviation infinite; use 'percentile'."
    elif method.needs == "se":
        reason = (
            "Studentizing needs a standard error, which only smooth functions of the parameters have. "
            "Use 'bca' or 'double' for statistics of the response or the predicted effects."
        )
    else:
        reason = "The method needs finite values, and its estimate, replicates or further refits are not."
    warn(f"No interval for {listing(terms)}. {reason}")
