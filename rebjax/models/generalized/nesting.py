"""Nested effects, integrated out level by level by block Gaussian elimination. Symbols are as in `effects.py`.

Take a unit, with all the levels below it already eliminated. Let A be the information on its q effects, and C that
between them and the effects of its ancestors, the units that contain it. If the ancestors' effects were known,

    K = (A + Psi^-1)^-1,    u = K (b - C u_ancestors)                                      (1)

would solve the unit's equations, whose right side is b. Eliminating the unit, from the innermost level outwards,

    takes C' K C from its ancestors' information, and (K C)' b from their right side.      (2)

On the way back in, with G the conditional variance of the ancestors' effects, that of theirs and the unit's is

    [ G         -G (K C)'           ]
    [ -K C G    K + K C G (K C)'    ],    and the unit's block of P is S A - S C G (S C)'. (3)

A `Vector` holds a (units, q, 1, B) stack for each level, outermost first.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple

from rebjax.common.arrays import Floats, namespace
from rebjax.models.clusters import conditionals
from rebjax.models.generalized.effects import Solution, Variances, Vector, cluster_sums, outer_products, row_products
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import from_blocks, product, transposed


class Nesting(NamedTuple):
    """The `Effects` of nested levels. In shapes, "effects" counts those of all levels that reach one row."""

    layout: Layout
    z: Annotated[Floats, "rows effects"]  # on the scale of the linear predictor

    def zeros(self, batch: int) -> Vector:
        xp = namespace(self.z)
        structure = self.layout.structure
        return tuple(
            xp.zeros((n_units, sum(block_sizes), 1, batch), self.z.dtype)
            for n_units, block_sizes in zip(structure.units, structure.blocks)
        )

    def z_times(self, u: Vector) -> Annotated[Floats, "rows B"]:
        return row_products(self.layout, self.z, self.spread_to_clusters(u)[:, :, 0])

    def z_transposed_times(self, values: Annotated[Floats, "rows B"]) -> Vector:
        return self.sum_to_levels(cluster_sums(self.layout, self.z, values)[:, :, None])

    def spread_to_clusters(self, u: Vector) -> Annotated[Floats, "clusters effects 1 B"]:
        """List for each innermost cluster its ancestors' effects, and then its own."""
        lineage = u[0]
        for parents, of_level in zip(self.layout.parents, u[1:]):
            lineage = stored(namespace(of_level).concatenate([parents.spread(lineage), of_level], axis=1))
        return lineage

    def sum_to_levels(self, values: Annotated[Floats, "clusters effects 1 B"]) -> Vector:
        """Sum the clusters' values into the units whose effects they are: the transpose of `spread_to_clusters`."""
        innermost_first = []
        for level in reversed(range(1, self.layout.structure.depth)):
            n_above = self.layout.structure.columns(level).start
            innermost_first.append(values[:, n_above:])
            values = self.layout.parents[level - 1].sums(values[:, :n_above])
        return values, *reversed(innermost_first)

    def factorise(
        self,
        working_weight: Annotated[Floats, "rows B"],
        factors: Sequence[Annotated[Floats, "q q B"]],
        psi_changes: Sequence[Annotated[Floats, "q q B"]],
    ) -> NestedFactorisation:
        """Eliminate the levels from the innermost outwards, by (2)."""
        layout = self.layout
        n_effects = self.z.shape[1]
        flat_information = cluster_sums(layout, outer_products(self.z), working_weight)
        cluster_information = flat_information.reshape(
            len(layout.sizes), n_effects, n_effects, working_weight.shape[-1]
        )

        remaining = cluster_information
        innermost_first = []
        for level in reversed(range(layout.structure.depth)):
            n_above = layout.structure.columns(level).start
            information = remaining[:, n_above:, n_above:]
            cross = remaining[:, n_above:, :n_above]
            factor = factors[level][None]
            psi_change = psi_changes[level][None] if psi_changes else None
            variance, shrinkage, log_determinant = conditionals(information, factor, psi_change)
            regression = stored(product(variance, cross))
            innermost_first.append(_Level(information, cross, regression, variance, shrinkage, log_determinant))
            if level > 0:
                schur_complement = remaining[:, :n_above, :n_above] - product(transposed(cross), regression)
                remaining = layout.parents[level - 1].sums(schur_complement)
        return NestedFactorisation(self, cluster_information, innermost_first[::-1])

    def by_level(self, u: Vector) -> list[Annotated[Floats, "units q 1 B"]]:
        return list(u)

    def in_layout_order(self, stacks: Sequence[Floats]) -> list[Floats]:
        return list(stacks)

    def by_outermost_cluster(self, stacks: Sequence[Floats]) -> list[Floats]:
        return [self.layout.to_top(stack, level) for level, stack in enumerate(stacks)]


