"""Overdispersed counts: Poisson, with the mean multiplied by a gamma variable whose variance is the dispersion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.families.base import Derivatives, Family, Shape
from rebjax.families.counts import log_poisson, y_log_ratio
from rebjax.families.poisson import Poisson
from rebjax.numerics import counts
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.special import beyond_tangent, log1p_parts, log_rising, stirling_remainder
from rebjax.numerics.streams import Streams

_MOST_WEIGHT = 10  # of a row, since a large count's information is about the shape


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    name = "negative_binomial"
    synonyms = ("nbinom2",)
    shape = Shape("Negative binomial: variance = mean + mean^2 / shape", can_be_infinite=True)

    def log_density(self, eta: Floats, y: Floats, n: Floats, dispersion: Floats | None) -> Floats:
        """The Poisson's at the multiplier's most likely value, with that value's own density."""
        assert dispersion is not None
        xp = namespace(eta, y)
        mean = xp.exp(eta)
        excess = dispersion * (y - mean) / (1 + dispersion * mean)
        far_below = xp.log1p(dispersion * y) - xp.log1p(dispersion * mean)
        log_multiplier = xp.where(excess > -0.5, xp.log1p(excess), far_below)
        of_multiplier = -beyond_tangent(log_multiplier) / dispersion - xp.log1p(dispersion * y) / 2
        remainders = stirling_remainder(y + 1 / dispersion) - stirling_remainder(1 / dispersion)
        return xp.where(n > 0, log_poisson(y, eta + log_multiplier) + of_multiplier + remainders, 0)

    def variance(self, mean: Floats, n: Floats, dispersion: Floats | float) -> Floats:
        return n * mean * (1 + dispersion * mean)

    def unit_deviance(self, mean: np.ndarray, y: np.ndarray, n: np.ndarray, dispersion: float) -> np.ndarray:
        log_multiplier = np.log1p(dispersion * (y - mean) / (1 + dispersion * mean))
        return 2 * (y_log_ratio(y, mean) - (y + 1 / dispersion) * log_multiplier)

    def draw(self, streams: Streams, mean: Floats, n: Floats, dispersion: Floats | None, most: int | None) -> Floats:
        assert dispersion is not None
        multipliers = counts.gamma(streams.fork(1), len(mean), 1 / dispersion)
        return counts.poisson(streams.fork(0), n * mean * multipliers)

    def draw_on_host(
        self, generator: np.random.Generator, mean: np.ndarray, n: np.ndarray, dispersion: float
    ) -> np.ndarray:
        multipliers = generator.gamma(1 / dispersion, dispersion, mean.shape)
        return super().draw_on_host(generator, mean * multipliers, n, dispersion)

    @property
    def distribution_variance_in_words(self) -> str:
        return "log(1 + 1 / mean + 1 / shape)"

    def derivatives(self, eta: Floats, y: Floats, n: Floats, dispersion: Floats | None) -> Derivatives:
        """The log-density is y eta - (y + 1 / alpha) log(1 + alpha mean), in a form that holds as alpha vanishes."""
        assert dispersion is not None
        alpha = dispersion
        mean = stored_apart(n * namespace(eta).exp(eta))
        shrinkage = stored_apart(1 / (1 + alpha * mean))
        score = (y - mean) * shrinkage
        weight = mean * (1 + alpha * y) * shrinkage**2

        def value_and_weight_slope() -> tuple[Floats, Floats]:
            logarithm, curve = log1p_parts(alpha * mean)
            value = y * (eta - logarithm) - mean * (shrinkage + alpha * mean * curve)
            return value, weight * (1 - alpha * mean) * shrinkage

        def in_dispersion() -> tuple[Floats, Floats, Floats]:
            of_value = mean * (mean * log1p_parts(alpha * mean)[1] - y * shrinkage)
            of_weight = mean * (y - 2 * mean - alpha * mean * y) * shrinkage**3
            return of_value, -score * mean * shrinkage, of_weight

        return Derivatives(score, weight, value_and_weight_slope, in_dispersion)

    def left_out_with_dispersion(self, y: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        return log_rising(y, dispersion)

    def starting_derivatives(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> Derivatives:
        return super().derivatives(eta, y, n, None)

    def typical_weight(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> float:
        return float(np.minimum(np.exp(eta), _MOST_WEIGHT).mean())

    def information_on_dispersion(self, mean: Floats, n: Floats, dispersion: Floats) -> Floats:
        return (n * mean / (1 + dispersion * n * mean)) ** 2 / 2

    def negligible_dispersion(self, y: Floats) -> Floats:
        return 1 / (1 + y.mean(axis=0))

    def contains(self, other: Family) -> bool:
        return isinstance(other, Poisson)
