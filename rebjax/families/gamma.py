"""Positive amounts whose standard deviation is in proportion to their mean, such as costs and waiting times.

With k the shape and t = log(y / mean), the log-density is k (1 + t - e^t) + k log k - k - log Gamma(k) - log y.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.families.base import Derivatives, Family, Observed, Shape, Slopes
from rebjax.families.parts import Own
from rebjax.numerics import counts
from rebjax.numerics.gamma_function import log_gamma
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.special import beyond_tangent, stirling_remainder
from rebjax.numerics.stacks import log, log_of_any_size
from rebjax.numerics.streams import Streams


@dataclass(frozen=True)
class Gamma(Family):
    name = "gamma"
    links = ("log",)
    shape = Shape("Gamma: variance = mean^2 / shape", can_be_infinite=False)
    zero_models = ("hurdle",)
    possible_values = "numbers above 0"
    distribution_variance_in_words = "log(1 + 1 / shape)"

    def checked(self, response: Observed) -> tuple[np.ndarray, None]:
        response.refuse_weights(self.name, "For an exposure, add offset(log(exposure)).")
        response.refuse(response.y < 0, "negative", "A gamma response is not. Correct those rows, or fit a Gaussian.")
        response.refuse(
            response.y == 0, "zero", "A gamma response is above zero. To model the zeros, add hurdle='~ 1'."
        )
        return response.y, None

    def is_possible(self, y: Floats, n: Floats) -> Flags:
        return y > 0

    def log_density(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Floats:
        xp = namespace(eta, y)
        shape = 1 / own[0]
        log_y = xp.log(xp.where(n > 0, y, 1))
        of_shape = xp.log(shape / (2 * np.pi)) / 2 - stirling_remainder(shape)
        return n * (of_shape - log_y - shape * beyond_tangent(n * (log_y - eta)))

    def cumulative(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        (dispersion,) = own
        return np.asarray(scipy.special.gammainc(1 / dispersion, y.clip(min=0) / (dispersion * np.exp(eta))))

    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        return own[0] * self.mean(eta) ** 2

    def unit_deviance(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        return 2 * np.asarray(beyond_tangent(np.log(y) - eta))

    def draw(self, streams: Streams, eta: Floats, n: Floats, own: Own, most: int | None) -> Floats:
        drawn = self.mean(eta) * counts.gamma(streams, len(eta), 1 / own[0])
        return n * drawn.clip(min=np.finfo(drawn.dtype).tiny)  # a small shape can underflow

    def draw_on_host(self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        (dispersion,) = own
        return generator.gamma(1 / dispersion, dispersion * np.exp(eta)).clip(min=np.finfo(float).tiny)

    def distribution_variance(self, mean: Callable[[], Floats], own: Own) -> Floats:
        return namespace(*own).log1p(own[0])

    def derivatives(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Derivatives:
        """Written out, so that a first fit compiles nothing."""
        xp = namespace(eta, y)
        shape = 1 / own[0]
        ratio = stored_apart(xp.where(n > 0, y * xp.exp(-eta), 1))  # e^t
        score = shape * (ratio - 1)
        weight = shape * n * ratio

        def value() -> Floats:
            return shape * (1 - ratio + stored_apart(log_of_any_size(ratio)))

        def in_own() -> tuple[Slopes]:
            return (Slopes(-shape * value(), -shape * score, -shape * weight),)

        return Derivatives(score, weight, lambda: (value(), -weight), in_own)

    def left_out(self, y: Floats, n: Floats) -> Floats:
        return -namespace(y).log(namespace(y).where(n > 0, y, 1))

    def left_out_with_own(self, y: Floats, n: Floats, own: Own) -> tuple[Floats, tuple[Floats]]:
        """k log k - k - log Gamma(k), by Stirling's formula."""
        shape = 1 / own[0]
        of_shape = log_gamma(shape)
        value = log(shape / (2 * np.pi)) / 2 - of_shape.remainder
        return n * value, (n * shape**2 * of_shape.digamma_less_log,)

    def starting_own(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray) -> tuple[float]:
        return (float(np.clip(self.unit_deviance(eta[n > 0], y[n > 0], n, ()).mean(), 1e-7, 4)),)
