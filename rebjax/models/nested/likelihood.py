"""The profiled deviance of a nested model with independent errors, and its gradient.

An innermost cluster's own columns factor as Z = U R, with U orthonormal. Its q coordinates U'y have the covariance
I + R Psi R', and the rest of its rows is white noise. So that level adds

    coordinates' (I + R Psi R')^-1 coordinates

to the cross-products of the rest, and nothing is subtracted. `models/elimination.py` takes the levels above.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats, PyTree
from rebjax.models.clusters import precisions
from rebjax.models.elimination import (
    Marginal,
    RandomProducts,
    Stage,
    amplification,
    ascend,
    descend,
    integrate_stage,
    pass_to_parents,
    times,
)
from rebjax.models.layout import Layout
from rebjax.models.nested.coordinates import Coordinates, Pools, Reduced, reduce
from rebjax.models.objective import Evaluation, Held, Objective, held_by_design, is_deficient, profile
from rebjax.models.products import row_count
from rebjax.models.samples import Sample
from rebjax.numerics.stacks import summed_product, total


def marginalise(
    layout: Layout,
    design: Coordinates,
    pools: Pools,
    responses: Reduced,
    factors: Sequence[Annotated[Floats, "q q B"]],
    changes: Sequence[Annotated[Floats, "q q 1"]] | None = None,
) -> Marginal:
    """Integrate out every level. `changes` are added to each Psi, to first order, for differentiating."""
    factor = factors[-1][None]
    precision, to_score, logdet = precisions(pools.own_z, factor, None if changes is None else changes[-1][None])
    innermost = Stage(
        z=pools.z,
        x=pools.x,
        y=responses.y,
        own_z=pools.own_z,
        gain=precision,
        to_score=to_score,
        logdet=logdet,
        factor=factor,
        conditional=None,
        parents=pools.parents,
        copies=responses.copies[-1],
        scatter=responses.scatter,
    )
    marginal = integrate_stage(Marginal(responses.rest, np.zeros((), design.xx.dtype)), innermost)
    if pools.parents is None:
        return marginal
    n_pooled = None if pools.members is None else pools.sizes[:, None, None, None]
    of_parents = pass_to_parents(RandomProducts(design.zz, design.zx, responses.zy), innermost, n_pooled)
    return ascend(layout, marginal, of_parents, factors, responses.copies, changes)


def objective_of(layout: Layout, design: Coordinates, sample: Sample) -> Objective:
    """Reduce a batch of responses once, for the search."""
    reml, pools = layout.structure.reml, design.pooled
    responses = reduce(layout, design, pools, sample)
    dof = layout.residual_dof(row_count(layout, sample.weights))

    def evaluate(factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
        marginal = marginalise(layout, design, pools, responses, factors)
        fit = profile(marginal.products, marginal.logdet, dof, reml, held or held_by_design(layout))
        levels = descend(marginal.stages, fit.gamma, fit.inverse if reml else None, fit.sigma2)
        return Evaluation(fit, [total(level.gradient) for level in levels])

    def rounding_gain(factors: Sequence[Floats]) -> Floats:
        return amplification(marginalise(layout, design, pools, responses, factors).stages)

    xx, yy = _plain_products(pools, responses)
    return Objective(evaluate, yy, dof, is_deficient(layout, xx, sample.weights), rounding_gain)


def _plain_products(pools: Pools, responses: Reduced) -> tuple[Annotated[Floats, "1 p p B"], Annotated[Floats, "B"]]:
    """X'X and y'y."""
    assert responses.rest is not None
    copies = responses.copies[-1]
    squares = times(copies, responses.y**2)[:, :, 0]
    if responses.scatter is not None:
        squares = squares + responses.scatter.diagonal(0, 1, 2).swapaxes(1, 2)
    xx = responses.rest.xx + summed_product(pools.x, times(copies, pools.x))
    return xx, responses.rest.yy + total(squares.reshape(-1, squares.shape[-1]))[0]
