"""Find the one or two outlying clusters that make a bootstrap interval far wider than normal theory's.

A cluster's influence on a term is the term's gradient times its influence on the parameters, taken from moments:

    the coefficients         vcov X' s, for the scores s of its rows
    a covariance of effects  (b b' - mean of b b') / units, for its predicted effects b
    the residual variance    the sum of (e^2 - mean of e^2) / rows, for its residuals e

That is rough, and enough to tell an outlier.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from rebjax.design import Level
from rebjax.engine.problem import Problem
from rebjax.errors import CoverageWarning, listing, warn
from rebjax.inference.policy import ENOUGH_CLUSTERS
from rebjax.inference.terms import FitBatch, Terms

# Two clusters are named if they have a dominant share of the squared influences on a wider interval,
# or a majority of those on a far wider one.
_WIDER = 3  # times normal theory's width
_DOMINANT = 0.75
_FAR_WIDER = 5
_MAJORITY = 0.5
_WORTH_NAMING = 0.15  # the share of one of the two

_STEP = 1e-6  # in the linear predictor
_TINY = 1e-300  # keeps a divisor off zero


def caution_on_outliers(
    terms: Terms, limits: Annotated[np.ndarray, "terms 2"], normal_limits: Annotated[np.ndarray, "terms 2"]
) -> None:
    """Name the clusters that made some intervals several times as wide as those of normal theory."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = (np.diff(limits) / np.diff(normal_limits))[:, 0]
    wide = np.flatnonzero(ratios >= _WIDER)
    if not len(wide):
        return
    gradients = terms.nearby_gradients(FitBatch.of(terms.problem).vector)[..., 0]
    findings = []
    for term in wide:
        least_share = _MAJORITY if ratios[term] >= _FAR_WIDER else _DOMINANT
        culprits = _outlying_clusters(terms.problem, gradients[term], least_share)
        if culprits:
            lower, upper = normal_limits[term]
            findings.append(
                f"The interval of {terms.names[term]!r} is {ratios[term]:.1f} times as wide as normal theory's "
                f"[{lower:.3g}, {upper:.3g}], mostly because of {culprits}."
            )
    if findings:
        advice = "Check those rows. If they are right, the wider interval is the one to report."
        warn(" ".join([*findings, advice]), CoverageWarning)


def _outlying_clusters(
    problem: Problem, gradient: Annotated[np.ndarray, "parameters"], least_share: float
) -> str | None:
    """In words, the one or two clusters that have most of the influence on a term, if there are such."""
    level, shares = max(_shares(problem, gradient), key=lambda pair: np.sort(pair[1])[-2:].sum())
    largest = np.argsort(-shares)[:2]
    if not shares[largest].sum() > least_share:
        return None
    return f"{level.name} {listing(level.labels[largest[shares[largest] > _WORTH_NAMING]])}"


def _shares(
    problem: Problem, gradient: Annotated[np.ndarray, "parameters"]
) -> Iterator[tuple[Level, Annotated[np.ndarray, "units"]]]:
    """For each factor whose units might be to blame, their shares in a term's squared influences."""
    design = problem.design
    numerous = [level for level in design.levels if len(level.labels) >= ENOUGH_CLUSTERS]
    candidates = design.levels[:1] if design.has_clusters or not numerous else numerous
    by_row = _influence_by_row(problem, gradient)
    for level in candidates:
        squares = np.bincount(level.codes, by_row) ** 2
        yield level, squares / squares.sum().clip(min=_TINY)


def _influence_by_row(problem: Problem, gradient: Annotated[np.ndarray, "parameters"]) -> Annotated[np.ndarray, "rows"]:
    """Each row's influence on a term with this gradient in standard units. A unit's is shared among its rows."""
    design, parameters = problem.design, problem.parameters
    p = parameters.n_fixed
    mean = np.asarray(problem.mean(problem.conditional))
    residuals = design.counts - design.family.n_trials(design.trials) * mean
    variances = design.family.variance(problem.conditional, design.trials, problem.own)
    change = np.asarray(problem.mean(problem.conditional + _STEP)) - mean
    d_mean_d_predictor = (1.0 if design.family.link == "identity" else change / _STEP) * design.family.n_trials(
        design.trials
    )
    scores = residuals * d_mean_d_predictor / np.clip(variances, _TINY, None)
    influence = scores * ((design.X - design.centre) @ (problem.units.transform[:p, :p] @ problem.vcov @ gradient[:p]))

    effects = problem.model.predicted_effects(*problem.observed)
    for derivative, (level, row, column) in zip(gradient[p:], parameters.entries):
        products = np.asarray(effects[level][:, row, 0] * effects[level][:, column, 0])
        codes = design.levels[level].codes
        of_units = derivative * (products - products.mean()) / len(products)
        influence += (of_units / np.bincount(codes))[codes]

    if parameters.roles.residual is not None:
        squares = (residuals / problem.row_scales) ** 2 / problem.variance_ratios
        influence += gradient[parameters.roles.residual] * (squares - squares.mean()) / len(squares)
    return np.asarray(influence)
