"""The covariance of a generalised model's estimates, from the observed Hessian H of its deviance in all parameters.

The n parameters are gamma, the entries of each Psi, and any dispersion alpha. Their covariance is 2 H^-1, and H
comes from forward differences of the exact gradient.

On a boundary the Hessian says little and may be indefinite. There a level has the information of the working
linear model (`working.py`), and no correlation with the rest. So has a dispersion of zero.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.families.base import LEAST_DISPERSION
from rebjax.models.base import Studentizing
from rebjax.models.estimates import SEPARATED, Estimate
from rebjax.models.generalized.effects import Vector
from rebjax.models.generalized.laplace import ConditionalModel, Contributions
from rebjax.models.generalized.likelihood import FREE_STANDARD_ERROR, Likelihood
from rebjax.models.layout import Layout
from rebjax.models.search import on_boundary, unit_scales
from rebjax.models.sources import cluster_sandwich, unit_information
from rebjax.numerics.loops import in_turn
from rebjax.numerics.matrices import diagonal
from rebjax.numerics.stacks import product
from rebjax.numerics.sweep import sweep

_LEAST_STEP = {"float64": 1e-5, "float32": 2e-2}  # of a difference, in standard errors; rounding swamps a shorter one
_MOST_ROOT_ROUNDING = 0.1  # twice the longest step that rounding may ask for, since a difference must stay local
_RELATIVE_ERROR = 0.3  # a rough standard error of a variance or a dispersion, over its size
_RIDGE = {"float64": 1e-4, "float32": 0.5}  # which gives a separated coefficient a vast standard error
_LEAST_PIVOT = 1e-12  # over its diagonal entry; a matrix with a smaller one is not positive definite


class Curvature(NamedTuple):
    """The estimates' covariance, and what a bootstrap-t needs besides."""

    likelihood: Likelihood
    contributions: Contributions  # at the estimate
    weights: Annotated[Floats, "outermost B"] | None
    covariance: Annotated[Floats, "n n B"]
    scoring_step: Annotated[Floats, "n B"]  # that the levels on a boundary would take if they could cross it
    d_reported: Annotated[Floats, "n B"]  # of each reported parameter in its own one here: the shape is 1 / alpha

    @property
    def reported(self) -> Annotated[Floats, "n n B"]:
        """The covariance of the parameters as they are reported, by the delta method."""
        return self.covariance * self.d_reported[:, None] * self.d_reported

    def studentizing(self) -> Studentizing:
        """The model's covariance for gamma, and a sandwich for the rest if there are independent clusters."""
        layout = self.likelihood.layout
        p = layout.x.shape[1]
        reported = self.reported
        if layout.structure.has_clusters:
            scores = self._cluster_scores()
            bread = (self.d_reported[:, None] * self.covariance)[None, p:]
            of_others = cluster_sandwich(layout, bread, scores, self.weights)
        else:
            of_others = reported[p:, p:]
        return Studentizing(reported[:p, :p], of_others, self.scoring_step[p:])

    def _cluster_scores(self) -> Annotated[Floats, "outermost n B"]:
        """The gradient of each outermost cluster's log-likelihood."""
        likelihood = self.likelihood
        layout = likelihood.layout
        contributions = self.contributions
        by_cluster = likelihood.effects.by_outermost_cluster(contributions.d_deviance_d_psi)
        d_others = [layout.structure.in_entries(level, d_psi) for level, d_psi in enumerate(by_cluster)]
        if contributions.d_deviance_d_dispersion is not None:
            d_others.append(layout.top_sums(contributions.d_deviance_d_dispersion)[:, None])
        d_gamma = layout.top_sums(likelihood.x[:, :, None] * contributions.d_deviance_d_eta[:, None])
        return namespace(self.covariance).concatenate([d_gamma, *d_others], axis=1) / -2


