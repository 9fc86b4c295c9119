"""The part of a large design's deviance that involves the response, without a factorisation for each replicate.

V is factored once, at a *reference* point. There let P = V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1, and H = Z' P Z,
so that a response has the scores a0 = Z' P y and RSS0 = y' P y. Where Psi is greater by Delta, Woodbury's identity
gives its fit as that of y - Z c at the reference, for a *correction* c:

    (I + Delta H) c = Delta a0
    a = a0 - H c
    RSS = RSS0 - c' H c - a' Delta a,    which an error in c enters squared.

I + Delta H is symmetric in the inner product of H, so conjugate gradients (Hestenes and Stiefel 1952) solve for c.
Near the reference that takes a few products with H, which all replicates share.

A vector of "effects" lists those of all the blocks, and then the last level's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.models.crossed.columns import Columns, Reduced
from rebjax.models.crossed.exact import Regression, System
from rebjax.numerics.loops import repeat_while, stored
from rebjax.numerics.stacks import product, total, transposed

_MOST_STEPS = 80  # a replicate that needs more is factored exactly
_TOLERANCE = {"float64": 1e-9, "float32": 1e-6}  # in the deviance, before a last step


class ReferenceFit(NamedTuple):
    """The fit of some responses at the reference. It is linear in them."""

    scores: Annotated[Floats, "effects B"]
    gamma: Annotated[Floats, "p B"]


class Correction(NamedTuple):
    """A vector that carries its product with H, so that a sum of such vectors needs no new product."""

    c: Annotated[Floats, "effects B"]
    fit: ReferenceFit  # of Z c, whose scores are H c


class Solution(NamedTuple):
    """The fit of some responses at their own Psi."""

    rss: Annotated[Floats, "B"]
    gamma: Annotated[Floats, "p B"]
    scores: list[Annotated[Floats, "units q 1 B"]]  # per level
    correction: Correction
    converged: Annotated[Flags, "B"]


class Reference(NamedTuple):
    """A `System` at one point, off the boundary."""

    system: System  # without its columns, which the plan already holds
    covariances: list[Annotated[Floats, "1 q q 1"]]  # Psi, per level
    penalties: list[Annotated[Floats, "1 q q 1"]]  # Psi^-1, per level but the last
    xx_inverse: Annotated[Floats, "1 p p 1"]

    @classmethod
    def of(cls, system: System) -> Reference:
        covariances = [product(factor, transposed(factor)) for factor in system.factors]
        penalties: list[Floats] = [np.linalg.inv(matrix[..., 0])[..., None] for matrix in covariances[:-1]]
        without_columns = system._replace(columns=None)  # type: ignore[arg-type]
        return cls(without_columns, covariances, penalties, system.xx_inverse()[None])

    def regress(self, columns: Columns, data: Reduced) -> tuple[ReferenceFit, Annotated[Floats, "B"]]:
        """Fit the responses at the reference, and give their residual sums of squares too."""
        regression = Regression.of(self.system._replace(columns=columns), data)
        gamma = stored(product(self.xx_inverse, total(regression.xy)))[0, :, 0]
        *other_levels, last_level = regression.scores(gamma)
        by_level = [scores.reshape(columns.block.count, -1, scores.shape[-1]) for scores in other_levels]
        scores = _join(namespace(gamma).concatenate(by_level, axis=1), last_level)
        return ReferenceFit(scores, gamma), total(regression.squares(gamma))[0]

    def fit_of_effects(self, columns: Columns, c: Annotated[Floats, "effects B"]) -> ReferenceFit:
        """Fit the response Z c, whose scores are H c.

        The mixed-model equations are solved for the `shift` of the blocks' effects from their part of c. That part
        then enters only through the penalty, so just one product with a whole block is left.
        """
        shape = columns.shape
        precision = self.system.precision
        block, x, _ = self.system.absorbed
        c_blocks, c_last = _split(columns, c)
        weighted = stored(product(product(precision, columns.r_factor), c_last))
        wy = stored(columns.in_blocks(weighted))
        zy = stored(wy[:, : shape.size] - shape.times(self.penalties, c_blocks))
        xy = wy[:, shape.size :]

        gamma = stored(product(self.xx_inverse, total(xy - product(transposed(x.effects), zy))))
        shift = stored(product(block.conditional, zy) - product(x.effects, gamma))
        weighted_residuals = weighted - product(precision, columns.in_clusters(shift, gamma[0, :, 0]))
        block_scores = shape.times(self.penalties, c_blocks + shift)
        last_scores = product(transposed(columns.r_factor), weighted_residuals)
        return ReferenceFit(_join(block_scores, last_scores), gamma[0, :, 0])


class _State(NamedTuple):
    """Between two steps of conjugate gradients."""

    correction: Correction
    direction: Correction
    residual: Annotated[Floats, "effects B"]
    last_squared_norm: Annotated[Floats, "B"]  # r' H r of the residual before; zero at the start
    done: Annotated[Flags, "B"]
    steps: Integers


def solve(
    columns: Columns,
    reference: Reference,
    factors: Sequence[Annotated[Floats, "q q B"]],
    at_reference: tuple[ReferenceFit, Floats],
    dof: Floats,
    wanted: Annotated[Flags, "B"],
    start: Correction | None = None,
) -> Solution:
    """Move the fits that `Reference.regress` gave to each replicate's own factors. Only the `wanted` ones count."""
    fit, rss = at_reference
    deltas = [stored(product(L[None], transposed(L[None])) - psi) for L, psi in zip(factors, reference.covariances)]

    def times_delta(vector: Floats) -> Floats:
        of_blocks, of_last = _split(columns, vector)
        return _join(columns.shape.times(deltas[:-1], of_blocks), product(deltas[-1], of_last))

    xp = namespace(rss)
    zeros = xp.zeros((len(fit.scores), len(wanted)), rss.dtype)
    no_correction = Correction(zeros, ReferenceFit(zeros, xp.zeros((len(fit.gamma), len(wanted)), rss.dtype)))
    if start is None:
        start = no_correction
    first = _State(
        correction=start,
        direction=no_correction,
        residual=times_delta(fit.scores - start.fit.scores) - start.c,
        last_squared_norm=zeros[0],
        done=~wanted | ~xp.isfinite(rss),
        steps=np.zeros((), np.int32),
    )
    tolerance = _TOLERANCE[rss.dtype.name] * rss / dof
    last = _conjugate_gradients(columns, reference, times_delta, first, tolerance)

    correction = last.correction
    scores = stored(fit.scores - correction.fit.scores)
    block_scores, last_scores = _split(columns, scores)
    return Solution(
        rss=rss - _dot(correction.c, correction.fit.scores) - _dot(scores, times_delta(scores)),
        gamma=fit.gamma - correction.fit.gamma,
        scores=[*columns.shape.by_unit(block_scores), last_scores],
        correction=correction,
        converged=last.done & wanted,
    )


