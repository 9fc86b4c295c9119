"""Integrate a block's effects out of its cross-products. All arrays are stacks, with a matrix for each block.

Here Z is the block's random columns, and products such as zz = Z'Z and zy = Z'y are taken with the last level
already integrated out. With Psi = L L', the penalised least squares of Bates, Maechler, Bolker and Walker (2015) is

    M = I + L' zz L                 which adds log |M| to log |V|
    s = M^-1 L' zy                  the spherical effects
    u = L s                         the predicted effects
    a = zy - zz u = Z' V^-1 y       their scores, so that u = Psi a
    y' V^-1 y = yy - zy' u

Let n be a unit's rows times its variance. A product with an explicit inverse loses n times the rounding
error, and subtracting it from the data loses as much again. Everything here is arranged to lose n only once.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import jax

from rebjax.common.arrays import Floats
from rebjax.models.crossed.blocks import Shape
from rebjax.numerics.inverses import invert_any
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import from_blocks, identity, invert, product, transposed


class Solved(NamedTuple):
    """The penalised least squares of k columns y. The last four fields are the steps of its refinement."""

    zy: Annotated[Floats, "blocks m k B"]
    effects: Annotated[Floats, "blocks m k B"]  # u
    scores: Annotated[Floats, "blocks m k B"]  # a
    rough_effects: Annotated[Floats, "blocks m k B"]  # u before it was refined
    rough_spherical: Annotated[Floats, "blocks m k B"]  # s, likewise
    residual: Annotated[Floats, "blocks m k B"]  # L' zy - M s, at that s
    refinement: Annotated[Floats, "blocks m k B"]  # M^-1 residual, which corrects it


class _Unchanged(NamedTuple):
    """Two matrices at Psi itself, through which a change in Psi acts."""

    to_scores: Annotated[Floats, "blocks m m B"]  # (I + zz Psi)^-1
    precision: Annotated[Floats, "blocks m m B"]  # Z' V^-1 Z


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Block:
    """The blocks, factored at one Psi. Any `changes` are added to it, to first order. Lists are by level."""

    factors: list[Annotated[Floats, "1 q q B"]]  # L
    shrinkages: list[Annotated[Floats, "1 q q B"]]  # (I + rows per unit * Psi)^-1
    changes: list[Annotated[Floats, "1 q q B"]]
    zz: Annotated[Floats, "blocks m m B"]
    inverse: Annotated[Floats, "blocks m m B"]  # M^-1
    conditional: Annotated[Floats, "blocks m m B"]  # L M^-1 L': the effects' covariance given y and gamma
    logs: Annotated[Floats, "blocks B"]  # log |M|
    unchanged: _Unchanged | None  # only with changes
    shape: Shape = field(metadata={"static": True})

    @classmethod
    def of(
        cls, shape: Shape, zz: Annotated[Floats, "blocks m m B"], factors: list[Floats], changes: list[Floats]
    ) -> Block:
        """Factor the blocks. A shape may have no levels, and every matrix is then as empty as `zz`."""
        if not shape.levels:
            return cls([], [], [], zz, zz, zz, zz.sum(axis=(1, 2)), None, shape)
        inverse, logs = invert_any(spherical_precision(shape, factors, zz))
        conditional = stored(shape.times(factors, transposed(stored(shape.times(factors, inverse)))))
        shrinkages = [
            invert(identity(L) + rows * product(L, transposed(L)))[0] for rows, L in zip(shape.rows_per_unit, factors)
        ]
        block = cls(factors, shrinkages, [], zz, inverse, conditional, logs, None, shape)
        return block._with_changes(changes) if changes else block

    def _with_changes(self, changes: list[Floats]) -> Block:
        """Add Delta to Psi, which adds S' Delta S to the conditional covariance, where S = (I + zz Psi)^-1."""
        to_scores = self._to_scores()
        d_conditional = product(transposed(to_scores), stored(self.shape.times(changes, to_scores)))
        unchanged = _Unchanged(to_scores, precision=stored(product(to_scores, self.zz)))
        return replace(self, changes=changes, conditional=stored(self.conditional + d_conditional), unchanged=unchanged)

    def solve(self, zy: Annotated[Floats, "blocks m k B"]) -> Solved:
        """Predict the effects from some columns y, with one step of iterative refinement."""
        shape = self.shape
        if not shape.levels:
            return Solved._make(zy for _ in Solved._fields)
        zy = stored(zy)
        factors_transposed = [transposed(factor) for factor in self.factors]
        rough_spherical = stored(product(self.inverse, stored(shape.times(factors_transposed, zy))))
        rough_effects = stored(shape.times(self.factors, rough_spherical))
        rough_scores = stored(zy - product(self.zz, rough_effects))
        residual = stored(shape.times(factors_transposed, rough_scores) - rough_spherical)
        refinement = stored(product(self.inverse, residual))
        effects = stored(rough_effects + shape.times(self.factors, refinement))
        scores = self._stable_scores(rough_scores, effects)
        if self.unchanged is not None:
            change_times_scores = stored(shape.times(self.changes, scores))
            effects = effects + product(transposed(self.unchanged.to_scores), change_times_scores)
            scores = scores - product(self.unchanged.precision, change_times_scores)
        return Solved(zy, effects, scores, rough_effects, rough_spherical, residual, refinement)

    def explained(self, left: Solved, right: Solved) -> Annotated[Floats, "blocks k_left k_right B"]:
        """What the effects take of the product of two sets of columns: zy' u.

        It is written so that errors in the solutions enter it squared.
        """
        explained = product(transposed(left.zy), right.rough_effects)
        explained = explained + product(transposed(left.rough_spherical), right.residual)
        explained = explained + product(transposed(left.residual), right.refinement)
        if self.changes:
            explained = explained + product(transposed(left.scores), self.shape.times(self.changes, right.scores))
        return explained

    def precisions(self, times_factors: bool = False) -> list[Annotated[Floats, "units q q B"]]:
        """Each unit's Z' V^-1 Z, which is its part of the derivative of log |V| in Psi.

        A search needs them only `times_factors`, as zz L M^-1, which spares a product of two blocks.
        """
        shape = self.shape
        if self.unchanged is not None:
            to_scores, precision = self.unchanged
            precision_times_change = stored(transposed(shape.times(self.changes, precision)))
            at_psi = shape.unit_diagonal(self.zz, to_scores)
            decreases = shape.unit_diagonal(precision_times_change, precision)
            return [value - decrease for value, decrease in zip(at_psi, decreases)]
        if times_factors:
            return shape.unit_diagonal(self.zz, transposed(stored(shape.times(self.factors, self.inverse))))
        return shape.unit_diagonal(self.zz, self._to_scores())

    def _to_scores(self) -> Annotated[Floats, "blocks m m B"]:
        """The matrix (I + zz Psi)^-1, which takes zy to the scores. It is for a block without changes."""
        return self._stable_scores(identity(self.zz) - product(self.zz, self.conditional), self.conditional)

    def _stable_scores(
        self, by_subtraction: Annotated[Floats, "blocks m k B"], effects: Annotated[Floats, "blocks m k B"]
    ) -> Annotated[Floats, "blocks m k B"]:
        """Blend the scores as zy - zz u, which suits a small variance, and as Psi^-1 u, which suits a large one.

        For any number r, a = (I + r Psi)^-1 (a + r u). Here r is the rows of a unit.
        """
        rows = [count * identity(factor) for count, factor in zip(self.shape.rows_per_unit, self.factors)]
        return stored(self.shape.times(self.shrinkages, by_subtraction + self.shape.times(rows, effects)))


