"""Warn of an interval that is known not to hold, for a reason that shows in the design or the fit.

The conditions are those under which calls cover less than 0.85 on the atlas (benchmarks/calls.py).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.engine.problem import Problem
from rebjax.errors import CoverageWarning, listing, warn
from rebjax.inference.diagnosis import NEAR_ZERO, Diagnosis, diagnose
from rebjax.inference.diagnosis.spread import NOTABLE_EXCESS
from rebjax.inference.formulas.cluster_robust import cluster_robust
from rebjax.inference.policy import ENOUGH_CLUSTERS
from rebjax.schemes.parametric import Parametric

# The numbers of clusters below which some intervals fail, beside `ENOUGH_CLUSTERS`.
_VERY_FEW = 5
_MODERATE = 20
_PLENTY = 150
_PLENTY_FOR_HEAVY_TAILS = 3 * _PLENTY

_LARGE_SHARE = 0.2  # of one row, in the variance that a combination would have with equal spreads
_MOST_NAMED = 4  # terms, for one reason
_IMPRECISE = f"the variance is too imprecise for this method, within {NEAR_ZERO} standard errors of zero"
_ON_TWO = "one or two clusters hold most of the information, so no check on the model is possible"
_ON_ONE = "one cluster alone stands for a level or a column, so the variance between clusters cannot be seen"
_STEP_BEYOND_BOUNDARY = ("studentized", "expanded")  # the methods whose pivots are not cut at a variance of zero
_STUDENTIZED = (*_STEP_BEYOND_BOUNDARY, "studentized_root", "studentized_log")


class Reason(NamedTuple):
    fails: Annotated[np.ndarray, "parameters B"]
    why: str  # to follow the names of those that fail


def reasons(diagnosis: Diagnosis, scheme: schemes.Scheme | None, method: str) -> Iterator[Reason]:
    """Why a method's intervals fail, with the gravest reason first. Without a scheme it is "profile" or "wald"."""
    if not diagnosis.fits.problem.model.has_likelihood:
        yield from _limits_of_design(diagnosis, scheme)
        return
    if why := _fault_of_all(diagnosis, scheme):
        yield Reason(np.ones((len(diagnosis.fits.vector), 1), bool), why)
    yield from _broken_assumptions(diagnosis, scheme, method)
    if scheme is None:
        yield Reason(diagnosis.near_zero & (method == "wald"), _IMPRECISE)
    else:
        yield from _limits_of_bootstrap(diagnosis, scheme, method)


def _limits_of_design(diagnosis: Diagnosis, scheme: schemes.Scheme | None) -> Iterator[Reason]:
    """For a survey. Only a t interval allows for few degrees of freedom."""
    if scheme is not None:
        is_few = np.minimum(diagnosis.support.clusters, diagnosis.fits.problem.layout.survey.dof) < _MODERATE
        yield Reason(is_few, "there are too few sampling units, or their weights are too unequal")


def _fault_of_all(diagnosis: Diagnosis, scheme: schemes.Choice | None) -> str | None:
    """What the data show that spoils every result of this scheme, or without one of normal theory."""
    keeps_clusters_whole = scheme is not None and not scheme.draws_effects
    if not keeps_clusters_whole and diagnosis.has_unmodelled_correlation:
        return (
            "the rows of a cluster are correlated, and this takes them as independent (the scheme 'cluster' does not, "
            "nor would a random term)"
        )
    if scheme is not None and not scheme.resamples_cases and diagnosis.has_informative_dropout:
        return (
            "leaving depends on the last value, and this scheme redraws the values but keeps who left (the scheme "
            "'cluster' draws whole subjects)"
        )
    return None


def caution_on_combinations(problem: Problem, scheme: schemes.Choice | None) -> None:
    """Warn of a fault that spoils any interval or test from a scheme, or without one from normal theory."""
    if why := _fault_of_all(diagnose(problem), scheme):
        source = "normal theory" if scheme is None else repr(scheme.name)
        warn(f"Intervals and tests from {source} can be too narrow here: {why}.", CoverageWarning)


