"""Laws for a scenario's effects and errors. Each has mean 0 and variance 1, and the scenario scales it.

They draw in float32, so that float32 and float64 studies see the same data sets.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rebjax.common.limits import REACH
from rebjax.errors import InputError, flag, suggestion
from rebjax.numerics.serial import colour
from rebjax.runtime.resources import require_memory

Shape = tuple[int, ...]

_BYTES_PER_PAIR = 64  # of rows in a cluster, while a spatial filter is worked out


class Law(ABC):
    """Independent draws, unless `errors` and `within_correlation` say otherwise."""

    @abstractmethod
    def draw(self, key: Array, shape: Shape) -> Array: ...

    def errors(self, key: Array, sizes: Shape) -> Array:
        """One error per row, for clusters of these sizes laid end to end."""
        return self.draw(key, (sum(sizes),))

    def within_correlation(self, sizes: Shape) -> float:
        """The mean correlation over all pairs of rows that share a cluster."""
        return 0.0

    @property
    def label(self) -> str:
        return next((name for name, law in LAWS.items() if law == self), repr(self))


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


@dataclass(frozen=True)
class Normal(Law):
    """The normal law."""

    def draw(self, key: Array, shape: Shape) -> Array:
        return jax.random.normal(key, shape, jnp.float32)


@dataclass(frozen=True)
class ChiSquared(Law):
    """A centred, scaled chi-squared law; the papers use one degree of freedom."""

    df: float = 1

    def __post_init__(self) -> None:
        _require(0 < self.df < math.inf, f"ChiSquared needs df > 0, not {self.df}.")

    def draw(self, key: Array, shape: Shape) -> Array:
        if self.df == 1:
            return (Normal().draw(key, shape) ** 2 - 1) / math.sqrt(2)
        return (jax.random.chisquare(key, self.df, shape, jnp.float32) - self.df) / math.sqrt(2 * self.df)


@dataclass(frozen=True)
class StudentT(Law):
    """A scaled t law."""

    df: float = 5

    def __post_init__(self) -> None:
        _require(2 < self.df < math.inf, f"StudentT needs df > 2 to have a variance, not {self.df}.")

    def draw(self, key: Array, shape: Shape) -> Array:
        return jax.random.t(key, self.df, shape, jnp.float32) * math.sqrt(1 - 2 / self.df)


@dataclass(frozen=True)
class LogNormal(Law):
    """A centred, scaled log-normal law whose logarithm has standard deviation `sigma`."""

    sigma: float = 1.0

    def __post_init__(self) -> None:
        _require(0 < self.sigma < 5, f"LogNormal needs 0 < sigma < 5, not {self.sigma}.")

    def draw(self, key: Array, shape: Shape) -> Array:
        logs = self.sigma * Normal().draw(key, shape) - self.sigma**2 / 2
        return jnp.expm1(logs) / math.sqrt(math.expm1(self.sigma**2))


@dataclass(frozen=True)
class Dependent(Law):
    """Errors that are a linear filter of independent innovations."""

    innovations: Any = field(default="normal", kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "innovations", as_law(self.innovations, "innovations", independent=True))

    def draw(self, key: Array, shape: Shape) -> Array:
        return self.innovations.draw(key, shape)

    @abstractmethod
    def correlations(self, size: int) -> float:
        """The sum of the off-diagonal correlations in a cluster of this size."""

    def within_correlation(self, sizes: Shape) -> float:
        distinct, counts = np.unique(sizes, return_counts=True)
        return float(counts @ [self.correlations(size) for size in distinct] / (counts @ (distinct * (distinct - 1))))


@dataclass(frozen=True)
class Autoregressive(Dependent):
    """Stationary AR(1) errors: a series for each cluster, or with `across_clusters` one along the whole sample."""

    rho: float = 0.5
    across_clusters: bool = False

    def __post_init__(self) -> None:
        _require(-1 < self.rho < 1, f"Autoregressive needs -1 < rho < 1, not {self.rho}.")
        flag(self.across_clusters, "across_clusters")
        super().__post_init__()

    def errors(self, key: Array, sizes: Shape) -> Array:
        runs = (sum(sizes),) if self.across_clusters else sizes
        lag = np.full(sum(sizes), self.rho, np.float32)
        lag[np.cumsum(runs) - runs] = 0
        return jnp.asarray(colour(super().errors(key, sizes), lag, max(runs)))

    def correlations(self, size: int) -> float:
        lags = np.arange(1, size)
        return float(2 * ((size - lags) * self.rho**lags).sum())


@dataclass(frozen=True)
class Spatial(Dependent):
    """A simultaneous autoregression e = rho W e + z within each cluster, scaled to a mean variance of 1.

    Rows d apart have weight `reach` + 1 - d, down to zero. Chambers and Chandra's slides use
    clusters of 20, and a reach of 4 (WA) or 19 (WB). `standardise` makes each row of W sum to 1.
    """

    rho: float = 0.45
    reach: int = 4
    standardise: bool = False

    def __post_init__(self) -> None:
        REACH.checked(self.reach)
        flag(self.standardise, "standardise")
        super().__post_init__()

    def _filter(self, size: int) -> np.ndarray:
        require_memory(_BYTES_PER_PAIR * size**2, f"Spatial errors in a cluster of {size:,}", "Use smaller clusters.")
        distance = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
        weights = np.maximum(self.reach + 1.0 - distance, 0) * (distance > 0)
        if self.standardise:
            weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
        system = np.eye(size) - self.rho * weights
        _require(np.linalg.cond(system) < 1e8, f"Spatial with rho={self.rho} is singular for clusters of {size}.")
        inverse = np.linalg.inv(system)
        return inverse / np.sqrt((inverse**2).sum() / size)

    def errors(self, key: Array, sizes: Shape) -> Array:
        values, starts = super().errors(key, sizes), np.cumsum(sizes) - sizes
        for size in set(sizes):
            rows = (starts[np.equal(sizes, size), None] + np.arange(size)).astype(np.int32)
            values = values.at[rows].set(values[rows] @ self._filter(size).T.astype(values.dtype))
        return values

    def correlations(self, size: int) -> float:
        return float((self._filter(size).sum(axis=0) ** 2).sum() - size)


@dataclass(frozen=True, repr=False)
class Custom(Law):
    """The user's function of a key and a shape, and the moments by which it is standardised."""

    function: Callable[[Array, Shape], Any]
    mean: float = 0.0
    sd: float = 1.0

    def __repr__(self) -> str:
        return getattr(self.function, "__name__", "custom").strip("<>")

    def draw(self, key: Array, shape: Shape) -> Array:
        return (jnp.asarray(self.function(key, shape)) - self.mean) / self.sd


def is_built_in(law: Law) -> bool:
    """Whether it holds none of the user's code."""
    is_ours = type(law).__module__ == __name__ and not isinstance(law, Custom)
    return is_ours and (not isinstance(law, Dependent) or is_built_in(law.innovations))


LAWS: dict[str, Law] = {"normal": Normal(), "chi2": ChiSquared(), "t": StudentT(), "lognormal": LogNormal()}


def as_law(law: Any, argument: str, independent: bool = False) -> Law:
    if isinstance(law, str):
        _require(law.lower() in LAWS, f"Unknown law {law!r} for {argument}. {suggestion(law, LAWS)}")
        law = LAWS[law.lower()]
    elif isinstance(law, type) and issubclass(law, Law):
        law = law()
    elif callable(law):
        law = Custom(law)
    _require(isinstance(law, Law), f"{argument} must be a law's name, a law or a function of a key and a shape.")
    _require(not (independent and isinstance(law, Dependent)), f"{argument} must be independent draws, not {law!r}.")
    return law if is_built_in(law) else copy.copy(law)  # its label and correlations are read later


LAWS |= {"ar1": Autoregressive(), "ar1_across": Autoregressive(across_clusters=True), "spatial": Spatial()}
