"""Each row's log-likelihood and its derivatives in the linear predictor, and draws from each family.

`y` counts successes or events. `n` counts the trials; for other families it is 1, and 0 on padding.
The negative binomial has the variance mu + alpha mu^2, so alpha is one over its shape.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rebjax.arrays import Floats, namespace
from rebjax.design.family import Family
from rebjax.numerics import counts
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.special import log1p_parts, log_of_likelier, log_rising, special_functions
from rebjax.numerics.stacks import log
from rebjax.numerics.streams import Streams


class Terms(NamedTuple):
    score: Floats
    weight: Floats  # minus the second derivative: the observed information, which is never negative
    further: Callable[[], tuple[Floats, Floats]]  # the log-likelihood, but for `constant`, and the weight's derivative
    in_alpha: Callable[[], tuple[Floats, Floats, Floats]] | None = None  # of that log-likelihood, the score, the weight


def terms(family: Family, eta: Floats, y: Floats, n: Floats, alpha: Floats | None = None) -> Terms:
    if alpha is not None:
        return _negative_binomial(eta, y, n, alpha)
    return {"logit": _logit, "probit": _probit, "cloglog": _cloglog, "log": _poisson}[family.link](eta, y, n)


def mean(link: str, eta: Floats) -> Floats:
    """The inverse of the link."""
    xp = namespace(eta)
    if link == "identity":
        return eta
    if link == "probit":
        return special_functions(eta).ndtr(eta)
    if link == "cloglog":
        return -xp.expm1(-xp.exp(xp.minimum(eta, 40)))
    return xp.exp(eta) if link == "log" else 1 / (1 + xp.exp(xp.minimum(-eta, 80)))


def slope(link: str, eta: np.ndarray) -> np.ndarray:
    """The derivative of `mean`."""
    if link == "identity":
        return np.ones_like(eta)
    if link == "logit":
        return np.asarray(mean(link, eta) * mean(link, -eta))
    return np.exp({"probit": -(eta**2 + math.log(2 * math.pi)) / 2, "cloglog": eta - np.exp(eta), "log": eta}[link])


def variance(family: Family, mu: Floats, n: Floats, alpha: Floats | float = 0.0) -> Floats:
    """Of `y`, where `mu` is the mean of one trial."""
    return n * mu * (1 - mu if family.has_trials else 1 + alpha * mu)


def constant(family: Family, y: Floats, n: Floats) -> Floats:
    """The part of the log-likelihood that has no parameter in it."""
    if not family.has_trials:
        return -log_rising(y, 1.0)[0]
    return log_rising(n, 1.0)[0] - log_rising(y, 1.0)[0] - log_rising(n - y, 1.0)[0]


def draw(family: Family, streams: Streams, eta: Floats, n: Floats, alpha: Floats | None, most: int | None) -> Floats:
    """(rows, B). No row has more than `most` trials, if that is known."""
    mu = mean(family.link, eta)
    if family.has_trials:
        return counts.binomial(streams, n, mu, most)
    return counts.poisson(
        streams.fork(0), n * mu * (1 if alpha is None else counts.gamma(streams.fork(1), len(mu), 1 / alpha))
    )


def draw_on_host(
    family: Family, generator: np.random.Generator, mu: np.ndarray, n: np.ndarray, shape: float
) -> np.ndarray:
    """For the few draws that no refit follows. `shape` counts only for the negative binomial."""
    if family.has_trials:
        return generator.binomial(n.astype(int), mu)
    return generator.poisson(
        (mu * (generator.gamma(shape, 1 / shape, mu.shape) if family.has_shape else 1)).clip(max=1e15)
    )


def _logit(eta: Floats, y: Floats, n: Floats) -> Terms:
    xp, mu = namespace(eta), stored_apart(mean("logit", eta))
    weight = n * mu * (1 - mu)

    def further() -> tuple[Floats, Floats]:
        return y * eta - n * (xp.maximum(eta, 0) - log_of_likelier(xp.maximum(mu, 1 - mu))), weight * (1 - 2 * mu)

    return Terms(y - n * mu, weight, further)


def _poisson(eta: Floats, y: Floats, n: Floats) -> Terms:
    mu = stored_apart(n * namespace(eta).exp(eta))
    return Terms(y - mu, mu, lambda: (y * eta - mu, mu))


def _probit(eta: Floats, y: Floats, n: Floats) -> Terms:
    xp, size = namespace(eta), namespace(eta).abs(eta)
    rarer = stored_apart(special_functions(eta).log_ndtr(-size))
    likelier, density = stored_apart(xp.log1p(-xp.exp(rarer))), -(eta**2 + math.log(2 * math.pi)) / 2
    logs = xp.where(eta > 0, likelier, rarer), xp.where(eta > 0, rarer, likelier)
    up, down = (stored_apart(xp.exp(density - own)) for own in logs)  # Mills's ratios of a success and a failure
    of_up, of_down = up * (up + eta), down * (down - eta)

    def further() -> tuple[Floats, Floats]:
        skew = y * (up - of_up * (2 * up + eta)) - (n - y) * (down - of_down * (2 * down - eta))
        return y * logs[0] + (n - y) * logs[1], skew

    return Terms(y * up - (n - y) * down, y * of_up + (n - y) * of_down, further)


def _cloglog(eta: Floats, y: Floats, n: Floats) -> Terms:
    xp = namespace(eta)
    hazard = stored_apart(xp.exp(eta.clip(-80, 40)))
    chance = stored_apart(-xp.expm1(-hazard))
    up, failures = stored_apart(hazard * xp.exp(-hazard) / chance), (n - y) * hazard
    excess = up + hazard - 1

    def further() -> tuple[Floats, Floats]:
        return y * (log(chance) + xp.minimum(eta + 80, 0)) - failures, y * up * (
            hazard - excess * (excess + up)
        ) + failures

    return Terms(y * up - failures, y * up * excess + failures, further)


def _negative_binomial(eta: Floats, y: Floats, n: Floats, alpha: Floats) -> Terms:
    mu = stored_apart(n * namespace(eta).exp(eta))
    shrink = stored_apart(1 / (1 + alpha * mu))
    score, weight = (y - mu) * shrink, mu * (1 + alpha * y) * shrink**2

    def further() -> tuple[Floats, Floats]:
        logs, curve = log1p_parts(alpha * mu)
        return y * (eta - logs) - mu * (shrink + alpha * mu * curve), weight * (1 - alpha * mu) * shrink

    def in_alpha() -> tuple[Floats, Floats, Floats]:
        of_weight = mu * (y - 2 * mu - alpha * mu * y) * shrink**3
        return mu * (mu * log1p_parts(alpha * mu)[1] - y * shrink), -score * mu * shrink, of_weight

    return Terms(score, weight, further, in_alpha)
