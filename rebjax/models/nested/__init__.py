"""Nested grouping factors with any random effects at each, and independent errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

from rebjax.arrays import Floats
from rebjax.design import Design
from rebjax.models.base import Demand, Model
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import is_deficient, profile
from rebjax.models.layout import Layout
from rebjax.models.nested.byproducts import WithCoordinates
from rebjax.models.nested.coordinates import Coordinates, coordinates_of, reduce, split_response, with_pools
from rebjax.models.nested.likelihood import amplification, descend, marginalise, plain_products
from rebjax.models.products import row_count
from rebjax.models.samples import Sample
from rebjax.models.search import Evaluation, Objective, Search, best_fits
from rebjax.models.starts import first_fit
from rebjax.numerics.stacks import total


class _Plan(NamedTuple):
    coordinates: Coordinates
    search: Search


class Nested(WithCoordinates[_Plan]):
    @classmethod
    def accepts(cls, design: Design) -> bool:
        return design.sequence is None

    @classmethod
    def fit(cls, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        design = with_pools(coordinates_of(layout))
        estimate, search = first_fit(layout, _objective(layout, design, sample))
        return cls(layout, _Plan(design, search)), estimate

    @property
    def coordinates(self) -> Coordinates:
        return self.plan.coordinates

    def footprint(self, demand: Demand, by_products: bool) -> int:
        (rows, p), effects, k = self.layout.x.shape, self.layout.z.shape[1], len(self.plan.search.starts.theta)
        clusters, q = self.coordinates.clusters.own.shape[:2]
        units = clusters if demand.copied_rows else len(self.coordinates.pooled.own)
        solving = 4 * units * effects * (effects + p + 1) + 4 * (p + 1) ** 2 + 4 * k * k
        drawing = demand.copied_rows * (p + effects + 2) * (q + 2) or (not demand.weighted) * 3 * rows
        return drawing + 2 * clusters * q * q + solving + by_products * self.by_product_footprint()

    def _on(self, layout: Layout) -> Self:
        design = replace(coordinates_of(layout), spans_above=self.coordinates.spans_above)
        return type(self)(layout, self.plan._replace(coordinates=design))

    def _solve(self, sample: Sample) -> Estimate:
        return best_fits(self.layout, _objective(self.layout, self.coordinates, sample), self.plan.search)


def _objective(layout: Layout, design: Coordinates, sample: Sample) -> Objective:
    reml, units = layout.structure.reml, design.pooled
    data = reduce(layout, design, units, sample, *split_response(layout, design, sample))
    dof = row_count(layout, sample.weights) - layout.x.shape[1] * reml

    def evaluate(factors: Sequence[Floats], free: Floats) -> Evaluation:
        marginal = marginalise(layout, design, units, data, factors)
        fit = profile(marginal.products, marginal.logdet, dof, reml)
        levels = descend(marginal.stages, fit.gamma, fit.inverse if reml else None, 1 / fit.sigma2)
        return Evaluation(fit, [total(found.gradient) for found in levels])

    def loss(factors: Sequence[Floats]) -> Floats:
        return amplification(marginalise(layout, design, units, data, factors).stages)

    xx, yy = plain_products(units, data)
    return Objective(evaluate, yy, dof, is_deficient(layout, xx, sample.weights), loss)
