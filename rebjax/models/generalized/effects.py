"""The linear algebra that Laplace's approximation asks of the random effects, whether nested or crossed.

The effects u have covariance Psi and design Z. W is the diagonal matrix of the rows' working weights, which
differ between replicates. The modules in this folder use these symbols:

    A = Z' W Z                  the information that the rows give on the effects
    K = (A + Psi^-1)^-1         their conditional variance, given the data
    S = I - A K                 their shrinkage, (I + A Psi)^-1: 1 with no data, and 0 with unlimited data
    P = S A = A - A K A         their marginal precision, Z' V^-1 Z for V = W^-1 + Z Psi Z'

Psi may be singular, so it is never inverted. It enters by a factor L with Psi = L L', as in Bates, Maechler,
Bolker and Walker (2015). In shapes, q counts the effects of one unit, and "clusters" are the last level's units.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple, Protocol

from rebjax.common.arrays import Floats, namespace
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored

Vector = tuple[Floats, ...]
"""A value for every effect of every level. `Nesting` and `Crossing` each say how they arrange one."""


class Solution(NamedTuple):
    """Of the equations (A + Psi^-1) u = b."""

    effects: Vector  # u = K b
    scores: Vector  # a = b - A u, so that u = Psi a


class Variances(NamedTuple):
    """The diagonal parts of K and P, which are the derivatives of log |I + Psi A| in W and in Psi."""

    of_predictor: Annotated[Floats, "rows B"]  # z' K z, the conditional variance of each row's linear predictor
    precisions: list[Annotated[Floats, "units q q B"]]  # each level's diagonal blocks of P


class Factorisation(Protocol):
    """A + Psi^-1 at given working weights, ready to solve with."""

    @property
    def log_determinants(self) -> list[Annotated[Floats, "units B"]]:
        """Each level's contributions to log |I + Psi A|."""

    def information_times(self, u: Vector) -> Vector:
        """A u."""

    def solve(self, right_side: Vector) -> Solution:
        """Solve (A + Psi^-1) u = `right_side`."""

    def variances(self) -> Variances:
        """Work out those parts of the inverse that the deviance's gradient needs."""


class Effects(Protocol):
    """The random effects' design Z."""

    def zeros(self, batch: int) -> Vector:
        """Effects of zero, for `batch` replicates."""

    def z_times(self, u: Vector) -> Annotated[Floats, "rows B"]:
        """Z u."""

    def z_transposed_times(self, values: Annotated[Floats, "rows B"]) -> Vector:
        """Z' values."""

    def factorise(
        self,
        working_weight: Annotated[Floats, "rows B"],
        factors: Sequence[Annotated[Floats, "q q B"]],
        psi_changes: Sequence[Annotated[Floats, "q q B"]],
    ) -> Factorisation:
        """Factorise A + Psi^-1, from each level's L. Any `psi_changes` are added to each Psi, to first order."""

    def by_level(self, u: Vector) -> list[Annotated[Floats, "units q 1 B"]]:
        """Split a vector into a stack for each level, with the units in the order that suits this class."""

    def in_layout_order(self, stacks: Sequence[Floats]) -> list[Floats]:
        """Put stacks that are ordered as by `by_level` in the order of the layout's units."""

    def by_outermost_cluster(self, stacks: Sequence[Floats]) -> list[Floats]:
        """Sum stacks that are ordered as by `by_level` into the outermost clusters."""


def cluster_sums(
    layout: Layout, columns: Annotated[Floats, "rows k"], values: Annotated[Floats, "rows B"]
) -> Annotated[Floats, "clusters k B"]:
    """Multiply the values by the transposed columns, within each cluster."""
    if columns.shape[1] == 1:
        return stored(layout.cluster_sums(columns * values))[:, None]
    return stored(layout.cluster_sums(columns[:, :, None] * stored(values)[:, None]))


def row_products(
    layout: Layout, columns: Annotated[Floats, "rows k"], coefficients: Annotated[Floats, "clusters k B"]
) -> Annotated[Floats, "rows B"]:
    """Multiply each row of the columns by its cluster's coefficients. This is the transpose of `cluster_sums`."""
    if not columns.shape[1]:
        return namespace(coefficients).zeros((len(columns), coefficients.shape[-1]), coefficients.dtype)
    first, *others = (
        column[:, None] * layout.to_rows(stored(coefficients[:, j]), -1) for j, column in enumerate(columns.T)
    )
    return sum(others, first)


def outer_products(z: Annotated[Floats, "rows k"]) -> Annotated[Floats, "rows k*k"]:
    """Each row's z z', flattened, so that Z' W Z and z' K z are sums of the two kinds above."""
    return (z[:, :, None] * z[:, None]).reshape(len(z), z.shape[1] ** 2)
