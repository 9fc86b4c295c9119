"""The part of a large design's deviance that involves the response, without a factorisation for each replicate.

Let P be the residual projection of V at a reference point, which is factored once, and H = Z' P Z.
Where each Psi is greater by Delta, the scores a = Z' P y become a - H c, with c = Delta (a - H c).
Conjugate gradients solve for c, in the inner product of H. Near the reference that takes a few
products with H, which all replicates share. A vector lists all the blocks' effects, and then the last level's.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from rebjax.arrays import Flags, Floats, Integers
from rebjax.models.crossed.columns import Columns, Reduced
from rebjax.models.crossed.exact import Regression, System
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import product, total, transposed

_MOST_STEPS = 80
_TOLERANCE = {"float64": 1e-9, "float32": 1e-6}  # in the deviance, before a last step


class Image(NamedTuple):
    """What the reference makes of a response."""

    scores: Floats  # (effects, B)
    gamma: Floats  # (p, B)


class Correction(NamedTuple):
    c: Floats  # (effects, B)
    image: Image  # of Z c


class Solved(NamedTuple):
    rss: Floats  # (B,)
    gamma: Floats  # (p, B)
    scores: list[Floats]  # per level (units, q, 1, B)
    correction: Correction
    converged: Flags


class Reference(NamedTuple):
    """A `System` at one point, off the boundary."""

    system: System  # without its columns
    covariances: list[Floats]  # per level (1, q, q, 1)
    penalties: list[Floats]  # their inverses, but for the last level
    inverse: Floats  # (1, p, p, 1)

    @classmethod
    def of(cls, system: System) -> Reference:
        covariances = [product(factor, transposed(factor)) for factor in system.factors]
        penalties: list[Floats] = [np.linalg.inv(matrix[..., 0])[..., None] for matrix in covariances[:-1]]
        return cls(system._replace(columns=None), covariances, penalties, system.inverse()[None])  # type: ignore[arg-type]

    def regress(self, columns: Columns, data: Reduced) -> tuple[Image, Floats]:
        """The image of the responses, and their (B,) residual sums of squares."""
        found = Regression.of(self.system._replace(columns=columns), data)
        gamma = stored(product(self.inverse, total(found.xy)))[0, :, 0]
        *others, last = found.scores(gamma)
        own = jnp.concatenate([part.reshape(columns.block.count, -1, part.shape[-1]) for part in others], axis=1)
        return Image(_joined(own, last), gamma), total(found.squares(gamma))[0]

    def image(self, columns: Columns, c: Floats) -> Image:
        """That of Z c. The mixed-model equations turn all but one product with a block into one with a penalty."""
        (own, last), shape, precision = _parted(columns, c), columns.shape, self.system.precision
        (block, x, _), weighted = self.system.blocks, stored(product(product(precision, columns.own), last))
        wy = stored(columns.in_blocks(weighted))
        zy, xy = stored(wy[:, : shape.size] - shape.times(self.penalties, own)), wy[:, shape.size :]
        gamma = stored(product(self.inverse, total(xy - product(transposed(x.effects), zy))))
        moved = stored(product(block.conditional, zy) - product(x.effects, gamma))
        left = weighted - product(precision, columns.in_clusters(moved, gamma[0, :, 0]))
        scores = shape.times(self.penalties, own + moved), product(transposed(columns.own), left)
        return Image(_joined(*scores), gamma[0, :, 0])


class _State(NamedTuple):
    found: Correction
    direction: Correction
    residual: Floats
    size: Floats  # (B,) of the last residual
    done: Flags
    steps: Integers


def solve(
    columns: Columns,
    reference: Reference,
    factors: Sequence[Floats],
    response: tuple[Image, Floats],
    dof: Floats,
    wanted: Flags,
    start: Correction | None = None,
) -> Solved:
    """At each level's (q, q, B) factor. `response` is from `Reference.regress`. Only the `wanted` lanes count."""
    image, rss = response
    deltas = [stored(product(f[None], transposed(f[None])) - old) for f, old in zip(factors, reference.covariances)]
    zeros = jnp.zeros((len(image.scores), len(wanted)), rss.dtype)
    nothing = Correction(zeros, Image(zeros, jnp.zeros((len(image.gamma), len(wanted)), rss.dtype)))
    start, tolerance = start or nothing, _TOLERANCE[rss.dtype.name] * rss / dof

    def changed(values: Floats) -> Floats:
        own, last = _parted(columns, values)
        return _joined(columns.shape.times(deltas[:-1], own), product(deltas[-1], last))

    def step(state: _State) -> _State:
        new = Correction(state.residual, reference.image(columns, state.residual))
        size = _dot(new.c, new.image.scores)
        direction = _plus(new, jnp.where(state.size > 0, size / state.size, 0), state.direction, state.done)
        moved = stored(direction.c + changed(direction.image.scores))
        curvature = _dot(direction.image.scores, moved)
        length = jnp.where((curvature > 0) & (size > 0), size / curvature, 0)
        found, residual = _plus(state.found, length, direction, state.done), state.residual - length * moved
        return _State(found, direction, residual, size, state.done | (size <= tolerance), state.steps + 1)

    residual = changed(image.scores - start.image.scores) - start.c
    first = _State(start, nothing, residual, zeros[0], ~wanted | ~jnp.isfinite(rss), np.zeros((), np.int32))
    last = lax.while_loop(lambda state: ~state.done.all() & (state.steps < _MOST_STEPS), step, first)
    c, moved = last.found
    scores = stored(image.scores - moved.scores)
    own, of_last = _parted(columns, scores)
    rss = rss - _dot(c, moved.scores) - _dot(scores, changed(scores))
    return Solved(
        rss, image.gamma - moved.gamma, [*columns.shape.by_unit(own), of_last], last.found, last.done & wanted
    )


def _plus(a: Correction, times: Floats, b: Correction, frozen: Flags) -> Correction:
    """A lane that is done stays as it is, so that it does not depend on its neighbours."""
    times = stored(jnp.where(frozen, 0, times))
    c, scores, gamma = (stored(u + times * v) for u, v in zip((a.c, *a.image), (b.c, *b.image)))
    return Correction(c, Image(scores, gamma))


def _parted(columns: Columns, values: Floats) -> tuple[Floats, Floats]:
    count, m = columns.block.count, columns.shape.size
    return values[: count * m].reshape(count, m, 1, -1), values[count * m :].reshape(*columns.own.shape[:2], 1, -1)


def _joined(own: Floats, last: Floats) -> Floats:
    return stored(jnp.concatenate([values.reshape(-1, values.shape[-1]) for values in (own, last)]))


def _dot(a: Floats, b: Floats) -> Floats:
    a, b = (values.reshape(-1, values.shape[-1]) for values in (a, b))
    return total(a * b)[0]
