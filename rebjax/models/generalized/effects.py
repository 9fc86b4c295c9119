"""The random effects under weights that differ between replicates: Z, A = Z' W Z, and the algebra of A + Psi^-1.

The last level is integrated out cluster by cluster, and any others in the blocks of a crossed design.
A vector of effects is the last level's (clusters, q, 1, B), and then any others' (blocks, m, 1, B).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from rebjax.arrays import Floats
from rebjax.models.clusters import conditionals
from rebjax.models.crossed.dense import Block
from rebjax.models.generalized.meetings import Meetings
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import product, transposed

Vector = tuple[Floats, ...]


class Effects(NamedTuple):
    layout: Layout
    z: Floats  # (rows, q) of the last level, on the scale of the linear predictor
    meetings: Meetings | None

    def expand(self, u: Vector) -> Floats:
        """Z u as (rows, B)."""
        parts = [column[:, None] * self.layout.to_rows(stored(u[0][:, j, 0]), -1) for j, column in enumerate(self.z.T)]
        parts += [self.meetings.z @ u[1].reshape(-1, u[1].shape[-1])] if self.meetings else []
        return sum(parts[1:], parts[0])

    def collect(self, rows: Floats) -> Vector:
        """Z' rows."""
        last = self._sums(self.z, rows)[:, :, None]
        if self.meetings is None:
            return (last,)
        return last, stored(self.meetings.z_transposed @ rows).reshape(self.meetings.block.count, -1, 1, rows.shape[-1])

    def by_level(self, u: Vector) -> list[Floats]:
        """Each level's stack, with those but the last in the order of the blocks."""
        return [*self.meetings.shape.by_unit(u[1]), u[0]] if self.meetings else [u[0]]

    def by_unit(self, parts: Sequence[Floats]) -> list[Floats]:
        """Such stacks in the order of the layout's units."""
        return [*map(take, parts, self.meetings.places if self.meetings else ()), parts[-1]]

    def factor(self, weights: Floats, factors: Sequence[Floats], changes: Sequence[Floats] = ()) -> Factored:
        """`factors` and any first-order `changes` in Psi are (q, q, B) per level."""
        factors, changes, q = [f[None] for f in factors], [change[None] for change in changes], self.z.shape[1]
        own = self._sums(self._pairs, weights).reshape(-1, q, q, weights.shape[-1])
        conditional, reader, logs = conditionals(own, factors[-1], changes[-1] if changes else None)
        if (meetings := self.meetings) is None:
            return Factored(self, own, conditional, reader, logs)
        weights, m = stored(weights), meetings.shape.size
        cross = stored(meetings.cross @ weights).reshape(len(own), q, -1, weights.shape[-1])
        others = stored(meetings.gram @ weights).reshape(-1, m, m, weights.shape[-1])
        gained = stored(product(conditional, cross))
        blocks = Block.of(meetings.shape, stored(others - meetings.summed(cross, gained)), factors[:-1], changes[:-1])
        return Factored(self, own, conditional, reader, logs, _Others(cross, gained, others, blocks))

    @property
    def _pairs(self) -> Floats:
        return (self.z[:, :, None] * self.z[:, None]).reshape(len(self.z), -1)

    def _sums(self, columns: Floats, rows: Floats) -> Floats:
        """(clusters, k, B) from (rows, k) and (rows, B)."""
        if columns.shape[1] == 1:
            return stored(self.layout.cluster_sums(columns * rows))[:, None]
        return stored(self.layout.cluster_sums(columns[:, :, None] * rows[:, None]))


class _Others(NamedTuple):
    cross: Floats  # (clusters, q, c, B) A between each cluster and the columns that it meets
    gained: Floats  # the cluster's conditional covariance times that
    gram: Floats  # (blocks, m, m, B) A among those columns
    blocks: Block


class Factored(NamedTuple):
    """K = (A + Psi^-1)^-1 is the effects' covariance given the data."""

    effects: Effects
    own: Floats  # (clusters, q, q, B) A
    conditional: Floats  # K, if the other levels' effects were known
    reader: Floats  # I - own @ conditional
    logs: Floats  # (clusters, B)
    others: _Others | None = None

    def times(self, u: Vector) -> Vector:
        """A u."""
        if (others := self.others) is None or (meetings := self.effects.meetings) is None:
            return (product(self.own, u[0]),)
        last = product(self.own, u[0]) + meetings.in_clusters(others.cross, u[1])
        return last, meetings.in_blocks(others.cross, u[0]) + product(others.gram, u[1])

    def solve(self, given: Vector) -> tuple[Vector, Vector]:
        """u = K given, and a = given - A u, so that u = Psi a."""
        given = tuple(map(stored, given))
        if (others := self.others) is None or (meetings := self.effects.meetings) is None:
            return (stored(product(self.conditional, given[0])),), (product(self.reader, given[0]),)
        _, u, scores, *_ = others.blocks.solve(given[1] - meetings.in_blocks(others.gained, given[0]))
        left = stored(given[0] - meetings.in_clusters(others.cross, u))
        return (stored(product(self.conditional, left)), u), (product(self.reader, left), scores)

    def doubts(self) -> tuple[Floats, list[Floats]]:
        """Each row's z' K z, and each level's (units, q, q, B) diagonal blocks of A - A K A."""
        effects, covariance, precision = self.effects, self.conditional, product(self.reader, self.own)
        rows, parts = [], []
        if (others := self.others) is not None and (meetings := effects.meetings) is not None:
            spread, batch = stored(meetings.times_met(others.cross, others.blocks.conditional)), covariance.shape[-1]
            doubt, between = stored(product(spread, transposed(others.cross))), product(covariance, spread)
            covariance = covariance + product(product(covariance, doubt), covariance)
            precision = precision - product(product(self.reader, doubt), transposed(self.reader))
            rows = [
                meetings.gram_transposed @ others.blocks.conditional.reshape(-1, batch),
                -2 * (meetings.cross_transposed @ between.reshape(-1, batch)),
            ]
            parts = others.blocks.precisions()
        flat = stored(covariance.reshape(len(covariance), -1, covariance.shape[-1]))
        rows += [pair[:, None] * effects.layout.to_rows(flat[:, j], -1) for j, pair in enumerate(effects._pairs.T)]
        return sum(rows[1:], rows[0]), [*parts, precision]
