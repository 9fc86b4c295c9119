"""Each row's -2 log-likelihood, in a form that loses no digits to large counts (Loader 2000).

The usual form is a small difference of terms as large as y log y. Here it is the row's deviance from a
perfect fit, plus that fit's own value by Stirling's formula, and neither of those is large.
"""

from __future__ import annotations

import numpy as np

from rebjax.arrays import Floats, namespace
from rebjax.design.family import Family
from rebjax.numerics.special import special_functions, stirling_remainder


def of_rows(family: Family, eta: Floats, y: Floats, n: Floats, alpha: Floats | None) -> Floats:
    """(rows, B), with the family's constant. `n` is 0 on padding."""
    xp = namespace(eta)
    if family.has_trials:  # successes and failures are two Poisson counts, given their sum
        log_trials = xp.log(xp.maximum(n, 1))
        of_success, of_failure = _log_chances(family.link, eta)
        both = _poisson(y, log_trials + of_success) + _poisson(n - y, log_trials + of_failure)
        return xp.where(n > 0, both - _of_a_perfect_fit(n), 0)
    return xp.where(n > 0, _poisson(y, eta) if alpha is None else _negative_binomial(y, eta, alpha), 0)


def _log_chances(link: str, eta: Floats) -> tuple[Floats, Floats]:
    """Of a success, and of a failure."""
    xp = namespace(eta)
    if link == "logit":
        return -xp.logaddexp(0, -eta), -xp.logaddexp(0, eta)
    if link == "probit":
        return special_functions(eta).log_ndtr(eta), special_functions(eta).log_ndtr(-eta)
    hazard = xp.exp(eta.clip(-80, 40))
    return xp.log(-xp.expm1(-hazard)), -hazard


def _poisson(y: Floats, log_mean: Floats) -> Floats:
    xp = namespace(log_mean)
    log_ratio = log_mean - xp.log(xp.maximum(y, 1))
    return 2 * xp.where(y > 0, y * _beyond_tangent(log_ratio), xp.exp(log_mean)) + _of_a_perfect_fit(y)


def _negative_binomial(y: Floats, eta: Floats, alpha: Floats) -> Floats:
    """A Poisson count whose mean is multiplied by a gamma variable, taken at its most likely value."""
    xp = namespace(eta)
    mean = xp.exp(eta)
    excess = alpha * (y - mean) / (1 + alpha * mean)
    log_multiplier = xp.where(excess > -0.5, xp.log1p(excess), xp.log1p(alpha * y) - xp.log1p(alpha * mean))
    of_multiplier = 2 * _beyond_tangent(log_multiplier) / alpha + xp.log1p(alpha * y)
    remainders = 2 * (stirling_remainder(1 / alpha) - stirling_remainder(y + 1 / alpha))
    return _poisson(y, eta + log_multiplier) + of_multiplier + remainders


def _beyond_tangent(t: Floats) -> Floats:
    """e^t - 1 - t."""
    return namespace(t).expm1(t) - t


def _of_a_perfect_fit(y: Floats) -> Floats:
    """-2 log of the Poisson chance of y, where the mean is y."""
    xp = namespace(y)
    positive = xp.maximum(y, 1)
    return xp.where(y > 0, xp.log(2 * np.pi * positive) + 2 * stirling_remainder(positive), 0)
