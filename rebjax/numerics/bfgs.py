"""BFGS for a batch of small problems in lockstep: one evaluation per turn, each problem on its own path.

With g the gradient and H the estimate of the inverse Hessian, a turn tries the step s = -H g. If the objective falls
enough (Armijo's condition), the step is accepted, and with y the change in the gradient

    H <- H + s w' + w s',    w = (s'y + y'Hy) / (2 (s'y)^2) s - Hy / s'y.

If not, the next turn tries a shorter step, to the vertex of a parabola. A search ends when the Newton decrement g'Hg is
negligible. See Nocedal and Wright (2006), Numerical Optimization, chapters 3 and 6.

To *snap* is to set to zero those parts of theta that are all but zero; the caller says which. A search that has
converged takes one more turn to try its snapped point, and so ends exactly on a boundary if its minimum is there.

The absolute tolerances suit an objective on the scale of a deviance.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, PyTree, long_run, namespace, on_cpu
from rebjax.numerics.loops import at, choose, lanes_of, repeat_while, stored, with_lanes

# Accepting a step.
_ROUNDING_MARGIN = 8  # values that are within this many rounding errors count as equal
_ARMIJO_SHARE = 1e-4  # of the fall that the slope predicts, which a step must achieve
_MOST_UPHILL_SHARE = 0.9  # the slope at a step's end may be this share of that at its start, reversed
_SNAP_COST, _SNAP_COST_IN_TOLERANCES = 1e-10, 10  # their sum is what snapping may add to the objective
_BACKTRACK_RANGE = 0.1, 0.5  # the share of a rejected step that is tried next

# Convergence. A bound "in noise" is a multiple of the value's rounding error, and matters in single precision.
_DECREMENT_RANGE = 1e-14, 1e-6  # of `_tolerance`
_FLAT, _FLAT_IN_NOISE = 1e-3, 300  # the largest change in the objective per relative change in an entry of theta
_LEAST_SIZE = 1e-2  # added to an entry's size, so that the slope at zero counts
_NEAR_ZERO = 10  # an entry is near zero if it would snap when this many times smaller
_CONCAVE, _CONCAVE_IN_NOISE = 1e-3, 10  # a curvature below minus these makes zero a saddle point

# A search has stalled if it rejects a step whose predicted fall is lost in rounding. Looser bounds then apply.
_STALLED_IN_NOISE, _MOST_STALLED_NOISE = 1e-3, 1e-4
_LOOSE_DECREMENT, _LOOSE_DECREMENT_IN_NOISE, _MOST_LOOSE_DECREMENT = 1e-6, 100, 3e-5
_LOOSELY_FLAT = 0.1

# Further starts.
_LEAST_IMPROVEMENT = 1e-6  # so that the same minimum, found again, does not displace the first by rounding
_WORTH_OF_CONVERGENCE = 1e-3  # a minimum displaces a point that has not converged, even if it is this much higher
_TRUSTED_DECREMENT = 1e-2  # below it, the decrement is taken to foretell the fall that remains,
_MOST_FALL_IN_DECREMENTS = 30  # to within this factor

# A few searches take twice the turns of the rest. Once only this share of a batch is left, it goes on alone.
_SHARE_LEFT_ON_HOST, _FEWEST_ON_HOST = 0.4, 6
_SHARE_LEFT_IN_KERNEL, _FEWEST_IN_KERNEL = 1 / 8, 4

_MOST_TERMS_WRITTEN_OUT = 8  # a kernel adds so few terms one by one, which XLA can fuse


class Point(NamedTuple):
    """An evaluation of the objective."""

    theta: Annotated[Floats, "k B"]
    value: Annotated[Floats, "B"]
    gradient: Annotated[Floats, "k B"]
    noise: Annotated[Floats, "B"]  # the rounding error in `value`
    extras: PyTree  # whatever else the caller wants of the best point


Evaluate = Callable[[Floats, Point | None], Point]
"""At theta, given the best point so far. Before the first there is none, or one of zeros."""

Among = Callable[[Integers], Evaluate]
"""The objective of these problems of the batch alone."""

Snap = Callable[[Annotated[Floats, "k B"]], Annotated[Floats, "k B"]]


class Starts(NamedTuple):
    """Where the search begins, and further starts that all problems share."""

    theta: Annotated[Floats, "k B"]
    inverse_hessian: Annotated[Floats, "k k B"]
    others: Annotated[Floats, "k starts"]
    other_steps: Annotated[Floats, "k starts"]  # the diagonals of their inverse Hessians
    wanted: Integers  # how many of the others to try. A problem that has not converged gets one in any case.


class _Best(NamedTuple):
    """The outcome of the starts that were tried so far."""

    attempts: Integers
    point: Point
    converged: Annotated[Flags, "B"]


class _State(NamedTuple):
    """A search from one start, between two turns."""

    point: Point  # the last that was accepted
    inverse_hessian: Annotated[Floats, "k k B"]
    trial: Annotated[Floats, "k B"]  # where to evaluate next
    converged: Annotated[Flags, "B"]  # if so, `trial` is snapped
    done: Annotated[Flags, "B"]
    turns: Integers


class _Step(NamedTuple):
    """The move from one point to another. The slopes are per whole step."""

    s: Annotated[Floats, "k B"]  # the change in theta
    y: Annotated[Floats, "k B"]  # the change in the gradient
    slope: Annotated[Floats, "B"]  # g's, at its start
    curvature: Annotated[Floats, "B"]  # s'y, by which the slope at its end is greater

    @classmethod
    def between(cls, old: Point, new: Point) -> _Step:
        s = new.theta - old.theta
        y = new.gradient - old.gradient
        return cls(s, y, slope=_dot(old.gradient, s), curvature=_dot(s, y))


def minimise(
    evaluate: Evaluate, starts: Starts, batch: int, snap: Snap, turns: Integers, among: Among | None = None
) -> tuple[Point, Annotated[Flags, "B"]]:
    """The lowest minimum found for each problem, and whether it was reached within `turns` evaluations of a start.

    At the end, theta moves to `snap(theta)` if the objective is no worse there. That trial and all
    the starts share one copy of `evaluate`, which keeps compiling short.
    """
    xp = namespace(starts.theta)
    k, n_others = starts.others.shape
    first_theta = xp.broadcast_to(starts.theta, (k, batch))
    if not k:  # there is nothing to search over
        point = jax.tree.map(lambda part: xp.broadcast_to(part, (*part.shape[:-1], batch)), evaluate(first_theta, None))
        return point, xp.isfinite(point.value)
    if xp is np:
        shapes, evaluate = _knowing_first_point(evaluate, starts.theta, batch)
    else:
        shapes = jax.eval_shape(evaluate, first_theta, None)
    zeros = jax.tree.map(lambda like: xp.zeros(like.shape, like.dtype), shapes)
    unevaluated = zeros._replace(value=zeros.value + np.inf)  # any finite value improves on it

    def needs_a_start(best: _Best) -> Flags:
        is_worth_a_retry = (best.attempts == 1) & (n_others > 0) & ~best.converged & xp.isfinite(best.point.value)
        return (best.attempts <= starts.wanted) | is_worth_a_retry

    def try_next_start(best: _Best) -> _Best:
        theta = first_theta
        inverse = xp.broadcast_to(starts.inverse_hessian, (k, k, batch))
        if n_others:
            j = xp.maximum(best.attempts - 1, 0)
            other_theta = at(starts.others.T, j)[..., None]
            other_inverse = xp.diag(at(starts.other_steps.T, j))[..., None]
            theta, inverse = choose(best.attempts == 0, (theta, inverse), (other_theta, other_inverse))
        clearly_lower = -_LEAST_IMPROVEMENT - _ROUNDING_MARGIN * best.point.noise
        to_beat = best.point.value + xp.where(best.converged, clearly_lower, _WORTH_OF_CONVERGENCE)
        idle = ~needs_a_start(best)
        first = _State(
            unevaluated._replace(theta=theta), inverse, theta, xp.zeros_like(idle), idle, np.zeros((), np.int32)
        )
        last = _descend(evaluate, first, to_beat, snap, turns, among)
        point, converged = last.point, last.converged
        is_better = (best.attempts == 0) | (converged & (point.value < to_beat))
        return _Best(best.attempts + 1, *choose(is_better, (point, converged), (best.point, best.converged)))

    untried = _Best(np.zeros((), np.int32), unevaluated, xp.zeros(batch, bool))
    best = repeat_while(lambda best: xp.any(needs_a_start(best)), try_next_start, untried)
    return best.point, best.converged


def _knowing_first_point(evaluate: Evaluate, theta: Floats, batch: int) -> tuple[Point, Evaluate]:
    """On the host: the first point, and an objective that does not work it out again.

    Problems that share their start share all of that point's work which does not involve their data.
    """
    point = jax.tree.map(lambda part: np.broadcast_to(part, (*part.shape[:-1], batch)), evaluate(theta, None))
    unused = [point]
    return point, lambda theta, last: unused.pop() if unused else evaluate(theta, last)


def _descend(
    evaluate: Evaluate,
    first: _State,
    to_beat: Annotated[Floats, "B"],
    snap: Snap,
    turns: Integers,
    among: Among | None,
) -> _State:
    """Go on with each search that is not done. It is given up once it will clearly end above `to_beat`."""
    xp = namespace(first.point.value)
    batch = len(first.done)
    few = 0 if among is None else _few_of(batch, in_kernel=xp is not np)

    def turn(state: _State) -> _State:
        old, new = state.point, evaluate(state.trial, state.point)
        step = _Step.between(old, new)
        accepted = stored(_is_acceptable(state, new, step))
        point = choose(accepted, new, old)

        inverse = _updated(state.inverse_hessian, step, accepted & (state.turns > 0))  # the first turn takes no step
        newton_step = stored(-_times(inverse, point.gradient))
        decrement = -_dot(point.gradient, newton_step)
        unresolved_fall = _STALLED_IN_NOISE * xp.minimum(point.noise, _MOST_STALLED_NOISE)
        stalled = ~accepted & (xp.abs(step.slope) <= unresolved_fall)
        converged = stored(state.converged | _is_minimum(point, decrement, stalled, snap))

        trial = point.theta + xp.where(accepted, _limited(newton_step, point.theta), _backtracked(step, old, new))
        snapped = stored(snap(point.theta))
        nothing_to_snap = (snapped == point.theta).all(axis=0)
        finished = state.converged | (converged & nothing_to_snap)
        is_forecast_sound = (decrement < _TRUSTED_DECREMENT) & (state.turns > len(point.theta))
        beaten = is_forecast_sound & (point.value - _MOST_FALL_IN_DECREMENTS * decrement > to_beat)
        done = state.done | finished | beaten | (stalled & ~converged) | ~xp.isfinite(point.value)
        converged = xp.where(state.done, state.converged, converged) & xp.isfinite(point.value)
        return _State(point, inverse, xp.where(converged, snapped, trial), converged, done, state.turns + 1)

    def has_many_left(state: _State) -> Flags:
        return ((~state.done).sum() > few if few else ~state.done.all()) & (state.turns < turns)

    last = repeat_while(has_many_left, turn, first)
    if among is None or not few:
        return last
    if xp is not np:  # its shapes are fixed, so some that are done may go along
        left = xp.argsort(last.done)[:few]
        rest = _descend(among(left), lanes_of(last, left), to_beat[left], snap, turns, among=None)
    elif last.turns < turns and len(left := np.flatnonzero(~last.done)):
        rest = _descend(among(left), lanes_of(last, left), to_beat[left], snap, turns, lambda lanes: among(left[lanes]))
    else:
        return last
    return _State._make([*with_lanes(last[:-1], left, rest[:-1], batch), rest.turns])


def _few_of(batch: int, in_kernel: bool) -> int:
    """How many searches go on alone, if any. A kernel needs a second copy of the objective for them."""
    if not in_kernel:
        few = int(_SHARE_LEFT_ON_HOST * batch)
        return few if few >= _FEWEST_ON_HOST else 0
    few = max(int(_SHARE_LEFT_IN_KERNEL * batch), _FEWEST_IN_KERNEL)
    return few if long_run.value and on_cpu() and 4 * few <= batch else 0


def _is_acceptable(state: _State, new: Point, step: _Step) -> Annotated[Flags, "B"]:
    """Whether to move to `new`. An ordinary step must descend, and a snap must only do no harm."""
    xp, old = namespace(new.value), state.point
    is_no_worse = new.value <= old.value + _ROUNDING_MARGIN * old.noise
    meets_armijo = new.value <= old.value + _ARMIJO_SHARE * step.slope
    # Near the minimum the value drowns in rounding before the gradient does, and so it does on a shoulder.
    descends_by_slopes = is_no_worse & (step.slope + step.curvature <= -_MOST_UPHILL_SHARE * step.slope)
    change_by_slopes = step.slope + step.curvature / 2  # the trapezoidal rule
    is_harmless = is_no_worse & (change_by_slopes <= _SNAP_COST + _SNAP_COST_IN_TOLERANCES * _tolerance(old))
    is_finite = xp.isfinite(new.value + new.gradient.sum(axis=0))
    return is_finite & ~state.done & xp.where(state.converged, is_harmless, meets_armijo | descends_by_slopes)


def _is_minimum(point: Point, decrement: Floats, stalled: Flags, snap: Snap) -> Annotated[Flags, "B"]:
    """The test of convergence. The decrement is not enough, since H can be far too small in some direction."""
    xp = namespace(point.value)
    steepness = (xp.abs(point.gradient) * (xp.abs(point.theta) + _LEAST_SIZE)).max(axis=0)
    steepness_noise = _FLAT_IN_NOISE * point.noise
    is_stationary = (decrement <= _tolerance(point)) & (steepness <= xp.maximum(_FLAT, steepness_noise))
    loose_tolerance = (_LOOSE_DECREMENT + _LOOSE_DECREMENT_IN_NOISE * point.noise).clip(max=_MOST_LOOSE_DECREMENT)
    is_nearly_stationary = (decrement <= loose_tolerance) & (steepness <= xp.maximum(_LOOSELY_FLAT, steepness_noise))

    # Where theta would snap to is always stationary. Only a slight slope away from it shows that it is no minimum.
    near_zero = stored(xp.where(snap(point.theta / _NEAR_ZERO) == 0, point.theta, 0))
    least_curvature = -xp.maximum(_CONCAVE, _CONCAVE_IN_NOISE * point.noise)
    is_no_saddle = _dot(point.gradient, near_zero) >= least_curvature * _dot(near_zero, near_zero)
    return is_no_saddle & (is_stationary | (stalled & is_nearly_stationary))


def _tolerance(point: Point) -> Annotated[Floats, "B"]:
    """The decrement that is not worth another step: about where the gradient, too, drowns in rounding."""
    return (point.noise**2).clip(*_DECREMENT_RANGE)


def _limited(newton_step: Floats, theta: Floats) -> Annotated[Floats, "k B"]:
    """The step to try after an accepted one: Newton's, but no longer than |theta| + 1."""
    longest = _length(theta) + 1
    return newton_step * stored(namespace(newton_step).minimum(1, longest / _length(newton_step)))


