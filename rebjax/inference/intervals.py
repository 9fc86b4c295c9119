"""The interval formulas, for NumPy arrays in a single bootstrap and for traced ones in a study.

Terms lie on the first axis and replicates on the last. A failed replicate is NaN, and is skipped.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rebjax.arrays import Floats, Integers, namespace
from rebjax.errors import InputError, suggestion
from rebjax.numerics.special import special_functions

# Student's quantile over the normal's z, in powers of 1 / dof: polynomials in z^2, and their divisors.
_FISHER = ([1], 1), ([1, 1], 4), ([5, 16, 3], 96), ([3, 19, 17, -15], 384), ([79, 776, 1482, -1920, -945], 92160)
OF_A_FIT = ("auto", "profile", "wald")
_ABSENT = np.zeros((0, 0))


class Evidence(NamedTuple):
    """What the methods work from. Each needs only some of the optional fields."""

    estimate: Floats  # (T,)
    bounds: Floats  # (2, T)
    replicates: Floats  # (T, B)
    jackknife: Floats = _ABSENT  # (T, clusters)
    se: Floats = _ABSENT  # (T,)
    replicate_se: Floats = _ABSENT  # (T, B)
    unadjusted: Floats = _ABSENT  # (T, B) the replicates that `replicate_se` belongs to
    centre: Floats = _ABSENT  # (T,) what those replicates estimate
    step: Floats = _ABSENT  # (T,) from the estimate to one that may lie beyond the boundary
    replicate_step: Floats = _ABSENT  # (T, B) the same for the replicates, less what it estimates
    ranks: Floats = _ABSENT  # (T, B) where `centre` falls in each replicate's own bootstrap

    def of_terms(self, rows: np.ndarray) -> Evidence:
        """The evidence on these terms alone."""
        by_term = {name: values for name, values in self._asdict().items() if name != "bounds" and values.size}
        return self._replace(bounds=self.bounds[:, rows], **{name: values[rows] for name, values in by_term.items()})


class Method(NamedTuple):
    formula: Callable[[Evidence, Floats], Floats]  # given the two tail probabilities, (T, 2)
    needs: str | None = None  # "jackknife", "se" or "ranks"


def method_named(name: object, argument: str = "method") -> Method:
    if isinstance(name, str) and name.lower() in OF_A_FIT:
        raise InputError(f"{name!r} is a method of the fit, not of a bootstrap: call model.confint(method={name!r}).")
    if not isinstance(name, str) or name.lower() not in METHODS:
        raise InputError(f"Unknown interval {argument} {name!r}. {suggestion(str(name), METHODS)}")
    return METHODS[name.lower()]


def interval(method: Method, evidence: Evidence, level: float) -> Floats:
    """(T, 2) endpoints, kept within each term's range."""
    xp = namespace(evidence.replicates)
    tails = xp.asarray([(1 - level) / 2, (1 + level) / 2], dtype=evidence.replicates.dtype)
    return xp.clip(method.formula(evidence, tails), evidence.bounds[0][:, None], evidence.bounds[1][:, None])


def unless_mostly_failed(method: Method, evidence: Evidence, level: float) -> Floats:
    """`interval`, but NaN for a term that has under half of its replicates."""
    enough = 2 * _count(evidence.replicates) >= evidence.replicates.shape[-1]
    return namespace(evidence.replicates).where(enough[:, None], interval(method, evidence, level), np.nan)


def finite_mean(values: Floats) -> Floats:
    """(T,) means of the finite values; NaN where there are none."""
    xp = namespace(values)
    count = xp.isfinite(values).sum(axis=-1).astype(values.dtype)
    return xp.where(xp.isfinite(values), values, 0).sum(axis=-1) / xp.where(count > 0, count, xp.nan)


def rank_of(values: Floats, point: Floats) -> Floats:
    """The share of (..., n) values below `point` (...), kept off 0 and 1. Ties count half."""
    xp = namespace(values)
    below = ((values < point[..., None]).sum(axis=-1) + (values <= point[..., None]).sum(axis=-1)) / 2
    count = _count(values)
    return xp.where(count > 0, (below + 0.5) / (count + 1), xp.nan).astype(values.dtype)


