"""First-order autoregression: errors that are k rows apart have the correlation rho^k."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.common.parameter import Parameter
from rebjax.structures.base import Markov, Timeline


@dataclass(frozen=True)
class AR1(Markov):
    """First-order autoregressive errors within each innermost cluster.

    Parameters
    ----------
    order : str, optional
        The column that puts a cluster's rows in sequence. Without it they keep the data's order.
        Neighbours are one step apart, whatever the gap between their values.

    Examples
    --------
    >>> model = rj.fit("Reaction ~ Days + (1 | Subject)", sleep, correlation=rj.AR1(order="Days"))
    >>> round(float(model.params["ar1"]), 2)
    0.65
    """

    name = "ar1"
    description = "AR(1) errors"

    def parameters(self, timeline: Timeline) -> tuple[Parameter, ...]:
        return (Parameter("ar1", -1, 1, "Correlation of errors: AR(1)"),)

    def neighbours(self, values: Floats, gaps: Floats) -> Floats:
        return values[0] + 0 * gaps

    def starts(self, timeline: Timeline) -> np.ndarray:
        return np.array([[0.2, 0.7, -0.4, 0.95]])