def curvature(
    likelihood: Likelihood,
    y: Annotated[Floats, "rows B"],
    weights: Annotated[Floats, "outermost B"] | None,
    estimate: Estimate,
) -> Curvature:
    """Work out the covariance of the estimates for these responses."""
    xp = namespace(estimate.gamma, y)
    layout = likelihood.layout
    p = layout.x.shape[1]
    n_psi = len(layout.structure.all_entries)

    conditional = likelihood.at_estimate(y, estimate)
    modes = likelihood.exact_modes(conditional, layout.x.dtype)
    steps = _difference_steps(likelihood, conditional, estimate)
    contributions = conditional.contributions(modes)
    n, batch = steps.shape

    gradient, hessian = _gradient_and_hessian(likelihood, conditional, modes, weights, steps)
    hessian = hessian + _ridge(likelihood, n) * (estimate.status == SEPARATED)
    is_on_boundary = _is_on_boundary(layout, conditional, estimate)
    working_hessian = _working_hessian(likelihood, conditional, contributions, weights)
    covariance = _covariance(hessian, working_hessian, is_on_boundary, p)

    is_psi = ((np.arange(n) >= p) & (np.arange(n) < p + n_psi))[:, None]
    boundary_score = xp.where(is_on_boundary & is_psi, gradient / -2, 0)
    scoring_step = product(covariance[None], boundary_score[None, :, None])[0, :, 0]

    d_unchanged = xp.ones((p + n_psi, batch), layout.x.dtype)
    d_shape_d_dispersion = [-xp.ones((1, batch), layout.x.dtype) * shape**2 for shape in estimate.extras]
    d_reported = xp.concatenate([d_unchanged, *d_shape_d_dispersion])
    return Curvature(likelihood, contributions, weights, covariance, xp.where(is_psi, scoring_step, 0), d_reported)


def _difference_steps(
    likelihood: Likelihood, conditional: ConditionalModel, estimate: Estimate
) -> Annotated[Floats, "n B"]:
    """How far to move each parameter for a finite difference: a small share of a rough standard error."""
    xp = namespace(estimate.gamma)
    layout = likelihood.layout
    entries = layout.structure.all_entries
    ones = xp.ones_like(conditional.fixed_predictor[0])

    floors = unit_scales(layout, len(entries)) ** 2  # so that a variance of zero has a step too
    variances = [estimate.covariance(level).diagonal().T for level in range(layout.structure.depth)]
    other_errors = [
        _RELATIVE_ERROR * (floor + xp.sqrt(variances[level][row] * variances[level][column]))
        for floor, (level, row, column) in zip(floors, entries)
    ]
    if conditional.dispersion is not None:
        floor = conditional.family.negligible_dispersion(conditional.y)
        other_errors.append(_RELATIVE_ERROR * (conditional.dispersion + floor))
    gamma_errors = FREE_STANDARD_ERROR * xp.sqrt((likelihood.free_to_gamma**2).sum(axis=1))[:, None]

    # A gradient's rounding grows with the rows' information, and must stay small beside its change.
    rounding = xp.finfo(ones.dtype).eps * layout.counts[-1].astype(ones.dtype) / layout.counted.scale**2
    share = xp.maximum(_LEAST_STEP[ones.dtype.name], xp.sqrt(rounding).clip(max=_MOST_ROOT_ROUNDING) / 2)
    return share * xp.concatenate([gamma_errors * ones, *(error[None] * ones for error in other_errors)])


def _gradient_and_hessian(
    likelihood: Likelihood,
    conditional: ConditionalModel,
    modes: Vector,
    weights: Annotated[Floats, "outermost B"] | None,
    steps: Annotated[Floats, "n B"],
) -> tuple[Annotated[Floats, "n B"], Annotated[Floats, "n n B"]]:
    """The deviance's gradient at the estimate, and its Hessian by forward differences of that."""
    xp = namespace(conditional.fixed_predictor, conditional.y)
    structure = likelihood.layout.structure
    n = len(steps)

    def gradient_along(direction: Annotated[Floats, "n"]) -> Annotated[Floats, "n B"]:
        moved = _moved(likelihood, conditional, direction[:, None] * steps)
        gradient = likelihood.gradient(moved.contributions(moved.newton_update(modes)), weights)
        d_others = [structure.in_entries(level, d_psi)[0] for level, d_psi in enumerate(gradient.d_psi)]
        if gradient.d_dispersion is not None:
            d_others.append(gradient.d_dispersion[None])
        return xp.concatenate([gradient.d_gamma, *d_others])

    directions = xp.eye(n + 1, n, dtype=likelihood.layout.x.dtype)  # each parameter's, and last of all no move
    gradients = in_turn(gradient_along, directions, is_small=False)
    differences = (gradients[:n] - gradients[n]) / steps[:, None]
    return gradients[n], (differences + differences.swapaxes(0, 1)) / 2


