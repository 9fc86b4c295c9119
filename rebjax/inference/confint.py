"""Intervals for every column of a run, with the Monte Carlo error of their endpoints."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rebjax.arrays import Floats
from rebjax.display import Table
from rebjax.engine.statistic import scale_notes
from rebjax.errors import among, confidence_level, listing, warn, whole_number
from rebjax.inference.cautions import caution_on_run
from rebjax.inference.evidence import gather
from rebjax.inference.intervals import METHODS, Evidence, Method, interval, method_named
from rebjax.inference.replicated import Replicated
from rebjax.models.estimates import SEPARATED

_SUBSAMPLES = 60
_LARGEST_SUBSAMPLE = 2500
_PER_REPLICATE = ("replicates", "replicate_se", "replicate_step", "unadjusted", "ranks")


def confint(
    replicated: Replicated, level: float, name: str, n_inner: int, terms: Sequence[str] | None = None
) -> pd.DataFrame:
    level, method = confidence_level(level), method_named(name)
    wanted = among(terms, replicated.columns, "terms", "term")
    evidence = gather(replicated, method.needs, whole_number(n_inner, "n_inner", 10))
    predicts = replicated.predicts

    def endpoints(evidence: Evidence) -> np.ndarray:
        return limits_of(method, evidence, predicts, level)

    used = ~np.isnan(evidence.replicates)
    if method.needs in ("se", "ranks"):
        used &= (evidence.replicate_se > 0 if method.needs == "se" else ~np.isnan(evidence.ranks)) | predicts[:, None]
    found, n_used = endpoints(evidence), used.sum(axis=1)
    table = pd.DataFrame({"estimate": evidence.estimate}, index=pd.Index(replicated.columns, name="term"))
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
    _explain_infinities(replicated, table)
    title = f"{100 * level:g}% {name.lower()} intervals: {replicated.run.choice.name}, {total:,} replicates"
    return Table.of(table.loc[wanted], title, *scale_notes(replicated.run.problem, replicated.functions))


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


def _explain_infinities(replicated: Replicated, table: pd.DataFrame) -> None:
    count, endless = (replicated.status == SEPARATED).sum(), np.isinf(table[["lower", "upper"]]).any(axis=1)
    if count and endless.any():
        warn(
            f"{count} of {len(replicated.status)} replicates are separated, and fill a tail of "
            f"{listing(table.index[endless])}, so that limit is infinite. model.confint() gives a finite one."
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
