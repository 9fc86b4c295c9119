"""The rule behind `Fit.confint()`, which docs/choosing.md states. A user's fit and a study's data sets both come here.

Normal theory is right when the laws are normal, however few the clusters, and a bootstrap of clusters
is right when they are many, whatever the laws. So a term gets the first, widened to hold the second
wherever that can tell it something. The constants were chosen by simulation.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from rebjax import schemes
from rebjax.inference.assumptions import Normality
from rebjax.inference.profile import profile_limits
from rebjax.inference.support import Support
from rebjax.inference.terms import Fits, Terms
from rebjax.inference.wald import cautious_dof, wald_limits
from rebjax.models.generalized.likelihood import LEAST_ALPHA

ENOUGH_CLUSTERS = 10
_LONG_END, _SHORT_END, _FOR_EXCESS = 1.6, 0.93, 5.0  # see `_stretched`


class Recipe(NamedTuple):
    scheme: schemes.Choice
    interval: str

    def __str__(self) -> str:
        return f"{self.scheme.name} {self.interval}"


Resampler = Callable[[Recipe, np.ndarray], np.ndarray]
"""Gives (terms, 2, B) bootstrap limits. Only the data sets that the (B,) flags mark need them."""


class Verdict(NamedTuple):
    limits: np.ndarray  # (terms, 2, B); NaN for a term that is not `Terms.wanted`
    normal_limits: np.ndarray  # the same, before any bootstrap widened them
    methods: np.ndarray  # (terms, B) in words
    support: Support
    normality: Normality


def decide(method: str, fits: Fits, terms: Terms, level: float, resample: Resampler) -> Verdict:
    terms = replace(terms, inverts=True)
    verdict = _decide(method, fits, terms, level, resample)
    for limits in (verdict.limits, verdict.normal_limits):
        limits[terms.inverted] = _reciprocal(limits[terms.inverted])
    return verdict


def _reciprocal(limits: np.ndarray) -> np.ndarray:
    """The (terms, 2, B) limits of one over the terms. Only an upper limit can be infinite."""
    reciprocals = np.where(limits <= 2 * LEAST_ALPHA, np.inf, 1 / limits.clip(min=LEAST_ALPHA))
    return np.stack([reciprocals[:, 1].clip(max=1 / LEAST_ALPHA), reciprocals[:, 0]], axis=1)


def _decide(method: str, fits: Fits, terms: Terms, level: float, resample: Resampler) -> Verdict:
    support, normality = Support.of(fits, terms), Normality.of(fits)
    cutoff = np.where(terms.wanted[:, None], scipy.special.chdtri(1, 1 - level), np.nan) + 0 * support.clusters
    if method != "auto":
        is_wald = method == "wald"
        limits = wald_limits(fits, terms, level, terms.wanted) if is_wald else profile_limits(fits, terms, cutoff)
        return Verdict(limits, limits.copy(), np.full(cutoff.shape, method, object), support, normality)

    per_cluster, direction = _outermost_source(fits, terms)
    units, linear = (
        support.clusters * per_cluster,
        (terms.linear & terms.wanted)[:, None] & (fits.problem.design.family.has_errors),
    )
    if not fits.problem.design.family.has_errors:
        limits = profile_limits(fits, terms, _cutoffs_of_counts(fits, terms, level, cutoff, units))
    else:
        bartlett = 1 + 1 / (3 * (units - 1).clip(min=1))  # exact to first order for a variance of that many units
        limits = profile_limits(fits, terms, np.where(linear, np.nan, cutoff * bartlett))
    if linear.any():
        limits = np.where(linear[:, None], wald_limits(fits, terms, level, linear[:, 0], cautious=True), limits)
    methods = np.broadcast_to(np.where(linear, "wald", "profile"), cutoff.shape).astype(object)

    estimate, normal_limits = terms.values(fits.vector)[:, None], limits
    for recipe, wanted in _recipes(fits, terms, support.clusters >= ENOUGH_CLUSTERS, normality.doubted):
        if (wanted := wanted & (terms.wanted & ~terms.inverted)[:, None]).any():
            found = resample(recipe, np.any(wanted, axis=0))
            if recipe.interval == "studentized":
                found = _stretched(found, limits, estimate, direction * normality.doubted, units)
            wanted &= np.isfinite(found).all(axis=1)
            both = np.stack([np.minimum(limits, found)[:, 0], np.maximum(limits, found)[:, 1]], axis=1)
            limits, methods[wanted] = np.where(wanted[:, None], both, limits), methods[wanted] + f" + {recipe}"
    return Verdict(limits.clip(*terms.bounds[:, :, None, None]), normal_limits, methods, support, normality)


def _cutoffs_of_counts(fits: Fits, terms: Terms, level: float, plain: np.ndarray, units: np.ndarray) -> np.ndarray:
    """(terms, B). Counts have no REML, so these also allow for the coefficients being estimated."""
    layout, fixed = fits.problem.layout, terms.nearby_gradients(fits.vector)[:, : len(fits.estimate.gamma)]
    fixed = np.where((terms.with_coefficients & terms.wanted)[:, None, None], np.nan_to_num(fixed), 0)
    _, dof = cautious_dof(fits, fixed)
    # Bartlett's factor for the variance of a regression on this many columns.
    between = (layout.unit_sums(layout.x, 0) ** 2 / layout.unit_sums(layout.mask, 0)[:, None]).sum()
    bartlett = np.where(
        terms.linear[:, None], 1, 1 + (3 * between**2 + 6 * between + 2) / (6 * units.clip(min=between + 1))
    )
    return np.maximum(plain * bartlett, scipy.special.stdtrit(dof.clip(max=1e10), (1 + level) / 2) ** 2)


def _recipes(fits: Fits, terms: Terms, is_many: np.ndarray, doubted: np.ndarray) -> Iterator[tuple[Recipe, np.ndarray]]:
    """Each bootstrap, with the (terms, B) intervals that must hold it."""
    model, smooth, with_coefficients = fits.problem.model, terms.smooth[:, None], terms.with_coefficients[:, None]
    if model.layout.structure.has_clusters:
        yield Recipe(schemes.choose("cluster"), "studentized"), smooth & is_many & (doubted | with_coefficients)
    else:
        robust = (
            schemes.FOR_UNEQUAL_SPREAD if schemes.FOR_UNEQUAL_SPREAD.applies(model) else schemes.of_residuals(model)
        )
        yield Recipe(robust, "studentized"), is_many & doubted & with_coefficients
        yield Recipe(schemes.of_residuals(model), "studentized"), smooth & is_many & doubted & ~with_coefficients
    yield Recipe(schemes.of_residuals(model), "percentile"), smooth & ~is_many & doubted & ~terms.linear[:, None]


def holding(limits: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """(..., 2) limits, widened to hold the estimates. An ML fit's variance can lie below the interval of REML."""
    return np.stack([np.minimum(limits[..., 0], estimates), np.maximum(limits[..., 1], estimates)], axis=-1)


