"""Profile-likelihood limits of any smooth function of the parameters, for many terms and data sets at once.

A limit is where the root r = sqrt(D) of the profiled deviance reaches its critical value r*. `penalised.py` defines D,
u, aim, lag and lane, and turns an aim into a point (u, r) of the profile. Its slope there is dr/du = PENALTY lag / r.
Taking r as linear in u, so that the lag is proportional to r, gives Newton's step:

    u*   = u + (r* - r) r / (PENALTY lag)
    aim* = u* + lag r* / r

Bisection safeguards it, between the latest points inside the interval and outside it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rebjax.inference.interval import Interval, PerTerm
from rebjax.inference.intervals.penalised import PENALTY, Centre, PenalisedDeviance, PerLane
from rebjax.inference.intervals.rival import holding_rival
from rebjax.inference.terms import FitBatch, Terms
from rebjax.models import Demand

_BATCH_FLOATS = 2**23  # the memory of the lanes that are searched together
_MATRICES_PER_LANE = 8  # an allowance for BFGS's inverse Hessian and its temporaries

# The effort for one limit. Each round has one search.
_MOST_ROUNDS = 60
_MOST_RETRIES = 8  # searches in a row that do not converge
_TURNS_PER_TRY = 20  # evaluations; each retry gets this many more

# When a search that has not converged is good enough.
_UNCHANGED = 1e-7  # the objective's change over a whole retry
_WELL_INSIDE = 0.1  # r* - r

# When Newton's step is not trusted, and how far a step may go.
_LEAST_PROGRESS = 0.3  # the share of the way to r* that a step inside must gain
_NEWTON_ROUNDS = 6  # after these, every other round bisects
_LARGE_LAG = 0.5
_MOST_AIM_STEP = 1.5  # under a small lag, when the term grows exponentially with its aim
_MOST_AIM_FACTOR = 5  # under a large one, when the term hardly follows

# When the limit is known.
_ROOT_TOLERANCE = 2e-3  # |r* - r|; the last Newton step squares it
_LEAST_LAG = 1e-3  # for that step, which divides by it
_AIM_TOLERANCE = 1e-3  # the width of a bracket that has closed
_STUCK_LAG = 1e3  # a lag so large that the term can go no further
_INFINITE_U = 20  # over 1e8 standard errors
_FAR_U = 3  # 10 standard errors
_LEVEL_LAG, _LEAST_PLATEAU = 1e-4, 0.1  # a profile that has risen to this root, and is level that far out, stays so
_NEAR_BOUND = 0.02  # in u, and as a share of the deviance that is left below the cutoff
_POLE_U = 2.5  # about 6 standard errors; a profile still inside there is checked for a pole
_ROUNDS_TO_ZERO = 1e-7  # standard errors


def profile_limits(fits: FitBatch, terms: Terms, cutoff: PerTerm) -> Interval:
    """Find where each term's profiled deviance is `cutoff` above its minimum. NaN there leaves a term out.

    A term that passes through a pole gets its whole range.
    """
    n_terms, n_fits = cutoff.shape
    limits = np.full((n_terms, 2, n_fits), np.nan)
    has_pole = np.zeros(cutoff.shape, bool)
    footprint = fits.problem.model.footprint(Demand(weighted=n_fits == 1), False)
    for with_coefficients in (False, True):
        wanted = np.isfinite(cutoff) & (terms.with_coefficients == with_coefficients)[:, None]
        if not wanted.any():
            continue
        with np.errstate(all="ignore"):
            centre = Centre.of(fits, with_coefficients)
            lanes = np.argwhere(np.stack([wanted, wanted], axis=1))
            batch_size = max(2, _BATCH_FLOATS // (footprint + _MATRICES_PER_LANE * len(centre.start) ** 2))
            for first in range(0, len(lanes), batch_size):
                term, side, data_set = lanes[first : first + batch_size].T
                deviance = PenalisedDeviance(fits, terms, centre, term, side, data_set)
                search = _LimitSearch(deviance, np.sqrt(cutoff[term, data_set]))
                limits[term, side, data_set] = search.run().clip(*terms.bounds[:, term])
                has_pole[term[search.has_pole], data_set[search.has_pole]] = True
    interval = Interval.of(np.where(has_pole[:, None], terms.bounds.T[..., None], limits))
    return holding_rival(interval, fits, terms, cutoff)


class _ProfilePoint(NamedTuple):
    aim: PerLane
    u: PerLane
    root: PerLane

    @property
    def lag(self) -> PerLane:
        return self.aim - self.u

    def of_lanes(self, lanes: PerLane) -> _ProfilePoint:
        return _ProfilePoint(self.aim[lanes], self.u[lanes], self.root[lanes])

    def put(self, lanes: PerLane, other: _ProfilePoint) -> None:
        """Overwrite these lanes."""
        for old, new in zip(self, other):
            old[lanes] = new


class _LimitSearch:
    """Solve r = r* in each lane. A method's `lanes` are positions, and its other arguments are for those alone."""

    def __init__(self, deviance: PenalisedDeviance, critical_root: PerLane):
        n_lanes = len(critical_root)
        self.deviance = deviance
        self.critical_root = critical_root
        self.aim = np.arcsinh(critical_root) * (1 + 1 / PENALTY)  # about Wald's limit, and its lag
        self.inside = _ProfilePoint(*np.zeros((3, n_lanes)))
        self.outside = _ProfilePoint(*np.full((3, n_lanes), np.inf))
        self.retries = np.zeros(n_lanes, int)
        self.last_objective = np.full(n_lanes, np.nan)  # of a search that is to be retried
        self.has_pole = np.zeros(n_lanes, bool)

    def run(self) -> PerLane:
        """The limits; NaN where the search failed."""
        estimate = self.deviance.estimate
        se = self.deviance.signed_se
        cannot_move = (estimate == self.deviance.bound) | (se == 0)
        limits = np.select([self.deviance.runs_away, cannot_move], [self.deviance.bound, estimate], np.nan)
        active = np.flatnonzero(np.isnan(limits) & np.isfinite(estimate + se))
        for round_number in range(_MOST_ROUNDS):
            if not len(active):
                break
            lanes, point, is_finite = self._profile_points(active)
            must_bisect = round_number >= _NEWTON_ROUNDS and round_number % 2 == 0
            u_at_limit = self._step(lanes, point, must_bisect)
            limits[lanes] = self._limits(lanes, point, u_at_limit)
            self._look_for_poles(lanes, point)
            can_go_on = is_finite & ~self.has_pole[active] & (self.retries[active] < _MOST_RETRIES)
            active = active[np.isnan(limits[active]) & can_go_on]
        was_far_inside = np.isinf(self.outside.aim) & (self.inside.u > _FAR_U)  # and failed only beyond that
        return np.where(np.isnan(limits) & was_far_inside, self.deviance.bound, limits)

    def _profile_points(self, lanes: PerLane) -> tuple[PerLane, _ProfilePoint, PerLane]:
        """Search at the current aims. A lane that reaches no point keeps its aim, and is retried in the next round.

        Returns the lanes that reached one, their points, and for all the `lanes` whether the objective is finite.
        """
        aim = self.aim[lanes]
        retries = self.retries[lanes]
        minimum = self.deviance.minimise(lanes, aim, retries == 0, _TURNS_PER_TRY * (1 + retries.max()))
        # At a kink, such as a standard deviation's at zero, a search stops without converging.
        has_stopped = np.abs(minimum.objective - self.last_objective[lanes]) < _UNCHANGED
        # A point that is well inside shows that the limit lies beyond it, converged or not.
        is_well_inside = (retries > 0) & (minimum.root < self.critical_root[lanes] - _WELL_INSIDE)
        accepted = minimum.converged | has_stopped | is_well_inside

        self.last_objective[lanes] = np.where(accepted, np.nan, minimum.objective)
        self.retries[lanes] = np.where(accepted, 0, retries + 1)
        point = _ProfilePoint(aim, minimum.u, minimum.root)
        return lanes[accepted], point.of_lanes(accepted), np.isfinite(minimum.objective)

    def _step(self, lanes: PerLane, point: _ProfilePoint, must_bisect: bool) -> PerLane:
        """Narrow each bracket to the new point, and set the next aim. Returns u at the limits that are now known."""
        critical_root = self.critical_root[lanes]
        is_inside = point.root < critical_root
        last_root = self.inside.root[lanes]
        is_slow = is_inside & (point.root - last_root < _LEAST_PROGRESS * (critical_root - last_root))
        self.inside.put(lanes[is_inside], point.of_lanes(is_inside))
        self.outside.put(lanes[~is_inside], point.of_lanes(~is_inside))

        bracket = self.inside.of_lanes(lanes), self.outside.of_lanes(lanes)
        self.aim[lanes] = _next_aim(point, *bracket, critical_root, is_slow | must_bisect)
        return _u_at_limit(point, *bracket, critical_root)

    def _limits(self, lanes: PerLane, point: _ProfilePoint, u_at_limit: PerLane) -> PerLane:
        """The limits on the term's scale, or NaN. A profile that stays inside to the end of its range ends there."""
        estimate = self.deviance.estimate[lanes]
        se = self.deviance.signed_se[lanes]
        bound = self.deviance.bound[lanes]
        critical_root = self.critical_root[lanes]
        limits = estimate + se * np.sinh(u_at_limit)
        limits = np.where(np.abs(limits) < _ROUNDS_TO_ZERO * np.abs(se), 0, limits)

        u_to_bound = np.arcsinh((bound - estimate) / se) - point.u
        deviance_to_bound = 2 * PENALTY * point.lag * u_to_bound  # along the tangent
        deviance_to_cutoff = critical_root**2 - point.root**2
        is_at_bound = (u_to_bound < _NEAR_BOUND) & (deviance_to_bound < _NEAR_BOUND * deviance_to_cutoff)
        is_level = (point.u > _FAR_U) & (point.root > _LEAST_PLATEAU) & (np.abs(point.lag) < _LEVEL_LAG)
        stays_inside = (point.root < critical_root) & (is_at_bound | is_level | (point.u > _INFINITE_U))
        return np.where(stays_inside, bound, limits)

    def _look_for_poles(self, lanes: PerLane, point: _ProfilePoint) -> None:
        """Check the terms of coefficients that are far out and still inside."""
        far = lanes[(point.root < self.critical_root[lanes]) & (point.u > _POLE_U)]
        if self.deviance.centre.with_coefficients and len(far):
            self.has_pole[far] = self.deviance.passes_a_pole(far, self.critical_root[far])


