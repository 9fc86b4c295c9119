"""Crossed effects: the last level is integrated out cluster by cluster, and the others in dense blocks.

A vector is the last level's (clusters, q, 1, B), and then the others' (blocks, m, 1, B).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from rebjax.arrays import Floats, namespace
from rebjax.models.clusters import conditionals
from rebjax.models.crossed.blocks import by_block
from rebjax.models.crossed.dense import Block
from rebjax.models.generalized.effects import Vector, cluster_sums, in_rows, pairs_of
from rebjax.models.generalized.meetings import Meetings
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import product, transposed


class Crossing(NamedTuple):
    layout: Layout
    z: Floats  # (rows, q) of the last level, on the scale of the linear predictor
    meetings: Meetings

    def zeros(self, batch: int) -> Vector:
        shapes = (len(self.layout.sizes), self.z.shape[1]), (self.meetings.block.count, self.meetings.shape.size)
        return tuple(namespace(self.z).zeros((*shape, 1, batch), self.z.dtype) for shape in shapes)

    def expand(self, u: Vector) -> Floats:
        return in_rows(self.layout, self.z, u[0][:, :, 0]) + self.meetings.z @ u[1].reshape(-1, u[1].shape[-1])

    def collect(self, rows: Floats) -> Vector:
        rows = stored(rows)
        others = stored(self.meetings.z_transposed @ rows).reshape(self.meetings.block.count, -1, 1, rows.shape[-1])
        return cluster_sums(self.layout, self.z, rows)[:, :, None], others

    def factor(self, weights: Floats, factors: Sequence[Floats], changes: Sequence[Floats]) -> _Factored:
        factors, changes, meetings = [f[None] for f in factors], [change[None] for change in changes], self.meetings
        weights, q, m, batch = stored(weights), self.z.shape[1], meetings.shape.size, weights.shape[-1]
        own = cluster_sums(self.layout, pairs_of(self.z), weights).reshape(-1, q, q, batch)
        conditional, reader, logs = conditionals(own, factors[-1], changes[-1] if changes else None)
        cross = stored(meetings.cross @ weights).reshape(len(own), q, -1, batch)
        gram, gained = stored(meetings.gram @ weights).reshape(-1, m, m, batch), stored(product(conditional, cross))
        block = Block.of(meetings.shape, stored(gram - meetings.summed(cross, gained)), factors[:-1], changes[:-1])
        return _Factored(self, own, conditional, reader, logs, cross, gained, gram, block)

    def by_level(self, u: Vector) -> list[Floats]:
        return [*self.meetings.shape.by_unit(u[1]), u[0]]

    def by_unit(self, parts: Sequence[Floats]) -> list[Floats]:
        return [*map(take, parts, self.meetings.places), parts[-1]]

    def by_cluster(self, parts: Sequence[Floats]) -> list[Floats]:
        return by_block(self.meetings.block, parts)


class _Factored(NamedTuple):
    effects: Crossing
    own: Floats  # (clusters, q, q, B) A
    conditional: Floats  # K, if the other levels' effects were known
    reader: Floats  # I - own @ conditional
    own_logs: Floats  # (clusters, B)
    cross: Floats  # (clusters, q, c, B) A between each cluster and the columns that it lists
    gained: Floats  # conditional @ cross
    gram: Floats  # (blocks, m, m, B) A among the blocks' columns
    block: Block

    @property
    def logs(self) -> list[Floats]:
        """A block's is shared among its units of the first level."""
        (units, _), *others = self.block.shape.levels
        logs = self.block.logs
        return [(logs / units).repeat(units, axis=0), *((0 * logs).repeat(n, axis=0) for n, _ in others), self.own_logs]

    def times(self, u: Vector) -> Vector:
        meetings = self.effects.meetings
        last = product(self.own, u[0]) + meetings.in_clusters(self.cross, u[1])
        return last, meetings.in_blocks(self.cross, u[0]) + product(self.gram, u[1])

    def solve(self, given: Vector) -> tuple[Vector, Vector]:
        meetings, last = self.effects.meetings, stored(given[0])
        _, u, scores, *_ = self.block.solve(given[1] - meetings.in_blocks(self.gained, last))
        left = stored(last - meetings.in_clusters(self.cross, u))
        return (stored(product(self.conditional, left)), u), (product(self.reader, left), scores)

    def doubts(self) -> tuple[Floats, list[Floats]]:
        (layout, z, meetings), batch = self.effects, self.own.shape[-1]
        spread = stored(meetings.times_met(self.cross, self.block.conditional))
        doubt, between = stored(product(spread, transposed(self.cross))), product(self.conditional, spread)
        covariance = self.conditional + product(product(self.conditional, doubt), self.conditional)
        precision = product(self.reader, self.own) - product(product(self.reader, doubt), transposed(self.reader))
        rows = in_rows(layout, pairs_of(z), covariance.reshape(len(covariance), -1, batch))
        rows = rows + meetings.gram_transposed @ self.block.conditional.reshape(-1, batch)
        return rows - 2 * (meetings.cross_transposed @ between.reshape(-1, batch)), [
            *self.block.precisions(),
            precision,
        ]