def _stretched(
    found: np.ndarray, normal: np.ndarray, estimate: np.ndarray, direction: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """The bootstrap-t's limits, corrected for what a sample cannot show of its own tails.

    Most samples of a heavy-tailed law lack its far tail, and then understate a variance and its error
    alike: the end in the `direction` of more variance falls short, and the other is too safe. A term without
    such a direction is stretched where it is wider than by normal theory, since a few clusters then cause that.
    """
    side = direction[:, None] * np.array([[-1], [1]])
    with np.errstate(invalid="ignore", divide="ignore"):
        excess = np.nan_to_num(np.diff(found, axis=1) / np.diff(normal, axis=1) - 1, posinf=0).clip(0, 2)
    factors = 1 + _LONG_END / units[:, None] ** 0.25, _SHORT_END
    return estimate + (found - estimate) * np.select(
        [side > 0, side < 0], factors, 1 + _FOR_EXCESS * excess / units[:, None]
    )


def _outermost_source(fits: Fits, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Of the outermost level whose variances move each term, with the rows as the last level: (terms, B) each.

    Its units for each outermost cluster, and the direction in which the term moves as those variances grow.
    """
    problem, vector = fits.problem, terms.inside(fits.vector, 1e-3)
    counts = np.array([*problem.layout.structure.units, len(problem.position)])
    level = np.array([*(level for level, _, _ in problem.parameters.entries), len(counts) - 1])
    moves = np.nan_to_num(terms.gradients(vector) * vector)
    moves[:, terms.reciprocals[: len(vector)]] *= -1  # the rows vary more as a shape falls
    moves = moves[:, problem.parameters.n_fixed :][:, : len(level)]
    sources = np.stack([moves[:, level[: moves.shape[1]] == k].sum(axis=1) for k in range(len(counts))], axis=1)
    first = (np.abs(sources) > 1e-9 * np.abs(sources).max(axis=1, keepdims=True)).argmax(axis=1)
    # Without outermost clusters, a level's units are their own, and rows belong to those of the last level.
    clusters = counts[0] if problem.design.has_clusters else np.append(counts[:-1], counts[-2])
    return (counts / clusters)[first], np.sign(np.take_along_axis(sources, first[:, None], axis=1)[:, 0])
