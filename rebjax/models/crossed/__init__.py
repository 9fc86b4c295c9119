"""Crossed grouping factors, in any number and mixed with nesting, with any random effects on each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from rebjax.arrays import Floats, PyTree, namespace
from rebjax.design import Design
from rebjax.models import sources
from rebjax.models.base import Demand, Model
from rebjax.models.crossed.blocks import by_block, over_blocks
from rebjax.models.crossed.columns import Columns, Reduced, columns_of, reduce
from rebjax.models.crossed.exact import Regression, System, evaluate, less_squares
from rebjax.models.crossed.iteration import solve
from rebjax.models.crossed.shortcut import SMALLEST, Shortcut, shortcut_near
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import Gaussian, information_from
from rebjax.models.layout import Layout
from rebjax.models.objective import Evaluation, Held, Objective, is_deficient
from rebjax.models.products import row_count
from rebjax.models.samples import Sample
from rebjax.models.search import Search, best_fits
from rebjax.models.starts import first_fit
from rebjax.numerics.loops import each_lane, is_traced, redo_lanes
from rebjax.numerics.stacks import product, transposed

_ROUGHNESS = 1e-6  # of the shortcut's deviance, as rounding is of an exact one
_REFINED = 4  # how many times less a block's refined solutions lose than a nested level's


class _Plan(NamedTuple):
    columns: Columns
    search: Search | None = None
    shortcut: Shortcut | None = None


class Crossed(Gaussian[_Plan]):
    @classmethod
    def accepts(cls, design: Design) -> bool:
        return design.is_crossed

    @classmethod
    def fit(cls, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        columns = columns_of(layout)
        objective = cls(layout, _Plan(columns))._objective(sample)
        estimate, search = first_fit(layout, objective, is_dear=columns.is_large)
        return cls(layout, _Plan(columns, search)), estimate

    def near(self, factors: Sequence[Floats]) -> Self:
        layout, columns, search = self.layout, self.plan.columns.pooled(), self.plan.search
        assert search is not None

        def information(factors: Sequence[Floats]) -> np.ndarray:
            return np.asarray(self._information_at(factors, None, layout.structure.reml, False))[0, ..., 0]

        found = columns.shape.size >= SMALLEST and shortcut_near(layout, columns, factors, information, search)
        return type(self)(layout, _Plan(columns, *(found or [search])))

    def padded(self) -> Self:
        """The shapes follow from which units meet, so no two designs would share them."""
        return self

    def footprint(self, demand: Demand, by_products: bool) -> int:
        (columns, _, shortcut), k = self.plan, len(self.layout.structure.all_entries)
        (count, size, _, _), rows = columns.within.shape, len(self.layout.mask)
        factored = 0 if columns.is_large or (shortcut and not demand.weighted) else (16 + 16 * by_products) * size
        return 4 * rows * (1 + by_products) + count * size * (16 + factored) + 16 * columns.own.size + 4 * k * k

    def variance_by_cluster(self, sample: Sample, estimate: Estimate, gradients: np.ndarray) -> np.ndarray:
        """Without independent clusters, the parts are those of every level's units."""
        layout, p = self.layout, len(estimate.gamma)
        if layout.structure.has_clusters:
            return super().variance_by_cluster(sample, estimate, gradients)
        inverse = self._coefficient_covariance(sample, estimate) / estimate.sigma2
        directions, at_zero = np.asarray(product(gradients[None, :, :p], inverse[None])[0]), np.zeros((p, 1))
        fixed = sources.of_coefficients(
            layout, estimate, directions, lambda y: self._unit_scores(Sample(y), estimate.factors, at_zero)
        )
        return fixed + sources.of_variances(
            layout, estimate.sigma2, self._unit_precisions(sample, estimate), gradients[:, p:]
        )

    def _on(self, layout: Layout) -> Self:
        raise NotImplementedError("No scheme resamples the rows of a crossed design.")

    def _solve(self, sample: Sample) -> Estimate:
        assert self.plan.search is not None
        return best_fits(self.layout, self._objective(sample), self.plan.search)

    def _objective(self, sample: Sample, times_factors: bool = True) -> Objective:
        layout, columns, weights, reml = self.layout, self.plan.columns, sample.weights, self.layout.structure.reml
        data, dof = reduce(layout, columns, sample), row_count(layout, weights) - layout.x.shape[1] * reml
        exact, shortcut = partial(evaluate, columns, reml, times_factors), self._shortcut(weights, data)
        quick = shortcut and shortcut.evaluator(columns, data, dof, reml, times_factors)

        def either(factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
            if quick is None:
                return self._exactly(exact, factors, data, weights, dof, held)
            found, holds = quick(factors, memory)
            redone = redo_lanes(exact, ~holds, found._replace(memory=None), factors, data, None, dof)
            return redone._replace(memory=found.memory)

        def loss(factors: Sequence[Floats]) -> Floats:
            spreads = ((product(a[None], f[None]) * f).sum(axis=(0, 1, 2)) for a, f in zip(columns.typical, factors))
            return sum(spreads, np.zeros((), dof.dtype)) / _REFINED

        squares = over_blocks(data.yy + columns.block.sums((data.y**2).sum(axis=(1, 2))), weights)[0]
        deficient = is_deficient(layout, over_blocks(columns.plain, weights), weights)
        return Objective(either, squares, dof, deficient, loss, times_factors, _ROUGHNESS if quick else 0.0)

    def _slopes(self, sample: Sample, estimate: Estimate) -> Sequence[Floats]:
        return self._objective(sample, times_factors=False).evaluate(estimate.factors, estimate.gamma[:0], None).slopes

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Floats, ...]:
        pairs = zip(estimate.factors, self._unit_scores(sample, estimate.factors, estimate.gamma, is_best=True))
        return tuple(product(f[None], product(transposed(f[None]), scores))[:, :, 0] for f, scores in pairs)

    def _unit_scores(
        self, sample: Sample, factors: Sequence[Floats], gamma: Floats, is_best: bool = False
    ) -> list[Floats]:
        """Each level's (units, q, 1, B) Z' V^-1 (y - X gamma). The shortcut knows them only where gamma `is_best`."""
        layout, columns = self.layout, self.plan.columns
        data = reduce(layout, columns, sample)

        def exact(factors: Sequence[Floats], data: Reduced, gamma: Floats) -> list[Floats]:
            return Regression.of(System.at(columns, factors), data).scores(gamma)

        if not (is_best and (shortcut := self._shortcut(None, data))):
            return columns.by_unit(self._exactly(exact, factors, data, gamma))
        xp, response = namespace(gamma), shortcut.reference.regress(columns, data)
        near = shortcut.determinant.holds_at(factors)
        found = solve(columns, shortcut.reference, factors, response, layout.sizes.sum(), near)
        # Under cluster weights the coefficients are not those of the data as they are.
        gap = xp.abs(found.gamma - gamma).max(axis=0, initial=0) / xp.sqrt(found.rss)
        is_same = found.converged & (gap < 100 * xp.finfo(gap.dtype).eps + 1e-6)
        return columns.by_unit(redo_lanes(exact, ~is_same, found.scores, factors, data, gamma))

    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Floats]:
        columns = self.plan.columns
        return columns.by_unit(self._exactly(lambda f: System.at(columns, f).unit_slopes(None), estimate.factors))

    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        layout, columns = self.layout, self.plan.columns

        def exact(factors: Sequence[Floats], data: Reduced, gamma: Floats, sigma2: Floats) -> Floats:
            found = Regression.of(System.at(columns, factors), data)
            parts = by_block(
                columns.block, less_squares(found.system.unit_slopes(None), found.scores(gamma), sigma2, None)
            )
            in_variance = layout.top_sizes[:, None] - found.squares(gamma) / sigma2
            slopes = [layout.structure.in_entries(level, part) for level, part in enumerate(parts)]
            return namespace(gamma).concatenate([*slopes, in_variance[:, None]], axis=1) / -2

        return self._exactly(exact, estimate.factors, reduce(layout, columns, sample), estimate.gamma, estimate.sigma2)

    def _information(self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False) -> Floats:
        return self._information_at(estimate.factors, sample.weights, restricted, by_cluster)

    def _information_at(
        self, factors: Sequence[Floats], weights: Floats | None, restricted: bool, by_cluster: bool
    ) -> Floats:
        layout, columns = self.layout, self.plan.columns
        rows = layout.top_sizes[:, None] if by_cluster else row_count(layout, weights) - layout.x.shape[1] * restricted

        def exact(factors: Sequence[Floats], weights: Floats | None, rows: Floats) -> Floats:
            def slopes(changes: Sequence[Floats]) -> list[Floats]:
                system = System.at(columns, factors, changes)
                parts = by_block(columns.block, system.unit_slopes(system.inverse(weights) if restricted else None))
                return parts if by_cluster else [over_blocks(part, weights) for part in parts]

            return information_from(layout, slopes, rows)

        if by_cluster or (shortcut := self._shortcut(weights, factors)) is None:
            return self._exactly(exact, factors, weights, rows)
        determinant = shortcut.determinant
        quick = information_from(layout, lambda changes: determinant.at(factors, restricted, changes)[2], rows)
        return redo_lanes(exact, ~determinant.holds_at(factors), quick, factors, None, rows)

    def _shortcut(self, weights: Floats | None, arrays: PyTree) -> Shortcut | None:
        """It is for kernels, and knows no cluster weights."""
        return self.plan.shortcut if weights is None and is_traced(arrays) else None

    def _exactly(self, function: Callable[..., PyTree], factors: Sequence[Floats], *batches: PyTree) -> PyTree:
        if self.plan.columns.is_large and factors[0].shape[-1] > 1:
            return each_lane(function, factors, *batches)
        return function(factors, *batches)
