"""The interval methods of a bootstrap, for NumPy arrays in a single run and for traced ones in a study.

For an estimate t, its replicates t* with quantiles Q, and the normal's quantile z, the limit at tail probability p is

    percentile   Q(p)
    basic        2 t - Q(1 - p)
    normal       2 t - mean(t*) + z(p) sd(t*)
    bca          Q(Phi(z0 + w / (1 - a w))),  w = z0 + z(p)
    studentized  t - se q(1 - p),  for the quantiles q of (t* - t) / se*
    double       Q(q(p)),  for the quantiles q of t's rank in each replicate's own bootstrap

See Davison and Hinkley (1997), chapter 5.

Terms lie on the first axis and replicates on the last. A failed replicate is NaN, and is skipped.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.engine.units import Units
from rebjax.errors import InputError, suggestion
from rebjax.inference.formulas.pivots import bootstrap_t, count_of, pivots, quantiles
from rebjax.numerics.special import satterthwaite, special_functions

OF_A_FIT = ("auto", "profile", "wald")

# Student's quantile over the normal's z, in powers of 1 / dof: polynomials in z^2, and their divisors.
_FISHER_EXPANSION = (
    ([1], 1),
    ([1, 1], 4),
    ([5, 16, 3], 96),
    ([3, 19, 17, -15], 384),
    ([79, 776, 1482, -1920, -945], 92160),
)
_FEWEST_DOF = 2  # of "expanded", since that expansion fails as they fall
_LEAST_RATIO = 1e-30  # of a replicate to the estimate, so that a variance of zero has a logarithm
_LEAST_BCA_DIVISOR = 1e-6  # 1 - a w; past zero, the level would jump to the other tail
_COUNT_ROUNDING = 4  # epsilons, by which a level times a count may exceed a whole number
_JACKKNIFE_ROUNDING = 8  # epsilons of the estimate, within which the jackknife's values count as equal
_ABSENT = np.zeros((0, 0))
_ON_TERMS_SCALE = ("estimate", "replicates", "jackknife", "unadjusted", "centre")

Tails: TypeAlias = Annotated[Floats, "2"]
"""The probabilities below the lower limit and below the upper, such as 0.025 and 0.975."""
Limits: TypeAlias = Annotated[Floats, "terms 2"]


class Evidence(NamedTuple):
    """What the methods work from. Each needs only some of the optional fields."""

    estimate: Annotated[Floats, "terms"]
    bounds: Annotated[Floats, "2 terms"]
    replicates: Annotated[Floats, "terms B"]
    jackknife: Annotated[Floats, "terms clusters"] = _ABSENT
    se: Annotated[Floats, "terms"] = _ABSENT
    replicate_se: Annotated[Floats, "terms B"] = _ABSENT
    unadjusted: Annotated[Floats, "terms B"] = _ABSENT  # the replicates that `replicate_se` belongs to
    centre: Annotated[Floats, "terms"] = _ABSENT  # what those replicates estimate
    step: Annotated[Floats, "terms"] = _ABSENT  # from the estimate to one that may lie beyond the boundary
    replicate_step: Annotated[Floats, "terms B"] = _ABSENT  # the same for the replicates, less what it estimates
    ranks: Annotated[Floats, "terms B"] = _ABSENT  # where `centre` falls in each replicate's own bootstrap
    # As in `Units`: intervals are formed for these powers of the terms, and `se` and `step` are on that scale.
    powers: Annotated[Floats, "terms"] = _ABSENT

    def raised(self) -> Evidence:
        """With every value of a term raised to its power."""
        if not self.powers.size:
            return self
        present = {name: getattr(self, name) for name in _ON_TERMS_SCALE if getattr(self, name).size}
        return self._replace(**{name: (values.T**self.powers).T for name, values in present.items()})

    def of_terms(self, rows: np.ndarray) -> Evidence:
        """The evidence on these terms alone."""
        by_term = {name: values for name, values in self._asdict().items() if name != "bounds" and values.size}
        return self._replace(bounds=self.bounds[:, rows], **{name: values[rows] for name, values in by_term.items()})


def evidence_of(units: Units, estimate: Floats, bounds: Floats, replicates: Floats) -> Evidence:
    """What every method needs, for the parameters and any further terms after them."""
    powers = _ABSENT if units.powers is None else units.powers_for(estimate)
    return Evidence(estimate, bounds, replicates, powers=powers)


class Method(NamedTuple):
    formula: Callable[[Evidence, Tails], Limits]
    needs: str | None = None  # "jackknife", "se" or "ranks"


def method_named(name: object, argument: str = "method") -> Method:
    """Look up the method that the user named in this `argument`."""
    if isinstance(name, str) and name.lower() in OF_A_FIT:
        raise InputError(f"{name!r} is a method of the fit, not of a bootstrap: call model.confint(method={name!r}).")
    if not isinstance(name, str) or name.lower() not in METHODS:
        raise InputError(f"Unknown interval {argument} {name!r}. {suggestion(str(name), METHODS)}")
    return METHODS[name.lower()]


def interval(method: Method, evidence: Evidence, level: float) -> Limits:
    """The method's limits at this confidence level, kept within each term's range."""
    xp = namespace(evidence.replicates)
    tails = xp.asarray([(1 - level) / 2, (1 + level) / 2], dtype=evidence.replicates.dtype)
    limits = method.formula(evidence.raised(), tails)
    limits = xp.clip(limits, evidence.bounds[0][:, None], evidence.bounds[1][:, None])
    return limits ** (1 / evidence.powers[:, None]) if evidence.powers.size else limits


def unless_mostly_failed(method: Method, evidence: Evidence, level: float) -> Limits:
    """`interval`, but NaN for a term that has under half of its replicates."""
    enough = 2 * count_of(evidence.replicates) >= evidence.replicates.shape[-1]
    return namespace(evidence.replicates).where(enough[:, None], interval(method, evidence, level), np.nan)


def finite_mean(values: Annotated[Floats, "... B"]) -> Annotated[Floats, "..."]:
    """The mean of the finite values; NaN where there are none."""
    xp = namespace(values)
    count = xp.isfinite(values).sum(axis=-1).astype(values.dtype)
    return xp.where(xp.isfinite(values), values, 0).sum(axis=-1) / xp.where(count > 0, count, xp.nan)


def rank_of(values: Annotated[Floats, "... B"], point: Annotated[Floats, "..."]) -> Annotated[Floats, "..."]:
    """The share of the values below `point`, kept off 0 and 1. Ties count half."""
    xp = namespace(values)
    below = ((values < point[..., None]).sum(axis=-1) + (values <= point[..., None]).sum(axis=-1)) / 2
    count = count_of(values)
    return xp.where(count > 0, (below + 0.5) / (count + 1), xp.nan).astype(values.dtype)


def _percentile(evidence: Evidence, tails: Tails) -> Limits:
    return quantiles(evidence.replicates, tails)


def _basic(evidence: Evidence, tails: Tails) -> Limits:
    return 2 * evidence.estimate[:, None] - quantiles(evidence.replicates, tails[::-1])


def _normal(evidence: Evidence, tails: Tails) -> Limits:
    """Normal theory, with the replicates' bias and standard deviation. An infinite replicate leaves no limits."""
    xp = namespace(tails)
    replicates = evidence.replicates
    count = count_of(replicates)
    mean = xp.where(xp.isinf(replicates).any(axis=-1), xp.nan, finite_mean(replicates))[:, None]
    variance = finite_mean((replicates - mean) ** 2) * count / xp.where(count > 1, count - 1, xp.nan)
    sd = xp.sqrt(variance).astype(tails.dtype)
    return 2 * evidence.estimate[:, None] - mean + special_functions(tails).ndtri(tails) * sd[:, None]


