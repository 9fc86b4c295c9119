"""What to tell the user of a fit to counts: overdispersion, and the bias of Laplace's approximation.

For counts y with conditional means mu and variances V, Pearson's dispersion and its variance under the model are

    phi = sum((y - mu)^2 / V) / dof,    var(phi) = (2 dof + the sum of the counts' excess kurtoses) / dof^2

where dof is the rows, less the coefficients and the leverage of the random effects.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rebjax.design import Design
from rebjax.engine.problem import Problem

_NOTABLE_DISPERSION = 1.25  # a smaller one changes a standard error by about a tenth or less
_CLEAR_Z = 3.5  # its distance from 1 in standard errors, which chance seldom reaches
_FEWEST_DOF = 5  # for a dispersion to be reported
_LEAST_VARIANCE = 1e-12  # of a count, to divide by
_FEW_TRIALS = 5  # of a unit; with fewer, its effect's conditional law is far from normal
_VAST_VARIANCE = 10  # on the link's scale


def pearson_dispersion(problem: Problem) -> tuple[float, float] | None:
    """Pearson's statistic over its degrees of freedom, and that ratio's standard error under the model.

    It is None where it could show nothing: for single trials, also with their frequencies as weights, or for a model
    with a dispersion of its own.
    """
    design, model = problem.design, problem.model
    if design.is_additive or problem.parameters.own.parts or design.is_binary or problem.parameters.of_rows:
        return None
    if not model.has_likelihood or (_has_single_outcomes(design) and not design.is_pair):
        return None
    leverage = model.linearised(*problem.observed).leverage
    mean = problem.mean(problem.conditional)
    variance = np.asarray(design.family.variance(problem.conditional, design.trials, ())).clip(min=_LEAST_VARIANCE)
    dof = len(design.y) - design.X.shape[1] - (0 if leverage is None else leverage.sum())
    if dof < _FEWEST_DOF:
        return None
    excess_kurtosis = (1 - 6 * mean * (1 - mean)) / variance if design.family.has_trials else 1 / variance
    ratio = ((design.counts - design.trials * mean) ** 2 / variance).sum() / dof
    return float(ratio), float(np.sqrt(2 * dof + excess_kurtosis.sum().clip(min=0)) / dof)


def _has_single_outcomes(design: Design) -> bool:
    """Whether a binomial's every row is all successes or all failures."""
    return design.family.has_trials and bool(((design.counts == 0) | (design.counts == design.trials)).all())


def remedy_for_overdispersion(design: Design) -> str:
    """What to do about overdispersion, in words."""
    if _has_single_outcomes(design):
        return "No row has both a success and a failure. If a row's trials share one outcome, fit that as 0 or 1."
    if design.family.knows_variances:
        return "Add an effect for each row, as (1 | row) with a column that numbers them."
    if design.family.shape or not design.family.plain.zero_models:
        return (
            "Look for a term or a random slope that the model lacks"
            + ", or give dispersion=" * bool(design.family.shape)
            + "."
        )
    wider = "beta_binomial" if design.family.has_trials else "negative_binomial"
    row_effects = "an effect for each row, as (1 | row) with a column that numbers them"
    return f"Use family={wider!r}, or add {row_effects}."


def cautions(problem: Problem) -> Iterator[str]:
    """The text of each warning that this fit needs."""
    yield from _overdispersion(problem)
    yield from _laplace_bias(problem)


def _overdispersion(problem: Problem) -> Iterator[str]:
    """Warn of a dispersion that is both large enough to matter and clearly over 1."""
    pearson = pearson_dispersion(problem)
    if pearson is None:
        return
    dispersion, se = pearson
    if dispersion > max(_NOTABLE_DISPERSION, 1 + _CLEAR_Z * se):
        yield (
            f"The response is overdispersed: its Pearson residuals vary {dispersion:.2f} times as much as a "
            f"{problem.design.family.name} model allows, so intervals will be too short. "
            f"{remedy_for_overdispersion(problem.design)}"
        )


def _laplace_bias(problem: Problem) -> Iterator[str]:
    """Warn of a binomial fit by Laplace's approximation whose clusters say little about their effects."""
    family = problem.design.family
    if not ((family.has_trials or len(family.categories) == 2) and family.n_quadrature == 1):
        return
    if cause := _cause_of_bias(problem):
        is_scalar = problem.layout.z.shape[1] == 1
        way_out = (
            "Pass n_quadrature=25." if is_scalar else "Only a model with a single random effect can use n_quadrature."
        )
        yield f"{cause}. Laplace's approximation is biased there, and so is every bootstrap of it. {way_out}"


def _cause_of_bias(problem: Problem) -> str | None:
    """In words, the first level with too few trials or too large a variance, if there is one."""
    design = problem.design
    for k, level in enumerate(design.levels):
        trials = design.trials.sum() / len(level.labels)
        variance = (problem.parameters.covariance(problem.params, k) * level.mean_products).sum()
        if level.columns and trials < _FEW_TRIALS:
            return f"The clusters of {level.name!r} have only {trials:.1f} trials on average"
        if variance > max(_VAST_VARIANCE, trials):
            return f"The variance of {level.name!r} is so large that most clusters have a single outcome"
    return None
