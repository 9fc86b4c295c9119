"""One random intercept, whose likelihood is a function of one ratio and is maximised globally."""

from __future__ import annotations

from typing import NamedTuple, Self

import numpy as np

from rebjax.design import Design
from rebjax.models.base import Demand, Model
from rebjax.models.estimates import Estimate
from rebjax.models.intercept.fixed import fit_intercept
from rebjax.models.intercept.spectrum import Spectrum, diagonalise
from rebjax.models.intercept.weighted import fit_weighted
from rebjax.models.layout import Layout
from rebjax.models.nested import Nested
from rebjax.models.nested.byproducts import WithCoordinates
from rebjax.models.nested.coordinates import Coordinates, coordinates_of
from rebjax.models.samples import Sample


class _Plan(NamedTuple):
    coordinates: Coordinates
    spectrum: Spectrum | None  # None on a resample of the rows


class Intercept(WithCoordinates[_Plan]):
    @classmethod
    def accepts(cls, design: Design) -> bool:
        return design.has_one_ratio

    @classmethod
    def fit(cls, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        spectrum = diagonalise(layout)
        if spectrum is None:
            return Nested.fit(layout, sample)
        with np.errstate(all="ignore"):
            return cls(layout, _Plan(coordinates_of(layout), spectrum)), fit_intercept(layout, spectrum, sample)

    @property
    def coordinates(self) -> Coordinates:
        return self.plan.coordinates

    def footprint(self, demand: Demand, by_products: bool) -> int:
        (rows, p), clusters, further = self.layout.x.shape, len(self.layout.sizes), self.by_product_footprint()
        if demand.copied_rows:
            written_out = 3 * demand.copied_rows * (p + 3) + further
            return 3 * demand.copied_rows + 2 * clusters * (p + 2) + 8 * (p + 1) ** 2 + by_products * written_out
        solving = 12 * clusters + 8 * (p + 1) ** 2 if demand.weighted else 2 * rows + 4 * clusters
        return solving + by_products * further

    def padded(self) -> Self:
        layout = self.layout.padded()
        assert self.plan.spectrum is not None
        return type(self)(layout, _Plan(coordinates_of(layout), self.plan.spectrum.padded(layout)))

    def _on(self, layout: Layout) -> Self:
        return type(self)(layout, _Plan(coordinates_of(layout), None))

    def _solve(self, sample: Sample) -> Estimate:
        if sample.weights is not None:
            return fit_weighted(self.layout, sample)
        assert self.plan.spectrum is not None
        return fit_intercept(self.layout, self.plan.spectrum, sample)

    def _solve_copies(self, sample: Sample) -> Estimate:
        return fit_weighted(self.layout, sample)
