"""Overdispersed counts: Poisson, with the mean multiplied by a gamma variable whose variance is the dispersion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from rebjax.common.arrays import Floats, namespace
from rebjax.families.base import Derivatives, Family, Shape, Slopes
from rebjax.families.counts import log_poisson, y_log_ratio
from rebjax.families.parts import Own
from rebjax.families.poisson import Poisson, poisson_on_host
from rebjax.numerics import counts
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.special import beyond_tangent, log1p_parts, log_rising, stirling_remainder
from rebjax.numerics.streams import Streams

_MOST_WEIGHT = 10  # of a row, since a large count's information is about the shape


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    name = "negative_binomial"
    synonyms = ("nbinom2", "negbinomial")
    shape = Shape("Negative binomial: variance = mean + mean^2 / shape", can_be_infinite=True)

    def log_density(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Floats:
        """The Poisson's at the multiplier's most likely value, with that value's own density."""
        (dispersion,) = own
        xp = namespace(eta, y)
        mean = xp.exp(eta)
        excess = dispersion * (y - mean) / (1 + dispersion * mean)
        far_below = xp.log1p(dispersion * y) - xp.log1p(dispersion * mean)
        log_multiplier = xp.where(excess > -0.5, xp.log1p(excess), far_below)
        of_multiplier = -beyond_tangent(log_multiplier) / dispersion - xp.log1p(dispersion * y) / 2
        remainders = stirling_remainder(y + 1 / dispersion) - stirling_remainder(1 / dispersion)
        return xp.where(n > 0, log_poisson(y, eta + log_multiplier) + of_multiplier + remainders, 0)

    def cumulative(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        (dispersion,) = own
        at_most = scipy.special.betainc(1 / dispersion, np.floor(y).clip(min=0) + 1, 1 / (1 + dispersion * np.exp(eta)))
        return np.where(y < 0, 0, at_most)

    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        mean = self.mean(eta)
        return n * mean * (1 + own[0] * mean)

    def unit_deviance(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        (dispersion,) = own
        mean = np.exp(eta)
        log_multiplier = np.log1p(dispersion * (y - mean) / (1 + dispersion * mean))
        return np.asarray(2 * (y_log_ratio(y, mean) - (y + 1 / dispersion) * log_multiplier))

    def draw(self, streams: Streams, eta: Floats, n: Floats, own: Own, most: int | None) -> Floats:
        multipliers = counts.gamma(streams.fork(1), len(eta), 1 / own[0])
        return counts.poisson(streams.fork(0), n * self.mean(eta) * multipliers)

    def draw_on_host(self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        (dispersion,) = own
        return poisson_on_host(generator, np.exp(eta) * generator.gamma(1 / dispersion, dispersion, eta.shape))

    def draw_positive(self, streams: Streams, eta: Floats, n: Floats, own: Own) -> Floats:
        """The first event, and then those in the time that it leaves. It adds 1 to the multiplier's shape."""
        (dispersion,) = own
        left = _left_after_first(counts.uniform(streams.fork(2), len(eta), eta.dtype), self.mean(eta), dispersion)
        multipliers = counts.gamma(streams.fork(1), len(eta), 1 + 1 / dispersion)
        return n * (1 + counts.poisson(streams.fork(0), n * left * multipliers))

    def draw_positive_on_host(
        self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own
    ) -> np.ndarray:
        (dispersion,) = own
        left = _left_after_first(generator.random(eta.shape), np.exp(eta), dispersion)
        shape = 1 + 1 / dispersion
        return 1 + poisson_on_host(generator, left * generator.gamma(shape, 1 / shape, eta.shape))

    @property
    def distribution_variance_in_words(self) -> str:
        return "log(1 + 1 / mean + 1 / shape)"

    def derivatives(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Derivatives:
        """The log-density is y eta - (y + 1 / alpha) log(1 + alpha mean), in a form that holds as alpha vanishes."""
        (alpha,) = own
        mean = stored_apart(n * namespace(eta).exp(eta))
        shrinkage = stored_apart(1 / (1 + alpha * mean))
        score = (y - mean) * shrinkage
        weight = mean * (1 + alpha * y) * shrinkage**2

        def value_and_weight_slope() -> tuple[Floats, Floats]:
            logarithm, curve = log1p_parts(alpha * mean)
            value = y * (eta - logarithm) - mean * (shrinkage + alpha * mean * curve)
            return value, weight * (1 - alpha * mean) * shrinkage

        def in_own() -> tuple[Slopes]:
            of_value = mean * (mean * log1p_parts(alpha * mean)[1] - y * shrinkage)
            of_weight = mean * (y - 2 * mean - alpha * mean * y) * shrinkage**3
            return (Slopes(of_value, -score * mean * shrinkage, of_weight),)

        return Derivatives(score, weight, value_and_weight_slope, in_own)

    def left_out_with_own(self, y: Floats, n: Floats, own: Own) -> tuple[Floats, tuple[Floats]]:
        value, slope = log_rising(y, own[0])
        return value, (slope,)

    def starting_derivatives(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> Derivatives:
        return super().derivatives(eta, y, n, ())

    def typical_weight(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> float:
        return float(np.minimum(np.exp(eta), _MOST_WEIGHT).mean())

    def information_on_dispersion(self, eta: Floats, n: Floats, dispersion: Floats) -> Floats:
        mean = n * self.mean(eta)
        return (mean / (1 + dispersion * mean)) ** 2 / 2

    def negligible_dispersion(self, y: Floats, n: Floats) -> Floats:
        return 1 / (1 + y.mean(axis=0))

    def contains(self, other: Family) -> bool:
        return isinstance(other, Poisson)


def _left_after_first(uniform: Floats, mean: Floats, alpha: Floats) -> Floats:
    """The mean number of events after the first, given that there is one.

    No event comes before the time t with the chance (1 + alpha mean t)^(-1 / alpha), which is inverted to draw it.
    """
    xp = namespace(uniform, mean)
    chance_of_any = -xp.expm1(-xp.log1p(alpha * mean) / alpha)
    used = xp.expm1(-alpha * xp.log1p(-uniform * chance_of_any)) / alpha  # mean t
    return (mean - used).clip(min=0) * (1 + alpha) / (1 + alpha * used)
