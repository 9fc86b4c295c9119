"""First-order autoregression: errors that are k rows apart have the correlation rho^k."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.errors import flag, warn
from rebjax.structures.base import Markov, Timeline

_TINY = 1e-30  # gives a rho of zero a logarithm
_MOST_TYPICAL_STEPS = 3  # between neighbouring rows; more would mean that most visits are missed


@dataclass(frozen=True)
class AR1(Markov):
    """First-order autoregressive errors within each innermost cluster.

    Parameters
    ----------
    order : str, optional
        The column that puts a cluster's rows in sequence. Without it they keep the data's order.
    gaps : bool
        By default neighbouring rows are one step apart, whatever their values of `order`. With True each level of
        `order` is a step, so the rows on either side of a missed visit are two steps apart.
    by : str, optional
        A column that is constant in each cluster. Each of its levels gets its own correlation and variance.

    Examples
    --------
    >>> model = rj.fit("Reaction ~ Days + (1 | Subject)", sleep, correlation=rj.AR1(order="Days"))
    >>> round(float(model.params["ar1"]), 2)
    0.65
    """

    gaps: bool = False

    name = "ar1"
    description = "AR(1) errors"
    has_one_matrix = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "gaps", flag(self.gaps, "gaps"))

    @property
    def counts_visits(self) -> bool:
        return self.gaps

    def parameters(self, timeline: Timeline) -> tuple[Parameter, ...]:
        return (Parameter("ar1", -1, 1, "Correlation of errors: AR(1)"),)

    def neighbours(self, values: Floats, gaps: Floats) -> Floats:
        """rho^k, as (rho^2)^(k // 2) times rho if k is odd. A negative rho has no logarithm."""
        if not self.gaps:
            return values[0] + 0 * gaps
        xp, rho = namespace(values, gaps), values[0]
        return xp.exp(gaps // 2 * xp.log(rho**2 + _TINY)) * xp.where(gaps % 2 == 1, rho, 1)

    def starts(self, timeline: Timeline) -> np.ndarray:
        return np.array([[0.2, 0.7, -0.4, 0.95]])

    def check_times(self, timeline: Timeline) -> None:
        super().check_times(timeline)
        if self.gaps and (typical := np.median(timeline.gaps)) > _MOST_TYPICAL_STEPS:
            warn(
                f"gaps=True takes each of the {len(timeline.visits)} values of {self.order!r} as a visit, which puts "
                f"neighbouring rows about {typical:.0f} steps apart. If the clusters have times of their own, use CAR1."
            )
