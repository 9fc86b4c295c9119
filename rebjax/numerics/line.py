"""Global minimisation of a profile in one variance ratio: bracket on a grid, then refine every basin."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace, on_cpu
from rebjax.numerics.loops import choose, repeat_while
from rebjax.numerics.rows import pick

_MAX_STEPS = 80
_SECANT_ERROR = 1e-9  # the product of the last two relative steps, which is about the error that they leave
_STEPS_UNCHECKED = 3  # on an accelerator, where each check of a loop waits for the host


class Brackets(NamedTuple):
    """Candidates along the first axis. Any further axes are a batch."""

    is_basin: Flags
    lower: Floats  # negative where zero itself may be the minimum, and has not been tried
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


def basins(grid: Floats, values: Floats, unit: Floats, is_rough: bool) -> Brackets:
    """One around each of the (G, B) values that is no higher than its neighbours. The last ratio of `grid` has none.

    Rough values do not show where a minimum is, so each basin then reaches to the ridges, or to the ends.
    """
    xp = namespace(values)
    edge = xp.full_like(values[:1], np.inf)
    left, right = xp.concatenate([edge, values[:-1]]) - values, xp.concatenate([values[1:], edge]) - values
    lower, middle, upper = xp.append(0, grid[:-2])[:, None], grid[:-1, None], grid[1:, None]
    # Start at the vertex of the parabola through the three points, on a logarithmic scale.
    below, above = xp.log((middle + unit) / (lower + unit)), xp.log((upper + unit) / (middle + unit))
    vertex = (left * above**2 - right * below**2) / (2 * (left * above + right * below))
    start = xp.clip(xp.where(xp.isfinite(vertex), (middle + unit) * xp.exp(vertex) - unit, middle), lower, upper)
    if is_rough:
        is_ridge, is_before = ((left <= 0) & (right < 0))[:, None], np.tri(len(values), k=-1, dtype=bool).T[..., None]
        lower = xp.where(is_ridge & is_before, middle[:, None], -1).max(axis=0)
        upper = xp.where(is_ridge & ~is_before, middle[:, None], grid[-1]).min(axis=0)
    return Brackets((left > 0) & (right >= 0), lower, upper, start)


def global_minimum(
    brackets: Brackets,
    value: Callable[[Floats], Floats],
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    unit: Floats,
    secant: bool = False,
) -> tuple[Floats, Floats]:
    """The best local minimum over all basins, and whether its search converged.

    `derivatives` gives the slope and curvature. With `secant` that curvature is only approximate
    and serves until two steps are close. Ratios far below `unit` are as good as zero.
    """
    xp, size = namespace(brackets.start), len(brackets.is_basin)
    places = xp.where(brackets.is_basin.T, xp.arange(size, dtype=np.int32), size).T
    has_rivals = (brackets.is_basin.sum(axis=0) > 1).any()

    def next_basin(state: tuple[Floats, ...]) -> tuple[Floats, ...]:
        place, *best = state
        lower, upper, start = (pick(xp.broadcast_to(a, places.shape), place.clip(max=size - 1)) for a in brackets[1:])
        ratio, converged = _refine(derivatives, lower, upper, start, place >= size, unit, secant)
        if on_cpu():  # a lone basin needs no value. This is a loop because `vmap` would run both arms of a branch
            _, candidate = repeat_while(lambda s: s[0], lambda s: (~s[0], value(s[1])), (has_rivals, ratio))
        else:
            candidate = value(ratio)
        better = (place < size) & (candidate < best[1])
        return xp.where(places > place, places, size).min(axis=0), *choose(better, [ratio, candidate, converged], best)

    zeros = xp.zeros(places.shape[1:], brackets.start.dtype)
    start: tuple[Floats, ...] = places.min(axis=0), zeros, zeros + np.inf, zeros > 0
    _, ratio, _, converged = repeat_while(lambda state: (state[0] < size).any(), next_basin, start)
    return ratio, converged


def _refine(
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    lower: Floats,
    upper: Floats,
    start: Floats,
    idle: Flags,
    unit: Floats,
    secant: bool,
) -> tuple[Floats, Floats]:
    """Newton's method on the slope, falling back on bisection to stay inside the bracket."""
    xp = namespace(start)
    # The step that falls below this is still taken, which leaves a far smaller error.
    tolerance = 2e-4 if start.dtype == np.float32 else 1e-7 if secant else 3e-6

    def step(search: _Search) -> _Search:
        ratio = search.ratio
        (slope, curvature), allowed = derivatives(ratio), tolerance
        if secant:  # a chord to a far point can be so steep that the step looks like convergence
            moved = ratio - search.last_ratio
            is_near = (moved != 0) & (xp.abs(moved) < xp.minimum(ratio, search.last_ratio) + unit)
            curvature = xp.where(is_near, (slope - search.last_slope) / moved, curvature)
            # A short chord is so true that a longer last step leaves no more error.
            allowed = xp.where(
                is_near,
                (_SECANT_ERROR * (ratio + unit) / xp.abs(moved)).clip(tolerance, max(tolerance, 1e-5)),
                tolerance,
            )

        lower = xp.where(slope < 0, ratio, search.lower)
        upper = xp.where(slope < 0, search.upper, ratio)
        newton, least = ratio - slope / curvature, xp.maximum(lower, 0)
        trusted = (curvature > 0) & (newton >= least) & (newton <= upper)
        middle = xp.clip(xp.sqrt(least + unit) * xp.sqrt(upper + unit) - unit, least, upper)
        target = xp.where(trusted, newton, xp.where(lower < 0, 0, middle))
        remaining = xp.where(trusted, xp.abs(target - ratio), (upper - least) / tolerance**0.5)
        done = search.done | (remaining <= xp.where(trusted, allowed, tolerance) * (ratio + unit))
        return _Search(xp.where(search.done, ratio, target), lower, upper, ratio, slope, done, search.steps + 1)

    def steps(search: _Search) -> _Search:
        for _ in range(1 if on_cpu() else _STEPS_UNCHECKED):
            search = step(search)
        return search

    first = _Search(start, lower, upper, start, start, idle | (lower == upper), np.zeros((), np.int32))
    last = repeat_while(lambda search: ~search.done.all() & (search.steps < _MAX_STEPS), steps, first)
    return last.ratio, last.done
