"""BFGS for a batch of small problems in lockstep: one evaluation per turn, each problem on its own path."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Point(NamedTuple):
    """An evaluation of the objective."""

    theta: Array  # (k, B)
    value: Array  # (B,)
    gradient: Array  # (k, B)
    noise: Array  # (B,) the rounding error in `value`
    extras: Any


class _State(NamedTuple):
    point: Point
    inverse_hessian: Array  # (k, k, B)
    trial: Array  # (k, B) where to evaluate next
    converged: Array  # (B,) if so, `trial` has its negligible entries set to zero
    done: Array  # (B,)
    turns: Array


def minimise(
    evaluate: Callable[[Array], Point], start: Array, inverse_hessian: Array, negligible: Array, turns: Any
) -> tuple[Point, Array]:
    """The minimum from each start, and whether it was reached within `turns` evaluations.

    At the end, entries below `negligible` (k, 1) are set to zero if the objective is no worse there.
    That trial and the start share the loop's one copy of `evaluate`, which keeps compiling short.
    """

    def turn(state: _State) -> _State:
        old, new = state.point, evaluate(state.trial)
        step, change = new.theta - old.theta, new.gradient - old.gradient
        promised, curvature = _dot(old.gradient, step), _dot(step, change)
        no_worse = new.value <= old.value + 8 * old.noise
        # Near the minimum the value drowns in rounding before the gradient does.
        flatter = no_worse & (jnp.abs(promised + curvature) <= -0.9 * promised)
        descended = (new.value <= old.value + 1e-4 * promised) | flatter
        usable = jnp.isfinite(new.value + new.gradient.sum(axis=0))
        harmless = no_worse & (promised + curvature / 2 <= 1e-10 + 10 * _tolerance(old))
        accept = usable & ~state.done & jnp.where(state.converged, harmless, descended)
        point = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old)

        learned = _update(state.inverse_hessian, step, change, curvature)
        inverse = jnp.where(accept & (state.turns > 0), learned, state.inverse_hessian)
        newton = -_times(inverse, point.gradient)
        decrement = -_dot(point.gradient, newton)
        scale = _length(point.theta) + 1
        # The second test catches an inverse Hessian that is far too small in some direction.
        relative_slope = (jnp.abs(point.gradient) * (jnp.abs(point.theta) + 1e-2)).max(axis=0)
        at_minimum = (decrement <= _tolerance(point)) & (relative_slope <= jnp.maximum(1e-3, 300 * point.noise))
        stalled = ~accept & (jnp.abs(promised) <= 1e-3 * point.noise)
        converged = state.converged | at_minimum | (stalled & (decrement <= 1e-6 + 100 * point.noise))

        forward = newton * jnp.minimum(1, scale / _length(newton))
        vertex = jnp.nan_to_num(-promised / (2 * (new.value - old.value - promised)))
        trial = point.theta + jnp.where(accept, forward, step * jnp.clip(vertex, 0.1, 0.5))
        snapped = jnp.where(jnp.abs(point.theta) < negligible, 0, point.theta)
        finished = state.converged | (converged & (snapped == point.theta).all(axis=0))
        done = state.done | finished | (stalled & ~converged) | ~jnp.isfinite(point.value)
        converged = jnp.where(state.done, state.converged, converged) & jnp.isfinite(point.value)
        return _State(point, inverse, jnp.where(converged, snapped, trial), converged, done, state.turns + 1)

    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(evaluate, start))
    point = blank._replace(theta=start, value=blank.value + jnp.inf)
    no = jnp.zeros(start.shape[1], bool)
    inverse_hessian = jnp.broadcast_to(inverse_hessian, (len(start), *start.shape))
    first = _State(point, inverse_hessian, start, no, no, jnp.int32(0))
    last = lax.while_loop(lambda state: ~state.done.all() & (state.turns < turns), turn, first)
    return last.point, last.converged


def _tolerance(point: Point) -> Array:
    """The gain that is not worth another step: about where the gradient, too, drowns in rounding."""
    return jnp.clip(point.noise**2, 1e-14, 1e-3)


def _update(inverse: Array, step: Array, change: Array, curvature: Array) -> Array:
    """The BFGS update. Where the objective curved downward there is none, and longer steps are tried."""
    image = _times(inverse, change)
    scaled = step / curvature
    outer = (curvature + _dot(change, image)) * scaled[:, None] * scaled[None]
    updated = inverse + outer - image[:, None] * scaled[None] - scaled[:, None] * image[None]
    return jnp.where(curvature > 0, updated, inverse + 2 * step[:, None] * step[None] / _along(inverse, step))


def _along(inverse: Array, step: Array) -> Array:
    """An estimate of step' H step that needs no inversion: exact along an eigenvector."""
    return _dot(step, step) ** 2 / _dot(step, _times(inverse, step))


def _dot(a: Array, b: Array) -> Array:
    return sum((a[j] * b[j] for j in range(1, len(a))), a[0] * b[0])


def _times(matrix: Array, vector: Array) -> Array:
    return _dot(matrix, vector)  # the matrix is symmetric


def _length(vector: Array) -> Array:
    return jnp.sqrt(_dot(vector, vector))
