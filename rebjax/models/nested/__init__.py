"""Nested grouping factors with any random effects at each, and independent errors."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, Self

from rebjax.design import Design
from rebjax.models.base import Demand, Model
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout
from rebjax.models.nested.byproducts import WithCoordinates
from rebjax.models.nested.coordinates import Coordinates, coordinates_of, with_padded_pools, with_pools
from rebjax.models.nested.likelihood import objective_of
from rebjax.models.samples import Sample
from rebjax.models.search import Search, best_fits
from rebjax.models.starts import first_fit


class _Plan(NamedTuple):
    coordinates: Coordinates
    search: Search


class Nested(WithCoordinates[_Plan]):
    @classmethod
    def accepts(cls, design: Design) -> bool:
        return not design.has_series and not design.is_crossed

    @classmethod
    def fit(cls, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        design = with_pools(coordinates_of(layout))
        estimate, search = first_fit(layout, objective_of(layout, design, sample))
        return cls(layout, _Plan(design, search)), estimate

    @property
    def coordinates(self) -> Coordinates:
        return self.plan.coordinates

    def footprint(self, demand: Demand, by_products: bool) -> int:
        (rows, p), effects, k = self.layout.x.shape, self.layout.z.shape[1], len(self.plan.search.starts.theta)
        clusters, q = self.coordinates.clusters.own_z.shape[:2]
        units = clusters if demand.copied_rows else len(self.coordinates.pooled.sizes)
        solving = 4 * units * effects * (effects + p + 1) + 4 * (p + 1) ** 2 + 4 * k * k
        drawing = demand.copied_rows * (p + effects + 2) * (q + 2) or (not demand.weighted) * 3 * rows
        return drawing + 2 * clusters * q * q + solving + by_products * self.by_product_footprint()

    def _on(self, layout: Layout) -> Self:
        design = replace(coordinates_of(layout), spans_above=self.coordinates.spans_above)
        return type(self)(layout, self.plan._replace(coordinates=design))

    def padded(self) -> Self:
        model = super().padded()
        design = with_padded_pools(model.coordinates, self.coordinates.pooled)
        return type(self)(model.layout, model.plan._replace(coordinates=design))

    def _solve(self, sample: Sample) -> Estimate:
        return best_fits(self.layout, self._objective(sample), self.plan.search)
