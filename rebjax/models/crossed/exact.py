"""The profiled deviance of a crossed model and what follows from it, by factoring each block."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from rebjax.arrays import Floats, namespace
from rebjax.models.clusters import precisions
from rebjax.models.crossed.blocks import by_block, over_blocks
from rebjax.models.crossed.columns import Columns, Reduced
from rebjax.models.crossed.dense import Absorbed, Solved
from rebjax.models.objective import Evaluation, Held, profile
from rebjax.models.products import Products
from rebjax.numerics.loops import stored
from rebjax.numerics.matrices import sweep
from rebjax.numerics.stacks import product, transposed


class System(NamedTuple):
    """All that does not involve the response."""

    columns: Columns
    factors: list[Floats]  # per level (1, q, q, B)
    precision: Floats  # (clusters, q, q, B) T
    reader: Floats  # R' T
    blocks: Absorbed
    logs: Floats  # (blocks, B) of V

    @classmethod
    def at(cls, columns: Columns, factors: Sequence[Floats], changes: Sequence[Floats] = ()) -> System:
        """`factors` and any first-order `changes` in Psi are (q, q, B) per level."""
        factors, changes = [f[None] for f in factors], [change[None] for change in changes]
        precision, reader, logs = precisions(columns.own, factors[-1], *changes[-1:])
        gram = columns.within + columns.grams.gram(precision)
        blocks = Absorbed.of(columns.shape, gram, factors[:-1], changes[:-1])
        return cls(columns, factors, precision, reader, blocks, columns.block.sums(logs) + blocks.block.logs)

    def inverse(self, weights: Floats | None = None) -> Floats:
        """(p, p, B) of X' V^-1 X."""
        xx = over_blocks(self.blocks.xx, weights)[0]
        return sweep(xx, len(xx)).inverse

    def unit_slopes(self, inverse: Floats | None, times_factors: bool = False) -> list[Floats]:
        """Each level's (units, q, q, B) parts of the log-determinants' derivative in Psi; see `log_slopes`."""
        columns, reader = self.columns, self.reader
        in_gram, parts = self.blocks.log_slopes(inverse, times_factors)
        doubt = columns.grams.spread(in_gram).reshape(*reader.shape[:3], -1)
        last = product(reader, stored(columns.own - product(doubt, transposed(reader))))
        return [*parts, product(last, self.factors[-1]) if times_factors else last]


class Regression(NamedTuple):
    """Responses under a `System`. The last two are by block, under V^-1."""

    system: System
    y: Floats
    solved: Solved  # if the coefficients were zero
    xy: Floats  # (blocks, p, 1, B)
    yy: Floats  # (blocks, B)

    @classmethod
    def of(cls, system: System, data: Reduced) -> Regression:
        columns, (block, x, _), m = system.columns, system.blocks, system.columns.shape.size
        weighted = stored(product(system.precision, data.y))
        wy = stored(data.wy + columns.in_blocks(weighted))
        solved = block.solve(wy[:, :m])
        yy = data.yy + columns.block.sums(_dot(data.y, weighted)) - block.explained(solved, solved)[:, 0, 0]
        return cls(system, data.y, solved, wy[:, m:] - block.explained(x, solved), yy)

    def scores(self, gamma: Floats) -> list[Floats]:
        """Each level's (units, q, 1, B) Z' V^-1 (y - X gamma)."""
        (columns, _, _, reader, blocks, _), coefficients = self.system, gamma[None, :, None]
        effects = stored(self.solved.effects - product(blocks.x.effects, coefficients))
        scores = stored(self.solved.scores - product(blocks.x.scores, coefficients))
        return [*columns.shape.by_unit(scores), stored(product(reader, self.y - columns.in_clusters(effects, gamma)))]

    def squares(self, gamma: Floats) -> Floats:
        """(blocks, B) of y - X gamma, under V^-1."""
        coefficients = gamma[None, :, None]
        return self.yy + _dot(coefficients, product(self.system.blocks.xx, coefficients) - 2 * self.xy)


def _dot(a: Floats, b: Floats) -> Floats:
    return product(transposed(a), b)[:, 0, 0]


def less_squares(
    parts: Sequence[Floats], scores: Sequence[Floats], sigma2: Floats, factors: Sequence[Floats] | None
) -> list[Floats]:
    """Each unit's part of the deviance's derivative in Psi, from that of the log-determinants."""
    rights = scores if factors is None else [product(transposed(f), a) for f, a in zip(factors, scores)]
    return [part - a * transposed(b) / sigma2 for part, a, b in zip(parts, scores, rights)]


def evaluate(
    columns: Columns,
    reml: bool,
    times_factors: bool,
    factors: Sequence[Floats],
    data: Reduced,
    weights: Floats | None,
    dof: Floats,
    held: Held | None = None,
) -> Evaluation:
    system = System.at(columns, factors)
    found = Regression.of(system, data)
    xx, xy, yy, logdet = (over_blocks(v, weights) for v in (system.blocks.xx, found.xy, found.yy, system.logs))
    fit = profile(Products(xx, xy, yy[0]), logdet[0], dof, reml, held)
    parts = system.unit_slopes(fit.inverse if reml else None, times_factors)
    parts = less_squares(parts, found.scores(fit.gamma), fit.sigma2, system.factors if times_factors else None)
    xp = namespace(fit.deviance)
    fit = fit._replace(inverse=xp.broadcast_to(fit.inverse, (*fit.inverse.shape[:2], len(fit.deviance))))
    return Evaluation(fit, [over_blocks(part, weights) for part in by_block(columns.block, parts)])
