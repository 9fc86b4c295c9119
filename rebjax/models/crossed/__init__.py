"""Crossed grouping factors, in any number and mixed with nesting, with any random effects on each.

    y = X gamma + Z u + e,    var(e) = sigma2 I,    var(u) = sigma2 Psi,    V = I + Z Psi Z'.

A *level* is a grouping factor. Each of its *units* has q effects, and they all share one Psi = L L', whose L is
the level's *factor*. The last level has the most effects, and its units are called *clusters*. It is integrated
out cluster by cluster, and then the others together, in dense *blocks* (Bates, Alday and Kokandakar 2025).

Throughout, the *scores* of the effects are a = Z' V^-1 (y - X gamma), so that the predicted effects are Psi a.
A *slope* is a derivative of the deviance, and a *change* is added to Psi to first order, for second derivatives.

    blocks, columns, grams          the design and the responses, reduced once
    dense, exact                    the deviance, by factoring each block
    shortcut                        the same near one fit, with no factorisation. It joins:
      iteration                     the part that involves the response
      determinant, approximation    the part that does not
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, NamedTuple, Self

import numpy as np

from rebjax.common.arrays import Floats, PyTree, differentiating, namespace
from rebjax.design import Design
from rebjax.models import sources
from rebjax.models.base import Demand, Model
from rebjax.models.crossed.blocks import by_block, over_blocks
from rebjax.models.crossed.columns import Columns, Reduced, columns_of, reduce
from rebjax.models.crossed.exact import Regression, System, deviance_slopes, evaluate
from rebjax.models.crossed.shortcut import SMALLEST_BLOCK, Shortcut, shortcut_near
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import Gaussian, information_from
from rebjax.models.layout import Layout
from rebjax.models.objective import Evaluation, Held, Objective, held_by_design, is_deficient
from rebjax.models.products import row_count
from rebjax.models.samples import Sample
from rebjax.models.search import Search, refits
from rebjax.models.starts import first_fit
from rebjax.numerics.loops import each_lane, redo_lanes
from rebjax.numerics.stacks import product, transposed

_SHORTCUT_ROUGHNESS = 1e-6  # of the shortcut's deviance, as rounding is of an exact one
_REFINEMENT_GAIN = 4  # how many times less a block's refined solutions lose to rounding than a nested level's


class _Plan(NamedTuple):
    columns: Columns
    search: Search | None = None  # None until the first fit is done
    shortcut: Shortcut | None = None


class Crossed(Gaussian[_Plan]):
    """A refit takes the shortcut if the plan has one, and factors exactly the replicates for which it fails."""

    @classmethod
    def accepts(cls, design: Design) -> bool:
        return design.is_crossed

    @classmethod
    def fit(cls, design: Design, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        columns = columns_of(layout)
        objective = cls(layout, _Plan(columns))._objective(sample)
        estimate, search = first_fit(layout, objective, is_dear=columns.is_large)
        return cls(layout, _Plan(columns, search)), estimate

    def near(self, factors: Sequence[Floats]) -> Self:
        """Pool the clusters that are alike, and build a shortcut if the blocks are large enough to gain by it."""
        layout = self.layout
        columns = self.plan.columns.pooled()
        search = self.plan.search
        assert search is not None

        def information(factors: Sequence[Floats]) -> np.ndarray:
            stack = self._information_at(factors, None, restricted=layout.structure.reml, by_cluster=False)
            return np.asarray(stack)[0, ..., 0]

        shortcut = None
        if columns.shape.size >= SMALLEST_BLOCK and not held_by_design(layout):  # it profiles sigma2 out
            search, shortcut = shortcut_near(layout, columns, factors, information, search)
        return type(self)(layout, _Plan(columns, search, shortcut))

    def starting_at(self, factors: Sequence[Floats]) -> Self:
        """A shortcut has its own start, and a large block would take too long over the information."""
        if self.plan.search is None or self.plan.columns.shape.size >= SMALLEST_BLOCK:
            return self
        return type(self)(self.layout, self.plan._replace(search=self._search_from(factors, self.plan.search)))

    def padded(self) -> Self:
        """The shapes follow from which units share rows, so no two designs would have the same."""
        return self

    @property
    def search(self) -> Search | None:
        return self.plan.search

    def footprint(self, demand: Demand, by_products: bool) -> int:
        """Count the floats by the kind of array that holds them. Each factor is roughly a number of arrays."""
        columns = self.plan.columns
        n_blocks, n_columns = columns.within.shape[:2]
        copies = 2 if by_products else 1
        takes_shortcut = self.plan.shortcut is not None and not demand.weighted
        factors_whole_batch = not (columns.is_large or takes_shortcut)
        for_rows = 4 * copies * len(self.layout.mask)
        for_vectors = 16 * (n_blocks * n_columns + columns.r_factor.size)
        for_matrices = 16 * copies * n_blocks * n_columns**2 if factors_whole_batch else 0
        for_search = 4 * len(self.layout.structure.all_entries) ** 2
        return for_rows + for_vectors + for_matrices + for_search

    def variance_by_cluster(self, sample: Sample, estimate: Estimate, gradients: np.ndarray) -> np.ndarray:
        """Without independent clusters, the parts are those of every level's units."""
        layout = self.layout
        if layout.structure.has_clusters:
            return super().variance_by_cluster(sample, estimate, gradients)
        p = len(estimate.gamma)

        def scores_of(responses: Floats) -> list[Floats]:
            return self._unit_scores(Sample(responses), estimate.factors, gamma=np.zeros((p, 1)))

        vcov = self._coefficient_covariance(sample, estimate)
        precisions = self._unit_precisions(sample, estimate)
        return sources.of_units(layout, estimate, gradients, vcov, scores_of, precisions)

    def _solve(self, sample: Sample) -> Estimate:
        assert self.plan.search is not None
        return refits(self.layout, self._objective, sample, self.plan.search)

    def _objective(self, sample: Sample, times_factors: bool = True) -> Objective:
        """Reduce a batch to its deviances. A search wants their slopes `times_factors`, which is less work."""
        layout = self.layout
        columns = self.plan.columns
        reml = layout.structure.reml
        weights = sample.weights
        data = reduce(layout, columns, sample)
        dof = row_count(layout, weights) - layout.x.shape[1] * reml
        exact = partial(evaluate, columns, reml, times_factors)
        shortcut = self._usable_shortcut(weights)
        approximate = None if shortcut is None else shortcut.evaluator(columns, data, dof, reml, times_factors)

        def either(factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
            if approximate is None:
                return self._within_memory(exact, factors, data, weights, dof, held or held_by_design(layout))
            evaluation, holds = approximate(factors, memory)
            redone = redo_lanes(exact, ~holds, evaluation._replace(memory=None), factors, data, None, dof)
            return redone._replace(memory=evaluation.memory)

        def amplification(factors: Sequence[Floats]) -> Floats:
            """Rounding errors grow with trace(Z'Z Psi) of an average unit."""
            traces = [(product(zz[None], L[None]) * L).sum(axis=(0, 1, 2)) for zz, L in zip(columns.mean_zz, factors)]
            return sum(traces, np.zeros((), dof.dtype)) / _REFINEMENT_GAIN

        block_squares = data.yy + columns.block.sums((data.coordinates**2).sum(axis=(1, 2)))
        return Objective(
            evaluate=either,
            squares=over_blocks(block_squares, weights)[0],
            dof=dof,
            deficient=is_deficient(layout, over_blocks(columns.xx, weights), weights),
            amplification=amplification,
            times_factors=times_factors,
            roughness=0.0 if shortcut is None else _SHORTCUT_ROUGHNESS,
        )

    def _slopes(self, sample: Sample, estimate: Estimate) -> Sequence[Floats]:
        no_free_parameters = estimate.gamma[:0]
        return self._objective(sample, times_factors=False).evaluate(estimate.factors, no_free_parameters, None).slopes

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Floats, ...]:
        """u = L L' a."""
        scores = self._unit_scores(sample, estimate.factors, estimate.gamma, is_estimate=True)
        return tuple(
            product(L[None], product(transposed(L[None]), a))[:, :, 0] for L, a in zip(estimate.factors, scores)
        )

    def _unit_scores(
        self, sample: Sample, factors: Sequence[Floats], gamma: Annotated[Floats, "p B"], is_estimate: bool = False
    ) -> list[Annotated[Floats, "units q 1 B"]]:
        """Each level's scores, in the layout's order. The shortcut knows them only where gamma `is_estimate`."""
        columns = self.plan.columns
        data = reduce(self.layout, columns, sample)

        def exact(factors: Sequence[Floats], data: Reduced, gamma: Floats) -> list[Floats]:
            return Regression.of(System.at(columns, factors), data).scores(gamma)

        shortcut = self._usable_shortcut(None)
        if shortcut is None or not is_estimate:
            return columns.by_unit(self._within_memory(exact, factors, data, gamma))
        scores, holds = shortcut.scores(columns, data, factors, gamma, n_rows=self.layout.sizes.sum())
        return columns.by_unit(redo_lanes(exact, ~holds, scores, factors, data, gamma))

    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Floats]:
        columns = self.plan.columns

        def exact(factors: Sequence[Floats]) -> list[Floats]:
            return System.at(columns, factors).logdet_slopes(None)

        return columns.by_unit(self._within_memory(exact, estimate.factors))

    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        """The outermost clusters are the blocks, and the score of each is minus half its deviance's slope."""
        layout = self.layout
        columns = self.plan.columns

        def exact(factors: Sequence[Floats], data: Reduced, gamma: Floats, sigma2: Floats) -> Floats:
            system = System.at(columns, factors)
            regression = Regression.of(system, data)
            unit_slopes = deviance_slopes(system.logdet_slopes(None), regression.scores(gamma), sigma2)
            block_slopes = by_block(columns.block, unit_slopes)
            in_log_sigma2 = layout.top_sizes[:, None] - regression.squares(gamma) / sigma2
            in_psi = [layout.structure.in_entries(level, slope) for level, slope in enumerate(block_slopes)]
            return namespace(gamma).concatenate([*in_psi, in_log_sigma2[:, None]], axis=1) / -2

        data = reduce(layout, columns, sample)
        return self._within_memory(exact, estimate.factors, data, estimate.gamma, estimate.sigma2)

    def _information(self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False) -> Floats:
        return self._information_at(estimate.factors, sample.weights, restricted, by_cluster)

    def _information_at(
        self, factors: Sequence[Floats], weights: Floats | None, restricted: bool, by_cluster: bool
    ) -> Annotated[Floats, "blocks k k B"]:
        """Differentiate the log-determinants' slopes for the expected information, summed unless `by_cluster`."""
        layout = self.layout
        columns = self.plan.columns
        dof = layout.top_sizes[:, None] if by_cluster else row_count(layout, weights) - layout.x.shape[1] * restricted

        def exact(factors: Sequence[Floats], weights: Floats | None, dof: Floats) -> Floats:
            def slopes(changes: Sequence[Floats]) -> list[Floats]:
                system = System.at(columns, factors, changes)
                xx_inverse = system.xx_inverse(weights) if restricted else None
                block_slopes = by_block(columns.block, system.logdet_slopes(xx_inverse))
                return block_slopes if by_cluster else [over_blocks(slope, weights) for slope in block_slopes]

            return information_from(layout, slopes, dof)

        shortcut = self._usable_shortcut(weights)
        if shortcut is None or by_cluster:
            return self._within_memory(exact, factors, weights, dof)
        determinant = shortcut.determinant
        approximate = information_from(layout, lambda changes: determinant.at(factors, restricted, changes).slopes, dof)
        return redo_lanes(exact, ~determinant.holds_at(factors), approximate, factors, None, dof)

    def _usable_shortcut(self, weights: Floats | None) -> Shortcut | None:
        """The plan's shortcut, if it applies: it knows no cluster weights, and it iterates."""
        return self.plan.shortcut if weights is None and not differentiating.value else None

    def _within_memory(self, function: Callable[..., PyTree], factors: Sequence[Floats], *batches: PyTree) -> PyTree:
        """Call a function that factors the blocks, one replicate at a time if they are large."""
        if self.plan.columns.is_large and factors[0].shape[-1] > 1:
            return each_lane(function, factors, *batches)
        return function(factors, *batches)
