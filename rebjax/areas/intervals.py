"""Intervals for the domains' true values, from the bootstrap's errors d*.

One domain's is a bootstrap-t, as in `inference/bands/prediction_errors.py`: with v the rough variance of an error, its
pivots are d* / sqrt(v*).

Simultaneous intervals take the quantile of the pivots' largest size over the domains (Reluga, Lombardia and Sperlich
2023). So far out in the tails, the errors of a bounded indicator are too skewed to be pivots. They are therefore taken
on a *working scale*, which is the logarithm or the logit.

The largest error often comes from an effect, or a unit, beyond any that the bootstrap can draw. So the quantile is at
least the one that gamma errors of some skewness would give.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
import scipy

from rebjax.areas.estimators import PerDomain
from rebjax.inference.interval import Interval

LEAST_VARIANCE = 1e-300  # a domain that was sampled whole has no error

_LEAST_SKEWNESS = 1e-2
_LARGEST_CRITICAL = 50
# A replicate that all but lacks a rare event has v* near 0. Without this limit, one such would set a domain's scale.
_LARGEST_SD_RATIO = 5

ByReplicate = Annotated[np.ndarray, "domains B"]


class WorkingScale(NamedTuple):
    """It stretches an indicator's range over all numbers. The range is first widened, so that its ends have a value."""

    bounds: tuple[float, float]
    margin: Annotated[np.ndarray, "domains 1"]

    def _distances(self, values: ByReplicate) -> tuple[ByReplicate, ByReplicate]:
        low, high = self.bounds
        inside = values.clip(low, high)
        return inside - low + self.margin, high - inside + self.margin

    def of(self, values: ByReplicate) -> ByReplicate:
        if np.isinf(self.bounds[0]):
            return values
        above_low, below_high = self._distances(values)
        return np.asarray(np.log(above_low) - (np.log(below_high) if np.isfinite(self.bounds[1]) else 0))

    def slope(self, values: ByReplicate) -> ByReplicate:
        if np.isinf(self.bounds[0]):
            return np.ones_like(values)
        above_low, below_high = self._distances(values)
        return 1 / above_low + 1 / below_high

    def undo(self, working: ByReplicate) -> ByReplicate:
        low, high = self.bounds
        if np.isinf(low):
            return working
        if np.isinf(high):
            return np.asarray(low - self.margin + np.exp(working))
        return np.asarray(low - self.margin + (high - low + 2 * self.margin) * scipy.special.expit(working))


class Errors(NamedTuple):
    """Of the replicates that were fitted."""

    estimates: ByReplicate
    errors: ByReplicate  # d*
    sd_ratios: ByReplicate  # sqrt(v / v*)
    undrawn: ByReplicate  # what the floor under the areas' variance adds to a studentized error
    status: np.ndarray  # of all that were drawn
    scale: WorkingScale
    skewness: PerDomain  # that each error may have

    @property
    def rmse(self) -> PerDomain:
        return np.asarray(np.sqrt((self.errors**2).mean(axis=1)))

    def limits(self, estimate: PerDomain, level: float, simultaneous: bool) -> Interval:
        studentized = self.errors * self.sd_ratios + self.undrawn
        tails = np.quantile(studentized, [(1 + level) / 2, (1 - level) / 2], axis=1, method="weibull")
        interval = Interval(*(estimate - tails))
        return interval.holding(self._simultaneous(estimate[:, None], level)) if simultaneous else interval

    def _simultaneous(self, estimate: Annotated[np.ndarray, "domains 1"], level: float) -> Interval:
        scale = self.scale
        working_errors = scale.of(self.estimates) - scale.of(self.estimates - self.errors)
        sd_ratios = self.sd_ratios.clip(max=_LARGEST_SD_RATIO)
        studentized = working_errors / scale.slope(self.estimates) * sd_ratios + self.undrawn
        sd = np.sqrt((studentized**2).mean(axis=1, keepdims=True) + LEAST_VARIANCE)
        critical = np.quantile(np.abs(studentized / sd).max(axis=0), level, method="weibull")
        critical = max(critical, _bonferroni_critical(self.skewness, level))
        arms = critical * sd * scale.slope(estimate) * [-1, 1]
        with np.errstate(over="ignore"):
            limits = scale.undo(scale.of(estimate) + arms)
        return Interval.of(np.where(self.errors.any(axis=1, keepdims=True), limits, estimate))


def _bonferroni_critical(skewness: PerDomain, level: float) -> float:
    """For standardised gamma variables."""
    shape = 4 / np.nan_to_num(skewness).clip(min=_LEAST_SKEWNESS) ** 2

    def excess(critical: float) -> float:
        above = scipy.special.gammaincc(shape, shape + critical * np.sqrt(shape))
        below = scipy.special.gammainc(shape, (shape - critical * np.sqrt(shape)).clip(min=0))
        return float((above + below).sum() - (1 - level))

    return float(scipy.optimize.brentq(excess, 0, _LARGEST_CRITICAL))
