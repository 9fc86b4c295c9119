"""Points on a term's profile likelihood, each by one unconstrained search. `profile.py` chooses the points.

For a term g of the parameters theta, and the deviance D less its minimum,

    u(theta) = arcsinh((g(theta) - estimate) / se)
    P(theta) = D(theta) + PENALTY (u(theta) - aim)^2

Whatever minimises P also minimises D among the parameters with the same u, so it is exactly a point of the profile.
The *aim* is the u that the penalty asks for. The point stops short of it by a *lag*, which gives the profile's slope:

    lag = aim - u,    dD/du = 2 PENALTY lag

The inverse sinh is there because a variance's upper limit can be hundreds of standard errors away.

A *lane* is one side of one term in one data set. All lanes are searched in lockstep.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.inference.terms import FitBatch, Terms, Vectors
from rebjax.models.estimates import may_be_infinite
from rebjax.models.samples import Sample
from rebjax.models.search import unit_scales
from rebjax.models.surface import Surface
from rebjax.numerics.bfgs import Point, Starts, minimise
from rebjax.numerics.matrices import floored_inverse

PENALTY = 10.0  # where the deviance is u^2, the lag is then a tenth of u

# Margins for `Surface.off_boundary`, since a search cannot leave a variance of zero.
_FIRST_MARGIN = 0.3
_RESTART_MARGIN = 0.05

# Where to measure from, if an estimate is infinite.
_SHARES_OF_THE_WAY = 0.5, 0.3, 0.2, 0.1, 0.05, 0.0
_NEARLY_LEAST = 0.5  # above the least deviance
_RAN_AWAY = 3  # standard errors from there to where the fit's search stopped

_LEAST_NOISE = 1e-5  # told to BFGS as P's rounding error, from which it takes its tolerances
_POLE_OVERSHOOT = 0.1  # how far to look beyond a point for a pole, as a share of its distance from the start

PerLane: TypeAlias = Annotated[np.ndarray, "lanes"]
Coordinates: TypeAlias = Annotated[np.ndarray, "coordinates lanes"]
"""A point of a `Surface` for each lane, or a gradient there."""


class Centre(NamedTuple):
    """Each data set's least deviance, and a start near its fit."""

    with_coefficients: bool  # whether they are coordinates, or are profiled out
    deviance: Annotated[np.ndarray, "B"]
    start: Annotated[np.ndarray, "coordinates B"]
    inverse_hessian: Annotated[np.ndarray, "coordinates coordinates B"]  # of the deviance, at `start`
    origin: Vectors  # the parameters from which u is measured: the fit's, unless some of those are infinite

    @classmethod
    def of(cls, fits: FitBatch, with_coefficients: bool) -> Centre:
        surface = fits.problem.model.surface(fits.sample, with_coefficients)
        fitted = surface.point(fits.estimate)
        start = surface.off_boundary(fitted, _FIRST_MARGIN)
        inverse_hessian = _inverse_hessian(surface, start)
        deviance = surface.at(fitted).deviance
        origin = fits.vector
        if (is_infinite := may_be_infinite(fits.estimate.status)).any():
            origin = np.where(is_infinite, _short_of_infinity(surface, fitted, start, deviance), origin)
        return cls(with_coefficients, deviance, start, inverse_hessian, origin)


def _short_of_infinity(
    surface: Surface, fitted: Coordinates, start: Coordinates, least_deviance: Annotated[np.ndarray, "B"]
) -> Vectors:
    """The first parameters on the way from `start` to the fit whose deviance is nearly the least."""
    origin = surface.at(fitted).vector
    is_free = np.arange(len(start))[:, None] >= len(surface.layout.structure.all_entries)
    for share in _SHARES_OF_THE_WAY:
        height = surface.at(np.where(is_free, start + share * (fitted - start), fitted))
        origin = np.where(height.deviance < least_deviance + _NEARLY_LEAST, height.vector, origin)
    return origin


def _inverse_hessian(
    surface: Surface, point: Annotated[np.ndarray, "coordinates B"]
) -> Annotated[np.ndarray, "coordinates coordinates B"]:
    """Approximate it by two blocks: the variances' from differences, and the coefficients' from their covariance."""
    k = surface.n_variances
    hessian = np.moveaxis(surface.derivatives(point, lambda height: height.gradient[:k]), -1, 0)
    scales = unit_scales(surface.layout, k)
    typical_sizes = np.where(scales > 0, np.abs(point[:k]) + scales, 1)

    inverse = np.zeros((len(point), *point.shape))
    inverse[:k, :k] = np.moveaxis(floored_inverse(hessian, typical_sizes.T), 0, -1)
    if k < len(point):
        inverse[k:, k:] = surface.at(point).vcov / 2
    return inverse


class Minimum(NamedTuple):
    """Where a search of P ended."""

    objective: PerLane  # P, less its constant PENALTY aim^2
    u: PerLane
    root: PerLane  # sqrt(D), the root of the likelihood ratio statistic
    converged: PerLane


class _Evaluation(NamedTuple):
    deviance: PerLane  # D
    deviance_gradient: Coordinates
    term: PerLane  # g
    term_gradient: Coordinates


