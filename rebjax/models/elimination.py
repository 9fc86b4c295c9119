"""Integrate out nested random effects, one level at a time: a pass up the levels, and a pass down.

The model is y = X gamma + Z u + e. A unit's effects have the covariance Psi, relative to the errors' variance.

**Up.** Take a unit whose inner levels are already integrated out, and let W be the precision of what is then its
error. With its own columns Z, its effects have the conditional covariance C = (Psi^-1 + Z'WZ)^-1. By Woodbury's
identity, integrating them out takes any other columns' cross-product A'WB to

    A'WB - (Z'WA)' C (Z'WB),

and adds log |I + Z'WZ Psi| to log |V|. After the outermost level, what is left is [X y]' V^-1 [X y].
This is the decomposition of Bates and Pinheiro (1998), on cross-products.

**Down.** Each unit learns the conditional mean and covariance of the effects above it, and from them those of its own.
With r the marginal residuals, its part in the deviance's derivative in Psi is

    Z' P Z - (Z' V^-1 r) (Z' V^-1 r)' / sigma^2,

where P is V^-1 under ML, and under REML V^-1 - V^-1 X (X' V^-1 X)^-1 X' V^-1 (Harville 1977).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.models.clusters import conditionals
from rebjax.models.layout import Layout
from rebjax.models.products import Products
from rebjax.numerics.groups import Groups
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import from_blocks, identity, product, summed_product, total, total_of_alike, transposed

Copies = Annotated[Floats, "units 1 1 B"] | None
"""How often each unit counts; None if each counts once."""


class RandomProducts(NamedTuple):
    """Each unit's cross-products of the `a` random columns that are not yet integrated out, with all columns."""

    zz: Annotated[Floats, "units a a B"]
    zx: Annotated[Floats, "units a p B"]
    zy: Annotated[Floats, "units a 1 B"]


class Stage(NamedTuple):
    """One level's units. Integrating them out adds `[z x y]' gain [z x y]` to the cross-products.

    `to_score` takes such a column to Z' U^-1 times it, for the covariance U of this level and those below.

    Usually `z`, `x` and `y` are Z'W times the columns. The gain is then -C, and `to_score` is I - Z'WZ C.
    `nested/likelihood.py` instead holds an innermost cluster's coordinates, where Z has the coordinates R. The gain is
    then (I + R Psi R')^-1, and `to_score` is R' times that. Only that form has a `scatter`.
    """

    z: Annotated[Floats, "units q a B"]  # for the random columns of the levels above
    x: Annotated[Floats, "units q p B"]
    y: Annotated[Floats, "units q 1 B"]
    own_z: Annotated[Floats, "units q q B"]  # for the level's own random columns
    gain: Annotated[Floats, "units q q B"]
    to_score: Annotated[Floats, "units q q B"]
    logdet: Annotated[Floats, "units B"]
    factor: Annotated[Floats, "1 q q B"]  # Psi is factor @ factor'
    conditional: Annotated[Floats, "units q q B"] | None  # C; None for coordinates
    parents: Groups | None
    copies: Copies
    scatter: Annotated[Floats, "units q q B"] | None = None  # of `y`, where a unit pools clusters and holds their mean

    def squares(self, y: Annotated[Floats, "units q 1 B"]) -> Annotated[Floats, "units B"]:
        """What each unit adds to the sum of squares of this response."""
        squares = product(transposed(y), product(times(self.copies, self.gain), y))[:, 0, 0]
        if self.scatter is None:
            return squares
        as_row = len(y), 1, y.shape[1] ** 2, -1
        return squares + product(self.gain.reshape(as_row), transposed(self.scatter.reshape(as_row)))[:, 0, 0]


class Marginal(NamedTuple):
    """What is left once some levels are integrated out. After the last it is [X y]' V^-1 [X y] and log |V|."""

    sums: Products | None  # None where only the stages are wanted
    logdet: Annotated[Floats, "B"]
    stages: tuple[Stage, ...] = ()  # outermost first

    @property
    def products(self) -> Products:
        assert self.sums is not None
        return self.sums


def times(copies: Copies, values: Floats) -> Floats:
    return values if copies is None else copies * values


