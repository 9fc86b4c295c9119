"""The rule behind `Fit.confint()`, which docs/choosing.md states. A user's fit and a study's data sets both come here.

Normal theory is right when the laws are normal, however few the clusters. A bootstrap of clusters is right when
they are many, whatever the laws. So each term takes three steps:

1. It starts from normal theory: Student's t for a Gaussian model's coefficients, or else the profile likelihood.
2. `policy.bootstraps_to_hold` says which bootstrap, if any, can tell it more.
3. It is widened to hold that bootstrap's interval. A bootstrap-t is first corrected for the tails that a sample lacks.

`benchmarks/rule.py` measures the coverage without each correction, and benchmarks/results has the results.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np
import scipy

from rebjax.inference import policy
from rebjax.inference.diagnosis import Diagnosis
from rebjax.inference.formulas.cluster_robust import ClusterRobust
from rebjax.inference.formulas.degrees_of_freedom import cautious_dof, t_quantile
from rebjax.inference.interval import Interval, PerTerm
from rebjax.inference.intervals.profile import profile_limits
from rebjax.inference.intervals.wald import wald_limits

# These were chosen by simulation. No theorem supports them.
LONG_ARM_GAIN = 1.6
SHORT_ARM_FACTOR = 0.93
EXCESS_WIDTH_GAIN = 5.0
_MOST_EXCESS_WIDTH = 2.0

Resampler = Callable[[policy.Recipe, Annotated[np.ndarray, "B"]], Annotated[np.ndarray, "terms 2 B"]]
"""Gives a recipe's limits, on the scales on which the terms are reported. Only the flagged data sets need them."""


class Verdict(NamedTuple):
    """The limits are on the scales on which the terms are reported, and NaN for a term that is not `Terms.wanted`."""

    limits: Annotated[np.ndarray, "terms 2 B"]
    normal_limits: Annotated[np.ndarray, "terms 2 B"]  # before any bootstrap widened them
    methods: Annotated[np.ndarray, "terms B"]  # in words


def decide(method: str, diagnosis: Diagnosis, level: float, resample: Resampler) -> Verdict:
    """Every term's interval in every data set, by "auto", "profile" or "wald"."""
    fits, terms = diagnosis.fits, diagnosis.terms
    if method == "auto":
        normal, methods = _by_normal_theory(diagnosis, level)
        interval, methods = _widened_by_bootstraps(normal, methods, diagnosis, resample)
        if not fits.problem.model.has_dependent_rows:
            interval, methods = _widened_for_clusters(interval, methods, diagnosis, level)
    else:
        cutoff = _chi_squared_cutoff(diagnosis, level)
        is_wald = method == "wald"
        interval = normal = (
            wald_limits(fits, terms, level, terms.wanted) if is_wald else profile_limits(fits, terms, cutoff)
        )
        methods = np.full(cutoff.shape, method, object)
    return Verdict(terms.as_reported(interval), terms.as_reported(normal), methods)


# Step 1: normal theory, corrected for few clusters.


def _by_normal_theory(diagnosis: Diagnosis, level: float) -> tuple[Interval, PerTerm]:
    """The intervals, and the name of each one's method."""
    fits, terms = diagnosis.fits, diagnosis.terms
    cutoff = _chi_squared_cutoff(diagnosis, level)
    if not fits.problem.model.has_likelihood:
        return wald_limits(fits, terms, level, terms.wanted, cautious=True), np.full(cutoff.shape, "wald", object)
    if not policy.has_exact_likelihood(fits.problem.model):
        cutoff = _cutoff_without_reml(diagnosis, level, cutoff)
        return profile_limits(fits, terms, cutoff), np.full(cutoff.shape, "profile", object)

    takes_t = terms.linear & terms.wanted
    cutoff = cutoff * bartlett_factor(diagnosis.variance_source.n_units - 1, n_columns=0)
    keeps_profile = not policy.has_steady_errors(fits.problem.model)
    if not keeps_profile:
        cutoff[takes_t] = np.nan
    interval = profile_limits(fits, terms, cutoff)
    methods = np.full(cutoff.shape, "profile", object)
    if takes_t.any():
        by_t = wald_limits(fits, terms, level, takes_t, cautious=True)
        interval = interval.replaced(takes_t[:, None], by_t.holding(interval) if keeps_profile else by_t)
        methods[takes_t] = "wald + profile" if keeps_profile else "wald"
    return interval, methods


def _chi_squared_cutoff(diagnosis: Diagnosis, level: float) -> PerTerm:
    """The rise in the deviance that ends a profile interval in large samples; NaN for a term that is not wanted."""
    terms, n_fits = diagnosis.terms, diagnosis.fits.response.shape[1]
    cutoff = np.where(terms.wanted, scipy.special.chdtri(1, 1 - level), np.nan)
    return np.repeat(cutoff[:, None], n_fits, axis=1)


def bartlett_factor(n_units: PerTerm, n_columns: float) -> PerTerm:
    """The mean likelihood ratio for the variance of normal units, which ML estimates beside so many coefficients.

    Dividing by it makes the ratio chi-squared to second order (Bartlett 1937). REML's is that of a sample with
    no coefficients and fewer units. The rule takes away one unit, for the mean, which is rough where there are more.
    """
    return 1 + (3 * n_columns**2 + 6 * n_columns + 2) / (6 * n_units.clip(min=n_columns + 1))


