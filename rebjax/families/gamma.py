"""Positive amounts whose standard deviation is in proportion to their mean, such as costs and waiting times.

With k the shape and t = log(y / mean), the log-density is k (1 + t - e^t) + k log k - k - log Gamma(k) - log y.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.errors import DataError, InputError
from rebjax.families.base import Derivatives, Family, Observed, Shape
from rebjax.numerics import counts
from rebjax.numerics.special import beyond_tangent, stirling_remainder, stirling_remainder_slope
from rebjax.numerics.streams import Streams


@dataclass(frozen=True)
class Gamma(Family):
    name = "gamma"
    links = ("log",)
    shape = Shape("Gamma: variance = mean^2 / shape", can_be_infinite=False)
    possible_values = "numbers above 0"
    distribution_variance_in_words = "log(1 + 1 / shape)"

    def checked(self, response: Observed) -> tuple[np.ndarray, None]:
        if response.weights is not None:
            raise InputError("A gamma model takes no weights. For an exposure, add offset(log(exposure)).")
        if (is_bad := response.y <= 0).any():
            raise DataError(
                f"The response {response.name!r} is zero or negative in {is_bad.sum()} row(s), first at row "
                f"{response.index[is_bad.argmax()]}. A gamma response is above zero; model any zeros apart."
            )
        return response.y, None

    def is_possible(self, y: Floats, n: Floats) -> Flags:
        return y > 0

    def log_density(self, eta: Floats, y: Floats, n: Floats, dispersion: Floats | None) -> Floats:
        assert dispersion is not None
        xp = namespace(eta, y)
        log_y = xp.log(xp.where(n > 0, y, 1))
        of_shape, _ = self.left_out_with_dispersion(y, dispersion)
        return of_shape - n * (log_y + beyond_tangent(n * (log_y - eta)) / dispersion)

    def variance(self, mean: Floats, n: Floats, dispersion: Floats | float) -> Floats:
        return dispersion * mean**2

    def unit_deviance(self, mean: np.ndarray, y: np.ndarray, n: np.ndarray, dispersion: float) -> np.ndarray:
        return 2 * np.asarray(beyond_tangent(np.log(y / mean)))

    def draw(self, streams: Streams, mean: Floats, n: Floats, dispersion: Floats | None, most: int | None) -> Floats:
        assert dispersion is not None
        drawn = mean * counts.gamma(streams, len(mean), 1 / dispersion)
        return n * drawn.clip(min=np.finfo(drawn.dtype).tiny)  # a small shape can underflow

    def draw_on_host(
        self, generator: np.random.Generator, mean: np.ndarray, n: np.ndarray, dispersion: float
    ) -> np.ndarray:
        return generator.gamma(1 / dispersion, dispersion * mean).clip(min=np.finfo(float).tiny)

    def distribution_variance(self, mean: Floats, dispersion: Floats | float) -> Floats:
        return namespace(mean).log1p(dispersion + 0 * mean)

    def derivatives(self, eta: Floats, y: Floats, n: Floats, dispersion: Floats | None) -> Derivatives:
        """Written out, so that a first fit compiles nothing."""
        assert dispersion is not None
        xp = namespace(eta, y)
        t = n * (xp.log(xp.where(n > 0, y, 1)) - eta)
        value = -beyond_tangent(t) / dispersion
        score = xp.expm1(t) / dispersion
        weight = n * xp.exp(t) / dispersion
        return Derivatives(
            score,
            weight,
            lambda: (value, -weight),
            lambda: (-value / dispersion, -score / dispersion, -weight / dispersion),
        )

    def left_out(self, y: Floats, n: Floats) -> Floats:
        return -namespace(y).log(namespace(y).where(n > 0, y, 1))

    def left_out_with_dispersion(self, y: Floats, dispersion: Floats) -> tuple[Floats, Floats]:
        """k log k - k - log Gamma(k) by Stirling's formula, for each row that is not padding."""
        shape = 1 / dispersion
        value = namespace(shape).log(shape / (2 * np.pi)) / 2 - stirling_remainder(shape)
        slope = -shape / 2 + shape**2 * stirling_remainder_slope(shape)
        return (y > 0) * value, (y > 0) * slope

    def starting_dispersion(self, mean: np.ndarray, y: np.ndarray, n: np.ndarray) -> float:
        return float(np.clip(self.unit_deviance(mean[n > 0], y[n > 0], n, 1.0).mean(), 1e-7, 4))

    def size_of_terms(self, eta: Floats, y: Floats, n: Floats) -> Floats:
        return n * (1 + namespace(eta, y).abs(eta)) + 0 * y
