"""The contract for the random effects under weights that differ between replicates.

With W the rows' weights, A = Z' W Z, and K = (A + Psi^-1)^-1 is the effects' covariance given the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from rebjax.arrays import Floats
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored

Vector = tuple[Floats, ...]
"""All levels' effects, in an arrangement of their class's own."""


class Factored(Protocol):
    @property
    def logs(self) -> list[Floats]:
        """Each level's (units, B) parts of log |I + Psi A|."""

    def times(self, u: Vector) -> Vector:
        """A u."""

    def solve(self, given: Vector) -> tuple[Vector, Vector]:
        """u = K given, and a = given - A u, so that u = Psi a."""

    def doubts(self) -> tuple[Floats, list[Floats]]:
        """Each row's z' K z, and each level's (units, q, q, B) diagonal blocks of A - A K A."""


class Effects(Protocol):
    def zeros(self, batch: int) -> Vector: ...

    def expand(self, u: Vector) -> Floats:
        """Z u as (rows, B)."""

    def collect(self, rows: Floats) -> Vector:
        """Z' rows."""

    def factor(self, weights: Floats, factors: Sequence[Floats], changes: Sequence[Floats]) -> Factored:
        """`factors` and any first-order `changes` in Psi are (q, q, B) per level."""

    def by_level(self, u: Vector) -> list[Floats]:
        """Each level's (units, q, 1, B) stack, with the units in an order of the class's own."""

    def by_unit(self, parts: Sequence[Floats]) -> list[Floats]:
        """Such stacks in the order of the layout's units."""

    def by_cluster(self, parts: Sequence[Floats]) -> list[Floats]:
        """Such stacks summed into the outermost clusters."""


def cluster_sums(layout: Layout, columns: Floats, rows: Floats) -> Floats:
    """(innermost clusters, k, B) from (rows, k) and (rows, B)."""
    if columns.shape[1] == 1:
        return stored(layout.cluster_sums(columns * rows))[:, None]
    return stored(layout.cluster_sums(columns[:, :, None] * stored(rows)[:, None]))


def in_rows(layout: Layout, columns: Floats, values: Floats) -> Floats:
    """The transpose of `cluster_sums`."""
    first, *others = (column[:, None] * layout.to_rows(stored(values[:, j]), -1) for j, column in enumerate(columns.T))
    return sum(others, first)


def pairs_of(z: Floats) -> Floats:
    """(rows, k k)."""
    return (z[:, :, None] * z[:, None]).reshape(len(z), -1)