def copies_by_level(layout: Layout, weights: Annotated[Floats, "outermost B"] | None) -> list[Copies]:
    """Each unit counts as often as its outermost cluster."""
    levels = range(layout.structure.depth)
    return [None if weights is None else layout.to_level(weights, 0, level)[:, None, None] for level in levels]


def integrate_stage(marginal: Marginal, stage: Stage) -> Marginal:
    """Add one level's part to the totals over all units."""
    if marginal.sums is None:
        return marginal._replace(stages=(stage, *marginal.stages))
    gain, (xx, xy, yy) = times(stage.copies, stage.gain), marginal.products
    xx = xx + summed_product(stage.x, product(gain, stage.x))
    xy = xy + summed_product(stage.x, product(gain, stage.y))
    yy = yy + total(stage.squares(stage.y))[0]
    logdet = marginal.logdet + total_of_alike(times(stage.copies, stage.logdet[:, None, None]))[0, 0, 0]
    return Marginal(Products(xx, xy, yy), logdet, (stage, *marginal.stages))


def pass_to_parents(of_parents: RandomProducts, stage: Stage, n_pooled: Copies = None) -> RandomProducts:
    """Add one level's part to its parents' cross-products. `n_pooled` counts the clusters in each of its units."""
    assert stage.parents is not None
    z_gain = stored(product(transposed(stage.z), times(n_pooled, stage.gain)))
    pairs = zip(of_parents, (stage.z, stage.x, stage.y))
    return RandomProducts(*(before + stage.parents.sums(product(z_gain, columns)) for before, columns in pairs))


def ascend(
    layout: Layout,
    marginal: Marginal,
    random: RandomProducts,
    factors: Sequence[Annotated[Floats, "q q B"]],
    copies: Sequence[Copies],
    changes: Sequence[Annotated[Floats, "q q 1"]] | None = None,
) -> Marginal:
    """Integrate out every level that `marginal` still has, from the inside. `random` is for the innermost of those.

    `changes` are added to each Psi, to first order, for differentiating the gradient. They leave `logdet` as it is.
    """
    for level in reversed(range(layout.structure.depth - len(marginal.stages))):
        above, own = slice(layout.structure.columns(level).start), layout.structure.columns(level)
        factor, own_z = factors[level][None], random.zz[:, own, own]
        conditional, to_score, logdet = conditionals(own_z, factor, None if changes is None else changes[level][None])
        stage = Stage(
            z=random.zz[:, own, above],
            x=random.zx[:, own],
            y=random.zy[:, own],
            own_z=own_z,
            gain=-conditional,
            to_score=to_score,
            logdet=logdet,
            factor=factor,
            conditional=conditional,
            parents=layout.parents[level - 1] if level else None,
            copies=copies[level],
        )
        marginal = integrate_stage(marginal, stage)
        if stage.parents is not None:
            of_children = random.zz[:, above, above], random.zx[:, above], random.zy[:, above]
            random = pass_to_parents(RandomProducts(*map(stage.parents.sums, of_children)), stage)
    return marginal


def amplification(stages: Sequence[Stage]) -> Annotated[Floats, "B"]:
    """Roughly how many times the rounding error of a typical unit's gradient exceeds that of one operation.

    Coordinates lose the condition number of their covariance. Cross-products are subtracted, and lose the ratio of
    the effects' variance to that of their errors.
    """
    worst: Floats = np.zeros((), stages[0].gain.dtype)
    for stage in stages:
        loadings = product(stage.own_z, stage.factor)
        if stage.conditional is None:
            loss = (1 + (loadings**2).sum(axis=(1, 2))) * stage.gain.trace(0, 1, 2)
        else:
            loss = (loadings * stage.factor).sum(axis=(1, 2))
        worst = namespace(loss).maximum(worst, loss.mean(axis=0))
    return worst


class Moments(NamedTuple):
    """The law, given the data, of all the `a` effects that reach a unit's rows. It is relative to sigma^2."""

    mean: Annotated[Floats, "units a 1 B"]
    covariance: Annotated[Floats, "units a a B"]
    with_coefficients: Annotated[Floats, "units a p B"]  # their covariance; p is 0 if the coefficients count as known


class Posterior(NamedTuple):
    """One level's units, given the data."""

    effects: Annotated[Floats, "units q 1 B"]  # predicted
    gradient: Annotated[Floats, "units q q B"]  # each unit's part in the deviance's derivative in Psi
    moments: Moments | None  # of its own effects and those above; None for coordinates


