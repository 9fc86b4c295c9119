"""A nested model's deviance, as the searches take it."""

from __future__ import annotations

from collections.abc import Sequence

from rebjax.arrays import Floats, PyTree
from rebjax.models.layout import Layout
from rebjax.models.nested.coordinates import Coordinates, reduce, split_response
from rebjax.models.nested.likelihood import amplification, descend, marginalise, plain_products
from rebjax.models.objective import Evaluation, Held, Objective, is_deficient, profile
from rebjax.models.products import row_count
from rebjax.models.samples import Sample
from rebjax.numerics.stacks import total


def objective_of(layout: Layout, design: Coordinates, sample: Sample) -> Objective:
    reml, units = layout.structure.reml, design.pooled
    data = reduce(layout, design, units, sample, *split_response(layout, design, sample))
    dof = row_count(layout, sample.weights) - layout.x.shape[1] * reml

    def evaluate(factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
        marginal = marginalise(layout, design, units, data, factors)
        fit = profile(marginal.products, marginal.logdet, dof, reml, held)
        levels = descend(marginal.stages, fit.gamma, fit.inverse if reml else None, 1 / fit.sigma2)
        return Evaluation(fit, [total(found.gradient) for found in levels])

    def loss(factors: Sequence[Floats]) -> Floats:
        return amplification(marginalise(layout, design, units, data, factors).stages)

    xx, yy = plain_products(units, data)
    return Objective(evaluate, yy, dof, is_deficient(layout, xx, sample.weights), loss)