def _cutoff_without_reml(diagnosis: Diagnosis, level: float, cutoff: PerTerm) -> PerTerm:
    """For a generalised model, whose likelihood allows neither for estimated coefficients nor for few clusters.

    A term with a variance in it gets Bartlett's factor. One with a coefficient in it gets at least the square of
    Student's quantile.
    """
    fits, terms, layout = diagnosis.fits, diagnosis.terms, diagnosis.fits.problem.layout
    # The trace of X' H X, where H takes the outermost clusters' means. It stands in for an inner level's too.
    cluster_sums, cluster_sizes = layout.unit_sums(layout.x, 0), layout.unit_sums(layout.mask, 0)
    n_cluster_level_columns = float((cluster_sums**2 / cluster_sizes[:, None]).sum())  # X is orthonormal
    n_cluster_level_columns += layout.structure.family.has_thresholds  # which stand for the intercept
    factor = bartlett_factor(diagnosis.variance_source.n_units, n_cluster_level_columns)
    cutoff = np.where(terms.linear[:, None], cutoff, cutoff * factor)

    gradients = terms.nearby_gradients(fits.vector)[:, : fits.problem.parameters.n_fixed]
    contrasts = np.where((terms.with_coefficients & terms.wanted)[:, None, None], np.nan_to_num(gradients), 0)
    _, dof = cautious_dof(fits, contrasts)  # infinite for a term without a coefficient, which so keeps its cut-off
    return np.maximum(cutoff, t_quantile(dof, (1 + level) / 2) ** 2)


# Steps 2 and 3: the bootstrap.


def _widened_by_bootstraps(
    normal: Interval, methods: PerTerm, diagnosis: Diagnosis, resample: Resampler
) -> tuple[Interval, PerTerm]:
    """The intervals that also hold the policy's bootstraps, and the names of their methods."""
    terms, interval = diagnosis.terms, normal
    can_be_widened = terms.wanted & ~terms.inverted  # a bootstrap has no pivot for a shape, which is often infinite
    can_be_widened &= ~terms.infinite  # nor for an estimate that is
    for recipe, applies in policy.bootstraps_to_hold(diagnosis):
        applies = applies & can_be_widened[:, None]
        if not applies.any():
            continue
        bootstrap = terms.from_reported(resample(recipe, applies.any(axis=0)))
        if recipe.interval == "studentized":
            bootstrap = _corrected_for_tails(bootstrap, normal, diagnosis)
        applies &= bootstrap.is_finite
        interval = interval.replaced(applies, interval.holding(bootstrap))
        methods = np.where(applies, methods + f" + {recipe}", methods)
    return interval.within(terms.bounds), methods


def _widened_for_clusters(
    interval: Interval, methods: PerTerm, diagnosis: Diagnosis, level: float
) -> tuple[Interval, PerTerm]:
    """Also hold the cluster-robust t. Errors that take the rows as independent give the bootstrap-t no pivot."""
    fits, terms = diagnosis.fits, diagnosis.terms
    applies = terms.wanted & terms.linear
    gradients = terms.gradients(fits.vector)[applies, : fits.problem.parameters.n_fixed]
    margins = np.zeros(interval.lower.shape)
    for b in range(fits.response.shape[1] if applies.any() else 0):
        margins[applies, b] = ClusterRobust.of(fits.chosen(np.array([b]))).margins(gradients[..., b], level)
    estimate = terms.values(fits.vector)
    widened = interval.holding(Interval(estimate - margins, estimate + margins))
    return interval.replaced(applies[:, None], widened), np.where(applies[:, None], methods + " + robust t", methods)


def _corrected_for_tails(bootstrap: Interval, normal: Interval, diagnosis: Diagnosis) -> Interval:
    """A term that follows a variance of doubted normality is widened for an unseen tail; others for excess width."""
    estimate = diagnosis.terms.values(diagnosis.fits.vector)
    n_units, direction = diagnosis.variance_source
    follows_a_doubted_variance = (direction != 0) & diagnosis.normality.doubted
    return widen_for_excess_width(bootstrap, normal, estimate, n_units).replaced(
        follows_a_doubted_variance, widen_for_unseen_tail(bootstrap, estimate, n_units, direction)
    )


def widen_for_unseen_tail(bootstrap: Interval, estimate: PerTerm, n_units: PerTerm, direction: PerTerm) -> Interval:
    """Lengthen the arm that points to more variance, and shorten the other.

    Most samples of a heavy-tailed law miss its far tail, and then understate a variance and its error alike.
    `direction` is 1 for a term that grows with the variance, and -1 for one that falls.
    """
    long_arm_factor = 1 + LONG_ARM_GAIN / n_units**0.25
    lower = np.where(direction > 0, SHORT_ARM_FACTOR, long_arm_factor)
    upper = np.where(direction > 0, long_arm_factor, SHORT_ARM_FACTOR)
    return bootstrap.scale_arms(estimate, lower, upper)


def widen_for_excess_width(bootstrap: Interval, normal: Interval, estimate: PerTerm, n_units: PerTerm) -> Interval:
    """Lengthen both arms where the bootstrap is wider than normal theory, since a few clusters then set its width."""
    with np.errstate(invalid="ignore", divide="ignore"):
        excess = np.nan_to_num(bootstrap.width / normal.width - 1, posinf=0).clip(0, _MOST_EXCESS_WIDTH)
    factor = 1 + EXCESS_WIDTH_GAIN * excess / n_units
    return bootstrap.scale_arms(estimate, factor, factor)
