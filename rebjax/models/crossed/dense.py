"""Integrate a block's effects out of its cross-products. All arrays are stacks, with a unit for each block.

Let n be a unit's rows times its variance. A product with an explicit inverse loses n times the rounding
error, and subtracting it from the data loses as much again. Everything here is arranged to lose n only once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax

from rebjax.arrays import Floats
from rebjax.models.crossed.blocks import Shape
from rebjax.numerics.inverses import invert_any
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import from_blocks, identity, invert, product, transposed


class Solved(NamedTuple):
    """For some columns y, of which Z' y is `given`."""

    given: Floats
    effects: Floats  # u, predicted
    scores: Floats  # a = Z' V^-1 y, so that u = Psi a
    rough: Floats  # u before it was refined
    white: Floats  # L' a, likewise
    residual: Floats  # of the equations for that
    refinement: Floats  # M^-1 residual


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """With L the effects' factor, and M = I + L' zz L. Any `changes` are added to each Psi, to first order."""

    factors: list[Floats]  # per level (1, q, q, B); and so are the next two
    dampers: list[Floats]  # (I + typical rows * Psi)^-1
    changes: list[Floats]
    zz: Floats
    inverse: Floats  # M^-1
    conditional: Floats  # L M^-1 L', the covariance of the effects given the data and the coefficients
    logs: Floats  # (blocks, B) of M
    unchanged: tuple[Floats, Floats] | None  # with changes: `reader`, and Z' V^-1 Z
    shape: Shape = field(metadata={"static": True})

    @classmethod
    def of(cls, shape: Shape, zz: Floats, factors: list[Floats], changes: list[Floats]) -> Block:
        if not shape.levels:
            return cls([], [], [], zz, zz, zz, zz.sum(axis=(1, 2)), None, shape)
        inverse, logs = invert_any(scaled(shape, factors, zz))
        conditional = stored(shape.times(factors, transposed(stored(shape.times(factors, inverse)))))
        dampers = [invert(identity(f) + n * product(f, transposed(f)))[0] for n, f in zip(shape.rows, factors)]
        block = cls(factors, dampers, [], zz, inverse, conditional, logs, None, shape)
        if not changes:
            return block
        reader = block.reader()
        conditional = stored(block.conditional + product(transposed(reader), stored(shape.times(changes, reader))))
        return replace(block, changes=changes, conditional=conditional, unchanged=(reader, stored(product(reader, zz))))

    def reader(self) -> Floats:
        """(I + zz Psi)^-1, without any changes."""
        return self._scores(identity(self.zz) - product(self.zz, self.conditional), self.conditional)

    def solve(self, given: Floats) -> Solved:
        """With one step of iterative refinement."""
        if not self.shape.levels:
            return Solved(*[given] * 7)
        shape, given = self.shape, stored(given)
        lefts = [transposed(factor) for factor in self.factors]
        white = stored(product(self.inverse, stored(shape.times(lefts, given))))
        rough = stored(shape.times(self.factors, white))
        left = stored(given - product(self.zz, rough))
        residual = stored(shape.times(lefts, left) - white)
        refinement = stored(product(self.inverse, residual))
        effects = stored(rough + shape.times(self.factors, refinement))
        scores = self._scores(left, effects)
        if self.unchanged is not None:
            moved = stored(shape.times(self.changes, scores))
            effects = effects + product(transposed(self.unchanged[0]), moved)
            scores = scores - product(self.unchanged[1], moved)
        return Solved(given, effects, scores, rough, white, residual, refinement)

    def explained(self, a: Solved, b: Solved) -> Floats:
        """What the effects take of the product of two sets of columns. Errors in the solutions enter it squared."""
        found = product(transposed(a.given), b.rough) + product(transposed(a.white), b.residual)
        found = found + product(transposed(a.residual), b.refinement)
        return (
            found + product(transposed(a.scores), self.shape.times(self.changes, b.scores)) if self.changes else found
        )

    def precisions(self, times_factors: bool = False) -> list[Floats]:
        """Each level's (units, q, q, B) diagonal blocks of Z' V^-1 Z.

        A search needs them only `times_factors`, which spares a product of two blocks.
        """
        if self.unchanged is None:
            right = transposed(stored(self.shape.times(self.factors, self.inverse))) if times_factors else self.reader()
            return self.shape.diagonal(self.zz, right)
        reader, whole = self.unchanged
        moved = transposed(self.shape.times(self.changes, whole))
        return [a - b for a, b in zip(self.shape.diagonal(self.zz, reader), self.shape.diagonal(stored(moved), whole))]

    def _scores(self, subtracted: Floats, effects: Floats) -> Floats:
        """a is both what the effects leave, which suits a small variance, and Psi^-1 u, which suits a large one."""
        rows = [n * identity(factor) for n, factor in zip(self.shape.rows, self.factors)]
        return stored(self.shape.times(self.dampers, subtracted + self.shape.times(rows, effects)))


def scaled(shape: Shape, factors: Sequence[Floats], zz: Floats) -> Floats:
    """M, from each level's (1, q, q, B) factor."""
    lefts = [transposed(factor) for factor in factors]
    return identity(zz) + shape.times(lefts, transposed(stored(shape.times(lefts, zz))))


class Absorbed(NamedTuple):
    """A block, with the fixed columns that follow its own."""

    block: Block
    x: Solved
    xx: Floats  # what the effects leave

    @classmethod
    def of(cls, shape: Shape, gram: Floats, factors: list[Floats], changes: list[Floats]) -> Absorbed:
        """`gram` is (blocks, P, P, B)."""
        m = shape.size
        block = Block.of(shape, stored(gram[:, :m, :m]), factors, changes)
        x = block.solve(gram[:, :m, m:])
        return cls(block, x, stored(gram[:, m:, m:] - block.explained(x, x)))

    def log_slopes(self, inverse: Floats | None, times_factors: bool = False) -> tuple[Floats, list[Floats]]:
        """The log-determinants' derivative in the cross-products, and each unit's part of that in Psi.

        `inverse` is the (p, p, B) one of X' V^-1 X under REML, and otherwise None.
        """
        block, x = self.block, self.x
        parts = block.precisions(times_factors)
        conditional = block.conditional
        with_x = 0 * x.effects
        of_x = 0 * self.xx
        if inverse is not None:
            with_x, of_x = stored(product(x.effects, inverse[None])), of_x + inverse
            lost = block.shape.diagonal(stored(product(x.scores, inverse[None])), x.scores)
            parts = [a - b for a, b in zip(parts, map(product, lost, block.factors) if times_factors else lost)]
            conditional = conditional + product(with_x, transposed(x.effects))
        rows = [conditional, -with_x], [-transposed(with_x), of_x]
        return from_blocks(rows), parts