def _count(values: Floats) -> Integers:
    """Infinite values count: the logarithm of a zero variance is still a replicate."""
    return (~namespace(values).isnan(values)).sum(axis=-1)


def _ordered(values: Floats) -> tuple[Floats, Integers]:
    """Sorted with the NaN last, and the (T, 1) count of the rest."""
    xp = namespace(values)
    return xp.sort(values, axis=-1), _count(values)[:, None]


def _quantiles(values: Floats, probabilities: Floats) -> Floats:
    """Linear interpolation between order statistics (R's type 7)."""
    xp = namespace(values)
    ordered, count = _ordered(values)
    last = xp.maximum(count - 1, 0)
    position = probabilities * last
    below = xp.clip(xp.floor(xp.nan_to_num(position)).astype("int32"), 0, last)
    low, high = (xp.take_along_axis(ordered, xp.minimum(below + k, last), axis=-1) for k in (0, 1))
    return xp.where(
        (high == low) | xp.isinf(low) | (position == below), low + 0 * position, low + (position - below) * (high - low)
    )


def _percentile(evidence: Evidence, tails: Floats) -> Floats:
    return _quantiles(evidence.replicates, tails)


def _basic(evidence: Evidence, tails: Floats) -> Floats:
    return 2 * evidence.estimate[:, None] - _quantiles(evidence.replicates, tails[::-1])


def _normal(evidence: Evidence, tails: Floats) -> Floats:
    xp = namespace(tails)
    count = _count(evidence.replicates)
    mean = xp.where(xp.isinf(evidence.replicates).any(axis=-1), xp.nan, finite_mean(evidence.replicates))[:, None]
    sd = xp.sqrt(
        finite_mean((evidence.replicates - mean) ** 2) * count / xp.where(count > 1, count - 1, xp.nan)
    ).astype(tails.dtype)
    return 2 * evidence.estimate[:, None] - mean + special_functions(tails).ndtri(tails) * sd[:, None]


def _shortest(evidence: Evidence, tails: Floats) -> Floats:
    xp = namespace(tails)
    ordered, count = _ordered(evidence.replicates)
    held = (tails[1] - tails[0]) * count
    held = xp.maximum(xp.ceil(held * (1 - 4 * xp.finfo(tails.dtype).eps)).astype("int32"), 1)
    ends = xp.arange(ordered.shape[-1]) + held - 1
    upper = xp.take_along_axis(ordered, xp.minimum(ends, ordered.shape[-1] - 1), axis=-1)
    best = xp.argmin(xp.where(ends < count, upper - ordered, xp.inf), axis=-1)[:, None]
    return xp.concatenate([xp.take_along_axis(side, best, axis=-1) for side in (ordered, upper)], axis=-1)


def _bca(evidence: Evidence, tails: Floats) -> Floats:
    """Efron (1987), with the acceleration from the jackknife over outermost clusters."""
    xp, special = namespace(tails), special_functions(tails)
    replicates, estimate = evidence.replicates, evidence.estimate[:, None]
    count = xp.maximum(_count(replicates), 1).astype(tails.dtype)
    below = ((replicates < estimate).sum(axis=-1) + (replicates <= estimate).sum(axis=-1)) / (2 * count)
    bias = special.ndtri(xp.clip(below, 0.5 / count, 1 - 0.5 / count))[:, None]

    usable = xp.isfinite(evidence.jackknife)
    influence = xp.where(usable, finite_mean(evidence.jackknife)[:, None] - evidence.jackknife, 0)
    length = xp.sqrt((influence**2).sum(axis=-1, keepdims=True))
    varies = xp.abs(influence).max(axis=-1, keepdims=True) > 8 * xp.finfo(tails.dtype).eps * xp.abs(estimate)
    acceleration = ((influence / xp.where(varies, length, xp.inf)) ** 3).sum(axis=-1, keepdims=True) / 6
    acceleration = xp.where(usable.any(axis=-1, keepdims=True), acceleration, xp.nan)
    z = bias + special.ndtri(tails)
    return _quantiles(replicates, special.ndtr(bias + z / xp.maximum(1 - acceleration * z, 1e-6)))


