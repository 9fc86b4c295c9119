"""A mean plus a normal error. The random effects integrate out exactly, so the solvers never ask for derivatives."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.families.base import Family, Observed
from rebjax.families.parts import Own, Part, ResidualVariance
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
    typical_own: ClassVar[tuple[float, ...]] = (0.5,)

    def parts(self, columns: Mapping[str, range]) -> tuple[Part, ...]:
        return (ResidualVariance(columns.get("dispersion", range(0))),)

    def absorbs_row_effects(self, n: np.ndarray) -> bool:
        return True

    def label(self, reml: bool) -> str:
        return "REML" if reml else "ML"

    def checked(self, response: Observed) -> tuple[np.ndarray, np.ndarray | None]:
        return response.y, response.weights

    def is_possible(self, y: Floats, n: Floats) -> Flags:
        return namespace(y).isfinite(y)

    def log_density(self, eta: Floats, y: Floats, n: Floats, own: Own) -> Floats:
        xp = namespace(eta, y)
        variance = self.variance(eta, xp.where(n > 0, n, 1), own)
        return xp.where(n > 0, -(xp.log(2 * np.pi * variance) + (y - eta) ** 2 / variance) / 2, 0)

    def cumulative(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        return np.asarray(scipy.special.ndtr((y - eta) / np.sqrt(self.variance(eta, n, own))))

    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        return own[0] / n + 0 * eta

    def unit_deviance(self, eta: np.ndarray, y: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        return n * (y - eta) ** 2

    def draw(self, streams: Streams, eta: Floats, n: Floats, own: Own, most: int | None) -> Floats:
        return eta + namespace(eta).sqrt(self.variance(eta, n, own)) * streams.normal(len(eta), eta.dtype)

    def draw_on_host(self, generator: np.random.Generator, eta: np.ndarray, n: np.ndarray, own: Own) -> np.ndarray:
        return generator.normal(eta, np.sqrt(self.variance(eta, n, own)))

    def distribution_variance(self, mean: Callable[[], Floats], own: Own) -> Floats:
        return own[0]


@dataclass(frozen=True)
class KnownVariances(Gaussian):
    """Each row is an estimate with its own sampling variance, as in a meta-analysis or Fay and Herriot's model."""

    knows_variances = True
    distribution_variance_in_words = "a typical sampling variance"
    weights_are = "precisions (one over the sampling variances)"
    typical_own = ()

    def parts(self, columns: Mapping[str, range]) -> tuple[Part, ...]:
        return ()

    def absorbs_row_effects(self, n: np.ndarray) -> bool:
        return False

    @property
    def title(self) -> str:
        return "gaussian with known variances"

    def variance(self, eta: Floats, n: Floats, own: Own) -> Floats:
        return 1 / n + 0 * eta
