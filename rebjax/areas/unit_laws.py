"""The mean and the variance of one unit's value, given its linear predictor eta.

A Gaussian unit's value is h(eta + e). Its errors e are normal, or follow a pool of residuals. Either way they are put
into narrow bins. The mean of h over those is then one matrix product for a whole grid of eta, between whose points
it is interpolated.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import scipy

from rebjax.areas.fits import AreaFits, Bins, Wanted
from rebjax.areas.indicators import Sum
from rebjax.engine.problem import Problem
from rebjax.errors import DataError
from rebjax.schemes.base import ErrorPool

_BINS_PER_SD = 16
_MOST_BINS = 2048  # over the range of the responses
_MOST_POINTS = 10 * _MOST_BINS  # of eta
_NORMAL_REACH = 8  # standard deviations
_POOL_REACH = 1.5  # times its extremes, which a refit's residuals can exceed
_SHARED_LENGTH = 64  # tables are padded to a multiple of this, so that other data share the kernel
_CELL_WIDTH = 0.1  # of `UnitLaw.scale`

ByCell = Annotated[np.ndarray, "cells B"]
Moments = tuple[Callable[[ByCell], ByCell], Callable[[ByCell], ByCell]]
"""The mean and the variance, as functions of eta."""


@dataclass(frozen=True, eq=False)
class UnitLaw(ABC):
    problem: Problem
    indicator: Sum

    @property
    def scale(self) -> float:
        """A change in eta over which the mean bends noticeably; infinite if it is linear."""
        return 1.0

    @property
    def cell_width(self) -> float:
        """Units whose eta agree this far can be merged."""
        return _CELL_WIDTH * self.scale

    def wanted(self, with_sums: bool) -> Wanted:
        return Wanted(origin=np.zeros(len(self.problem.source)) if with_sums else None)

    @abstractmethod
    def fitted(self, fits: AreaFits, around: ByCell, margin: float = 0.0) -> Moments:
        """As each of these fits has it, for eta within `margin` of those `around`."""

    def true(self, fit: AreaFits, around: ByCell) -> Moments:
        """As it is in the bootstrap's populations."""
        return self.fitted(fit, around)

    def closed_form(self, fit: AreaFits, eta: ByCell, variance: ByCell) -> ByCell | None:
        """The fitted mean where eta is itself normal, if that has one."""
        return None


class Direct(UnitLaw):
    """For a value that is linear in its error, and for a whole area's, which has no error."""

    @property
    def scale(self) -> float:
        if (transform := self.indicator.transform) is None:
            return np.inf
        return 1 / transform.log_rate if transform.log_rate else float(np.abs(self.problem.design.y).mean())

    def fitted(self, fits: AreaFits, around: ByCell, margin: float = 0.0) -> Moments:
        variance = self.problem.units.scale**2 * fits.sigma2 * self.problem.parameters.own.has_residual
        return self.indicator.value, lambda eta: np.broadcast_to(variance, eta.shape)

    def closed_form(self, fit: AreaFits, eta: ByCell, variance: ByCell) -> ByCell | None:
        return self.indicator.normal_mean(eta, variance)


class OfFamily(UnitLaw):
    """For a generalised model. A binomial's unit is one trial."""

    def fitted(self, fits: AreaFits, around: ByCell, margin: float = 0.0) -> Moments:
        problem = self.problem
        family = self.problem.design.family
        own = problem.parameters.own_by_row(np.zeros((1, 0)), problem.units.params(fits.vector))
        return (
            lambda eta: np.asarray(family.expected(eta, own)),
            lambda eta: np.asarray(family.variance(eta, np.ones((1, 1)), own)),
        )


