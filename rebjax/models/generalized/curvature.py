"""The covariance of a generalised model's estimates, from the observed Hessian H of its deviance in all parameters.

The n parameters are gamma, the entries of each Psi, and the family's own in their natural form. Their covariance is
2 H^-1, and H comes from forward differences of the exact gradient.

On a boundary the Hessian says little and may be indefinite. There a level has the information of the working
linear model (`working.py`), and no correlation with the rest. So has a dispersion or a gap of zero.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.families.parts import LEAST_DISPERSION
from rebjax.models.base import Studentizing
from rebjax.models.estimates import SEPARATED, Estimate, may_be_infinite
from rebjax.models.generalized.effects import Vector
from rebjax.models.generalized.laplace import ConditionalModel, Contributions
from rebjax.models.generalized.likelihood import FREE_STANDARD_ERROR, Likelihood
from rebjax.models.layout import Layout
from rebjax.models.search import on_boundary, unit_scales
from rebjax.models.sources import cluster_sandwich, unit_information
from rebjax.numerics.loops import derivatives_at_zero, in_turn
from rebjax.numerics.matrices import diagonal
from rebjax.numerics.stacks import product
from rebjax.numerics.sweep import sweep

_LEAST_STEP = {"float64": 1e-5, "float32": 2e-2}  # of a difference, in standard errors; rounding swamps a shorter one
_MOST_ROOT_ROUNDING = 0.1  # twice the longest step that rounding may ask for, since a difference must stay local
_RELATIVE_ERROR = 0.3  # a rough standard error of a variance or a dispersion, over its size
_RIDGE = {"float64": 1e-4, "float32": 0.5}  # which gives a separated coefficient a vast standard error
_OWN_RIDGE = {"float64": 1e-4, "float32": 0.02}  # and one of the family's own that is infinite
_LEAST_PIVOT = 1e-12  # over its diagonal entry; a matrix with a smaller one is not positive definite


class Curvature(NamedTuple):
    """The estimates' covariance, and what a bootstrap-t needs besides."""

    likelihood: Likelihood
    contributions: Contributions  # at the estimate
    weights: Annotated[Floats, "outermost B"] | None
    covariance: Annotated[Floats, "n n B"]
    scoring_step: Annotated[Floats, "n B"]  # that the levels on a boundary would take if they could cross it
    d_own: Annotated[Floats, "own own B"]  # of each of the family's own as it is reported, in each natural one

    @property
    def reported(self) -> Annotated[Floats, "n n B"]:
        """The covariance of the parameters as they are reported, by the delta method."""
        return self._as_reported(self._as_reported(self.covariance).swapaxes(0, 1))

    def _as_reported(self, changes: Annotated[Floats, "n columns B"]) -> Annotated[Floats, "n columns B"]:
        """Take columns of small changes in the parameters to those in the reported ones."""
        if not len(self.d_own):
            return changes
        first_own = len(changes) - len(self.d_own)
        of_own = product(self.d_own[None], changes[None, first_own:])[0]
        return namespace(changes).concatenate([changes[:first_own], of_own])

    def studentizing(self) -> Studentizing:
        """The model's covariance for all kinds of coefficient, and a sandwich for the rest if there are clusters."""
        layout = self.likelihood.layout
        xp, p = namespace(self.covariance), layout.x.shape[1]
        reported = self.reported
        of_others = reported[p:, p:]
        if layout.structure.has_clusters:
            bread = self._as_reported(self.covariance)[None, p:]
            of_others = cluster_sandwich(layout, bread, self._cluster_scores(), self.weights)
        is_coefficient = np.array([extra.is_coefficient for extra in layout.structure.extras], bool)
        if not is_coefficient.any():
            return Studentizing(reported[:p, :p], of_others, self.scoring_step[p:])

        is_coefficient = np.pad(is_coefficient, (len(layout.structure.all_entries), 0))[:, None, None]
        _, regression, left, _, _ = sweep(reported, p)
        is_either, is_both = is_coefficient | is_coefficient[:, 0], is_coefficient & is_coefficient[:, 0]
        of_others = xp.where(is_both, left, xp.where(is_either, 0, of_others))
        regression = xp.where(is_coefficient, regression.swapaxes(0, 1), 0)
        return Studentizing(reported[:p, :p], of_others, self.scoring_step[p:], regression)

    def influences(self) -> Annotated[Floats, "outermost n B"]:
        return product(self._as_reported(self.covariance)[None], self._cluster_scores()[:, :, None])[:, :, 0]

    def _cluster_scores(self) -> Annotated[Floats, "outermost n B"]:
        """The gradient of each outermost cluster's log-likelihood."""
        likelihood = self.likelihood
        layout = likelihood.layout
        contributions = self.contributions
        by_cluster = likelihood.effects.by_outermost_cluster(contributions.d_deviance_d_psi)
        d_others = [layout.structure.in_entries(level, d_psi) for level, d_psi in enumerate(by_cluster)]

        def add_up(by_row: Floats, columns: Floats | None) -> Floats:
            return layout.top_sums(by_row[:, None] if columns is None else columns[:, :, None] * by_row[:, None])

        d_others += layout.structure.own.gradient(contributions.own, contributions.d_deviance_d_own, layout.d, add_up)
        d_gamma = add_up(contributions.d_deviance_d_eta, likelihood.x)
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
    own = layout.structure.own
    natural = own.natural(estimate.extra_values)
    steps = _difference_steps(likelihood, conditional, estimate, natural)
    contributions = conditional.contributions(modes)
    n = len(steps)

    gradient, hessian = _gradient_and_hessian(likelihood, conditional, natural, modes, weights, steps)
    hessian = hessian + _ridge(likelihood, n, estimate.status)
    is_on_boundary = _is_on_boundary(layout, conditional, estimate, natural)
    working_hessian = _working_hessian(likelihood, conditional, natural, contributions, weights)
    is_like_a_variance = np.concatenate([np.zeros(p), np.ones(n_psi), own.is_root & bool(likelihood.family.shape)]) > 0
    covariance = _covariance(hessian, working_hessian, is_on_boundary, is_like_a_variance, p)

    is_psi = ((np.arange(n) >= p) & (np.arange(n) < p + n_psi))[:, None]
    boundary_score = xp.where(is_on_boundary & is_psi, gradient / -2, 0)
    scoring_step = product(covariance[None], boundary_score[None, :, None])[0, :, 0]

    directions = xp.eye(len(own), dtype=natural.dtype)
    d_own = derivatives_at_zero(lambda step: own.reported(natural + step[:, None]), directions).swapaxes(0, 1)
    return Curvature(likelihood, contributions, weights, covariance, xp.where(is_psi, scoring_step, 0), d_own)


