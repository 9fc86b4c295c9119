"""The statistics without options, which a saved run can name without holding any code."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from rebjax.arrays import Floats
from rebjax.engine.replicate import Replicate

_Function = TypeVar("_Function", bound=Callable[..., Any])


READY_MADE: dict[str, Callable[[Replicate], Floats]] = {}


def _within(lower: float, upper: float) -> Callable[[_Function], _Function]:
    """Give a statistic the `bounds` attribute, which keeps its intervals inside its range."""

    def register(function: _Function) -> _Function:
        function.__dict__["bounds"] = lower, upper
        READY_MADE[function.__name__] = function
        return function

    return register


def _random_variance(r: Replicate) -> Floats:
    """The variance that the random effects give a row, averaged over rows (Johnson 2014)."""
    shares = r.weights / r.weights.sum()
    parts = [(r.covariances[group] * ((Z.T * shares) @ Z)).sum() for group, Z in r.Z.items()]
    return sum(parts[1:], parts[0])


def _fixed_variance(r: Replicate) -> Floats:
    centred = r.X - r.weights @ r.X / r.weights.sum()
    return r.beta @ ((centred.T * r.weights) @ centred) @ r.beta / (r.weights.sum() - 1)


@_within(0, 1)
def icc(r: Replicate) -> Floats:
    """The intraclass correlation, or repeatability: var_u / (var_u + var_e).

    With several levels var_u is their total, and with slopes its mean over the rows.

    Examples
    --------
    >>> round(float(boot.derive(rj.icc).observed["icc"]), 3)
    0.589
    """
    between = _random_variance(r)
    return between / (between + r["var(Residual)"])


@_within(0, np.inf)
def variance_ratio(r: Replicate) -> Floats:
    """var_u / var_e, with var_u as in `icc`."""
    return _random_variance(r) / r["var(Residual)"]


@_within(0, 1)
def r2_marginal(r: Replicate) -> Floats:
    """The share of the variance that X beta explains (Nakagawa and Schielzeth 2013)."""
    fixed = _fixed_variance(r)
    return fixed / (fixed + _random_variance(r) + r["var(Residual)"])


@_within(0, 1)
def r2_conditional(r: Replicate) -> Floats:
    """The share of the variance that X beta and the random effects explain together."""
    explained = _fixed_variance(r) + _random_variance(r)
    return explained / (explained + r["var(Residual)"])