@dataclass(frozen=True, eq=False)
class Tabulated(UnitLaw):
    """For any other value of a Gaussian unit."""

    bins: Bins  # of the errors, in standard units
    pool: ErrorPool | None  # of the scheme; None if the errors are normal

    @classmethod
    def of(cls, problem: Problem, indicator: Sum, pool: ErrorPool | None) -> Tabulated:
        sd = float(np.sqrt(problem.fitted.estimate.sigma2[0]))
        low, high = -_NORMAL_REACH * sd, _NORMAL_REACH * sd
        if pool is not None:
            low, high = min(low / 2, _POOL_REACH * pool.values.min()), max(high / 2, _POOL_REACH * pool.values.max())
        width = max(sd / _BINS_PER_SD, np.ptp(problem.design.y) / problem.units.scale / _MOST_BINS)
        centres = low + width * (np.arange(_shared_length((high - low) / width)) + 0.5)
        return cls(problem, indicator, Bins(np.array(low), np.array(width), centres), pool)

    @property
    def scale(self) -> float:
        return float(_BINS_PER_SD * self._step)

    @property
    def _step(self) -> float:
        """A bin's width in the response's units."""
        return float(self.problem.units.scale * self.bins.width)

    def wanted(self, with_sums: bool) -> Wanted:
        wanted = Wanted(residual_bins=None if self.pool is None else self.bins)
        if not with_sums:
            return wanted
        problem = self.problem
        unit = float(self.problem.units.scale)
        margin = np.ptp(problem.design.y) + _NORMAL_REACH * self.scale
        edges = self._edges(problem.design.y.min() - margin, problem.design.y.max() + margin)
        bins = Bins(np.array(edges[0] / unit), self.bins.width, self.indicator.value(edges + self._step / 2))
        return wanted._replace(origin=problem.origin[problem.source] / unit, value_bins=bins)

    def _edges(self, low: float, high: float) -> np.ndarray:
        """Those of bins of the response. One lies on the value's kink, so that no bin straddles it."""
        first = np.floor((low - self.indicator.kink) / self._step)
        return np.asarray(
            self.indicator.kink + self._step * (first + np.arange(_shared_length((high - low) / self._step)))
        )

    def fitted(self, fits: AreaFits, around: ByCell, margin: float = 0.0) -> Moments:
        if self.pool is not None:
            return self._moments(fits.outputs["histogram"].T, around, margin)
        return self._moments(np.exp(-(self.bins.values[:, None] ** 2) / (2 * fits.sigma2)), around, margin)

    def true(self, fit: AreaFits, around: ByCell) -> Moments:
        if self.pool is None:
            return self.fitted(fit, around)
        chances = np.bincount(self.bins.numbers(self.pool.values), self.pool.chances, len(self.bins.values))
        return self._moments(chances[:, None], around, 0.0)

    def closed_form(self, fit: AreaFits, eta: ByCell, variance: ByCell) -> ByCell | None:
        if self.pool is not None:
            return None
        return self.indicator.normal_mean(eta, variance + self.problem.units.scale**2 * fit.sigma2)

    def _moments(self, weights: Annotated[np.ndarray, "bins B"], around: ByCell, margin: float) -> Moments:
        """Eta's point j and the errors' bin k give the response's bin j + k."""
        low, high = (around.min() - margin, around.max() + margin) if around.size else (0.0, 0.0)
        if not high - low < _MOST_POINTS * self._step:
            y = self.problem.design.y
            raise DataError(
                f"The population's predictions of {self.problem.design.response} run from {low:.3g} to {high:.3g}, and "
                f"the sample's values from {y.min():.3g} to {y.max():.3g}. Look for a covariate in other units, or for "
                "a code that stands for a missing value."
            )
        chances = weights / weights.sum(axis=0)
        n_bins = len(weights)
        least_error = float(self.problem.units.scale * self.bins.start)
        edges = self._edges(low + least_error, high + least_error + (n_bins + 2) * self._step)
        values = self.indicator.value(edges + self._step / 2)
        by_point = scipy.linalg.hankel(values[: 1 - n_bins], values[-n_bins:])
        means = by_point @ chances
        variances = (by_point**2 @ chances - means**2).clip(min=0)
        return self._interpolating(means, edges[0] - least_error), self._interpolating(
            variances, edges[0] - least_error
        )

    def _interpolating(self, table: Annotated[np.ndarray, "points B"], start: float) -> Callable[[ByCell], ByCell]:
        batch = table.shape[1]
        levels = table[:-1].ravel()
        rises = np.diff(table, axis=0).ravel()

        def at(eta: ByCell) -> ByCell:
            place = (eta - start) / self._step
            below = place.astype(np.intp)
            entry = below * batch + np.arange(batch)
            return np.asarray(levels.take(entry) + (place - below) * rises.take(entry))

        return at


def _shared_length(least: float) -> int:
    return _SHARED_LENGTH * (1 + int(least + 1) // _SHARED_LENGTH)


def unit_law(problem: Problem, indicator: Sum, pool: ErrorPool | None) -> UnitLaw:
    if not problem.design.is_additive:
        return OfFamily(problem, indicator)
    if indicator.is_linear or problem.design.family.knows_variances:
        return Direct(problem, indicator)
    return Tabulated.of(problem, indicator, pool)