def _conjugate_gradients(
    columns: Columns,
    reference: Reference,
    times_delta: Callable[[Floats], Floats],
    first: _State,
    tolerance: Annotated[Floats, "B"],
) -> _State:
    """Step until every replicate's r' H r is within its tolerance. Each step takes one product with H."""
    xp = namespace(tolerance)

    def step(state: _State) -> _State:
        residual = Correction(state.residual, reference.fit_of_effects(columns, state.residual))
        squared_norm = _dot(residual.c, residual.fit.scores)
        beta = xp.where(state.last_squared_norm > 0, squared_norm / state.last_squared_norm, 0)
        direction = _add_multiple(residual, beta, state.direction, state.done)
        matrix_times_direction = stored(direction.c + times_delta(direction.fit.scores))  # (I + Delta H) d
        curvature = _dot(direction.fit.scores, matrix_times_direction)
        alpha = xp.where((curvature > 0) & (squared_norm > 0), squared_norm / curvature, 0)
        return _State(
            correction=_add_multiple(state.correction, alpha, direction, state.done),
            direction=direction,
            residual=state.residual - alpha * matrix_times_direction,
            last_squared_norm=squared_norm,
            done=state.done | (squared_norm <= tolerance),
            steps=state.steps + 1,
        )

    return repeat_while(lambda state: ~state.done.all() & (state.steps < _MOST_STEPS), step, first)


def _add_multiple(
    a: Correction, multiple: Annotated[Floats, "B"], b: Correction, frozen: Annotated[Flags, "B"]
) -> Correction:
    """a + multiple * b. A `frozen` replicate stays as it is, so that it does not depend on its neighbours."""
    multiple = stored(namespace(multiple).where(frozen, 0, multiple))
    c = stored(a.c + multiple * b.c)
    scores = stored(a.fit.scores + multiple * b.fit.scores)
    gamma = stored(a.fit.gamma + multiple * b.fit.gamma)
    return Correction(c, ReferenceFit(scores, gamma))


def _split(
    columns: Columns, vector: Annotated[Floats, "effects B"]
) -> tuple[Annotated[Floats, "blocks m 1 B"], Annotated[Floats, "clusters q 1 B"]]:
    """Cut a vector into the blocks' part and the last level's."""
    n_blocks = columns.block.count
    m = columns.shape.size
    of_blocks = vector[: n_blocks * m].reshape(n_blocks, m, 1, -1)
    of_last = vector[n_blocks * m :].reshape(*columns.r_factor.shape[:2], 1, -1)
    return of_blocks, of_last


def _join(of_blocks: Floats, of_last: Floats) -> Annotated[Floats, "effects B"]:
    """The inverse of `_split`."""
    return stored(namespace(of_last).concatenate([part.reshape(-1, part.shape[-1]) for part in (of_blocks, of_last)]))


def _dot(a: Annotated[Floats, "effects B"], b: Annotated[Floats, "effects B"]) -> Annotated[Floats, "B"]:
    return total(a * b)[0]
