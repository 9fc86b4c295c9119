"""Warn of an interval that is known not to hold, for a reason that shows in the design or the fit.

The conditions are those under which calls cover less than 0.85 on the atlas (benchmarks/calls.py).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.engine.problem import Problem
from rebjax.errors import CoverageWarning, listing, warn
from rebjax.inference.assumptions import Normality, coefficient_weights, spread_follows
from rebjax.inference.rule import ENOUGH_CLUSTERS, Verdict
from rebjax.inference.support import Support
from rebjax.inference.terms import Fits, Terms
from rebjax.schemes.parametric import Parametric

_VERY_FEW, _MODERATE, _PLENTY = 5, 20, 150  # clusters
_NEAR_ZERO = 2.5  # standard errors
_HARMFUL_SPREAD = 0.6  # by how much a coefficient's variance exceeds the model's
_IMPRECISE = f"the variance is too imprecise for this method, within {_NEAR_ZERO} standard errors of zero"
_ON_TWO = "one or two clusters hold most of the information, so no check on the model is possible"
_PIVOTS = ("studentized", "expanded")
_STUDENTIZED = (*_PIVOTS, "studentized_root", "studentized_log")

Reason = tuple[np.ndarray, str]
"""The (parameters, B) flags of the intervals that fail, and why, to follow their names."""


class Signs(NamedTuple):
    """What shows in some fits. Each array is (parameters, B), or broadcasts to that."""

    is_coefficient: np.ndarray
    is_between: np.ndarray  # a variance or covariance of the effects
    support: Support
    normality: Normality
    near_zero: np.ndarray
    unequal_spread: np.ndarray

    @classmethod
    def of(cls, fits: Fits) -> Signs:
        problem, terms = fits.problem, Terms(fits.problem)
        p = problem.parameters.n_fixed
        between = problem.parameters.roles.between
        position = np.arange(len(problem.params))
        covariance = problem.model.inverse_information(fits.sample, fits.estimate).transpose(2, 0, 1)
        se = np.sqrt(np.asarray(problem.units.covariance(covariance, slice(p, None))).diagonal(0, 1, 2).T.clip(min=0))
        near_zero, spread = np.zeros((2, len(position), se.shape[1]), bool)
        near_zero[p:] = np.isin(position[p:], between)[:, None] & (terms.values(fits.vector)[p:] < _NEAR_ZERO * se)
        for first in range(0, p, 16):
            columns = position[first : min(first + 16, p)]
            spread[columns] = spread_follows(fits, coefficient_weights(problem, columns), _HARMFUL_SPREAD)
        is_between = (p <= position) & (position < p + len(problem.parameters.entries))
        return cls(
            (position < p)[:, None], is_between[:, None], Support.of(fits, terms), Normality.of(fits), near_zero, spread
        )


_known: WeakKeyDictionary[Problem, Signs] = WeakKeyDictionary()


def signs_of(problem: Problem) -> Signs:
    if problem not in _known:
        _known[problem] = Signs.of(Fits.of(problem))
    return _known[problem]


def reasons(signs: Signs, scheme: schemes.Scheme | None, method: str) -> Iterator[Reason]:
    """Without a scheme, the method is "profile" or "wald"."""
    between, variance, clusters = signs.is_between, ~signs.is_coefficient, signs.support.clusters
    doubted, effects, errors, extreme = signs.normality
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
        yield signs.unequal_spread, "the errors' spread grows with that column, which this does not allow for"
    if scheme is None:
        yield signs.near_zero & (method == "wald"), _IMPRECISE
        return

    if "fixed clusters" in flaws:
        yield np.ones_like(variance), f"{scheme.name} keeps the outermost clusters as they are"
    elif "large clusters" in flaws or ("own errors" in flaws and (scheme.draws_effects or method in _STUDENTIZED)):
        yield variance, f"{scheme.name} does not reproduce the sampling error of variances"
    yield clusters < np.where(between, *_fewest_clusters(scheme, method)), "there are too few clusters"
    follows_boundary = method in ("percentile", "shortest") and scheme.draws_effects and scheme.adjustment != "tilt"
    if not (method in _PIVOTS or follows_boundary):
        yield signs.near_zero, _IMPRECISE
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
    signs = signs_of(problem)
    found = [(signs.support.on_two, _ON_TWO), *reasons(signs, scheme, method)]
    _say(f"{scheme.name} {method}", table, problem.parameters.names, found)


def caution_on_fit(terms: Terms, method: str, verdict: Verdict, table: pd.DataFrame) -> None:
    problem, found = terms.problem, [(verdict.support.on_two & terms.wanted[:, None], _ON_TWO)]
    if method == "auto":
        is_variance = np.isin(np.arange(len(terms.names)), problem.parameters.roles.between)[:, None]
        unlearnt = is_variance & verdict.normality.heavy_effects & (verdict.support.clusters < ENOUGH_CLUSTERS)
        found.append((unlearnt, "the effects have heavy tails, and too few clusters to learn them from"))
    else:
        found += reasons(signs_of(problem), None, method)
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
