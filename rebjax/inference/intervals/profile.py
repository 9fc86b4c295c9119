"""Profile-likelihood limits of any smooth function of the parameters, for many terms and data sets at once.

Let u be a term's distance from its estimate. Whatever minimises deviance + penalty (u - aim)^2 is
exactly a point of the term's profile, whose slope there is 2 penalty (aim - u). So a limit is a few
unconstrained searches, with Newton steps in the aim between them. u is the inverse sinh of the
distance in standard errors, since a variance's upper limit can be hundreds of those away.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.inference.interval import Interval
from rebjax.inference.terms import Fits, Terms
from rebjax.models import Demand
from rebjax.models.samples import Sample
from rebjax.models.search import unit_scales
from rebjax.models.surface import Surface
from rebjax.numerics.bfgs import Point, Starts, minimise
from rebjax.numerics.matrices import floored_inverse

_PENALTY = 10.0
_ROUNDS, _MOST_MISSES = 60, 8  # searches for one limit, and those in a row that do not converge
_CLOSE = 2e-3  # in the root of the deviance; the last Newton step squares it
_ENDLESS, _STUCK = 20, 1e3  # a u that is as good as infinite; a pull that has not moved u
_BATCH_FLOATS = 2**23


def profile_limits(fits: Fits, terms: Terms, cutoff: np.ndarray) -> Interval:
    """Find where the deviance has risen by the (terms, B) `cutoff`. NaN there leaves a term out."""
    limits, wraps = np.full((len(cutoff), 2, cutoff.shape[1]), np.nan), np.zeros(cutoff.shape, bool)
    footprint = fits.problem.model.footprint(Demand(weighted=cutoff.shape[1] == 1), False)
    for with_coefficients in (False, True):
        wanted = np.isfinite(cutoff) & (terms.with_coefficients == with_coefficients)[:, None]
        if not wanted.any():
            continue
        with np.errstate(all="ignore"):
            centre = _Centre.of(fits, with_coefficients)
            lanes = np.argwhere(np.stack([wanted, wanted], axis=1))
            size = max(2, _BATCH_FLOATS // (footprint + 8 * len(centre.start) ** 2))
            for first in range(0, len(lanes), size):
                term, side, data = lanes[first : first + size].T
                search = _Search(fits, terms, centre, term, 2 * side - 1, data)
                limits[term, side, data] = search.limits(np.sqrt(cutoff[term, data]))
                wraps[term[search.wraps], data[search.wraps]] = True
    return Interval.of(np.where(wraps[:, None], terms.bounds.T[..., None], limits))


class _Centre(NamedTuple):
    """Each data set's fit, and a start near it."""

    with_coefficients: bool
    deviance: np.ndarray  # (B,)
    start: np.ndarray  # (coordinates, B)
    inverse_hessian: np.ndarray  # (coordinates, coordinates, B) there

    @classmethod
    def of(cls, fits: Fits, with_coefficients: bool) -> _Centre:
        surface = fits.problem.model.surface(fits.sample, with_coefficients)
        point, k = surface.point(fits.estimate), surface.n_variances
        start = surface.off_boundary(point, 0.3)
        hessian = np.moveaxis(surface.derivatives(start, lambda height: height.gradient[:k]), -1, 0)
        units, inverse = unit_scales(surface.layout, k), np.zeros((len(start), *start.shape))
        block = floored_inverse(hessian, np.where(units > 0, np.abs(start[:k]) + units, 1).T)
        inverse[:k, :k] = np.moveaxis(block, 0, -1)
        if k < len(start):
            inverse[k:, k:] = surface.at(start).vcov / 2
        return cls(with_coefficients, surface.at(point).deviance, start, inverse)


