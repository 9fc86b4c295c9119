"""BFGS for a batch of small problems in lockstep: one evaluation per turn, each problem on its own path."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, PyTree, namespace
from rebjax.numerics.loops import at, choose, repeat_while, stored


class Point(NamedTuple):
    """An evaluation of the objective."""

    theta: Floats  # (k, B)
    value: Floats  # (B,)
    gradient: Floats  # (k, B)
    noise: Floats  # (B,) the rounding error in `value`
    extras: PyTree


Evaluate = Callable[[Floats, Point | None], Point]
"""At theta, given the best point so far. Before the first there is none, or one of zeros."""


class _State(NamedTuple):
    point: Point
    inverse_hessian: Floats  # (k, k, B)
    trial: Floats  # (k, B) where to evaluate next
    converged: Flags  # (B,) if so, `trial` is snapped
    done: Flags  # (B,)
    turns: Integers


class Starts(NamedTuple):
    """Where the search begins, and further starts that all problems share."""

    theta: Floats  # (k, B or 1)
    inverse_hessian: Floats  # (k, k, B or 1)
    others: Floats  # (k, S)
    other_steps: Floats  # (k, S) the diagonals of their inverse Hessians
    wanted: Integers  # () how many of the others to try. A problem that has not converged gets one in any case.


class _Best(NamedTuple):
    attempts: Integers  # ()
    point: Point
    converged: Flags


def minimise(
    evaluate: Evaluate, starts: Starts, batch: int, snap: Callable[[Floats], Floats], turns: Integers
) -> tuple[Point, Flags]:
    """The lowest minimum found for each problem, and whether it was reached within `turns` evaluations of a start.

    At the end, theta moves to `snap(theta)` if the objective is no worse there. That trial and all
    the starts share one copy of `evaluate`, which keeps compiling short.
    """
    xp, (k, n_others) = namespace(starts.theta), starts.others.shape
    first = xp.broadcast_to(starts.theta, (k, batch))
    shapes = evaluate(first, None) if xp is np else jax.eval_shape(evaluate, first, None)
    blank = jax.tree.map(lambda s: xp.zeros(s.shape, s.dtype), shapes)
    blank = blank._replace(value=blank.value + np.inf)

    def wanting(best: _Best) -> Flags:
        is_worth_a_retry = (best.attempts == 1) & (n_others > 0) & ~best.converged & xp.isfinite(best.point.value)
        return (best.attempts <= starts.wanted) | is_worth_a_retry

    def next_start(best: _Best) -> _Best:
        theta, inverse = first, xp.broadcast_to(starts.inverse_hessian, (k, k, batch))
        if n_others:
            j = xp.maximum(best.attempts - 1, 0)
            other = at(starts.others.T, j), xp.diag(at(starts.other_steps.T, j))
            theta, inverse = choose(best.attempts == 0, (theta, inverse), (other[0][..., None], other[1][..., None]))
        # The same minimum, found again, must not displace the first by rounding.
        to_beat = best.point.value + xp.where(best.converged, -1e-6 - 8 * best.point.noise, 1e-3)
        point, reached = _descend(evaluate, blank._replace(theta=theta), inverse, ~wanting(best), to_beat, snap, turns)
        is_better = (best.attempts == 0) | (reached & (point.value < to_beat))
        return _Best(best.attempts + 1, *choose(is_better, (point, reached), (best.point, best.converged)))

    none = _Best(np.zeros((), np.int32), blank, xp.zeros(batch, bool))
    return repeat_while(lambda best: xp.any(wanting(best)), next_start, none)[1:]


def _descend(
    evaluate: Evaluate,
    start: Point,
    inverse_hessian: Floats,
    idle: Flags,
    to_beat: Floats,
    snap: Callable[[Floats], Floats],
    turns: Integers,
) -> tuple[Point, Flags]:
    """One search for each problem that is not `idle`. It is given up once it will clearly end above `to_beat`."""
    xp = namespace(start.value)

    def turn(state: _State) -> _State:
        old, new = state.point, evaluate(state.trial, state.point)
        step, change = new.theta - old.theta, new.gradient - old.gradient
        promised, curvature = _dot(old.gradient, step), _dot(step, change)
        no_worse = new.value <= old.value + 8 * old.noise
        # Near the minimum the value drowns in rounding before the gradient does, and so it does on a shoulder.
        downhill = no_worse & (promised + curvature <= -0.9 * promised)
        descended = (new.value <= old.value + 1e-4 * promised) | downhill
        usable = xp.isfinite(new.value + new.gradient.sum(axis=0))
        harmless = no_worse & (promised + curvature / 2 <= 1e-10 + 10 * _tolerance(old))
        accept = usable & ~state.done & xp.where(state.converged, harmless, descended)
        accept = stored(accept)
        point = choose(accept, new, old)

        inverse = _update(state.inverse_hessian, step, change, curvature, accept & (state.turns > 0))
        newton = stored(-_times(inverse, point.gradient))
        decrement = -_dot(point.gradient, newton)
        scale = _length(point.theta) + 1
        # Two more tests, since the inverse Hessian can be far too small in some direction. The second is for
        # where theta would snap to: a stationary point, at which only a slight slope away shows that it is no minimum.
        slope = (xp.abs(point.gradient) * (xp.abs(point.theta) + 1e-2)).max(axis=0)
        near = stored(xp.where(snap(point.theta / 10) == 0, point.theta, 0))
        stays = _dot(point.gradient, near) >= -xp.maximum(1e-3, 10 * point.noise) * _dot(near, near)
        at_minimum = (decrement <= _tolerance(point)) & (slope <= xp.maximum(1e-3, 300 * point.noise))
        stalled = ~accept & (xp.abs(promised) <= 1e-3 * xp.minimum(point.noise, 1e-4))
        nearly = (decrement <= (1e-6 + 100 * point.noise).clip(max=3e-5)) & (
            slope <= xp.maximum(0.1, 300 * point.noise)
        )
        converged = stored(state.converged | (stays & (at_minimum | (stalled & nearly))))

        forward = newton * stored(xp.minimum(1, scale / _length(newton)))
        vertex = xp.nan_to_num(-promised / (2 * (new.value - old.value - promised)))
        trial = point.theta + xp.where(accept, forward, step * stored(xp.clip(vertex, 0.1, 0.5)))
        snapped = stored(snap(point.theta))
        finished = state.converged | (converged & (snapped == point.theta).all(axis=0))
        beaten = (point.value - 30 * decrement > to_beat) & (decrement < 1e-2) & (state.turns > len(step))
        done = state.done | finished | beaten | (stalled & ~converged) | ~xp.isfinite(point.value)
        converged = xp.where(state.done, state.converged, converged) & xp.isfinite(point.value)
        return _State(point, inverse, xp.where(converged, snapped, trial), converged, done, state.turns + 1)

    first = _State(start, inverse_hessian, start.theta, xp.zeros_like(idle), idle, np.zeros((), np.int32))
    last = repeat_while(lambda state: ~state.done.all() & (state.turns < turns), turn, first)
    return last.point, last.converged


def _tolerance(point: Point) -> Floats:
    """The gain that is not worth another step: about where the gradient, too, drowns in rounding."""
    return (point.noise**2).clip(1e-14, 1e-6)


def _update(inverse: Floats, step: Floats, change: Floats, curvature: Floats, applies: Flags) -> Floats:
    """The BFGS update. Where the objective curved downward there is none, and longer steps are tried."""
    xp, image = namespace(inverse), stored(_times(inverse, change))
    # For a longer step, step' H step is estimated without an inversion; it is exact along an eigenvector.
    longer = _dot(step, stored(_times(inverse, step))) / _dot(step, step) ** 2
    usual = (curvature + _dot(change, image)) / (2 * curvature**2)
    of_step = stored(xp.where(curvature > 0, usual, longer))
    of_image = stored(xp.where(curvature > 0, 1 / curvature, 0))
    step, partner = (stored(xp.where(applies, v, 0)) for v in (step, of_step * step - of_image * image))
    return inverse + step[:, None] * partner[None] + partner[:, None] * step[None]


def _dot(a: Floats, b: Floats) -> Floats:
    if len(a) > 8 or namespace(a, b) is np:
        return (a * (b if a.ndim == b.ndim else b[:, None])).sum(axis=0)
    return sum((a[j] * b[j] for j in range(1, len(a))), a[0] * b[0])


def _times(matrix: Floats, vector: Floats) -> Floats:
    return _dot(matrix, vector)  # the matrix is symmetric


def _length(vector: Floats) -> Floats:
    return namespace(vector).sqrt(_dot(vector, vector))
