"""Find the one or two outlying clusters that make a bootstrap interval far wider than normal theory's.

A cluster's influence on a term is worked out from moments: its effects' squares for their variances, its
residuals' squares for the residual variance, and its score for the coefficients. That is rough, and enough
to tell an outlier.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rebjax.design import Level
from rebjax.engine.problem import Problem
from rebjax.errors import CoverageWarning, listing, warn
from rebjax.families.links import slope
from rebjax.inference.policy import ENOUGH_CLUSTERS
from rebjax.inference.terms import Fits, Terms

_WIDER, _FAR_WIDER = 3, 5  # times normal theory's width
_DOMINANT, _MAJORITY = 0.75, 0.5  # two clusters' share of the squared influences, for them to be named at those widths
_WORTH_NAMING = 0.15  # the share of one of them


def caution_on_outliers(terms: Terms, limits: np.ndarray, normal_limits: np.ndarray) -> None:
    """Name the clusters that made some (terms, 2) limits several times as wide as those of normal theory."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = (np.diff(limits) / np.diff(normal_limits))[:, 0]
    wide = np.flatnonzero(ratios >= _WIDER)
    if not len(wide):
        return
    gradients = terms.nearby_gradients(Fits.of(terms.problem).vector)[..., 0]
    findings = []
    for term in wide:
        least_share = _MAJORITY if ratios[term] >= _FAR_WIDER else _DOMINANT
        if culprits := _outlying_clusters(terms.problem, gradients[term], least_share):
            lower, upper = normal_limits[term]
            findings.append(
                f"The interval of {terms.names[term]!r} is {ratios[term]:.1f} times as wide as normal theory's "
                f"[{lower:.3g}, {upper:.3g}], mostly because of {culprits}."
            )
    if findings:
        advice = "Check those rows. If they are right, the wider interval is the one to report."
        warn(" ".join([*findings, advice]), CoverageWarning)


def _outlying_clusters(problem: Problem, gradient: np.ndarray, least_share: float) -> str | None:
    """In words, the one or two clusters that have most of the influence on a term, if there are such."""
    level, shares = max(_shares(problem, gradient), key=lambda pair: np.sort(pair[1])[-2:].sum())
    largest = np.argsort(-shares)[:2]
    if not shares[largest].sum() > least_share:
        return None
    return f"{level.name} {listing(level.labels[largest[shares[largest] > _WORTH_NAMING]])}"


def _shares(problem: Problem, gradient: np.ndarray) -> Iterator[tuple[Level, np.ndarray]]:
    """For each factor whose units might be to blame, their shares in a term's squared influences."""
    design = problem.design
    numerous = [level for level in design.levels if len(level.labels) >= ENOUGH_CLUSTERS]
    by_row = _influence_by_row(problem, gradient)
    for level in design.levels[:1] if design.has_clusters or not numerous else numerous:
        squares = np.bincount(level.codes, by_row) ** 2
        yield level, squares / squares.sum().clip(min=1e-300)


def _influence_by_row(problem: Problem, gradient: np.ndarray) -> np.ndarray:
    """(N,) influences on a term with this gradient, in standard units. A unit's own is shared among its rows."""
    design, parameters = problem.design, problem.parameters
    p = parameters.n_fixed
    mean = np.asarray(problem.mean(problem.conditional))
    residuals = design.counts - design.family.n_trials(design.trials) * mean
    variances = design.family.variance(mean, design.trials, problem.dispersion)
    slopes = slope(design.family.link, problem.conditional) * design.family.n_trials(design.trials)
    scores = residuals * slopes / np.clip(variances, 1e-300, None)
    influence = scores * (design.X @ (problem.units.transform[:p, :p] @ problem.vcov @ gradient[:p]))

    effects = problem.model.predicted_effects(*problem.observed)
    for derivative, (k, row, column) in zip(gradient[p:], parameters.entries):
        products = np.asarray(effects[k][:, row, 0] * effects[k][:, column, 0])
        codes = design.levels[k].codes
        of_units = derivative * (products - products.mean()) / len(products)
        influence += (of_units / np.bincount(codes))[codes]
    if parameters.roles.residual is not None:
        squares = (residuals / problem.row_scales) ** 2
        influence += gradient[parameters.roles.residual] * (squares - squares.mean()) / len(squares)
    return np.asarray(influence)
