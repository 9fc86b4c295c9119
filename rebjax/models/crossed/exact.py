"""The profiled deviance of a crossed model and what follows from it, by factoring each block.

With T_i as in `columns`, M as in `dense`, and the scores a_j = Z_j' V^-1 (y - X gamma) of a level's units j,

    log |V| = sum over clusters of -log |T_i| + sum over blocks of log |M|
    d deviance / d Psi = sum_j (Z_j' V^-1 Z_j - a_j a_j' / sigma2)

REML adds log |X' V^-1 X|, and so has V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1 between the Z_j (Harville 1977).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple

from rebjax.common.arrays import Floats, namespace
from rebjax.models.clusters import precisions
from rebjax.models.crossed.blocks import by_block, over_blocks
from rebjax.models.crossed.columns import Columns, Reduced
from rebjax.models.crossed.dense import Absorbed, Solved
from rebjax.models.objective import Evaluation, Held, profile
from rebjax.models.products import Products
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import product, transposed
from rebjax.numerics.sweep import sweep


class System(NamedTuple):
    """V at one Psi, factored: all that does not involve the response."""

    columns: Columns
    factors: list[Annotated[Floats, "1 q q B"]]  # per level
    precision: Annotated[Floats, "clusters q q B"]  # T
    to_scores: Annotated[Floats, "clusters q q B"]  # R' T, which takes a residual's coordinates to the scores
    absorbed: Absorbed
    logdets: Annotated[Floats, "blocks B"]  # of V

    @classmethod
    def at(
        cls,
        columns: Columns,
        factors: Sequence[Annotated[Floats, "q q B"]],
        changes: Sequence[Annotated[Floats, "q q B"]] = (),
    ) -> System:
        """Integrate out the last level and then the blocks, at each level's factor and any change in its Psi."""
        factors = [factor[None] for factor in factors]
        changes = [change[None] for change in changes]
        last_change = changes[-1] if changes else None
        precision, to_scores, cluster_logdets = precisions(columns.r_factor, factors[-1], last_change)
        gram = columns.within + columns.grams.gram(precision)
        absorbed = Absorbed.of(columns.shape, gram, factors[:-1], changes[:-1])
        logdets = columns.block.sums(cluster_logdets) + absorbed.block.logs
        return cls(columns, factors, precision, to_scores, absorbed, logdets)

    def xx_inverse(self, weights: Annotated[Floats, "blocks B"] | None = None) -> Annotated[Floats, "p p B"]:
        """(X' V^-1 X)^-1, the coefficients' covariance over sigma2."""
        xx = over_blocks(self.absorbed.schur_complement, weights)[0]
        return sweep(xx, len(xx)).inverse

    def logdet_slopes(
        self, xx_inverse: Annotated[Floats, "p p B"] | None, times_factors: bool = False
    ) -> list[Annotated[Floats, "units q q B"]]:
        """Each unit's part of the log-determinants' derivative in its level's Psi. Under ML `xx_inverse` is None.

        A cluster's is R' T (R - C K C' T R), where K is the covariance of the errors in its block's [u, gamma].
        """
        error_covariance, other_levels = self.absorbed.logdet_slopes(xx_inverse, times_factors)
        fitted_covariance = self.columns.grams.adjoint(error_covariance).reshape(*self.to_scores.shape[:3], -1)
        unexplained = stored(self.columns.r_factor - product(fitted_covariance, transposed(self.to_scores)))
        last_level = product(self.to_scores, unexplained)
        if times_factors:
            last_level = product(last_level, self.factors[-1])
        return [*other_levels, last_level]


