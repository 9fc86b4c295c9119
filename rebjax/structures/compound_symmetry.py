"""One correlation between any two errors of a cluster. Unlike a random intercept's, it can be negative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.structures.base import Correlation, Timeline


@dataclass(frozen=True)
class CompoundSymmetry(Correlation):
    """Errors that are all equally correlated within a cluster, which may have up to 40 rows.

    The parameter `cs` is that correlation. With m rows in the largest cluster, it is above -1 / (m - 1).

    Parameters
    ----------
    order : str, optional
        A column of visits, which only labels `Fit.residual_covariance`.
    by : str, optional
        A column that is constant in each cluster, such as the arm. Each of its levels gets a matrix of its own.

    Examples
    --------
    >>> model = rj.fit("Reaction ~ Days", sleep, cluster="Subject", correlation=rj.CompoundSymmetry())
    >>> round(float(model.params["cs"]), 3)
    0.589
    """

    name = "compound_symmetry"
    description = "compound-symmetric errors"
    is_directed = False
    is_exchangeable = True
    has_one_matrix = True

    @property
    def counts_visits(self) -> bool:
        return self.order is not None

    def parameters(self, timeline: Timeline) -> tuple[Parameter, ...]:
        return (Parameter("cs", -1 / int(timeline.positions.max()), 1, "Correlation of errors: compound symmetry"),)

    def matrix(self, values: Floats, times: Floats) -> Floats:
        is_same_row = (times[:, :, None] == times[:, None])[..., None]
        return namespace(values, times).where(is_same_row, 1, values[0])

    def starts(self, timeline: Timeline) -> np.ndarray:
        return np.array([[0.3, 0.8]])
