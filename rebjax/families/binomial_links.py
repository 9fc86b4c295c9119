"""A binomial's log-density y log p + (n - y) log(1 - p) under each of its links, with the derivatives written out."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from rebjax.common.arrays import Floats, namespace
from rebjax.families import links
from rebjax.families.base import Derivatives
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.special import log_of_likelier, special_functions
from rebjax.numerics.stacks import log

SHARPNESS = 100
"""Under the log link the risk is (1 + exp(-k eta))^(-1 / k), for this k. That is exp(eta) to 3e-7 up to 0.9."""


class OfLink(NamedTuple):
    log_chances: Callable[[Floats], tuple[Floats, Floats]]  # of a success, and of a failure
    derivatives: Callable[[Floats, Floats, Floats], Derivatives]


def _logit_chances(eta: Floats) -> tuple[Floats, Floats]:
    xp = namespace(eta)
    return -xp.logaddexp(0, -eta), -xp.logaddexp(0, eta)


def _probit_chances(eta: Floats) -> tuple[Floats, Floats]:
    return special_functions(eta).log_ndtr(eta), special_functions(eta).log_ndtr(-eta)


def _cloglog_chances(eta: Floats) -> tuple[Floats, Floats]:
    xp = namespace(eta)
    hazard = xp.exp(eta.clip(-80, 40))
    return xp.log(-xp.expm1(-hazard)), -hazard


def _logit(eta: Floats, y: Floats, n: Floats) -> Derivatives:
    xp, mu = namespace(eta), stored_apart(links.mean("logit", eta))
    weight = n * mu * (1 - mu)

    def value_and_weight_slope() -> tuple[Floats, Floats]:
        return y * eta - n * (xp.maximum(eta, 0) - log_of_likelier(xp.maximum(mu, 1 - mu))), weight * (1 - 2 * mu)

    return Derivatives(y - n * mu, weight, value_and_weight_slope)


def _probit(eta: Floats, y: Floats, n: Floats) -> Derivatives:
    xp, size = namespace(eta), namespace(eta).abs(eta)
    rarer = stored_apart(special_functions(eta).log_ndtr(-size))
    likelier, density = stored_apart(xp.log1p(-xp.exp(rarer))), -(eta**2 + math.log(2 * math.pi)) / 2
    logs = xp.where(eta > 0, likelier, rarer), xp.where(eta > 0, rarer, likelier)
    up, down = (stored_apart(xp.exp(density - own)) for own in logs)  # Mills's ratios of a success and a failure
    of_up, of_down = up * (up + eta), down * (down - eta)

    def value_and_weight_slope() -> tuple[Floats, Floats]:
        skew = y * (up - of_up * (2 * up + eta)) - (n - y) * (down - of_down * (2 * down - eta))
        return y * logs[0] + (n - y) * logs[1], skew

    return Derivatives(y * up - (n - y) * down, y * of_up + (n - y) * of_down, value_and_weight_slope)


def _cloglog(eta: Floats, y: Floats, n: Floats) -> Derivatives:
    xp = namespace(eta)
    hazard = stored_apart(xp.exp(eta.clip(-80, 40)))
    chance = stored_apart(-xp.expm1(-hazard))
    up, failures = stored_apart(hazard * xp.exp(-hazard) / chance), (n - y) * hazard
    excess = up + hazard - 1

    def value_and_weight_slope() -> tuple[Floats, Floats]:
        return y * (log(chance) + xp.minimum(eta + 80, 0)) - failures, y * up * (
            hazard - excess * (excess + up)
        ) + failures

    return Derivatives(y * up - failures, y * up * excess + failures, value_and_weight_slope)


def _log_risk(eta: Floats) -> Floats:
    """It bends just short of zero, since a normal effect can take any eta beyond that."""
    bent = (SHARPNESS * eta).clip(max=25)
    return -namespace(eta).logaddexp(0, -bent) / SHARPNESS


def risk_under_log_link(eta: Floats) -> Floats:
    return namespace(eta).exp(_log_risk(eta))


def _log_chances(eta: Floats) -> tuple[Floats, Floats]:
    """Far beyond the bend, the log chance of a failure goes on falling along its tangent."""
    xp = namespace(eta)
    log_risk = _log_risk(eta)
    return log_risk, xp.log(-xp.expm1(log_risk)) - (SHARPNESS * eta - 25).clip(min=0)


def _log(eta: Floats, y: Floats, n: Floats) -> Derivatives:
    """First in the log risk, and then by the chain rule through the bend, whose slope is a logistic curve."""
    xp = namespace(eta)
    log_risk = stored_apart(_log_risk(eta))
    odds = stored_apart(1 / xp.expm1(-log_risk.clip(min=-80)))
    slope = stored_apart(links.mean("logit", -(SHARPNESS * eta).clip(max=25)))
    bend = -SHARPNESS * (1 - slope)  # the slope's derivative, over the slope
    odds_slope = odds * slope
    score = y * slope - (n - y) * odds_slope
    curvature = (n - y) * odds_slope * (slope + odds_slope)
    weight = curvature - score * bend

    def value_and_weight_slope() -> tuple[Floats, Floats]:
        twist = bend * SHARPNESS * (2 * slope - 1)
        value = y * log_risk + (n - y) * _log_chances(eta)[1]
        return value, curvature * (slope + 2 * odds_slope + 3 * bend) - score * twist

    return Derivatives(score, weight, value_and_weight_slope)


OF_LINKS = {
    "logit": OfLink(_logit_chances, _logit),
    "probit": OfLink(_probit_chances, _probit),
    "cloglog": OfLink(_cloglog_chances, _cloglog),
    "log": OfLink(_log_chances, _log),
}
