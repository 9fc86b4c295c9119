"""A correlation for each lag, which counts the visits from one error to another.

The search is over the partial autocorrelations p_k, since any values between -1 and 1 give a valid matrix. Let phi be
the regression of an error on the k - 1 before it, and v the variance that this leaves. By Durbin's (1960) recursion,

    rho_k = p_k v + sum_j phi_j rho_(k-j),    phi <- (phi - p_k reversed(phi), p_k),    v <- v (1 - p_k^2).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.numerics.rows import take
from rebjax.structures.base import OverVisits, Timeline


@dataclass(frozen=True)
class Toeplitz(OverVisits):
    """Errors whose correlation depends, in any way, on how many visits apart they are. It takes up to 40 visits.

    Parameters
    ----------
    order : str
        The column of visits. Lags count its levels, so a missed visit is still a step.
    by : str, optional
        A column that is constant in each cluster, such as the arm. Each of its levels gets a matrix of its own.

    Examples
    --------
    >>> early = sleep[sleep["Days"] < 3]
    >>> model = rj.fit("Reaction ~ Days", early, cluster="Subject", correlation=rj.Toeplitz("Days"))
    >>> list(model.varcomp.index)
    ['var(Residual)', 'cor(lag 1)', 'cor(lag 2)']
    """

    name = "toeplitz"
    description = "Toeplitz errors"

    def parameters(self, timeline: Timeline) -> tuple[Parameter, ...]:
        lags = range(1, len(timeline.visits))
        return tuple(Parameter(f"cor(lag {lag})", -1, 1, "Correlation of errors") for lag in lags)

    def of_visits(self, values: Floats) -> Floats:
        visits = np.arange(1 + len(values), dtype=np.int32)
        by_lag = namespace(values).pad(values, [(1, 0), (0, 0)], constant_values=1)
        return take(by_lag, np.abs(visits[:, None] - visits))

    def from_partial(self, partials: Floats) -> Floats:
        rho = phi = partials[:0]
        variance = 1
        for partial in partials:
            rho = namespace(rho).concatenate([rho, (partial * variance + (phi * rho[::-1]).sum(axis=0))[None]])
            phi, variance = _with_one_more_lag(phi, partial), variance * (1 - partial**2)
        return rho

    def to_partial(self, values: Floats) -> Floats:
        phi, variance, partials = values[:0], 1, []
        for k, rho in enumerate(values):
            partials.append((rho - (phi * values[:k][::-1]).sum(axis=0)) / variance)
            phi, variance = _with_one_more_lag(phi, partials[-1]), variance * (1 - partials[-1] ** 2)
        return namespace(values).stack(partials)

    def starts(self, timeline: Timeline) -> np.ndarray:
        lags = np.arange(1, len(timeline.visits))
        return np.column_stack([np.full(len(lags), 0.4), 0.7**lags])


def _with_one_more_lag(phi: Floats, partial: Floats) -> Floats:
    return namespace(phi).concatenate([phi - partial * phi[::-1], partial[None]])
