"""A mean plus a normal error. The random effects integrate out exactly, so the solvers never ask for derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.common.parameter import Parameter, Role
from rebjax.families.base import Family, Observed
from rebjax.numerics.streams import Streams


@dataclass(frozen=True)
class Gaussian(Family):
    name = "gaussian"
    synonyms = ("normal",)
    links = ("identity",)
    has_errors = True
    weights_are = "precisions"
    takes_any_number = True
    possible_values = "finite numbers"
    distribution_variance_in_words = "var(Residual)"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("var(Residual)", lower=0, role=Role.RESIDUAL),)

    def absorbs_row_effects(self, n: np.ndarray) -> bool:
        return True

    def label(self, reml: bool) -> str:
        return "REML" if reml else "ML"

    def checked(self, response: Observed) -> tuple[np.ndarray, np.ndarray | None]:
        return response.y, response.weights

    def is_possible(self, y: Floats, n: Floats) -> Flags:
        return namespace(y).isfinite(y)

    def log_density(self, eta: Floats, y: Floats, n: Floats, dispersion: Floats | None) -> Floats:
        xp = namespace(eta, y)
        variance = dispersion / xp.where(n > 0, n, 1)
        return xp.where(n > 0, -(xp.log(2 * np.pi * variance) + (y - eta) ** 2 / variance) / 2, 0)

    def variance(self, mean: Floats, n: Floats, dispersion: Floats | float) -> Floats:
        return dispersion / n + 0 * mean

    def unit_deviance(self, mean: np.ndarray, y: np.ndarray, n: np.ndarray, dispersion: float) -> np.ndarray:
        return n * (y - mean) ** 2

    def draw(self, streams: Streams, mean: Floats, n: Floats, dispersion: Floats | None, most: int | None) -> Floats:
        assert dispersion is not None
        return mean + namespace(mean).sqrt(self.variance(mean, n, dispersion)) * streams.normal(len(mean), mean.dtype)

    def draw_on_host(
        self, generator: np.random.Generator, mean: np.ndarray, n: np.ndarray, dispersion: float
    ) -> np.ndarray:
        return generator.normal(mean, np.sqrt(dispersion / n))

    def distribution_variance(self, mean: Floats, dispersion: Floats | float) -> Floats:
        return dispersion + 0 * mean