class PenalisedDeviance:
    """P in many lanes. Each search starts where the lane's last one ended. A method's `lanes` are positions."""

    def __init__(
        self, fits: FitBatch, terms: Terms, centre: Centre, term: PerLane, is_upper: PerLane, data_set: PerLane
    ):
        self.fits = fits
        self.terms = terms
        self.centre = centre
        self.term = term
        self.data_set = data_set
        self.point = centre.start[:, data_set]
        self.estimate = terms.values(centre.origin)[term, data_set]
        self.bound = terms.bounds[is_upper, term]  # the end of the term's range on the lane's side
        self.signed_se = (2 * is_upper - 1) * self._standard_errors()  # so u grows toward either limit

        at_fit = terms.values(fits.vector)[term, data_set]
        is_infinite = terms.infinite[term] & ~terms.inverted[term] & (at_fit * self.signed_se > 0)
        self.runs_away = is_infinite | ((at_fit - self.estimate) / self.signed_se > _RAN_AWAY)  # on the lane's side

    def _standard_errors(self) -> PerLane:
        """By the delta method. The covariance is twice the inverse Hessian of the deviance."""
        lanes = np.arange(len(self.term))
        gradient = self._evaluate(self._surface(lanes), lanes, self.point).term_gradient
        inverse_hessian = self.centre.inverse_hessian[..., self.data_set]
        return np.sqrt(2 * np.einsum("aB,abB,bB->B", gradient, inverse_hessian, gradient))

    def minimise(self, lanes: PerLane, aim: PerLane, is_new_aim: PerLane, turns: int) -> Minimum:
        """Search for the profile's point at each aim, for `turns` evaluations and two more for each coordinate."""
        surface = self._surface(lanes)
        estimate = self.estimate[lanes]
        se = self.signed_se[lanes]
        least_deviance = self.centre.deviance[self.data_set[lanes]]

        def penalised(point: Floats, last: Point | None = None) -> Point:
            deviance, deviance_gradient, term, term_gradient = self._evaluate(surface, lanes, np.asarray(point))
            z = (term - estimate) / se
            u = np.arcsinh(z)
            u_gradient = term_gradient / (se * np.hypot(1, z))
            objective = deviance + PENALTY * u * (u - 2 * aim)
            gradient = deviance_gradient + 2 * PENALTY * (u - aim) * u_gradient
            magnitude = np.abs(least_deviance) + np.abs(PENALTY * aim * (u + term / se))
            noise = (np.finfo(float).eps * magnitude).clip(min=_LEAST_NOISE)
            return Point(point, objective, gradient, noise, extras=(deviance, u, u_gradient))

        start = self.point[:, lanes]
        start = np.where(is_new_aim, surface.off_boundary(start, _RESTART_MARGIN), start)
        _, _, u_gradient = penalised(start).extras
        inverse_hessian = _with_penalty(
            self.centre.inverse_hessian[..., self.data_set[lanes]], np.nan_to_num(u_gradient)
        )
        starts = Starts(start, inverse_hessian, others=start[:, :0], other_steps=start[:, :0], wanted=np.array(0))
        best, converged = minimise(penalised, starts, len(lanes), lambda point: point, np.array(turns + 2 * len(start)))

        self.point[:, lanes] = best.theta
        deviance, u, _ = best.extras
        return Minimum(np.asarray(best.value), u, np.sqrt(deviance.clip(min=0)), np.asarray(converged))

    def passes_a_pole(self, lanes: PerLane, critical_root: PerLane) -> PerLane:
        """Whether the term goes through infinity inside the confidence region, as a ratio does if its divisor may be 0.

        A point a little further out is then still inside, with the term well on the other side of its estimate.
        """
        point = self.point[:, lanes]
        further = point + _POLE_OVERSHOOT * (point - self.centre.start[:, self.data_set[lanes]])
        there = self._evaluate(self._surface(lanes), lanes, further)
        z = (there.term - self.estimate[lanes]) / self.signed_se[lanes]
        return (there.deviance < critical_root**2) & (z < -1)

    def _surface(self, lanes: PerLane) -> Surface:
        """The deviance of each lane's data set. A single data set is shared, and not copied."""
        response = self.fits.response
        if response.shape[1] != 1:
            response = response[:, self.data_set[lanes]]
        return self.fits.problem.model.surface(Sample(response), self.centre.with_coefficients)

    def _evaluate(self, surface: Surface, lanes: PerLane, point: Coordinates) -> _Evaluation:
        height = surface.at(point)
        term, gradient = self.terms.each(height.vector, self.term[lanes])
        deviance = height.deviance - self.centre.deviance[self.data_set[lanes]]
        return _Evaluation(deviance, height.gradient, term, surface.pull_back(point, height, gradient))


def _with_penalty(
    inverse_hessian: Annotated[np.ndarray, "coordinates coordinates lanes"], u_gradient: Coordinates
) -> Annotated[np.ndarray, "coordinates coordinates lanes"]:
    """From D's inverse Hessian to about P's: Sherman and Morrison's formula for adding 2 PENALTY du du'."""
    image = np.einsum("abB,bB->aB", inverse_hessian, u_gradient)
    return inverse_hessian - image[:, None] * image / (0.5 / PENALTY + (u_gradient * image).sum(axis=0))