class _Level(NamedTuple):
    """One level's units, with those below eliminated, and given the effects above."""

    information: Annotated[Floats, "units q q B"]  # A
    cross: Annotated[Floats, "units q above B"]  # C
    regression: Annotated[Floats, "units q above B"]  # K C: how far the unit's effects fall as those above rise
    conditional_variance: Annotated[Floats, "units q q B"]  # K
    shrinkage: Annotated[Floats, "units q q B"]  # S
    log_determinant: Annotated[Floats, "units B"]  # of I + Psi A


class NestedFactorisation(NamedTuple):
    """The `Factorisation` of nested levels."""

    effects: Nesting
    cluster_information: Annotated[Floats, "clusters effects effects B"]  # Z' W Z of each one's rows
    levels: list[_Level]  # outermost first

    @property
    def log_determinants(self) -> list[Annotated[Floats, "units B"]]:
        return [level.log_determinant for level in self.levels]

    def information_times(self, u: Vector) -> Vector:
        return self.effects.sum_to_levels(product(self.cluster_information, self.effects.spread_to_clusters(u)))

    def solve(self, right_side: Vector) -> Solution:
        return self._substitute_inwards(self._eliminate_outwards(right_side))

    def _eliminate_outwards(self, right_side: Vector) -> Vector:
        """Give each level the right side that remains once the levels below it are eliminated, by (2)."""
        parents = self.effects.layout.parents
        reduced = list(right_side)
        from_below = None  # what the eliminated levels take from this level and from those above it
        for k, level in reversed(list(enumerate(self.levels))):
            n_above = level.cross.shape[2]
            if from_below is not None:
                reduced[k] = reduced[k] - from_below[:, n_above:]
            reduced[k] = stored(reduced[k])
            if k > 0:
                passed_up = product(transposed(level.regression), reduced[k])
                if from_below is not None:
                    passed_up = passed_up + from_below[:, :n_above]
                from_below = parents[k - 1].sums(passed_up)
        return tuple(reduced)

    def _substitute_inwards(self, reduced: Vector) -> Solution:
        """Solve for each level given those above it, by (1)."""
        parents = self.effects.layout.parents
        effects = []
        scores = []
        above = None  # the effects of each unit's ancestors
        for k, (level, right_side) in enumerate(zip(self.levels, reduced)):
            if above is not None:
                above = stored(parents[k - 1].spread(above))
                right_side = stored(right_side - product(level.cross, above))
            u = stored(product(level.conditional_variance, right_side))
            effects.append(u)
            scores.append(product(level.shrinkage, right_side))
            above = u if above is None else namespace(u).concatenate([above, u], axis=1)
        return Solution(tuple(effects), tuple(scores))

    def variances(self) -> Variances:
        """Build the joint conditional variance of the effects that reach each unit, level by level, by (3)."""
        layout, z = self.effects
        outermost, *inner_levels = self.levels
        joint = outermost.conditional_variance
        precisions = [product(outermost.shrinkage, outermost.information)]
        for parents, level in zip(layout.parents, inner_levels):
            above = stored(parents.spread(joint))  # G
            between = stored(product(level.regression, above))  # K C G
            shrunk_cross = stored(product(level.shrinkage, level.cross))  # S C
            precision_given_above = product(level.shrinkage, level.information)
            precisions.append(precision_given_above - product(product(shrunk_cross, above), transposed(shrunk_cross)))
            upper = [above, -transposed(between)]
            lower = [-between, level.conditional_variance + product(between, transposed(level.regression))]
            joint = stored(from_blocks([upper, lower]))
        of_predictor = row_products(
            layout, outer_products(z), joint.reshape(len(joint), z.shape[1] ** 2, joint.shape[-1])
        )
        return Variances(of_predictor, precisions)
