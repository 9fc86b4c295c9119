"""The links between a mean and its linear predictor, by their names."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.numerics.special import special_functions


class Link(NamedTuple):
    mean: Callable[[Floats], Floats]  # the inverse of the link
    slope: Callable[[np.ndarray], np.ndarray]  # the derivative of that
    bounds: tuple[float, float]  # of a mean
    start: Callable[[float], float] | None  # roughly the link itself, if it is near a logarithm for small means


def _logistic(eta: Floats) -> Floats:
    xp = namespace(eta)
    return 1 / (1 + xp.exp(xp.minimum(-eta, 80)))


def _gompertz(eta: Floats) -> Floats:
    xp = namespace(eta)
    return -xp.expm1(-xp.exp(xp.minimum(eta, 40)))


def _normal_density(eta: np.ndarray) -> np.ndarray:
    return np.exp(-(eta**2 + math.log(2 * math.pi)) / 2)


LINKS = {
    "identity": Link(lambda eta: eta, np.ones_like, (-np.inf, np.inf), None),
    "log": Link(lambda eta: namespace(eta).exp(eta), np.exp, (0, np.inf), np.log),
    "logit": Link(
        _logistic, lambda eta: np.asarray(_logistic(eta) * _logistic(-eta)), (0, 1), lambda p: np.log(p / (1 - p))
    ),
    "probit": Link(lambda eta: special_functions(eta).ndtr(eta), _normal_density, (0, 1), None),
    "cloglog": Link(_gompertz, lambda eta: np.exp(eta - np.exp(eta)), (0, 1), np.log),
}


def mean(link: str, eta: Floats) -> Floats:
    """The inverse of the link."""
    return LINKS[link].mean(eta)


def slope(link: str, eta: np.ndarray) -> np.ndarray:
    """The derivative of `mean`."""
    return LINKS[link].slope(eta)
