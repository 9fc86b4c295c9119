"""Move rows between independent innovations and a stationary AR(1) series of the same variance."""

from __future__ import annotations

from rebjax.common.arrays import Floats, namespace
from rebjax.numerics.rows import shift


def whiten(series: Floats, lag: Floats) -> Floats:
    """`lag` (rows, 1) is each row's correlation with the row before it: zero where a series starts."""
    return (series - lag * shift(series, 1)) / (1 - lag**2) ** 0.5


def colour(innovations: Floats, lag: Floats, longest: int) -> Floats:
    """The inverse of `whiten`."""
    return filtered(innovations * namespace(lag).sqrt(1 - lag**2), lag, longest)


def filtered(series: Floats, lag: Floats, longest: int) -> Floats:
    """Each row plus `lag` times the result before it, by recursive doubling: log2(longest) passes over the rows."""
    reach = 1
    while reach < longest:
        series, lag = series + lag * shift(series, reach), lag * shift(lag, reach)
        reach *= 2
    return series


def filtered_backwards(series: Floats, lag: Floats, longest: int) -> Floats:
    """The transpose of `filtered`."""
    return filtered(series[::-1], shift(lag, -1)[::-1], longest)[::-1]