def _backtracked(step: _Step, old: Point, new: Point) -> Annotated[Floats, "k B"]:
    """The step to try after a rejected one: to the vertex of the parabola with both values and the first slope."""
    xp = namespace(new.value)
    vertex = xp.nan_to_num(-step.slope / (2 * (new.value - old.value - step.slope)))
    return step.s * stored(xp.clip(vertex, *_BACKTRACK_RANGE))


def _updated(inverse: Annotated[Floats, "k k B"], step: _Step, applies: Flags) -> Annotated[Floats, "k k B"]:
    """H after the module's update, where that `applies`.

    Where the objective curved downward, the update would make H indefinite. H then grows along s instead, so that
    longer steps are tried: threefold, if s is an eigenvector.
    """
    xp = namespace(inverse)
    s, y, _, curvature = step
    h_y = stored(_times(inverse, y))
    if_concave = _dot(s, stored(_times(inverse, s))) / _dot(s, s) ** 2
    if_convex = (curvature + _dot(y, h_y)) / (2 * curvature**2)
    weight_of_s = stored(xp.where(curvature > 0, if_convex, if_concave))
    weight_of_h_y = stored(xp.where(curvature > 0, 1 / curvature, 0))
    w = weight_of_s * s - weight_of_h_y * h_y
    s, w = (stored(xp.where(applies, vector, 0)) for vector in (s, w))
    return inverse + s[:, None] * w[None] + w[:, None] * s[None]


def _dot(a: Annotated[Floats, "k ... B"], b: Annotated[Floats, "k B"]) -> Annotated[Floats, "... B"]:
    """a'b for each problem."""
    if len(a) > _MOST_TERMS_WRITTEN_OUT or namespace(a, b) is np:
        return (a * (b if a.ndim == b.ndim else b[:, None])).sum(axis=0)
    return sum((a[j] * b[j] for j in range(1, len(a))), a[0] * b[0])


def _times(matrix: Floats, vector: Floats) -> Floats:
    return _dot(matrix, vector)  # the matrix is symmetric


def _length(vector: Floats) -> Floats:
    return namespace(vector).sqrt(_dot(vector, vector))
