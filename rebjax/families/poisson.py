"""Counts whose variance is their mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.families.base import Derivatives, Family, Observed
from rebjax.families.counts import is_count, log_poisson, require_counts, require_resolvable, y_log_ratio
from rebjax.families.parts import Own
from rebjax.numerics import counts
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.special import log_rising
from rebjax.numerics.streams import Streams

_LARGEST_MEAN = 1e15  # that NumPy draws from


@dataclass(frozen=True)
class Poisson(Family):
    name = "poisson"
    links = ("log",)
    is_discrete = True
    zero_models = ("zero_inflation", "hurdle")
    possible_values = "counts from 0"

    def checked(self, response: Observed) -> tuple[np.ndarray, None]:
        response.refuse_weights(self.name, "For an exposure, add offset(log(exposure)).")
        way_out = "A count is a whole number from 0. For a rate, add offset(log(exposure))."
        require_counts(response.y, f"The response {response.name!r}", response.index, way_out)
        require_resolvable(response, response.y, "their logarithms")
        return np.round(response.y), None

    def is_possible(self, y: Floats, n: Floats) -> Flags:
        return is_count(y)

    def log_density(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Floats:
        return namespace(eta, y).where(n > 0, log_poisson(y, eta), 0)

    def cumulative(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        return np.where(y < 0, 0, scipy.special.gammaincc(np.floor(y) + 1, np.exp(eta)))

    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        return n * self.mean(eta)

    def unit_deviance(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        mean = np.exp(eta)
        return 2 * (y_log_ratio(y, mean) - (y - mean))

    def draw(self, streams: Streams, eta: Floats, n: Floats, own: Own, most: int | None) -> Floats:
        return counts.poisson(streams.fork(0), n * self.mean(eta))

    def draw_on_host(self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        return poisson_on_host(generator, np.exp(eta))

    def draw_positive(self, streams: Streams, eta: Floats, n: Floats, own: Own) -> Floats:
        """The first event of a Poisson process, and then those in the time that it leaves."""
        uniform = counts.uniform(streams.fork(2), len(eta), eta.dtype)
        return n * (1 + counts.poisson(streams.fork(0), n * _left_after_first(uniform, self.mean(eta))))

    def draw_positive_on_host(
        self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own
    ) -> np.ndarray:
        return 1 + poisson_on_host(generator, _left_after_first(generator.random(eta.shape), np.exp(eta)))

    def distribution_variance(self, mean: Callable[[], Floats], own: Own) -> Floats:
        average = mean()
        return namespace(average).log1p(1 / average + sum(own))

    @property
    def distribution_variance_in_words(self) -> str:
        return "log(1 + 1 / mean)"

    def derivatives(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Derivatives:
        mean = stored_apart(n * namespace(eta).exp(eta))
        return Derivatives(y - mean, mean, lambda: (y * eta - mean, mean))

    def left_out(self, y: Floats, n: Floats) -> Floats:
        return -log_rising(y, 1.0)[0]


def poisson_on_host(generator: np.random.Generator, mean: Floats) -> np.ndarray:
    return np.asarray(generator.poisson(mean.clip(max=_LARGEST_MEAN)))


def _left_after_first(uniform: Floats, mean: Floats) -> Floats:
    """The mean number of events after the first, whose time is drawn by inversion, given that there is one."""
    xp = namespace(uniform, mean)
    return (mean + xp.log1p(uniform * xp.expm1(-mean))).clip(min=0)