def _shortest(evidence: Evidence, tails: Tails) -> Limits:
    """The shortest interval between two replicates that holds the level's share of them."""
    xp = namespace(tails)
    lower = xp.sort(evidence.replicates, axis=-1)  # each replicate starts a candidate; NaN comes last
    n_candidates = lower.shape[-1]
    count = count_of(lower)[:, None]
    n_held = (tails[1] - tails[0]) * count * (1 - _COUNT_ROUNDING * xp.finfo(tails.dtype).eps)
    n_held = xp.maximum(xp.ceil(n_held).astype("int32"), 1)
    ends = xp.arange(n_candidates) + n_held - 1
    upper = xp.take_along_axis(lower, xp.minimum(ends, n_candidates - 1), axis=-1)
    best = xp.argmin(xp.where(ends < count, upper - lower, xp.inf), axis=-1)[:, None]
    return xp.concatenate([xp.take_along_axis(side, best, axis=-1) for side in (lower, upper)], axis=-1)


def _bca(evidence: Evidence, tails: Tails) -> Limits:
    """The bias-corrected and accelerated interval of Efron (1987)."""
    xp, special = namespace(tails), special_functions(tails)
    z0 = _bias_correction(evidence, tails)
    a = _acceleration(evidence, tails)
    w = z0 + special.ndtri(tails)
    return quantiles(evidence.replicates, special.ndtr(z0 + w / xp.maximum(1 - a * w, _LEAST_BCA_DIVISOR)))


def _bias_correction(evidence: Evidence, tails: Tails) -> Annotated[Floats, "terms 1"]:
    """z0, the normal quantile of the share of replicates below the estimate. Ties count half."""
    xp = namespace(tails)
    replicates, estimate = evidence.replicates, evidence.estimate[:, None]
    count = xp.maximum(count_of(replicates), 1).astype(tails.dtype)
    below = ((replicates < estimate).sum(axis=-1) + (replicates <= estimate).sum(axis=-1)) / (2 * count)
    return special_functions(tails).ndtri(xp.clip(below, 0.5 / count, 1 - 0.5 / count))[:, None]