@dataclass(eq=False)
class _Search:
    """One limit in each lane."""

    fits: Fits
    terms: Terms
    centre: _Centre
    term: np.ndarray
    sign: np.ndarray
    data: np.ndarray

    def __post_init__(self) -> None:
        lanes, self.point = np.arange(len(self.term)), self.centre.start[:, self.data]
        self.estimate = self.terms.values(self.fits.vector)[self.term, self.data]
        self.wraps = np.zeros(len(lanes), bool)  # the term passes through infinity, to values on its other side
        self.bound = self.terms.bounds[(self.sign > 0).astype(int), self.term]
        slope = self._term(self._surface(lanes), lanes, self.point)[-1]
        inverse = self.centre.inverse_hessian[..., self.data]
        self.unit = self.sign * np.sqrt(2 * np.einsum("aB,abB,bB->B", slope, inverse, slope))

    def limits(self, target: np.ndarray) -> np.ndarray:
        """`target` is the root of the rise in deviance."""
        found = np.where((self.estimate == self.bound) | (self.unit == 0), self.estimate, np.nan)
        lanes = np.flatnonzero(np.isnan(found) & np.isfinite(self.estimate + self.unit))
        aim = np.arcsinh(target) * (1 + 1 / _PENALTY)
        last = np.full(len(found), np.nan)
        misses = np.zeros(len(found), int)
        inside, outside = np.zeros((3, len(found))), np.full((3, len(found)), np.inf)  # aim, u and root, of each end
        for turn in range(_ROUNDS):
            if not len(lanes):
                break
            value, (root, u), converged = self._settle(
                lanes, aim[lanes], misses[lanes] == 0, 20 + 20 * misses[lanes].max()
            )
            # At a kink, such as a standard deviation's at zero, a search stops without converging.
            # A point that is well inside shows that the limit lies beyond it, converged or not.
            settled = (
                converged | (np.abs(value - last[lanes]) < 1e-7) | ((misses[lanes] > 0) & (root < target[lanes] - 0.1))
            )
            last[lanes], misses[lanes] = np.where(settled, np.nan, value), np.where(settled, 0, misses[lanes] + 1)
            now, root, u = lanes[settled], root[settled], u[settled]
            here, is_inside = np.stack([aim[now], u, root]), root < target[now]
            is_slow = is_inside & (root - inside[2, now] < 0.3 * (target[now] - inside[2, now]))
            inside[:, now[is_inside]], outside[:, now[~is_inside]] = here[:, is_inside], here[:, ~is_inside]
            pull, unit, estimate = aim[now] - u, self.unit[now], self.estimate[now]
            aim[now], reached = _next(
                here, inside[:, now], outside[:, now], target[now], is_slow | (turn >= 6 and turn % 2 == 0)
            )

            gap = np.arcsinh((self.bound[now] - estimate) / unit) - u
            is_short = (gap < 0.02) & (2 * _PENALTY * pull * gap < 0.02 * (target[now] ** 2 - root**2))
            limit = estimate + unit * np.sinh(reached)
            limit = np.where(np.abs(limit) < 1e-7 * np.abs(unit), 0, limit)
            found[now] = np.where(is_inside & (is_short | (u > _ENDLESS)), self.bound[now], limit)
            if self.centre.with_coefficients and len(far := now[is_inside & (u > 2.5)]):
                self.wraps[far] = self._passes_a_pole(far, target[far])
            lanes = lanes[
                np.isnan(found[lanes]) & np.isfinite(value) & ~self.wraps[lanes] & (misses[lanes] < _MOST_MISSES)
            ]
        return found.clip(*self.terms.bounds[:, self.term])

    def _passes_a_pole(self, lanes: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Whether a point a little further out is still inside, with the term on the other side of its estimate."""
        point, data = self.point[:, lanes], self.data[lanes]
        deviance, _, value, _ = self._term(
            self._surface(lanes), lanes, point + 0.1 * (point - self.centre.start[:, data])
        )
        return (deviance - self.centre.deviance[data] < target**2) & (
            (value - self.estimate[lanes]) / self.unit[lanes] < -1
        )

    def _surface(self, lanes: np.ndarray) -> Surface:
        response = self.fits.response
        response = response if response.shape[1] == 1 else response[:, self.data[lanes]]
        return self.fits.problem.model.surface(Sample(response), self.centre.with_coefficients)

    def _term(self, surface: Surface, lanes: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, ...]:
        """The deviance and the term, each followed by its gradient."""
        height = surface.at(point)
        value, gradient = self.terms.each(height.vector, self.term[lanes])
        return height.deviance, height.gradient, value, surface.pull_back(point, height, gradient)

    def _settle(
        self, lanes: np.ndarray, aim: np.ndarray, is_new: np.ndarray, turns: int
    ) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Minimise the penalised deviance: its value, the root of the rise and u, and whether it converged."""
        surface, data, unit = self._surface(lanes), self.data[lanes], self.unit[lanes]

        def evaluate(point: Floats, last: Point | None = None) -> Point:
            deviance, gradient, value, slope = self._term(surface, lanes, np.asarray(point))
            distance = (value - self.estimate[lanes]) / unit
            u, slope, rise = np.arcsinh(distance), slope / (unit * np.hypot(1, distance)), deviance - least
            rounding = np.abs(least) + np.abs(_PENALTY * aim * (u + value / unit))
            total = rise + _PENALTY * u * (u - 2 * aim), gradient + 2 * _PENALTY * (u - aim) * slope
            return Point(point, *total, (np.finfo(float).eps * rounding).clip(min=1e-5), (rise, u, slope))

        least, start = self.centre.deviance[data], self.point[:, lanes]
        start = np.where(is_new, surface.off_boundary(start, 0.05), start)
        inverse, slope = self.centre.inverse_hessian[..., data], np.nan_to_num(evaluate(start).extras[2])
        image = np.einsum("abB,bB->aB", inverse, slope)
        inverse = inverse - image[:, None] * image / (0.5 / _PENALTY + (slope * image).sum(axis=0))
        starts = Starts(start, inverse, start[:, :0], start[:, :0], np.array(0))
        best, converged = minimise(evaluate, starts, len(lanes), lambda point: point, np.array(turns + 2 * len(start)))
        self.point[:, lanes], (rise, u, _) = best.theta, best.extras
        return np.asarray(best.value), (np.sqrt(rise.clip(min=0)), u), np.asarray(converged)


def _next(
    here: np.ndarray, inside: np.ndarray, outside: np.ndarray, target: np.ndarray, distrusted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The next aim, and u at the limit where that is now known; elsewhere NaN.

    Where Newton's step is `distrusted` or leaves the bracket, the bracket is halved, or grown if it has one end.
    """
    aim, u, root = here
    pull = aim - u
    moved = u + (target - root) * root / (_PENALTY * pull)
    furthest = np.where(pull < 0.5, aim + 1.5, 5 * aim + 1)  # a term that follows its aim grows exponentially
    newton = np.minimum(moved + pull * target / root, furthest)
    halfway = np.where(np.isinf(outside[0]), furthest, (inside[0] + outside[0]) / 2)
    is_usable = (inside[0] < newton) & (newton < outside[0]) & ~distrusted

    reached = np.where((pull > _STUCK) & (root < target), u, np.nan)  # the term can go no further
    across = inside[1] + (outside[1] - inside[1]) * (target - inside[2]) / (outside[2] - inside[2])
    reached = np.where(outside[0] - inside[0] < 1e-3, across, reached)  # the search jumps between two branches
    reached = np.where((np.abs(root - target) < _CLOSE) & (pull > 1e-3), moved, reached)
    return np.where(is_usable, newton, halfway), reached
