"""Global minimisation of a profile in one variance ratio: bracket on a grid, then refine every basin."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from rebjax.arrays import Flags, Floats, Integers

_MAX_STEPS = 80


class Brackets(NamedTuple):
    """Candidates along the first axis. Any further axes are a batch."""

    is_basin: Flags
    lower: Floats
    upper: Floats
    start: Floats


class _Search(NamedTuple):
    ratio: Floats
    lower: Floats
    upper: Floats
    last_ratio: Floats
    last_slope: Floats
    done: Flags
    steps: Integers


def global_minimum(
    brackets: Brackets,
    value: Callable[[Floats], Floats],
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    unit: float,
    secant: bool = False,
) -> tuple[Floats, Floats]:
    """The best local minimum over all basins, and whether its search converged.

    `derivatives` gives the slope and curvature. With `secant` that curvature is only approximate
    and serves for the first step. Ratios far below `unit` are as good as zero.
    """
    size = len(brackets.is_basin)
    places = jnp.where(brackets.is_basin.T, jnp.arange(size, dtype=jnp.int32), size).T
    has_rivals = (brackets.is_basin.sum(axis=0) > 1).any()

    def next_basin(state: tuple[Floats, ...]) -> tuple[Floats, ...]:
        place, best, best_value, best_converged = state
        active, chosen = place < size, jnp.minimum(place, size - 1)[None]
        lower, upper, start = (
            jnp.take_along_axis(jnp.broadcast_to(a, places.shape), chosen, 0, mode="promise_in_bounds")[0]
            for a in brackets[1:]
        )
        ratio, converged = _refine(derivatives, lower, upper, start, ~active, unit, secant)
        # A lone basin needs no value. This is a loop because `vmap` would run both arms of a branch.
        _, candidate = lax.while_loop(lambda s: s[0], lambda s: (~s[0], value(s[1])), (has_rivals, ratio))
        better = active & (candidate < best_value)
        pairs = (ratio, best), (candidate, best_value), (converged, best_converged)
        following = jnp.where(places > place, places, size).min(axis=0)
        return following, *(jnp.where(better, new, old) for new, old in pairs)

    zeros = jnp.zeros(places.shape[1:], brackets.start.dtype)
    start: tuple[Floats, ...] = places.min(axis=0), zeros, zeros + jnp.inf, zeros > 0
    _, ratio, _, converged = lax.while_loop(lambda state: (state[0] < size).any(), next_basin, start)
    return ratio, converged


def _refine(
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    lower: Floats,
    upper: Floats,
    start: Floats,
    idle: Flags,
    unit: float,
    secant: bool,
) -> tuple[Floats, Floats]:
    """Newton's method on the slope, falling back on bisection to stay inside the bracket."""
    # The step that falls below this is still taken, which leaves a far smaller error.
    tolerance = 2e-4 if start.dtype == jnp.float32 else 1e-7 if secant else 3e-6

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
