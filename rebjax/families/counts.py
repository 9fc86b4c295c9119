"""What the families of counts share: the checks of a count, and the Poisson log-density without cancellation.

The usual form of that is a small difference of terms as large as y log y. Here it is the row's deviance from a
perfect fit, plus that fit's own value by Stirling's formula, and neither of those is large (Loader 2000).
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import scipy

from rebjax.common.arrays import Flags, Floats, namespace
from rebjax.errors import DataError
from rebjax.families.base import Observed
from rebjax.numerics.special import beyond_tangent, stirling_remainder

_LARGEST = 2.0**53
_MOST_EVENTS = 1e12, 1e10  # in all, with one grouping factor and with several; beyond them, rounding derails the search


def require_counts(values: np.ndarray, what: str, index: pd.Index, way_out: str = "") -> None:
    is_whole = np.abs(values - np.round(values)) <= 1e-6 + 1e-12 * np.abs(values)
    for is_bad, fault in (
        (values < 0, "negative"),
        (~is_whole, "not a whole number"),
        (values > _LARGEST, "too large"),
    ):
        if is_bad.any():
            raise DataError(
                f"{what} is {fault} in {is_bad.sum()} row(s), first at row {index[is_bad.argmax()]} "
                f"({values[is_bad.argmax()]:.6g}). {way_out or 'Correct or remove those rows.'}"
            )


def require_resolvable(response: Observed, counts: np.ndarray, instead: str) -> None:
    if counts.sum() > (most := _MOST_EVENTS[response.n_factors > 1]):
        raise DataError(
            f"The counts of {response.name!r} add up to {counts.sum():.3g}, and beyond {most:.0e} rounding swamps "
            f"this model's likelihood. Fit {instead} as a Gaussian response."
        )


def is_count(y: Floats) -> Flags:
    return (namespace(y).abs(y - y.round()) <= 1e-3) & (y >= 0)


def log_poisson(y: Floats, log_mean: Floats) -> Floats:
    xp = namespace(y, log_mean)
    log_ratio = log_mean - xp.log(xp.maximum(y, 1))
    return log_poisson_at_its_mean(y) - xp.where(y > 0, y * beyond_tangent(log_ratio), xp.exp(log_mean))


def log_poisson_at_its_mean(y: Floats) -> Floats:
    xp = namespace(y)
    positive = xp.maximum(y, 1)
    return xp.where(y > 0, -xp.log(2 * np.pi * positive) / 2 - stirling_remainder(positive), 0)


def y_log_ratio(y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """y log(y / mean), which is 0 at y = 0."""
    return scipy.special.xlogy(y, y / mean.clip(min=1e-300))