def _acceleration(evidence: Evidence, tails: Tails) -> Annotated[Floats, "terms 1"]:
    """a = sum(l^3) / (6 sum(l^2)^1.5), for the influences l from the jackknife over outermost clusters."""
    xp = namespace(tails)
    usable = xp.isfinite(evidence.jackknife)
    influence = xp.where(usable, finite_mean(evidence.jackknife)[:, None] - evidence.jackknife, 0)
    norm = xp.sqrt((influence**2).sum(axis=-1, keepdims=True))
    rounding = _JACKKNIFE_ROUNDING * xp.finfo(tails.dtype).eps * xp.abs(evidence.estimate[:, None])
    varies = xp.abs(influence).max(axis=-1, keepdims=True) > rounding
    acceleration = ((influence / xp.where(varies, norm, xp.inf)) ** 3).sum(axis=-1, keepdims=True) / 6
    return xp.where(usable.any(axis=-1, keepdims=True), acceleration, xp.nan)


def _studentized(evidence: Evidence, tails: Tails) -> Limits:
    """The equal-tailed bootstrap-t.

    Estimates that are cut at zero make no pivot. So each takes its step beyond the boundary, and only limits are cut.
    """
    errors = evidence.unadjusted + evidence.replicate_step - evidence.centre[:, None]
    return bootstrap_t(evidence.estimate + evidence.step, evidence.se, pivots(errors, evidence.replicate_se), tails)


def _studentized_power(evidence: Evidence, tails: Tails, power: float) -> Limits:
    """The bootstrap-t on Box and Cox's scale (x^power - 1) / power, which is log x at 0. x is in units of the estimate.

    It is for the positive terms whose range is [0, inf). Any other keeps its own scale.
    """
    xp = namespace(tails)
    is_rescaled = (evidence.bounds[0] == 0) & xp.isinf(evidence.bounds[1]) & (evidence.estimate > 0)
    estimate = xp.where(is_rescaled, evidence.estimate, 1)
    centre = xp.where(is_rescaled, evidence.centre, 1)[:, None]

    ratio = xp.maximum(evidence.unadjusted / centre, _LEAST_RATIO)
    errors = (ratio**power - 1) / power if power else xp.log(ratio)
    d_ratio_d_errors = ratio ** (1 - power)
    t = pivots(centre * errors * d_ratio_d_errors, evidence.replicate_se)
    limits = bootstrap_t(0 * estimate, evidence.se / estimate, t, tails)
    ratios = xp.maximum(1 + power * limits, 0) ** (1 / power) if power else xp.exp(limits)
    return xp.where(is_rescaled[:, None], estimate[:, None] * ratios, _studentized(evidence, tails))


def _expanded(evidence: Evidence, tails: Tails) -> Limits:
    """The bootstrap-t, at tail levels moved outward as Student's t moves the normal's (Hesterberg 2014).

    The degrees of freedom are Satterthwaite's for the squared standard error, and at least 2.
    So a term whose standard error is stable keeps its levels, and one that rests on a few clusters does not.
    """
    xp = namespace(tails)
    squares = xp.where(evidence.replicate_se > 0, evidence.replicate_se, xp.nan) ** 2
    relative_variance = finite_mean((squares / finite_mean(squares)[:, None] - 1) ** 2)[:, None]
    dof = xp.maximum(satterthwaite(xp.ones_like(relative_variance), relative_variance), _FEWEST_DOF)
    special = special_functions(tails)
    return _studentized(evidence, special.ndtr(_student_quantile(special.ndtri(tails), dof)))


def _student_quantile(z: Annotated[Floats, "2"], dof: Annotated[Floats, "terms 1"]) -> Annotated[Floats, "terms 2"]:
    """From the normal's quantile z, by Fisher's expansion in 1 / dof, since JAX has no inverse of Student's law."""
    xp = namespace(z)
    coefficients = (
        xp.polyval(xp.asarray(polynomial, dtype=z.dtype), z**2) / divisor for polynomial, divisor in _FISHER_EXPANSION
    )
    return z * sum(coefficient / dof**power for power, coefficient in enumerate(coefficients))


def _double(evidence: Evidence, tails: Tails) -> Limits:
    """The percentile interval, at the levels whose inner intervals miss on each side as often as they should."""
    xp = namespace(tails)
    levels = quantiles(evidence.ranks, tails)
    # No interval can lie below an estimate on the boundary, so the upper tail has nothing to calibrate on.
    on_boundary = (evidence.estimate <= evidence.bounds[0])[:, None]
    return quantiles(evidence.replicates, xp.where(on_boundary & xp.isfinite(levels), tails, levels))


METHODS = {
    "percentile": Method(_percentile),
    "basic": Method(_basic),
    "normal": Method(_normal),
    "shortest": Method(_shortest),
    "bca": Method(_bca, "jackknife"),
    "studentized": Method(_studentized, "se"),
    "studentized_root": Method(partial(_studentized_power, power=0.5), "se"),
    "studentized_log": Method(partial(_studentized_power, power=0.0), "se"),
    "expanded": Method(_expanded, "se"),
    "double": Method(_double, "ranks"),
}