def _newton_u(point: _ProfilePoint, critical_root: PerLane) -> PerLane:
    """u*, where the tangent at the point reaches r*."""
    return point.u + (critical_root - point.root) * point.root / (PENALTY * point.lag)


def _next_aim(
    point: _ProfilePoint, inside: _ProfilePoint, outside: _ProfilePoint, critical_root: PerLane, must_bisect: PerLane
) -> PerLane:
    """Newton's aim* if it lies in the bracket. Otherwise the bracket is halved, or grown if it has one end."""
    furthest = np.where(point.lag < _LARGE_LAG, point.aim + _MOST_AIM_STEP, _MOST_AIM_FACTOR * point.aim + 1)
    newton = np.minimum(_newton_u(point, critical_root) + point.lag * critical_root / point.root, furthest)
    bisection = np.where(np.isinf(outside.aim), furthest, (inside.aim + outside.aim) / 2)
    is_in_bracket = (inside.aim < newton) & (newton < outside.aim)
    return np.where(is_in_bracket & ~must_bisect, newton, bisection)


def _u_at_limit(point: _ProfilePoint, inside: _ProfilePoint, outside: _ProfilePoint, critical_root: PerLane) -> PerLane:
    """u at the limit where the search can stop, and elsewhere NaN."""
    has_converged = (np.abs(point.root - critical_root) < _ROOT_TOLERANCE) & (point.lag > _LEAST_LAG)
    jumps_over_limit = outside.aim - inside.aim < _AIM_TOLERANCE  # from one branch of the profile to another
    is_stuck = (point.lag > _STUCK_LAG) & (point.root < critical_root)
    interpolated = inside.u + (outside.u - inside.u) * (critical_root - inside.root) / (outside.root - inside.root)
    return np.select(
        [has_converged, jumps_over_limit, is_stuck], [_newton_u(point, critical_root), interpolated, point.u], np.nan
    )