class Regression(NamedTuple):
    """A batch of responses under a `System`, from which their residuals follow at any gamma."""

    system: System
    coordinates: Annotated[Floats, "clusters q 1 B"]  # U' y
    solved: Solved  # the blocks' effects if gamma were zero
    xy: Annotated[Floats, "blocks p 1 B"]  # X' V^-1 y
    yy: Annotated[Floats, "blocks B"]  # y' V^-1 y

    @classmethod
    def of(cls, system: System, data: Reduced) -> Regression:
        """Integrate the last level, and then the blocks, out of the products with y."""
        columns = system.columns
        block = system.absorbed.block
        m = columns.shape.size
        weighted = stored(product(system.precision, data.coordinates))
        wy = stored(data.wy + columns.in_blocks(weighted))
        yy = data.yy + columns.block.sums(_dot(data.coordinates, weighted))

        solved = block.solve(wy[:, :m])
        xy = wy[:, m:] - block.explained(system.absorbed.x, solved)
        yy = yy - block.explained(solved, solved)[:, 0, 0]
        return cls(system, data.coordinates, solved, xy, yy)

    def scores(self, gamma: Annotated[Floats, "p B"]) -> list[Annotated[Floats, "units q 1 B"]]:
        """Each level's scores, Z' V^-1 (y - X gamma)."""
        columns = self.system.columns
        x = self.system.absorbed.x
        coefficients = gamma[None, :, None]
        block_effects = stored(self.solved.effects - product(x.effects, coefficients))
        block_scores = stored(self.solved.scores - product(x.scores, coefficients))
        residuals = self.coordinates - columns.in_clusters(block_effects, gamma)
        return [*columns.shape.by_unit(block_scores), stored(product(self.system.to_scores, residuals))]

    def squares(self, gamma: Annotated[Floats, "p B"]) -> Annotated[Floats, "blocks B"]:
        """Each block's residual sum of squares, (y - X gamma)' V^-1 (y - X gamma)."""
        coefficients = gamma[None, :, None]
        xx = self.system.absorbed.schur_complement
        return self.yy + _dot(coefficients, product(xx, coefficients) - 2 * self.xy)


def _dot(a: Annotated[Floats, "units k 1 B"], b: Annotated[Floats, "units k 1 B"]) -> Annotated[Floats, "units B"]:
    return product(transposed(a), b)[:, 0, 0]


def deviance_slopes(
    logdet_slopes: Sequence[Annotated[Floats, "units q q B"]],
    scores: Sequence[Annotated[Floats, "units q 1 B"]],
    sigma2: Annotated[Floats, "B"],
    factors: Sequence[Annotated[Floats, "1 q q B"]] | None = None,
) -> list[Annotated[Floats, "units q q B"]]:
    """Each unit's part of the deviance's derivative in Psi: that of the log-determinants, less a a' / sigma2.

    With `factors`, the slopes that come in and those that go out are both multiplied by them.
    """
    rights = scores if factors is None else [product(transposed(L), a) for L, a in zip(factors, scores)]
    return [slope - a * transposed(right) / sigma2 for slope, a, right in zip(logdet_slopes, scores, rights)]


def evaluate(
    columns: Columns,
    reml: bool,
    times_factors: bool,
    factors: Sequence[Annotated[Floats, "q q B"]],
    data: Reduced,
    weights: Annotated[Floats, "blocks B"] | None,
    dof: Annotated[Floats, "B"],
    held: Held | None = None,
) -> Evaluation:
    """Work out the profiled deviance at each level's factor, and its derivative in each Psi."""
    system = System.at(columns, factors)
    regression = Regression.of(system, data)
    products = Products(
        xx=over_blocks(system.absorbed.schur_complement, weights),
        xy=over_blocks(regression.xy, weights),
        yy=over_blocks(regression.yy, weights)[0],
    )
    fit = profile(products, over_blocks(system.logdets, weights)[0], dof, reml, held)

    logdet_slopes = system.logdet_slopes(fit.inverse if reml else None, times_factors)
    scores = regression.scores(fit.gamma)
    unit_slopes = deviance_slopes(logdet_slopes, scores, fit.sigma2, system.factors if times_factors else None)
    slopes = [over_blocks(slope, weights) for slope in by_block(columns.block, unit_slopes)]

    # Replicates that share their factors share this too, but each gets a copy.
    inverse = namespace(fit.deviance).broadcast_to(fit.inverse, (*fit.inverse.shape[:2], len(fit.deviance)))
    return Evaluation(fit._replace(inverse=inverse), slopes)
