"""The logit, probit and cloglog links, each as the distribution function F of a latent error, with density f."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from rebjax.common.arrays import Floats, namespace
from rebjax.numerics.loops import stored_apart
from rebjax.numerics.special import log_of_likelier, special_functions

_LEAST_CHANCE = 1e-11  # one over its cube must stay finite in float32


class Curve(NamedTuple):
    """F and its first three derivatives at some points, in forms that hold far out in both tails."""

    log_below: Floats  # log F
    log_above: Floats  # log (1 - F)
    log_density: Floats
    bend: Floats  # f' / f
    twist: Floats  # f'' / f


class LatentError(NamedTuple):
    curve: Callable[[Floats], Curve]
    density_at_chance: Callable[[Floats], Floats]  # f, where F has this value
    variance: float
    variance_in_words: str


def _logistic(x: Floats) -> Curve:
    xp = namespace(x)
    is_above = x > 0
    likelier = stored_apart(1 / (1 + xp.exp(xp.where(is_above, -x, x))))
    log_likelier = stored_apart(log_of_likelier(likelier))
    log_below = log_likelier + xp.where(is_above, 0, x)
    log_above = log_likelier - xp.where(is_above, x, 0)
    bend = xp.where(is_above, 1 - 2 * likelier, 2 * likelier - 1)
    return Curve(log_below, log_above, log_below + log_above, bend, twist=1 - 6 * likelier * (1 - likelier))


def _normal(x: Floats) -> Curve:
    xp = namespace(x)
    log_rarer = stored_apart(special_functions(x).log_ndtr(xp.where(x > 0, -x, x)))
    log_likelier = stored_apart(xp.log1p(-xp.exp(log_rarer)))
    log_below = xp.where(x > 0, log_likelier, log_rarer)
    log_above = xp.where(x > 0, log_rarer, log_likelier)
    return Curve(log_below, log_above, -(x**2 + math.log(2 * math.pi)) / 2, bend=-x, twist=x**2 - 1)


def _normal_density_at(chance: Floats) -> Floats:
    return namespace(chance).exp(-(special_functions(chance).ndtri(chance) ** 2) / 2) / math.sqrt(2 * math.pi)


def _gompertz(x: Floats) -> Curve:
    xp = namespace(x)
    hazard = stored_apart(xp.exp(x.clip(-80, 20)))
    log_below = stored_apart(xp.log(-xp.expm1(-hazard)) + xp.minimum(x + 80, 0))
    return Curve(log_below, -hazard, x - hazard, bend=1 - hazard, twist=(1 - hazard) ** 2 - hazard)


LATENT_ERRORS = {
    "logit": LatentError(_logistic, lambda p: p * (1 - p), math.pi**2 / 3, "pi^2 / 3"),
    "probit": LatentError(_normal, _normal_density_at, 1.0, "1"),
    "cloglog": LatentError(_gompertz, lambda p: (p - 1) * namespace(p).log1p(-p), math.pi**2 / 6, "pi^2 / 6"),
}


class Chance(NamedTuple):
    """A probability p = F(eta), and the chain rule from derivatives in p to those in eta."""

    p: Floats
    q: Floats  # 1 - p
    curve: Curve
    density: Floats  # dp / d eta

    @classmethod
    def at(cls, link: str, eta: Floats) -> Chance:
        xp = namespace(eta)
        curve = LATENT_ERRORS[link].curve(eta)
        p, q = (stored_apart(xp.exp(side).clip(min=_LEAST_CHANCE)) for side in (curve.log_below, curve.log_above))
        return cls(p, q, curve, stored_apart(xp.exp(curve.log_density)))

    def score_and_weight(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """A function's first derivative in eta and minus its second, from its derivatives in p."""
        score = first * self.density
        return score, -second * self.density**2 - score * self.curve.bend

    def weight_slope(self, first: Floats, second: Floats, third: Floats) -> Floats:
        """Minus its third derivative in eta."""
        f = self.density
        return -f * (third * f**2 + 3 * second * f * self.curve.bend + first * self.curve.twist)