def spherical_precision(
    shape: Shape, factors: Sequence[Annotated[Floats, "1 q q B"]], zz: Annotated[Floats, "blocks m m B"]
) -> Annotated[Floats, "blocks m m B"]:
    """M = I + L' zz L, the precision of the spherical effects given the data."""
    factors_transposed = [transposed(factor) for factor in factors]
    return identity(zz) + shape.times(factors_transposed, transposed(stored(shape.times(factors_transposed, zz))))


class Absorbed(NamedTuple):
    """The blocks' mixed-model equations (Henderson 1975), with the effects absorbed into those for gamma."""

    block: Block
    x: Solved  # the columns of X, as if they were responses
    schur_complement: Annotated[Floats, "blocks p p B"]  # X' V^-1 X

    @classmethod
    def of(
        cls, shape: Shape, gram: Annotated[Floats, "blocks P P B"], factors: list[Floats], changes: list[Floats]
    ) -> Absorbed:
        """Absorb the effects, given the cross-products of [Z, X]."""
        m = shape.size
        block = Block.of(shape, stored(gram[:, :m, :m]), factors, changes)
        x = block.solve(gram[:, :m, m:])
        return cls(block, x, stored(gram[:, m:, m:] - block.explained(x, x)))

    def logdet_slopes(
        self, xx_inverse: Annotated[Floats, "p p B"] | None, times_factors: bool = False
    ) -> tuple[Annotated[Floats, "blocks P P B"], list[Annotated[Floats, "units q q B"]]]:
        """Differentiate the log-determinants in the cross-products, and unit by unit in each level's Psi.

        The first derivative is the covariance of the errors in [u, gamma], over sigma2. `xx_inverse` is
        (X' V^-1 X)^-1 under REML. Under ML it is None, and gamma counts as known.
        """
        block = self.block
        d_logdet_d_psi = block.precisions(times_factors)
        of_effects = block.conditional
        minus_between = 0 * self.x.effects
        of_gamma = 0 * self.schur_complement
        if xx_inverse is not None:
            minus_between = stored(product(self.x.effects, xx_inverse[None]))
            of_effects = of_effects + product(minus_between, transposed(self.x.effects))
            of_gamma = of_gamma + xx_inverse
            lost_to_gamma = block.shape.unit_diagonal(stored(product(self.x.scores, xx_inverse[None])), self.x.scores)
            if times_factors:
                lost_to_gamma = [product(lost, factor) for lost, factor in zip(lost_to_gamma, block.factors)]
            d_logdet_d_psi = [slope - lost for slope, lost in zip(d_logdet_d_psi, lost_to_gamma)]
        d_logdet_d_gram = from_blocks([[of_effects, -minus_between], [-transposed(minus_between), of_gamma]])
        return d_logdet_d_gram, d_logdet_d_psi