def caution_on_lone_clusters(problem: Problem, contrasts: Annotated[np.ndarray, "r p"], what: str) -> None:
    """Warn of tests or means, as contrasts of gamma, that no allowance for the clusters can make right.

    A model of dependent rows has its own account of a lone cluster's variance.
    """
    if not problem.model.has_dependent_rows and cluster_robust(problem).misses(contrasts).any():
        warn(
            f"{what} cannot be trusted: {_ON_ONE}. A random term would take that variance from the other clusters.",
            CoverageWarning,
        )


def caution_on_far_rows(problem: Problem, weights: Annotated[np.ndarray, "rows combinations"]) -> None:
    """Warn of means or slopes that rest on a few rows of a larger spread. One residual cannot show a row's spread."""
    rests_on_few = weights.max(axis=0) > _LARGE_SHARE * weights.sum(axis=0)
    if rests_on_few.any() and diagnose(problem).spread_follows(weights, NOTABLE_EXCESS).any():
        warn(
            "The errors' spread grows with a column in question, and a few rows carry much of the result. No scheme "
            "can learn their spread, so an interval can be too narrow. Model it with dispersion=.",
            CoverageWarning,
        )


def _variance_flags(diagnosis: Diagnosis) -> tuple[Annotated[np.ndarray, "parameters 1"], ...]:
    """Flag every parameter after the coefficients, and among them the variances and covariances of the effects."""
    parameters = diagnosis.fits.problem.parameters
    position = np.arange(len(parameters.names))[:, None]
    is_variance = position >= parameters.n_fixed
    return is_variance, is_variance & (position < parameters.n_fixed + len(parameters.entries))


def _broken_assumptions(diagnosis: Diagnosis, scheme: schemes.Scheme | None, method: str) -> Iterator[Reason]:
    """Heavy tails and unequal spread. A method of the fit assumes what the parametric scheme does."""
    is_variance, is_of_effects = _variance_flags(diagnosis)
    normality = diagnosis.normality
    assumptions = (scheme or Parametric()).assumptions
    has_heavy_effects = is_of_effects & normality.heavy_effects

    if "normal" in assumptions and method not in _STUDENTIZED:
        fails = has_heavy_effects | (is_variance & normality.heavy_errors)
        yield Reason(fails, "the effects or errors have heavy tails, and this takes them as normal")
    elif scheme is not None:
        fails = (has_heavy_effects & (diagnosis.support.clusters < _PLENTY)) | (is_variance & normality.extreme_errors)
        yield Reason(fails, "the effects or errors have heavier tails than a bootstrap can learn from this many")
    if "one spread" in assumptions or method == "bca":
        why = "the errors' spread grows with that column, which this does not allow for"
        yield Reason(diagnosis.unequal_spread, why)


def _limits_of_bootstrap(diagnosis: Diagnosis, scheme: schemes.Scheme, method: str) -> Iterator[Reason]:
    """What the scheme does not vary, and the small samples in which the method fails."""
    is_variance, is_of_effects = _variance_flags(diagnosis)
    n_clusters = diagnosis.support.clusters
    assumptions = scheme.assumptions

    own_errors_matter = "own errors" in assumptions and (scheme.draws_effects or method in _STUDENTIZED)
    if "fixed clusters" in assumptions:
        yield Reason(np.ones_like(is_variance), f"{scheme.name} keeps the outermost clusters as they are")
    elif "large clusters" in assumptions or own_errors_matter:
        yield Reason(is_variance, f"{scheme.name} does not reproduce the sampling error of variances")

    fewest = np.where(is_of_effects, *_fewest_clusters(scheme, method))
    yield Reason(n_clusters < fewest, "there are too few clusters")

    follows_boundary = method in ("percentile", "shortest") and scheme.draws_effects and scheme.adjustment != "tilt"
    if not (method in _STEP_BEYOND_BOUNDARY or follows_boundary):
        yield Reason(diagnosis.near_zero, _IMPRECISE)

    if method in ("basic", "shortest"):
        is_skewed = diagnosis.normality.doubted & (n_clusters < _PLENTY)
        is_very_skewed = diagnosis.normality.heavy_effects & (n_clusters < _PLENTY_FOR_HEAVY_TAILS)
        yield Reason(is_of_effects & (is_skewed | is_very_skewed), "the estimate is too skewed for this method")