def descend(
    stages: Sequence[Stage],
    gamma: Annotated[Floats, "p B"],
    gamma_covariance: Annotated[Floats, "p p B"] | None = None,
    sigma2: Annotated[Floats, "B"] | None = None,
) -> Iterator[Posterior]:
    """Each level's posterior, from the outermost in.

    `gamma_covariance` is (X' V^-1 X)^-1 under REML, which treats the coefficients as unknown.
    Without `sigma2`, the gradients are those of the log-determinants alone, Z' P Z.
    """
    above = None
    for stage in stages:
        if above is not None and stage.parents is not None:
            above = Moments(*(stage.parents.spread(stored(moment)) for moment in above))
        explained = _explained(stage, above, gamma, gamma_covariance)
        gradient = _gradient(stage, explained, sigma2)
        if stage.conditional is None:
            score = product(stage.to_score, explained.residual)
            yield Posterior(product(stage.factor, product(transposed(stage.factor), score)), gradient, None)
        else:
            effects = product(stage.conditional, explained.residual)
            above = _with_own_effects(above, effects, stage.conditional, explained)
            yield Posterior(effects, gradient, above)


class _Explained(NamedTuple):
    """The part of a stage's response that the coefficients and the effects above it explain, given the data."""

    residual: Annotated[Floats, "units q 1 B"]  # what its mean leaves
    covariance: Annotated[Floats, "units q q B"]
    with_effects: Annotated[Floats, "units q a B"]  # its covariance with the effects above
    with_coefficients: Annotated[Floats, "units q p B"]


def _explained(stage: Stage, above: Moments | None, gamma: Floats, gamma_covariance: Floats | None) -> _Explained:
    residual = stage.y - product(stage.x, gamma[None, :, None])
    covariance, with_effects = 0 * identity(stage.own_z), stage.z
    if above is not None:
        residual = residual - product(stage.z, above.mean)
        with_effects = product(stage.z, above.covariance)
        if gamma_covariance is not None:
            with_effects = with_effects + product(stage.x, transposed(above.with_coefficients))
        with_effects = stored(with_effects)
        covariance = product(with_effects, transposed(stage.z))
    if gamma_covariance is None:
        return _Explained(stored(residual), covariance, with_effects, stage.x[:, :, :0])

    with_coefficients = product(stage.x, gamma_covariance[None])
    if above is not None:
        with_coefficients = with_coefficients + product(stage.z, above.with_coefficients)
    with_coefficients = stored(with_coefficients)
    covariance = covariance + product(with_coefficients, transposed(stage.x))
    return _Explained(stored(residual), covariance, with_effects, with_coefficients)


def _gradient(stage: Stage, explained: _Explained, sigma2: Floats | None) -> Annotated[Floats, "units q q B"]:
    """The derivative in Psi, S Z - S M S', where S is `to_score`, and M is the residual's second moment over sigma^2.

    That is what the derivative would be if the effects above were known, averaged over their law given the data.
    It equals the module's last formula.
    """
    second_moment = explained.covariance
    if sigma2 is not None:
        second_moment = second_moment + (1 / sigma2) * explained.residual * transposed(explained.residual)
    second_moment = times(stage.copies, second_moment)
    if sigma2 is not None and stage.scatter is not None:
        second_moment = second_moment + (1 / sigma2) * stage.scatter
    bracket = times(stage.copies, stage.own_z) - product(stored(second_moment), transposed(stage.to_score))
    return product(stage.to_score, stored(bracket))


def _with_own_effects(above: Moments | None, effects: Floats, conditional: Floats, explained: _Explained) -> Moments:
    """Join a level's effects to those above. Given all else they are C times the residual, with the covariance C."""
    covariance = conditional + product(product(conditional, explained.covariance), conditional)
    with_coefficients = -product(conditional, explained.with_coefficients)
    if above is None:
        return Moments(effects, covariance, with_coefficients)
    with_above = -product(conditional, explained.with_effects)
    return Moments(
        from_blocks([[above.mean], [effects]]),
        from_blocks([[above.covariance, transposed(with_above)], [with_above, covariance]]),
        from_blocks([[above.with_coefficients], [with_coefficients]]),
    )
