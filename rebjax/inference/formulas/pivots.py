"""The bootstrap-t (Efron and Tibshirani 1993, section 12.5), for intervals, means and bands alike.

A *pivot* is an error over its standard error. Its law hardly depends on the truth, so the replicates' pivots stand
for the fit's own. A failed replicate is NaN, and is skipped.
"""

from __future__ import annotations

from typing import Annotated

from rebjax.common.arrays import Floats, Integers, namespace


def pivots(errors: Annotated[Floats, "terms B"], se: Annotated[Floats, "terms B"]) -> Annotated[Floats, "terms B"]:
    """Each replicate's error over its own standard error; NaN where it has none."""
    xp = namespace(errors, se)
    return errors / xp.where(se > 0, se, xp.nan)


def bootstrap_t(
    estimate: Annotated[Floats, "terms"],
    se: Annotated[Floats, "terms"],
    pivots: Annotated[Floats, "terms B"],
    tails: Annotated[Floats, "... 2"],
) -> Annotated[Floats, "terms 2"]:
    """The limits for these two tail probabilities. A high pivot means a low truth, so the tails change places."""
    return estimate[:, None] - se[:, None] * quantiles(pivots, tails[..., ::-1])


def count_of(values: Annotated[Floats, "... B"]) -> Annotated[Integers, "..."]:
    """The replicates that did not fail. Infinite values count: the logarithm of a zero variance is still one."""
    return (~namespace(values).isnan(values)).sum(axis=-1)


def quantiles(values: Annotated[Floats, "terms B"], probabilities: Floats) -> Annotated[Floats, "terms probabilities"]:
    """Linear interpolation between order statistics (R's type 7)."""
    xp = namespace(values)
    ordered = xp.sort(values, axis=-1)  # NaN comes last
    last = xp.maximum(count_of(values)[:, None] - 1, 0)
    position = probabilities * last
    below = xp.clip(xp.floor(xp.nan_to_num(position)).astype("int32"), 0, last)
    low = xp.take_along_axis(ordered, below, axis=-1)
    high = xp.take_along_axis(ordered, xp.minimum(below + 1, last), axis=-1)
    is_low = (high == low) | xp.isinf(low) | (position == below)  # where interpolating could give inf - inf
    return xp.where(is_low, low + 0 * position, low + (position - below) * (high - low))
