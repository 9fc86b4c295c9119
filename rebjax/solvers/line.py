"""Global minimisation of a profile in one variance ratio: bracket on a grid, then refine every basin."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_MAX_STEPS = 80


class Brackets(NamedTuple):
    """Candidates along the first axis. Any further axes are a batch."""

    is_basin: Array
    lower: Array
    upper: Array
    start: Array


class _Search(NamedTuple):
    ratio: Array
    lower: Array
    upper: Array
    last_ratio: Array
    last_slope: Array
    done: Array
    steps: Array


def global_minimum(
    brackets: Brackets,
    value: Callable[[Array], Array],
    derivatives: Callable[[Array], tuple[Array, Array]],
    unit: float,
    secant: bool = False,
) -> tuple[Array, Array]:
    """The best local minimum over all basins, and whether its search converged.

    `derivatives` gives the slope and curvature. With `secant` that curvature is only approximate
    and serves for the first step. Ratios far below `unit` are as good as zero.
    """
    order = jnp.cumsum(brackets.is_basin, axis=0, dtype=jnp.int32) * brackets.is_basin
    n_basins = order.max(axis=0)

    def next_basin(state: tuple[Array, ...]) -> tuple[Array, ...]:
        number, best, best_value, best_converged = state
        lower, upper, start = (jnp.where(order == number, a, 0).sum(axis=0) for a in brackets[1:])
        active = number <= n_basins
        ratio, converged = _refine(derivatives, lower, upper, start, ~active, unit, secant)
        candidate = value(ratio)
        better = active & (candidate < best_value)
        pairs = (ratio, best), (candidate, best_value), (converged, best_converged)
        return number + 1, *(jnp.where(better, new, old) for new, old in pairs)

    zeros = jnp.zeros(n_basins.shape, brackets.start.dtype)
    start: tuple[Array, ...] = jnp.int32(1), zeros, zeros + jnp.inf, zeros > 0
    _, ratio, _, converged = lax.while_loop(lambda state: state[0] <= n_basins.max(), next_basin, start)
    return ratio, converged


def _refine(
    derivatives: Callable[[Array], tuple[Array, Array]],
    lower: Array,
    upper: Array,
    start: Array,
    idle: Array,
    unit: float,
    secant: bool,
) -> tuple[Array, Array]:
    """Newton's method on the slope, falling back on bisection to stay inside the bracket."""
    # The step that falls below this is still taken, which leaves a far smaller error.
    tolerance = 1e-7 if start.dtype == jnp.float64 else 2e-4

    def step(search: _Search) -> _Search:
        ratio = search.ratio
        slope, curvature = derivatives(ratio)
        if secant:
            chord = (slope - search.last_slope) / (ratio - search.last_ratio)
            curvature = jnp.where(search.steps > 0, chord, curvature)
        lower = jnp.where(slope < 0, ratio, search.lower)
        upper = jnp.where(slope < 0, search.upper, ratio)
        newton = ratio - slope / curvature
        trusted = (curvature > 0) & (newton >= lower) & (newton <= upper)
        middle = jnp.clip(jnp.sqrt(lower + unit) * jnp.sqrt(upper + unit) - unit, lower, upper)
        target = jnp.where(trusted, newton, middle)
        remaining = jnp.where(trusted, jnp.abs(target - ratio), (upper - lower) / tolerance**0.5)
        done = search.done | (remaining <= tolerance * (ratio + unit))
        return _Search(jnp.where(search.done, ratio, target), lower, upper, ratio, slope, done, search.steps + 1)

    first = _Search(start, lower, upper, start, start, idle | (lower == upper), jnp.int32(0))
    last = lax.while_loop(lambda search: ~search.done.all() & (search.steps < _MAX_STEPS), step, first)
    return last.ratio, last.done
