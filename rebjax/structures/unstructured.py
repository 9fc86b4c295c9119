"""A correlation for each pair of visits, and a variance for each visit: the usual choice in a trial's MMRM.

The search is over the partial correlations p_ba of visits a < b, given the visits before a. Any values between -1 and
1 give a valid matrix R = L L' (Lewandowski, Kurowicka and Joe 2009), where

    L_ba = p_ba * product over c < a of sqrt(1 - p_bc^2),    with p_bb = 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import accumulate, combinations
from operator import mul
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import identity, inverse_cholesky, product, transposed
from rebjax.structures.base import OverVisits, Timeline

Matrix = Annotated[Floats, "1 visits visits B"]


@dataclass(frozen=True)
class Unstructured(OverVisits):
    """Errors with any covariance matrix over the visits. It takes up to 30 visits.

    Parameters
    ----------
    order : str
        The column of visits. A cluster may miss any of them.
    by : str, optional
        A column that is constant in each cluster, such as the arm. Each of its levels gets a matrix of its own.

    Examples
    --------
    >>> early = sleep[sleep["Days"] < 3]
    >>> model = rj.fit("Reaction ~ factor(Days)", early, cluster="Subject", correlation=rj.Unstructured("Days"))
    >>> round(float(model.params["cor(0, 2)"]), 2)
    0.47
    """

    name = "unstructured"
    description = "unstructured errors"
    is_directed = False
    has_variances = True
    most_rows = 30

    def parameters(self, timeline: Timeline) -> tuple[Parameter, ...]:
        pairs = combinations(timeline.visits, 2)
        return tuple(Parameter(f"cor({a}, {b})", -1, 1, "Correlation of errors") for a, b in pairs)

    def of_visits(self, values: Floats) -> Floats:
        lower = _below_diagonal(values)
        return (lower + transposed(lower) + identity(lower))[0]

    def from_partial(self, partials: Floats) -> Floats:
        xp, p = namespace(partials), _below_diagonal(partials)
        roots = xp.sqrt(1 - p**2)
        unexplained = accumulate((roots[:, :, a] for a in range(p.shape[2] - 1)), mul, initial=1 + 0 * p[:, :, 0])
        factor = (p + identity(p)) * xp.stack(list(unexplained), axis=2)
        return _by_pair(product(factor, transposed(factor)))

    def to_partial(self, values: Floats) -> Floats:
        matrix = self.of_visits(values)[None]
        factor = product(matrix, transposed(inverse_cholesky(matrix)))
        explained = (factor**2).cumsum(axis=2) - factor**2
        return _by_pair(factor) / (1 - _by_pair(explained)) ** 0.5

    def starts(self, timeline: Timeline) -> np.ndarray:
        return np.full((math.comb(len(timeline.visits), 2), 1), 0.4)

    def obstacle(self, timeline: Timeline) -> str | None:
        attends = np.zeros((timeline.series[-1] + 1, len(timeline.visits)))
        attends[timeline.series, timeline.times.astype(int)] = 1
        unshared = np.argwhere(np.triu(attends.T @ attends == 0, 1))
        if not len(unshared):
            return None
        a, b = (timeline.visits[visit] for visit in unshared[0])
        others = f", nor {len(unshared) - 1} other pair(s)" * (len(unshared) > 1)
        return (
            f"no cluster has both {self.order} {a} and {b}{others}, so their correlation is unknown. Merge or leave "
            "out a visit, or use Toeplitz or AnteDependence"
        )


def _below_diagonal(by_pair: Annotated[Floats, "pairs B"]) -> Matrix:
    """Put each pair's value into a matrix that is otherwise zero."""
    n_visits = (1 + math.isqrt(1 + 8 * len(by_pair))) // 2
    place = np.zeros((n_visits, n_visits), np.int32)
    place.T[np.triu_indices(n_visits, 1)] = 1 + np.arange(len(by_pair))
    return take(namespace(by_pair).pad(by_pair, [(1, 0), (0, 0)]), place)[None]


def _by_pair(matrix: Matrix) -> Annotated[Floats, "pairs B"]:
    """The inverse of `_below_diagonal`."""
    n_visits = matrix.shape[1]
    earlier, later = np.triu_indices(n_visits, 1)
    return take(matrix.reshape(n_visits**2, -1), (later * n_visits + earlier).astype(np.int32))
