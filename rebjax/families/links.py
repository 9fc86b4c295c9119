"""The links between a mean and its linear predictor, by their names."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from rebjax.common.arrays import Floats, namespace
from rebjax.numerics.special import special_functions


class Link(NamedTuple):
    mean: Callable[[Floats], Floats]  # the inverse of the link
    slope: Callable[[np.ndarray], np.ndarray]  # the derivative of that
    predictor: Callable[[np.ndarray], np.ndarray]  # the link itself
    bounds: tuple[float, float]  # of a mean
    starts_at_mean: bool  # a search should start at the link of the overall mean, and not at zero


def _logistic(eta: Floats) -> Floats:
    xp = namespace(eta)
    return 1 / (1 + xp.exp(xp.minimum(-eta, 80)))


def _logistic_density(eta: np.ndarray) -> np.ndarray:
    return np.asarray(_logistic(eta) * _logistic(-eta))


def _logit(chance: np.ndarray) -> np.ndarray:
    return np.log(chance / (1 - chance))


def _normal_distribution(eta: Floats) -> Floats:
    return special_functions(eta).ndtr(eta)


def _normal_density(eta: np.ndarray) -> np.ndarray:
    return np.exp(-(eta**2 + math.log(2 * math.pi)) / 2)


def _probit(chance: np.ndarray) -> np.ndarray:
    return np.asarray(scipy.special.ndtri(chance))


def _gompertz(eta: Floats) -> Floats:
    xp = namespace(eta)
    return -xp.expm1(-xp.exp(xp.minimum(eta, 40)))


def _gompertz_density(eta: np.ndarray) -> np.ndarray:
    return np.exp(eta - np.exp(eta))


def _cloglog(chance: np.ndarray) -> np.ndarray:
    return np.log(-np.log1p(-chance))


LINKS = {
    "identity": Link(lambda eta: eta, np.ones_like, lambda mean: mean, (-np.inf, np.inf), False),
    "log": Link(lambda eta: namespace(eta).exp(eta), np.exp, np.log, (0, np.inf), True),
    "logit": Link(_logistic, _logistic_density, _logit, (0, 1), True),
    "probit": Link(_normal_distribution, _normal_density, _probit, (0, 1), False),
    "cloglog": Link(_gompertz, _gompertz_density, _cloglog, (0, 1), True),
}


def mean(link: str, eta: Floats) -> Floats:
    """The inverse of the link."""
    return LINKS[link].mean(eta)


def slope(link: str, eta: np.ndarray) -> np.ndarray:
    """The derivative of `mean`."""
    return LINKS[link].slope(eta)