def _fewest_clusters(scheme: schemes.Scheme, method: str) -> tuple[int, int]:
    """The clusters that a variance or covariance of the effects needs, and those that any other parameter does."""
    if scheme.draws_effects:
        return {"expanded": 0, "percentile": ENOUGH_CLUSTERS}.get(method, _MODERATE), 0
    if scheme.resamples_cases and method == "expanded":
        return _VERY_FEW, _VERY_FEW
    return _MODERATE, ENOUGH_CLUSTERS


def caution_on_run(problem: Problem, scheme: schemes.Scheme, method: str, table: pd.DataFrame) -> None:
    """Warn of a bootstrap's intervals. Functions of the parameters share their faults, and are not examined."""
    diagnosis = diagnose(problem)
    causes = [Reason(diagnosis.support.on_two, _ON_TWO), *reasons(diagnosis, scheme, method)]
    _warn_once(f"{scheme.name} {method}", table, problem.parameters.names, causes)


def caution_on_fit(diagnosis: Diagnosis, method: str, table: pd.DataFrame) -> None:
    """Warn of the intervals of `Fit.confint`."""
    terms = diagnosis.terms
    causes = [Reason(diagnosis.support.on_two & terms.wanted[:, None], _ON_TWO)]
    if method == "auto":
        if not terms.problem.model.has_dependent_rows:
            contrasts = terms.gradients(diagnosis.fits.vector)[:, : terms.problem.parameters.n_fixed, 0]
            rest_on_one = cluster_robust(terms.problem).misses(np.nan_to_num(contrasts))
            causes.append(Reason(rest_on_one[:, None], _ON_ONE))
        is_variance = np.isin(np.arange(len(terms.names)), terms.problem.parameters.roles.between)[:, None]
        fails = is_variance & diagnosis.normality.heavy_effects & (diagnosis.support.clusters < ENOUGH_CLUSTERS)
        causes.append(Reason(fails, "the effects have heavy tails, and too few clusters to learn them from"))
        if diagnosis.has_unmodelled_correlation:
            fails = (diagnosis.support.clusters < ENOUGH_CLUSTERS) | ~terms.with_coefficients[:, None]
            causes.append(Reason(fails, "the rows of a cluster are correlated, and the model leaves that out"))
    else:
        causes += reasons(diagnose(terms.problem), None, method)
    _warn_once(method, table, terms.names, causes)


def _warn_once(call: str, table: pd.DataFrame, names: Sequence[str], causes: list[Reason]) -> None:
    """Give one warning, in which each of the table's terms has the first reason that applies to it.

    The reasons' flags are for the first of these `names`.
    """
    has_no_width = (table["lower"] == table["upper"]).to_numpy()
    is_unbounded = np.isinf(table[["lower", "upper"]]).all(axis=1).to_numpy()
    by_row = [
        (has_no_width, "the interval has zero width"),
        (is_unbounded, "the data rule out no value, as when a divisor may be zero"),
        *((table.index.isin(list(compress(names, fails.ravel()))), why) for fails, why in causes),
    ]
    sentences = []
    is_named = np.zeros(len(table), bool)
    for fails, why in by_row:
        is_new = fails & ~is_named
        if is_new.any():
            sentences.append(f"{listing(table.index[is_new], _MOST_NAMED)}: {why}.")
        is_named |= fails
    if not sentences:
        return
    advice = "Read them as rough." if call == "auto" else "model.confint() does better, for functions of them too."
    warn(f"Some {call} intervals are not to be trusted. {' '.join(sentences)} {advice}", CoverageWarning)