def _studentized(evidence: Evidence, tails: Floats, power: float = 1.0) -> Floats:
    """Equal-tailed bootstrap-t, on the scale x^power (log x at 0) for terms whose range is [0, inf).

    Estimates that are cut at zero make no pivot, so on the plain scale only the endpoints are cut.
    """
    xp = namespace(tails)
    estimate, se, centre = (values[:, None] for values in (evidence.estimate, evidence.se, evidence.centre))
    replicates, replicate_se = (evidence.unadjusted, xp.where(evidence.replicate_se > 0, evidence.replicate_se, xp.nan))
    pivots = (replicates + evidence.replicate_step - centre) / replicate_se
    plain = estimate + evidence.step[:, None] - se * _quantiles(pivots, tails[..., ::-1])
    if power == 1:
        return plain
    rescaled = (evidence.bounds[0] == 0)[:, None] & xp.isinf(evidence.bounds[1])[:, None] & (estimate > 0)
    share = xp.where(rescaled, xp.maximum(replicates / xp.where(rescaled, centre, 1), 1e-30), 1)
    change = (share**power - 1) / power if power else xp.log(share)
    steps = _quantiles(centre * change * share ** (1 - power) / replicate_se, tails[..., ::-1])
    steps = -steps * se / xp.where(rescaled, estimate, 1)
    factor = xp.maximum(1 + power * steps, 0) ** (1 / power) if power else xp.exp(steps)
    return xp.where(rescaled, estimate * factor, plain)


def _expanded(evidence: Evidence, tails: Floats) -> Floats:
    """The bootstrap-t, at tail levels moved outward as Student's t moves the normal's (Hesterberg 2014).

    The degrees of freedom are Satterthwaite's for the squared standard error, and at least 2.
    So a term whose standard error is stable keeps its levels, and one that rests on a few clusters does not.
    """
    xp = namespace(tails)
    squares = xp.where(evidence.replicate_se > 0, evidence.replicate_se, xp.nan) ** 2
    inverse_dof = finite_mean((squares / finite_mean(squares)[:, None] - 1) ** 2)[:, None] / 2
    z, v = special_functions(tails).ndtri(tails), xp.minimum(inverse_dof, 0.5)
    # The t quantile by Fisher's expansion in 1 / dof, since JAX has no inverse of its distribution.
    terms = (xp.polyval(xp.asarray(numerator, dtype=z.dtype), z**2) / divisor for numerator, divisor in _FISHER)
    quantile = z * sum(term * v**power for power, term in enumerate(terms))
    return _studentized(evidence, special_functions(tails).ndtr(quantile))


def _double(evidence: Evidence, tails: Floats) -> Floats:
    """The percentile interval, at the levels whose inner intervals miss on each side as often as they should."""
    xp = namespace(tails)
    levels = _quantiles(evidence.ranks, tails)
    # No interval can lie below an estimate on the boundary, so the upper tail has nothing to calibrate on.
    on_boundary = (evidence.estimate <= evidence.bounds[0])[:, None]
    return _quantiles(evidence.replicates, xp.where(on_boundary & xp.isfinite(levels), tails, levels))


METHODS = {
    "percentile": Method(_percentile),
    "basic": Method(_basic),
    "normal": Method(_normal),
    "shortest": Method(_shortest),
    "bca": Method(_bca, "jackknife"),
    "studentized": Method(_studentized, "se"),
    "studentized_root": Method(partial(_studentized, power=0.5), "se"),
    "studentized_log": Method(partial(_studentized, power=0.0), "se"),
    "expanded": Method(_expanded, "se"),
    "double": Method(_double, "ranks"),
}
