"""Nested grouping factors with any random effects at each, and independent errors.

`coordinates.py` reduces the rows to each innermost cluster's coordinates, `likelihood.py` evaluates the deviance from
those, and `byproducts.py` gives what inference needs of a fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

from rebjax.common.arrays import Floats
from rebjax.design import Design
from rebjax.models.base import Demand, Model
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout
from rebjax.models.nested.byproducts import WithCoordinates
from rebjax.models.nested.coordinates import Coordinates, coordinates_of, with_padded_pools, with_pools
from rebjax.models.nested.likelihood import objective_of
from rebjax.models.samples import Sample
from rebjax.models.search import Search, refits
from rebjax.models.starts import first_fit


class _Plan(NamedTuple):
    """What all replicates share."""

    coordinates: Coordinates
    search: Search


class Nested(WithCoordinates[_Plan]):
    """A Gaussian model with nested levels, fitted by the general search over its covariances."""

    @classmethod
    def accepts(cls, design: Design) -> bool:
        return design.has_plain_errors and not design.is_crossed

    @classmethod
    def fit(cls, design: Design, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        coordinates = with_pools(coordinates_of(layout))
        estimate, search = first_fit(layout, objective_of(layout, coordinates, sample))
        return cls(layout, _Plan(coordinates, search)), estimate

    @property
    def coordinates(self) -> Coordinates:
        return self.plan.coordinates

    def _with(self, coordinates: Coordinates) -> Self:
        return type(self)(self.layout, self.plan._replace(coordinates=coordinates))

    @property
    def search(self) -> Search:
        return self.plan.search

    def footprint(self, demand: Demand, by_products: bool) -> int:
        n_rows, p = self.layout.x.shape
        n_effects = self.layout.z.shape[1]
        k = len(self.plan.search.starts.theta)
        n_clusters, q = self.coordinates.clusters.own_z.shape[:2]
        if demand.copied_rows:
            n_units = n_clusters
            drawing = demand.copied_rows * (p + n_effects + 2) * (q + 2)
        else:
            n_units = len(self.coordinates.pooled.sizes)
            drawing = 0 if demand.weighted else 3 * n_rows
        solving = 4 * n_units * n_effects * (n_effects + p + 1) + 4 * (p + 1) ** 2 + 4 * k * k
        fitting = drawing + 2 * n_clusters * q * q + solving
        return fitting + self.by_product_footprint() if by_products else fitting

    def _on(self, layout: Layout) -> Self:
        coordinates = replace(coordinates_of(layout), spans_above=self.coordinates.spans_above)
        return type(self)(layout, self.plan._replace(coordinates=coordinates))

    def padded(self) -> Self:
        model = super().padded()
        coordinates = with_padded_pools(model.coordinates, self.coordinates.pooled)
        return model._with(coordinates)

    def starting_at(self, factors: Sequence[Floats]) -> Self:
        return type(self)(self.layout, self.plan._replace(search=self._search_from(factors, self.plan.search)))

    def _solve(self, sample: Sample) -> Estimate:
        return refits(self.layout, self._objective, sample, self.plan.search)