def _difference_steps(
    likelihood: Likelihood, conditional: ConditionalModel, estimate: Estimate, natural: Annotated[Floats, "own B"]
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
    own_floor = conditional.family.negligible_dispersion(conditional.y, conditional.trials)
    for value, is_root in zip(natural, layout.structure.own.is_root):
        other_errors.append(_RELATIVE_ERROR * (value.clip(min=LEAST_DISPERSION) + own_floor if is_root else ones))
    gamma_errors = FREE_STANDARD_ERROR * xp.sqrt((likelihood.free_to_gamma**2).sum(axis=1))[:, None]

    # A gradient's rounding grows with the rows' information, and must stay small beside its change.
    rounding = xp.finfo(ones.dtype).eps * layout.counts[-1].astype(ones.dtype) / layout.counted.scale**2
    share = xp.maximum(_LEAST_STEP[ones.dtype.name], xp.sqrt(rounding).clip(max=_MOST_ROOT_ROUNDING) / 2)
    return share * xp.concatenate([gamma_errors * ones, *(error[None] * ones for error in other_errors)])


def _gradient_and_hessian(
    likelihood: Likelihood,
    conditional: ConditionalModel,
    natural: Annotated[Floats, "own B"],
    modes: Vector,
    weights: Annotated[Floats, "outermost B"] | None,
    steps: Annotated[Floats, "n B"],
) -> tuple[Annotated[Floats, "n B"], Annotated[Floats, "n n B"]]:
    """The deviance's gradient at the estimate, and its Hessian by forward differences of that."""
    xp = namespace(conditional.fixed_predictor, conditional.y)
    structure = likelihood.layout.structure
    n = len(steps)

    def gradient_along(direction: Annotated[Floats, "n"]) -> Annotated[Floats, "n B"]:
        moved = _moved(likelihood, conditional, natural, direction[:, None] * steps)
        gradient = likelihood.gradient(moved.contributions(moved.newton_update(modes)), weights)
        d_others = [structure.in_entries(level, d_psi)[0] for level, d_psi in enumerate(gradient.d_psi)]
        return xp.concatenate([gradient.d_gamma, *d_others, gradient.d_own])

    directions = xp.eye(n + 1, n, dtype=likelihood.layout.x.dtype)  # each parameter's, and last of all no move
    gradients = in_turn(gradient_along, directions, is_small=False)
    differences = (gradients[:n] - gradients[n]) / steps[:, None]
    return gradients[n], (differences + differences.swapaxes(0, 1)) / 2


def _moved(
    likelihood: Likelihood,
    conditional: ConditionalModel,
    natural: Annotated[Floats, "own B"],
    change: Annotated[Floats, "n B"],
) -> ConditionalModel:
    """The model after a small change in all its parameters."""
    xp = namespace(change)
    layout = likelihood.layout
    structure = layout.structure
    p = layout.x.shape[1]
    of_psi = slice(p, p + len(structure.all_entries))
    psi_changes = [
        xp.tensordot(structure.patterns(level, layout.x.dtype), change[of_psi], 1) for level in range(structure.depth)
    ]
    own = structure.own.by_row(structure.own.reported(natural + change[of_psi.stop :]), layout.d)
    fixed_predictor = conditional.fixed_predictor + likelihood.x @ change[:p]
    return conditional._replace(fixed_predictor=fixed_predictor, own=own, psi_changes=psi_changes)


def _ridge(likelihood: Likelihood, n: int, status: Annotated[Integers, "B"]) -> Annotated[Floats, "n n B"]:
    """A little information for the parameters that may be infinite. For gamma it is a share of the first fit's."""
    root = likelihood.free_to_gamma
    p, dtype = len(root), likelihood.layout.x.dtype
    information = sweep((root @ root.T)[..., None], p).inverse
    of_gamma = namespace(root).pad(_RIDGE[dtype.name] * information, [(0, n - p), (0, n - p), (0, 0)])
    is_own = np.arange(n) >= n - len(likelihood.layout.structure.own)
    of_own = np.diag(_OWN_RIDGE[dtype.name] * is_own).astype(dtype)[..., None]
    return of_gamma * (status == SEPARATED) + of_own * may_be_infinite(status)


def _is_on_boundary(
    layout: Layout, conditional: ConditionalModel, estimate: Estimate, natural: Annotated[Floats, "own B"]
) -> Annotated[Flags, "n B"]:
    """Whether each parameter belongs to a singular Psi, or is a dispersion or a gap of zero."""
    xp = namespace(estimate.gamma, conditional.y)
    batch = conditional.fixed_predictor.shape[1]
    is_singular = on_boundary(layout, estimate.factors)
    flags = [xp.zeros(batch, bool)] * layout.x.shape[1]
    flags += [is_singular[level] for level, _, _ in layout.structure.all_entries]
    flags += [
        bool(is_root) & (value < 2 * LEAST_DISPERSION) for value, is_root in zip(natural, layout.structure.own.is_root)
    ]
    return xp.stack([xp.broadcast_to(flag, (batch,)) for flag in flags])


def _working_hessian(
    likelihood: Likelihood,
    conditional: ConditionalModel,
    natural: Annotated[Floats, "own B"],
    contributions: Contributions,
    weights: Annotated[Floats, "outermost B"] | None,
) -> Annotated[Floats, "n n B"]:
    """Twice the working model's information: zeros for gamma, and a block for each level and own parameter."""
    xp = namespace(conditional.fixed_predictor)
    layout = likelihood.layout
    family = likelihood.family
    by_unit = [
        unit_information(layout.structure, level, precision) for level, precision in enumerate(contributions.precisions)
    ]
    blocks = [2 * information[0] for information in likelihood.sum_units(by_unit, weights)]
    eta = conditional.fixed_predictor + conditional.effects.z_times(contributions.modes)
    for value in natural:  # it is used only for those that cannot be negative
        by_row = family.information_on_dispersion(eta, conditional.trials, value.clip(min=LEAST_DISPERSION))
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
    is_like_a_variance: Annotated[np.ndarray, "n"],
    p: int,
) -> Annotated[Floats, "n n B"]:
    """2 H^-1, with the working model's H on a boundary, or for all variances if that is not positive definite."""
    xp = namespace(hessian)
    n = len(hessian)

    def invert_replacing(is_replaced: Flags) -> tuple[Floats, Flags]:
        is_either = is_replaced[:, None] | is_replaced
        is_both = is_replaced[:, None] & is_replaced
        matrix = xp.where(is_either, working_hessian * is_both, hessian)
        swept = sweep(matrix, n, _LEAST_PIVOT * xp.abs(diagonal(matrix)))
        return 2 * swept.inverse, swept.deficient

    usual, has_failed = invert_replacing(is_on_boundary)
    fallback, _ = invert_replacing(is_on_boundary | is_like_a_variance[:, None])
    has_all_pivots = (diagonal(fallback)[:p] > 0).all(axis=0)  # a skipped pivot is no variance of zero
    return xp.where(has_failed, xp.where(has_all_pivots, fallback, np.nan), usual)
