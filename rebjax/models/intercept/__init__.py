"""One random intercept, whose likelihood is a function of one ratio and is maximised globally.

    y_ij = x_ij' gamma + u_i + e_ij,    var(e_ij) = sigma2,    var(u_i) = ratio * sigma2,

for the n_i rows of each cluster i. With V = I + ratio Z Z', and RSS the residual sum of squares under V^-1,
the profiled deviance is (Bates, Maechler, Bolker and Walker 2015)

    log |V| + dof (1 + log(2 pi RSS / dof)),

where dof = N. REML adds log |X' V^-1 X|, and has dof = N - p.

Where all replicates share the design, `spectrum` diagonalises it, `sufficient` reduces the responses, and `fixed`
searches. Where clusters or rows are resampled, `moments` reduces each resample, `grid` finds its basins, and `weighted`
searches.
"""

from __future__ import annotations

from typing import NamedTuple, Self

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.design import Design
from rebjax.models.base import Demand, Model
from rebjax.models.estimates import Estimate
from rebjax.models.intercept.fixed import fit_intercept
from rebjax.models.intercept.grid import between_columns, information_on_grid
from rebjax.models.intercept.spectrum import Spectrum, diagonalise
from rebjax.models.intercept.weighted import fit_weighted
from rebjax.models.layout import Layout
from rebjax.models.nested import Nested
from rebjax.models.nested.byproducts import WithCoordinates
from rebjax.models.nested.coordinates import Coordinates, coordinates_of
from rebjax.models.samples import Sample
from rebjax.numerics.sweep import Swept


class _Plan(NamedTuple):
    coordinates: Coordinates
    spectrum: Spectrum | None  # None on a resample of the rows
    information: Swept | None = None  # on the grid, for refits under cluster weights


class Intercept(WithCoordinates[_Plan]):
    """It has solvers of its own, and takes its standard errors and predicted effects from the nested model."""

    @classmethod
    def accepts(cls, design: Design) -> bool:
        return design.has_one_ratio

    @classmethod
    def fit(cls, design: Design, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        """A design that is too large to diagonalise is fitted as a nested one."""
        spectrum = diagonalise(layout)
        if spectrum is None:
            return Nested.fit(design, layout, sample)
        with np.errstate(all="ignore"):
            model = cls(layout, _Plan(coordinates_of(layout), spectrum))
            return model, fit_intercept(layout, spectrum, sample)

    @property
    def coordinates(self) -> Coordinates:
        return self.plan.coordinates

    def _with(self, coordinates: Coordinates) -> Self:
        return type(self)(self.layout, self.plan._replace(coordinates=coordinates))

    def footprint(self, demand: Demand, by_products: bool) -> int:
        """Count the floats of whichever solver the demand calls for. Each factor is roughly a number of arrays."""
        n_rows, p = self.layout.x.shape
        n_clusters = len(self.layout.sizes)
        cross_products = 8 * (p + 1) ** 2
        for_by_products = self.by_product_footprint()
        if demand.copied_rows:
            solving = 3 * demand.copied_rows + 2 * n_clusters * (p + 2) + cross_products
            for_by_products += 3 * demand.copied_rows * (p + 3)  # the resample, written out as a design
        elif demand.weighted:
            solving = 12 * n_clusters + cross_products
        else:
            solving = 2 * n_rows + 4 * n_clusters
        return solving + for_by_products if by_products else solving

    def padded(self) -> Self:
        layout = self.layout.padded()
        assert self.plan.spectrum is not None
        return type(self)(layout, _Plan(coordinates_of(layout), self.plan.spectrum.padded(layout)))

    def for_weights(self) -> Self:
        n_between = between_columns(self.layout, self.coordinates)
        information = information_on_grid(self.layout, self.coordinates, n_between)
        return type(self)(self.layout, super().for_weights().plan._replace(information=information))

    def _on(self, layout: Layout) -> Self:
        return type(self)(layout, _Plan(coordinates_of(layout), None))

    def _solve(self, sample: Sample) -> Estimate:
        if sample.weights is not None:
            return fit_weighted(self.layout, self.coordinates, self.plan.information, sample)
        assert self.plan.spectrum is not None
        return fit_intercept(self.layout, self.plan.spectrum, sample)

    def _solve_copies(self, sample: Sample) -> Estimate:
        return fit_weighted(self.layout, self.coordinates, self.plan.information, sample)

    def _coefficient_covariance(self, sample: Sample, estimate: Estimate) -> Floats:
        """On the design itself, the spectrum gives it with no factorisation and no pass over the rows."""
        spectrum = self.plan.spectrum
        if sample.weights is not None or spectrum is None or spectrum.covariance is None:
            return super()._coefficient_covariance(sample, estimate)
        return estimate.sigma2 * spectrum.covariance.at(ratio=estimate.factors[0][0, 0] ** 2)
