"""Crossed effects: the last level is integrated out cluster by cluster, and the other levels in dense blocks.

No two clusters share a row, so the last level's information A1 is block diagonal. Let A2 be the information on
the other levels' effects, and C that between the two sets. With symbols as in `effects.py`, the equations

    [ A1 + Psi1^-1    C            ] [ u1 ]   [ b1 ]
    [ C'              A2 + Psi2^-1 ] [ u2 ] = [ b2 ]

are solved by block elimination. With K1 = (A1 + Psi1^-1)^-1 and K2 = (A2 - C' K1 C + Psi2^-1)^-1,

    u2 = K2 (b2 - (K1 C)' b1),    u1 = K1 (b1 - C u2).                                     (1)

The conditional variance of all the effects is

    [ K1 + K1 C K2 C' K1    -K1 C K2 ]
    [ -K2 C' K1             K2       ],    and the last level's P is S1 A1 - S1 C K2 C' S1'.  (2)

A `Vector` holds u1 as (clusters, q, 1, B), and then u2 as (blocks, m, 1, B). `incidence.py` explains m and c.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple

from rebjax.common.arrays import Floats, namespace
from rebjax.models.clusters import conditionals
from rebjax.models.crossed.blocks import by_block
from rebjax.models.crossed.dense import Block
from rebjax.models.generalized.effects import Solution, Variances, Vector, cluster_sums, outer_products, row_products
from rebjax.models.generalized.incidence import Incidence
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import product, transposed


class Crossing(NamedTuple):
    """The `Effects` of crossed levels."""

    layout: Layout
    z: Annotated[Floats, "rows q"]  # of the last level, on the scale of the linear predictor
    incidence: Incidence  # of the other levels

    def zeros(self, batch: int) -> Vector:
        xp = namespace(self.z)
        of_clusters = xp.zeros((len(self.layout.sizes), self.z.shape[1], 1, batch), self.z.dtype)
        of_blocks = xp.zeros((self.incidence.n_blocks, self.incidence.shape.size, 1, batch), self.z.dtype)
        return of_clusters, of_blocks

    def z_times(self, u: Vector) -> Annotated[Floats, "rows B"]:
        u1, u2 = u
        return row_products(self.layout, self.z, u1[:, :, 0]) + self.incidence.z @ u2.reshape(-1, u2.shape[-1])

    def z_transposed_times(self, values: Annotated[Floats, "rows B"]) -> Vector:
        incidence = self.incidence
        values = stored(values)
        of_blocks = stored(incidence.z_transposed @ values).reshape(incidence.n_blocks, -1, 1, values.shape[-1])
        of_clusters = cluster_sums(self.layout, self.z, values)[:, :, None]
        return of_clusters, of_blocks

    def factorise(
        self,
        working_weight: Annotated[Floats, "rows B"],
        factors: Sequence[Annotated[Floats, "q q B"]],
        psi_changes: Sequence[Annotated[Floats, "q q B"]],
    ) -> _CrossedFactorisation:
        """Eliminate the last level, and factorise the dense blocks that this leaves."""
        incidence = self.incidence
        q = self.z.shape[1]
        m = incidence.shape.size
        batch = working_weight.shape[-1]
        factors = [factor[None] for factor in factors]
        psi_changes = [change[None] for change in psi_changes]
        working_weight = stored(working_weight)

        information = cluster_sums(self.layout, outer_products(self.z), working_weight).reshape(-1, q, q, batch)
        last_change = psi_changes[-1] if psi_changes else None
        variance, shrinkage, log_determinant = conditionals(information, factors[-1], last_change)

        cross = stored(incidence.weights_to_cross @ working_weight).reshape(len(information), q, -1, batch)
        block_information = stored(incidence.weights_to_blocks @ working_weight).reshape(-1, m, m, batch)
        regression = stored(product(variance, cross))
        schur_complement = stored(block_information - incidence.block_products(cross, regression))
        return _CrossedFactorisation(
            effects=self,
            information=information,
            conditional_variance=variance,
            shrinkage=shrinkage,
            log_determinant=log_determinant,
            cross=cross,
            regression=regression,
            block_information=block_information,
            block=Block.of(incidence.shape, schur_complement, factors[:-1], psi_changes[:-1]),
        )

    def by_level(self, u: Vector) -> list[Annotated[Floats, "units q 1 B"]]:
        u1, u2 = u
        return [*self.incidence.shape.by_unit(u2), u1]

    def in_layout_order(self, stacks: Sequence[Floats]) -> list[Floats]:
        *in_blocks, last = stacks
        return [*map(take, in_blocks, self.incidence.unit_places), last]

    def by_outermost_cluster(self, stacks: Sequence[Floats]) -> list[Floats]:
        return by_block(self.incidence.cluster_blocks, stacks)


class _CrossedFactorisation(NamedTuple):
    """The `Factorisation` of crossed levels."""

    effects: Crossing
    information: Annotated[Floats, "clusters q q B"]  # A1
    conditional_variance: Annotated[Floats, "clusters q q B"]  # K1, which takes the other levels' effects as known
    shrinkage: Annotated[Floats, "clusters q q B"]  # S1
    log_determinant: Annotated[Floats, "clusters B"]  # of I + Psi1 A1
    cross: Annotated[Floats, "clusters q c B"]  # C, in the columns that each cluster lists
    regression: Annotated[Floats, "clusters q c B"]  # K1 C
    block_information: Annotated[Floats, "blocks m m B"]  # A2
    block: Block  # A2 - C' K1 C, factorised; its `conditional` is K2

    @property
    def log_determinants(self) -> list[Annotated[Floats, "units B"]]:
        """A block has just one, which is shared equally among its units of the first level."""
        of_blocks = self.block.logs
        n_first, *n_others = (n_units for n_units, _ in self.block.shape.levels)
        of_first = (of_blocks / n_first).repeat(n_first, axis=0)
        of_others = [(0 * of_blocks).repeat(n_units, axis=0) for n_units in n_others]
        return [of_first, *of_others, self.log_determinant]

    def information_times(self, u: Vector) -> Vector:
        incidence = self.effects.incidence
        u1, u2 = u
        of_clusters = product(self.information, u1) + incidence.times_vector(self.cross, u2)
        of_blocks = incidence.transposed_times_vector(self.cross, u1) + product(self.block_information, u2)
        return of_clusters, of_blocks

    def solve(self, right_side: Vector) -> Solution:
        """By (1)."""
        incidence = self.effects.incidence
        b1, b2 = right_side
        b1 = stored(b1)
        of_blocks = self.block.solve(b2 - incidence.transposed_times_vector(self.regression, b1))
        reduced = stored(b1 - incidence.times_vector(self.cross, of_blocks.effects))
        return Solution(
            effects=(stored(product(self.conditional_variance, reduced)), of_blocks.effects),
            scores=(product(self.shrinkage, reduced), of_blocks.scores),
        )

    def variances(self) -> Variances:
        """By (2), in just those entries that some row touches."""
        layout, z, incidence = self.effects
        batch = self.information.shape[-1]
        k1 = self.conditional_variance
        k2 = self.block.conditional
        s1 = self.shrinkage

        c_k2 = stored(incidence.times_matrix(self.cross, k2))
        c_k2_c = stored(product(c_k2, transposed(self.cross)))
        minus_covariance = product(k1, c_k2)
        cluster_variance = k1 + product(product(k1, c_k2_c), k1)
        cluster_precision = product(s1, self.information) - product(product(s1, c_k2_c), transposed(s1))

        # z' K z = var(z1' u1) + var(z2' u2) + 2 cov(z1' u1, z2' u2).
        of_predictor = row_products(layout, outer_products(z), cluster_variance.reshape(len(k1), -1, batch))
        of_predictor = of_predictor + incidence.blocks_to_rows @ k2.reshape(-1, batch)
        of_predictor = of_predictor - 2 * (incidence.cross_to_rows @ minus_covariance.reshape(-1, batch))
        return Variances(of_predictor, [*self.block.precisions(), cluster_precision])
