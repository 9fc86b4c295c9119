"""Nested effects, integrated out level by level. A vector is each level's (units, q, 1, B), outermost first."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from rebjax.arrays import Floats, namespace
from rebjax.models.clusters import conditionals
from rebjax.models.generalized.effects import Vector, cluster_sums, in_rows, pairs_of
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import from_blocks, product, transposed


class Nesting(NamedTuple):
    layout: Layout
    z: Floats  # (rows, effects of all levels) on the scale of the linear predictor

    def zeros(self, batch: int) -> Vector:
        structure, xp = self.layout.structure, namespace(self.z)
        return tuple(xp.zeros((n, sum(q), 1, batch), self.z.dtype) for n, q in zip(structure.units, structure.blocks))

    def expand(self, u: Vector) -> Floats:
        return in_rows(self.layout, self.z, self.handed_down(u)[:, :, 0])

    def collect(self, rows: Floats) -> Vector:
        return self.handed_up(cluster_sums(self.layout, self.z, rows)[:, :, None])

    def handed_down(self, u: Vector) -> Floats:
        """(innermost clusters, all effects, 1, B): those that reach each."""
        reaching = u[0]
        for parents, own in zip(self.layout.parents, u[1:]):
            reaching = stored(namespace(own).concatenate([parents.spread(reaching), own], axis=1))
        return reaching

    def handed_up(self, values: Floats) -> Vector:
        """The transpose of `handed_down`."""
        found = []
        for level in range(self.layout.structure.depth - 1, 0, -1):
            a = self.layout.structure.columns(level).start
            found.append(values[:, a:])
            values = self.layout.parents[level - 1].sums(values[:, :a])
        return values, *reversed(found)

    def factor(self, weights: Floats, factors: Sequence[Floats], changes: Sequence[Floats]) -> Chained:
        layout, size, stages = self.layout, self.z.shape[1], []
        whole = gram = cluster_sums(layout, pairs_of(self.z), weights).reshape(-1, size, size, weights.shape[-1])
        for level in reversed(range(layout.structure.depth)):
            a = layout.structure.columns(level).start
            own, cross = gram[:, a:, a:], gram[:, a:, :a]
            conditional, reader, logs = conditionals(
                own, factors[level][None], changes[level][None] if changes else None
            )
            stages.append(_Stage(own, cross, stored(product(conditional, cross)), conditional, reader, logs))
            if level:
                gram = layout.parents[level - 1].sums(gram[:, :a, :a] - product(transposed(cross), stages[-1].gained))
        return Chained(self, whole, stages[::-1])

    def by_level(self, u: Vector) -> list[Floats]:
        return list(u)

    def by_unit(self, parts: Sequence[Floats]) -> list[Floats]:
        return list(parts)

    def by_cluster(self, parts: Sequence[Floats]) -> list[Floats]:
        return [self.layout.to_top(part, level) for level, part in enumerate(parts)]


class _Stage(NamedTuple):
    """One level's units, with those below integrated out, and given the a effects above."""

    own: Floats  # (units, q, q, B) A
    cross: Floats  # (units, q, a, B)
    gained: Floats  # conditional @ cross
    conditional: Floats  # K
    reader: Floats  # I - own @ conditional
    logs: Floats


class Chained(NamedTuple):
    effects: Nesting
    gram: Floats  # (innermost clusters, all effects, all effects, B)
    stages: list[_Stage]

    @property
    def logs(self) -> list[Floats]:
        return [stage.logs for stage in self.stages]

    def times(self, u: Vector) -> Vector:
        return self.effects.handed_up(product(self.gram, self.effects.handed_down(u)))

    def solve(self, given: Vector) -> tuple[Vector, Vector]:
        layout, left, taken = self.effects.layout, list(given), None
        for level in reversed(range(len(left))):
            a = self.stages[level].cross.shape[2]
            left[level] = stored(left[level] if taken is None else left[level] - taken[:, a:])
            if level:
                own = product(transposed(self.stages[level].gained), left[level])
                taken = layout.parents[level - 1].sums(own if taken is None else own + taken[:, :a])
        effects, scores, above = [], [], None
        for level, (stage, own) in enumerate(zip(self.stages, left)):
            if above is not None:
                above = stored(layout.parents[level - 1].spread(above))
                own = stored(own - product(stage.cross, above))
            effects.append(stored(product(stage.conditional, own)))
            scores.append(product(stage.reader, own))
            above = effects[-1] if above is None else namespace(own).concatenate([above, effects[-1]], axis=1)
        return tuple(effects), tuple(scores)

    def doubts(self) -> tuple[Floats, list[Floats]]:
        (layout, z), (first, *others) = self.effects, self.stages
        covariance, precisions = first.conditional, [product(first.reader, first.own)]
        for parents, stage in zip(layout.parents, others):
            above = stored(parents.spread(covariance))
            between, left = stored(product(stage.gained, above)), stored(product(stage.reader, stage.cross))
            precisions.append(product(stage.reader, stage.own) - product(product(left, above), transposed(left)))
            rows = (
                [above, -transposed(between)],
                [-between, stage.conditional + product(between, transposed(stage.gained))],
            )
            covariance = stored(from_blocks(rows))
        return in_rows(layout, pairs_of(z), covariance.reshape(len(covariance), -1, covariance.shape[-1])), precisions
