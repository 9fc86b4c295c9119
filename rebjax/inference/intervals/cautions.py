"""Warn of an interval that is known not to hold, for a reason that shows in the design or the fit.

The conditions are those under which calls cover less than 0.85 on the atlas (benchmarks/calls.py).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.engine.problem import Problem
from rebjax.errors import CoverageWarning, listing, warn
from rebjax.inference.diagnosis import NEAR_ZERO, Diagnosis, diagnose
from rebjax.inference.policy import ENOUGH_CLUSTERS
from rebjax.schemes.parametric import Parametric

_VERY_FEW, _MODERATE, _PLENTY = 5, 20, 150  # clusters
_IMPRECISE = f"the variance is too imprecise for this method, within {NEAR_ZERO} standard errors of zero"
_ON_TWO = "one or two clusters hold most of the information, so no check on the model is possible"
_PIVOTS = ("studentized", "expanded")
_STUDENTIZED = (*_PIVOTS, "studentized_root", "studentized_log")

Reason = tuple[np.ndarray, str]
"""The (parameters, B) flags of the intervals that fail, and why, to follow their names."""


def reasons(diagnosis: Diagnosis, scheme: schemes.Scheme | None, method: str) -> Iterator[Reason]:
    """Why a method's intervals fail, with the gravest reason first. Without a scheme it is "profile" or "wald"."""
    parameters = diagnosis.fits.problem.parameters
    position = np.arange(len(parameters.names))[:, None]
    variance = position >= parameters.n_fixed
    between = variance & (position < parameters.n_fixed + len(parameters.entries))
    clusters = diagnosis.support.clusters
    doubted, effects, errors, extreme = diagnosis.normality
    flaws = (scheme or Parametric()).assumptions

    if "normal" in flaws and method not in _STUDENTIZED:
        yield (
            (between & effects) | (variance & errors),
            "the effects or errors have heavy tails, and this takes them as normal",
        )
    elif scheme is not None:
        heavy = (between & effects & (clusters < _PLENTY)) | (variance & extreme)
        yield heavy, "the effects or errors have heavier tails than a bootstrap can learn from this many"
    if "one spread" in flaws or method == "bca":
        yield diagnosis.unequal_spread, "the errors' spread grows with that column, which this does not allow for"
    if scheme is None:
        yield diagnosis.near_zero & (method == "wald"), _IMPRECISE
        return

    if "fixed clusters" in flaws:
        yield np.ones_like(variance), f"{scheme.name} keeps the outermost clusters as they are"
    elif "large clusters" in flaws or ("own errors" in flaws and (scheme.draws_effects or method in _STUDENTIZED)):
        yield variance, f"{scheme.name} does not reproduce the sampling error of variances"
    yield clusters < np.where(between, *_fewest_clusters(scheme, method)), "there are too few clusters"
    follows_boundary = method in ("percentile", "shortest") and scheme.draws_effects and scheme.adjustment != "tilt"
    if not (method in _PIVOTS or follows_boundary):
        yield diagnosis.near_zero, _IMPRECISE
    if method in ("basic", "shortest"):
        is_skewed = (doubted & (clusters < _PLENTY)) | (effects & (clusters < 3 * _PLENTY))
        yield between & is_skewed, "the estimate is too skewed for this method"


def _fewest_clusters(scheme: schemes.Scheme, method: str) -> tuple[int, int]:
    """That a variance or covariance of the effects needs, and that any other parameter does."""
    if scheme.draws_effects:
        return {"expanded": 0, "percentile": ENOUGH_CLUSTERS}.get(method, _MODERATE), 0
    return (_VERY_FEW, _VERY_FEW) if scheme.resamples_cases and method == "expanded" else (_MODERATE, ENOUGH_CLUSTERS)


def caution_on_run(problem: Problem, scheme: schemes.Scheme, method: str, table: pd.DataFrame) -> None:
    """Functions of the parameters share their faults, and are not examined."""
    diagnosis = diagnose(problem)
    found = [(diagnosis.support.on_two, _ON_TWO), *reasons(diagnosis, scheme, method)]
    _say(f"{scheme.name} {method}", table, problem.parameters.names, found)


def caution_on_fit(diagnosis: Diagnosis, method: str, table: pd.DataFrame) -> None:
    terms = diagnosis.terms
    problem, found = terms.problem, [(diagnosis.support.on_two & terms.wanted[:, None], _ON_TWO)]
    if method == "auto":
        is_variance = np.isin(np.arange(len(terms.names)), problem.parameters.roles.between)[:, None]
        unlearnt = is_variance & diagnosis.normality.heavy_effects & (diagnosis.support.clusters < ENOUGH_CLUSTERS)
        found.append((unlearnt, "the effects have heavy tails, and too few clusters to learn them from"))
    else:
        found += reasons(diagnose(problem), None, method)
    _say(method, table, terms.names, found)


def _say(call: str, table: pd.DataFrame, names: Sequence[str], found: list[Reason]) -> None:
    """One warning, in which each of the table's terms has the first reason that applies to it.

    The reasons' flags are for the first of these `names`.
    """
    parts, named = [], np.zeros(len(table), bool)

    def add(flags: np.ndarray, reason: str) -> None:
        flags = flags & ~named
        named[flags] = True
        parts.extend([f"{listing(table.index[flags], 4)}: {reason}."] * bool(flags.any()))

    add((table["lower"] == table["upper"]).to_numpy(), "the interval has zero width")
    add(
        np.isinf(table[["lower", "upper"]]).all(axis=1).to_numpy(),
        "the data rule out no value, as when a divisor may be zero",
    )
    for flags, reason in found:
        add(table.index.isin(list(compress(names, flags.ravel()))), reason)
    if not parts:
        return
    advice = "Read them as rough." if call == "auto" else "model.confint() does better, for functions of them too."
    warn(f"Some {call} intervals are not to be trusted. {' '.join(parts)} {advice}", CoverageWarning)
