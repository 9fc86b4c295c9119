"""Special functions from arithmetic, exponentials and logarithms, which a CPU vectorises."""

from __future__ import annotations

import importlib
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.numerics.loops import stored, stored_apart
from rebjax.numerics.stacks import log

_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360
_SHIFT = 8  # from which Stirling's series is good to 1e-14
_SERIES = [(-1) ** j * (j + 1) / (j + 2) for j in range(14)]
_TINY, _TERMS_IF_TINY = 3e-3, 6
_ARTANH = [2 / (2 * j + 1) for j in range(10)]


def _polynomial(coefficients: Sequence[float], x: Floats) -> Floats:
    """From the lowest power up. In one array they cost a CPU less than as many constants would."""
    value, *lower = stored(namespace(x).asarray(coefficients[::-1], x.dtype))
    for coefficient in lower:
        value = value * x + coefficient
    return value


def log1p_parts(x: Floats) -> tuple[Floats, Floats]:
    """log(1 + x), and (log(1 + x) - x / (1 + x)) / x^2, which is 1 / 2 at zero."""
    xp = namespace(x)
    if xp is np:
        return _log1p_parts_on_host(np.asarray(x))
    share, is_small = x / (1 + x), xp.abs(x) < 0.1
    small, large = xp.where(is_small, x, 0), xp.where(is_small, 1, x)
    series = _polynomial(_SERIES, small)
    whole = stored_apart(log(1 + large))
    curve = stored_apart(xp.where(is_small, series, (whole - share) / large**2))
    return xp.where(is_small, share + small**2 * curve, whole), curve


def _log1p_parts_on_host(x: np.ndarray) -> tuple[Floats, Floats]:
    """NumPy's own log1p is fast and exact, so few entries need the series."""
    whole, is_tiny = np.log1p(x), np.abs(x) < _TINY
    curve = np.asarray((whole - x / (1 + x)) / np.where(is_tiny, 1, x**2))
    curve[is_tiny] = _polynomial(_SERIES[:_TERMS_IF_TINY], x[is_tiny])
    return whole, curve


def log1p(x: Floats) -> Floats:
    return np.log1p(x) if namespace(x) is np else log1p_parts(x)[0]


def log_of_likelier(chance: Floats) -> Floats:
    """The logarithm of a number from 1 / 2 to 1, by the series of artanh: several times as fast in a CPU kernel."""
    if namespace(chance) is np:
        return np.log(chance)
    z = (chance - 0.5**0.5) / (chance + 0.5**0.5)
    return z * _polynomial(_ARTANH[: 10 if chance.dtype == np.float64 else 5], z**2) - math.log(2) / 2


def stirling_error(inverse: Floats) -> tuple[Floats, Floats]:
    """What Stirling's formula lacks of log Gamma(x), and its derivative in `inverse` = 1 / x, for x from 8."""
    slopes = [(2 * j + 1) * coefficient for j, coefficient in enumerate(_STIRLING)]
    return inverse * _polynomial(_STIRLING, inverse**2), _polynomial(slopes, inverse**2)


def beyond_tangent(t: Floats) -> Floats:
    """e^t - 1 - t, whose error is in proportion to t."""
    return namespace(t).expm1(t) - t


def stirling_remainder(x: Floats) -> Floats:
    """log Gamma(x) less Stirling's formula for it, for any positive x."""
    xp, small = namespace(x), x.clip(max=_SHIFT)
    steps = sum((small + j + 0.5) * xp.log1p(1 / (small + j)) - 1 for j in range(_SHIFT))
    inverse = 1 / xp.where(x < _SHIFT, x + _SHIFT, x)
    return xp.where(x < _SHIFT, steps, 0) + stirling_error(inverse)[0]


def log_rising(y: Floats, alpha: Floats | float) -> tuple[Floats, Floats]:
    """The sum of log(1 + j alpha) over j below y, and its derivative in alpha. It is log y! where alpha is 1.

    That is log Gamma(y + k) - log Gamma(k) - y log k for k = 1 / alpha, in a form that holds as alpha vanishes.
    """
    alpha = alpha + 0 * y[:1]
    if namespace(y, alpha) is np and y.ndim == 2 and len(alpha) == 1 and _are_small_counts(np.asarray(y)):
        return _log_rising_by_table(np.asarray(y), np.asarray(alpha))
    stretch = 1 + _SHIFT * alpha
    shifted = alpha / stretch
    logs, curve = log1p_parts(stored_apart(shifted * y))
    shrink = 1 / (1 + shifted * y)
    (later, later_slope), (first, first_slope) = stirling_error(shifted * shrink), stirling_error(shifted)
    value = (y - 0.5) * logs + y * (shrink + shifted * y * curve - 1) + later - first + y * log1p(_SHIFT * alpha)
    slope = ((y - 0.5) * y * shrink - y**2 * curve + later_slope * shrink**2 - first_slope) / stretch**2
    slope = slope + y * _SHIFT / stretch
    for half in (range(_SHIFT // 2), range(_SHIFT // 2, _SHIFT)):
        ratios = 1 + 0 * y
        for j in half:
            inverse = 1 / (1 + alpha * (y + j))
            ratios, slope = ratios * (1 + alpha * j) * inverse, slope + j / (1 + alpha * j) - (y + j) * inverse
        value = value + log(ratios)
    return stored_apart(value), stored_apart(slope)


def _are_small_counts(y: np.ndarray) -> bool:
    """Whether a table of every count would be no larger than they are."""
    return bool(y.size and y.min() >= 0 and y.max() <= len(y) and (y == y.round()).all())


def _log_rising_by_table(
    y: Annotated[np.ndarray, "rows B"], alpha: Annotated[np.ndarray, "1 B"]
) -> tuple[Floats, Floats]:
    """On the host: `log_rising` by its definition."""
    batch = alpha.shape[1]
    j = np.arange(-1, y.max()).clip(min=0)[:, None]
    places = y.astype(np.intp) * batch + np.arange(batch)
    return np.log1p(j * alpha).cumsum(axis=0).take(places), (j / (1 + j * alpha)).cumsum(axis=0).take(places)


def special_functions(values: Floats) -> ModuleType:
    """SciPy's, or JAX's for its arrays. Both are slow to import."""
    return importlib.import_module("scipy.special" if namespace(values) is np else "jax.scipy.special")


def satterthwaite(variance: Floats, variance_of_variance: Floats) -> Floats:
    """The degrees of freedom of the scaled chi-squared that has this mean and variance (Satterthwaite 1946)."""
    xp = namespace(variance, variance_of_variance)
    is_estimated = variance_of_variance > 0
    return xp.where(is_estimated, 2 * variance**2 / xp.where(is_estimated, variance_of_variance, 1), np.inf)
