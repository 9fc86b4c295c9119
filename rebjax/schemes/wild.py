"""The wild cluster bootstrap (Modugno and Giannerini 2015): y*_ij = x_ij' beta + w_i r_ij / (1 - h_ij)^k.

Each outermost cluster draws one weight w_i, of mean 0 and variance 1. The r are the marginal residuals, and the h their
least-squares leverages. HC2 has k = 1/2, and HC3 has k = 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from jax.typing import DTypeLike

from rebjax.common.arrays import Floats, namespace
from rebjax.errors import SchemeError, suggestion
from rebjax.models import Model
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.numerics.rows import take
from rebjax.numerics.streams import Streams
from rebjax.schemes import needs
from rebjax.schemes.base import Assumption, Fitted, Scheme

_ROOT_5 = 5**0.5
_FULL_LEVERAGE = 1 - 1e-5  # above it, 1 - h counts as zero, and the residual is left unscaled
_LEVERAGE_POWERS = {"hc2": 0.5, "hc3": 1.0}

Weights = Annotated[Floats, "clusters B"]
WeightLaw = Callable[[Streams, int, DTypeLike], Weights]


def _mammen(streams: Streams, count: int, dtype: DTypeLike) -> Weights:
    """Mammen's two-point law, whose third moment is 1."""
    chance_of_low = (_ROOT_5 + 1) / (2 * _ROOT_5)
    is_low = streams.words(count) < np.uint32(2**32 * chance_of_low)
    return namespace(is_low).where(is_low, (1 - _ROOT_5) / 2, (1 + _ROOT_5) / 2).astype(dtype)


def _gamma(streams: Streams, count: int, dtype: DTypeLike) -> Weights:
    """Gamma with shape 4 and scale 1/2, as a sum of exponentials, less its mean of 2."""
    return streams.exponential(4 * count, dtype).reshape(count, 4, -1).sum(axis=1) / 2 - 2


def _equally_likely(*sizes: float) -> WeightLaw:
    """The uniform law on plus and minus each of these sizes."""
    points = [sign * size for size in sizes for sign in (-1, 1)]
    return lambda streams, count, dtype: take(np.asarray(points, dtype), streams.integers(count, len(points)))


_LAWS: dict[str, WeightLaw] = {
    "mammen": _mammen,
    "rademacher": _equally_likely(1),
    "normal": Streams.normal,
    "webb": _equally_likely(0.5**0.5, 1, 1.5**0.5),
    "gamma": _gamma,
}


@dataclass(frozen=True)
class Wild(Scheme):
    """The wild bootstrap, which keeps each cluster's own variances and correlations.

    Parameters
    ----------
    hc : {"hc2", "hc3"}
        Divide marginal residuals by sqrt(1 - h) or by 1 - h, where h is the least-squares leverage.
    weights : {"mammen", "rademacher", "normal", "webb", "gamma"}
        The law of the weights. Each has mean 0 and variance 1.

    Examples
    --------
    >>> rj.bootstrap(model, rj.Wild(hc="hc3", weights="webb"), 200, seed=0).scheme
    'wild(hc3, webb)'
    """

    hc: str = "hc2"
    weights: str = "mammen"
    draws_effects = False
    takes_padding = True
    draws_with_numpy = True
    draws_by_cluster = True

    def __post_init__(self) -> None:
        for argument, choices in (("hc", _LEVERAGE_POWERS), ("weights", _LAWS)):
            value = str(getattr(self, argument)).lower()
            if value not in choices:
                raise SchemeError(f"Unknown {argument}={value!r} for Wild. {suggestion(value, choices)}")
            object.__setattr__(self, argument, value)

    @property
    def name(self) -> str:
        return "wild" if self == Wild() else f"wild({self.hc}, {self.weights})"

    @property
    def assumptions(self) -> frozenset[Assumption]:
        return frozenset({"own errors"})

    def obstacle(self, model: Model) -> str | None:
        why_clusters = "it needs independent clusters, and no factor contains the others"
        return needs.additive_errors(model) or needs.independent_clusters(model, why_clusters)

    def cautions(self, model: Model) -> list[str]:
        count = (_leverage(model.layout) > _FULL_LEVERAGE).sum()
        message = (
            f"{count} row(s) have leverage 1, such as the only row of a factor level. Their residuals are "
            "left unscaled, and the wild intervals of the coefficients they determine are too short."
        )
        return [message] if count else []

    def pools(self, model: Model, fitted: Fitted) -> Annotated[Floats, "rows 1"]:
        """The marginal residuals, inflated for their leverage."""
        leverage = _leverage(model.layout)
        one_minus_leverage = namespace(leverage).where(leverage > _FULL_LEVERAGE, 1, 1 - leverage)
        return fitted.residuals / one_minus_leverage ** _LEVERAGE_POWERS[self.hc]

    def draw(self, model: Model, pools: Floats, streams: Streams) -> Sample:
        weights = _LAWS[self.weights](streams.fork(0), model.layout.structure.units[0], pools.dtype)
        return Sample(pools, multipliers=weights)


def _leverage(layout: Layout) -> Annotated[Floats, "rows 1"]:
    """The diagonal of the hat matrix, which is X X' since the layout's X is orthonormal."""
    return (layout.x**2).sum(axis=1, keepdims=True)