def _moved(likelihood: Likelihood, conditional: ConditionalModel, change: Annotated[Floats, "n B"]) -> ConditionalModel:
    """The model after a small change in all its parameters."""
    xp = namespace(change)
    layout = likelihood.layout
    structure = layout.structure
    p = layout.x.shape[1]
    of_psi = slice(p, p + len(structure.all_entries))
    psi_changes = [
        xp.tensordot(structure.patterns(level, layout.x.dtype), change[of_psi], 1) for level in range(structure.depth)
    ]
    dispersion = None if conditional.dispersion is None else conditional.dispersion + change[-1]
    fixed_predictor = conditional.fixed_predictor + likelihood.x @ change[:p]
    return conditional._replace(fixed_predictor=fixed_predictor, dispersion=dispersion, psi_changes=psi_changes)


def _ridge(likelihood: Likelihood, n: int) -> Annotated[Floats, "n n 1"]:
    """A small multiple of the first fit's information on gamma, to stand in for what separation takes away."""
    root = likelihood.free_to_gamma
    p = len(root)
    information = sweep((root @ root.T)[..., None], p).inverse
    ridge = _RIDGE[likelihood.layout.x.dtype.name] * information
    return namespace(ridge).pad(ridge, [(0, n - p), (0, n - p), (0, 0)])


def _is_on_boundary(layout: Layout, conditional: ConditionalModel, estimate: Estimate) -> Annotated[Flags, "n B"]:
    """Whether each parameter belongs to a singular Psi, or is a dispersion of zero."""
    xp = namespace(estimate.gamma, conditional.y)
    batch = conditional.fixed_predictor.shape[1]
    is_singular = on_boundary(layout, estimate.factors)
    flags = [xp.zeros(batch, bool)] * layout.x.shape[1]
    flags += [is_singular[level] for level, _, _ in layout.structure.all_entries]
    if conditional.dispersion is not None:
        flags.append(conditional.dispersion < 2 * LEAST_DISPERSION)
    return xp.stack([xp.broadcast_to(flag, (batch,)) for flag in flags])


def _working_hessian(
    likelihood: Likelihood,
    conditional: ConditionalModel,
    contributions: Contributions,
    weights: Annotated[Floats, "outermost B"] | None,
) -> Annotated[Floats, "n n B"]:
    """Twice the working model's information, with a block for each level and one for alpha, and zeros for gamma."""
    xp = namespace(conditional.fixed_predictor)
    layout = likelihood.layout
    family = likelihood.family
    by_unit = [
        unit_information(layout.structure, level, precision) for level, precision in enumerate(contributions.precisions)
    ]
    blocks = [2 * information[0] for information in likelihood.sum_units(by_unit, weights)]
    if conditional.dispersion is not None:
        mean = family.mean(conditional.fixed_predictor + conditional.effects.z_times(contributions.modes))
        by_row = family.information_on_dispersion(mean, conditional.trials, conditional.dispersion)
        blocks.append(2 * likelihood.sum_rows(by_row, weights)[None, None])

    edges = np.cumsum([layout.x.shape[1], *map(len, blocks)]).tolist()
    n = edges[-1]
    first, *others = [
        xp.pad(block, [(start, n - end), (start, n - end), (0, 0)])
        for block, start, end in zip(blocks, edges, edges[1:])
    ]
    return sum(others, first)


def _covariance(
    hessian: Annotated[Floats, "n n B"],
    working_hessian: Annotated[Floats, "n n B"],
    is_on_boundary: Annotated[Flags, "n B"],
    p: int,
) -> Annotated[Floats, "n n B"]:
    """2 H^-1, with the working model's H on a boundary, or for all but gamma if that is not positive definite."""
    xp = namespace(hessian)
    n = len(hessian)

    def invert_replacing(is_replaced: Flags) -> tuple[Floats, Flags]:
        is_either = is_replaced[:, None] | is_replaced
        is_both = is_replaced[:, None] & is_replaced
        matrix = xp.where(is_either, working_hessian * is_both, hessian)
        swept = sweep(matrix, n, _LEAST_PIVOT * xp.abs(diagonal(matrix)))
        return 2 * swept.inverse, swept.deficient

    usual, has_failed = invert_replacing(is_on_boundary)
    fallback, _ = invert_replacing(is_on_boundary | (np.arange(n) >= p)[:, None])
    has_all_pivots = (diagonal(fallback)[:p] > 0).all(axis=0)  # a skipped pivot is no variance of zero
    return xp.where(has_failed, xp.where(has_all_pivots, fallback, np.nan), usual)
