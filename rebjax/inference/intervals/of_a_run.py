"""Intervals for every column of a run, with the Monte Carlo error of their endpoints."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats
from rebjax.common.display import Table
from rebjax.common.limits import INNER_RESAMPLES
from rebjax.engine.run import replicates_fitted
from rebjax.engine.statistic import scale_notes
from rebjax.errors import CoverageWarning, among, confidence_level, listing, warn
from rebjax.inference.formulas.methods import METHODS, Evidence, Method, interval, method_named
from rebjax.inference.intervals.cautions import caution_on_run
from rebjax.inference.runs.evidence import gather
from rebjax.inference.runs.replicated import Replicated
from rebjax.models.estimates import SEPARATED

_SUBSAMPLES = 60
_LARGEST_SUBSAMPLE = 2500
_PER_REPLICATE = ("replicates", "replicate_se", "replicate_step", "unadjusted", "ranks")


def confint(
    replicated: Replicated, level: float, name: str, n_inner: int, terms: Sequence[str] | None = None
) -> pd.DataFrame:
    level, method = confidence_level(level), method_named(name)
    wanted = among(terms, replicated.columns, "terms", "term")
    rows = replicated.positions(wanted)
    evidence = gather(replicated, method.needs, INNER_RESAMPLES.checked(n_inner, 10)).of_terms(rows)
    predicts = replicated.predicts[rows]

    def endpoints(evidence: Evidence) -> np.ndarray:
        return limits_of(method, evidence, predicts, level)

    used = ~np.isnan(evidence.replicates)
    if method.needs in ("se", "ranks"):
        used &= (evidence.replicate_se > 0 if method.needs == "se" else ~np.isnan(evidence.ranks)) | predicts[:, None]
    found, n_used = endpoints(evidence), used.sum(axis=1)
    table = pd.DataFrame({"estimate": evidence.estimate}, index=pd.Index(wanted, name="term"))
    table[["lower", "upper"]] = found

    # A subsample of m from B, without replacement, varies sqrt((B - m) / m) times as much as the whole.
    total, generator = used.shape[1], np.random.default_rng(0)
    size = min(total // 2, _LARGEST_SUBSAMPLE)
    spread = np.full(found.shape, np.nan)
    if size > 1:
        picks = (generator.choice(total, size, replace=False) for _ in range(_SUBSAMPLES))
        with np.errstate(invalid="ignore"):
            spread = np.std([endpoints(_subsample(evidence, pick)) for pick in picks], axis=0, ddof=1)
    table[["lower_mcse", "upper_mcse"]] = spread * np.sqrt(size / (total - size))
    table["n_used"] = n_used
    table.attrs.update(level=level, method=name.lower())
    _explain_gaps(
        replicated, method, table.index[np.isnan(found).any(axis=1) & ~np.isnan(evidence.replicates).all(axis=1)]
    )
    caution_on_run(replicated.run.problem, replicated.run.scheme, name.lower(), table)
    caution_on_separation(replicated, evidence, table, level)
    used_in_all = replicates_fitted(replicated.status)
    title = f"{100 * level:g}% {name.lower()} intervals: {replicated.run.choice.name}, {used_in_all}"
    return Table.of(table, title, *scale_notes(replicated.run.problem, replicated.functions))


def limits_of(method: Method, evidence: Evidence, predicts: np.ndarray, level: float) -> np.ndarray:
    """(terms, 2). `predicts` marks the terms that are predictions."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        found = np.asarray(interval(method, evidence, level))
        if predicts.any() and method is not METHODS["normal"]:
            found[predicts] = _prediction_interval(method, evidence, level)[predicts]
    return found


def _subsample(evidence: Evidence, pick: np.ndarray) -> Evidence:
    fields = {name: getattr(evidence, name) for name in _PER_REPLICATE}
    return evidence._replace(**{name: values[:, pick] for name, values in fields.items() if values.size})


def _prediction_interval(method: Method, evidence: Evidence, level: float) -> Floats:
    """The truth is the estimate minus its prediction error, so these replicates are always reflected."""
    reflected = evidence._replace(replicates=2 * evidence.estimate[:, None] - evidence.replicates)
    return interval(method if method is METHODS["shortest"] else METHODS["percentile"], reflected, level)


def caution_on_separation(replicated: Replicated, evidence: Evidence, table: pd.DataFrame, level: float) -> None:
    """Warn of the limits that separated replicates set, or would have set."""
    is_separated, tail = replicated.status == SEPARATED, (1 - level) / 2
    if not is_separated.any():
        return
    cause = f"{is_separated.sum()} of {len(is_separated)} replicates are separated"
    predicts = replicated.predicts[replicated.positions(list(table.index))]
    if replicated.is_always_separated:
        warn(f"{cause}, so a vast limit stands for an infinite one. model.confint() gives finite ones.")
    if (endless := np.isinf(table[["lower", "upper"]]).any(axis=1)).any():
        way_out = "boot.predict" if predicts[endless].all() else "model.confint()"
        warn(
            f"{cause}, and fill a tail of {listing(table.index[endless])}, so that limit is infinite. "
            f"{way_out} gives a finite one."
        )
    if predicts.any() and is_separated.mean() > tail:
        warn(
            f"{cause}, so a cluster's interval can be too short where events are rare. boot.predict allows for that.",
            CoverageWarning,
        )
    if (
        evidence.replicate_se.size
        and (short := ~predicts & (np.isinf(evidence.replicate_se).mean(axis=1) > tail)).any()
    ):
        warn(
            f"{cause}, and leave a tail of {listing(table.index[short])} without pivots, so that limit is too short. "
            "model.confint() does better.",
            CoverageWarning,
        )


def _explain_gaps(replicated: Replicated, method: Method, terms: pd.Index) -> None:
    if terms.empty:
        return
    if set(terms) & set(replicated.without_function) and method.needs in ("ranks", "jackknife"):
        reason = "A saved run holds no code: pass the functions again, as load(path, statistic=..., derived=[...])."
    elif method is METHODS["normal"] and (replicated.status == SEPARATED).any():
        reason = "Separated replicates make the standard deviation infinite; use 'percentile'."
    elif method.needs == "se":
        reason = (
            "Studentizing needs a standard error, which only smooth functions of the parameters have. "
            "Use 'bca' or 'double' for statistics of the response or the predicted effects."
        )
    else:
        reason = "The method needs finite values, and its estimate, replicates or further refits are not."
    warn(f"No interval for {listing(terms)}. {reason}")
