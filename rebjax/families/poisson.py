"""Counts whose variance is their mean."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.errors import InputError
from rebjax.families.base import Derivatives, Family, Observed
from rebjax.families.counts import is_count, log_poisson, require_counts, require_resolvable, y_log_ratio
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
    possible_values = "counts from 0"

    def checked(self, response: Observed) -> tuple[np.ndarray, None]:
        if response.weights is not None:
            raise InputError(f"A {self.name} model takes no weights. For an exposure, add offset(log(exposure)).")
        way_out = "A count is a whole number from 0. For a rate, add offset(log(exposure))."
        require_counts(response.y, f"The response {response.name!r}", response.index, way_out)
        require_resolvable(response, response.y, "their logarithms")
        return np.round(response.y), None

    def is_possible(self, y: Floats, n: Floats) -> Flags:
        return is_count(y)

    def log_density(self, eta: Floats, y: Floats, n: Floats, dispersion: Floats | None) -> Floats:
        return namespace(eta, y).where(n > 0, log_poisson(y, eta), 0)

    def variance(self, mean: Floats, n: Floats, dispersion: Floats | float) -> Floats:
        return n * mean

    def unit_deviance(self, mean: np.ndarray, y: np.ndarray, n: np.ndarray, dispersion: float) -> np.ndarray:
        return 2 * (y_log_ratio(y, mean) - (y - mean))

    def draw(self, streams: Streams, mean: Floats, n: Floats, dispersion: Floats | None, most: int | None) -> Floats:
        return counts.poisson(streams.fork(0), n * mean)

    def draw_on_host(
        self, generator: np.random.Generator, mean: np.ndarray, n: np.ndarray, dispersion: float
    ) -> np.ndarray:
        return generator.poisson(mean.clip(max=_LARGEST_MEAN))

    def distribution_variance(self, mean: Floats, dispersion: Floats | float) -> Floats:
        return namespace(mean).log1p(1 / mean + dispersion)

    @property
    def distribution_variance_in_words(self) -> str:
        return "log(1 + 1 / mean)"

    def derivatives(self, eta: Floats, y: Floats, n: Floats, dispersion: Floats | None) -> Derivatives:
        mean = stored_apart(n * namespace(eta).exp(eta))
        return Derivatives(y - mean, mean, lambda: (y * eta - mean, mean))

    def left_out(self, y: Floats, n: Floats) -> Floats:
        return -log_rising(y, 1.0)[0]
