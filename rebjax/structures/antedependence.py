"""First-order antedependence (Gabriel 1962): AR(1) with a correlation of its own between each visit and the next."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.common.parameter import Parameter
from rebjax.structures.base import OverVisits, Timeline, products_between


@dataclass(frozen=True)
class AnteDependence(OverVisits):
    """Errors whose correlation is the product of those of the adjacent visits between them. It takes up to 40 visits.

    Parameters
    ----------
    order : str
        The column of visits. A cluster may miss any of them.
    by : str, optional
        A column that is constant in each cluster, such as the arm. Each of its levels gets a matrix of its own.

    Examples
    --------
    >>> early = sleep[sleep["Days"] < 3]
    >>> model = rj.fit("Reaction ~ Days", early, cluster="Subject", correlation=rj.AnteDependence("Days"))
    >>> list(model.varcomp.index)
    ['var(Residual)', 'cor(0, 1)', 'cor(1, 2)']
    """

    name = "antedependence"
    description = "antedependent errors"

    def parameters(self, timeline: Timeline) -> tuple[Parameter, ...]:
        pairs = pairwise(timeline.visits)
        return tuple(Parameter(f"cor({a}, {b})", -1, 1, "Correlation of errors") for a, b in pairs)

    def of_visits(self, values: Floats) -> Floats:
        return products_between(values[None])[0]

    def starts(self, timeline: Timeline) -> np.ndarray:
        return np.tile([0.4, 0.8], (len(timeline.visits) - 1, 1))
