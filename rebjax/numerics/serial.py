"""Move rows between independent innovations and a stationary AR(1) series of the same variance."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from rebjax.numerics.rows import shift


def whiten(series: Array, lag: Array) -> Array:
    """`lag` (rows, 1) is each row's correlation with the row before it: zero where a series starts."""
    return (series - lag * shift(series, 1)) / jnp.sqrt(1 - lag**2)


def colour(innovations: Array, lag: Any, longest: int) -> Array:
    """The inverse of `whiten`, by recursive doubling: log2(longest) passes, with no loop over rows."""
    series, reach = innovations * jnp.sqrt(1 - lag**2), 1
    while reach < longest:
        series, lag = series + lag * shift(series, reach), lag * shift(lag, reach)
        reach *= 2
    return series
