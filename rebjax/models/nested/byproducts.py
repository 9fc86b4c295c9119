"""What follows from an estimate of a nested model: predicted effects, scores and information."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from rebjax.arrays import Floats, namespace
from rebjax.models.base import Plan
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import Gaussian
from rebjax.models.layout import Structure
from rebjax.models.nested.coordinates import Coordinates, Units, reduce, split_response
from rebjax.models.nested.likelihood import Posterior, Stage, descend, marginalise
from rebjax.models.nested.objective import objective_of
from rebjax.models.objective import Objective
from rebjax.models.products import residual_squares, row_count
from rebjax.models.samples import Sample
from rebjax.numerics.loops import derivatives_at_zero
from rebjax.numerics.matrices import sweep
from rebjax.numerics.stacks import product, total


class WithCoordinates(Gaussian[Plan]):
    """A nested model with independent errors, whatever its solver."""

    @property
    @abstractmethod
    def coordinates(self) -> Coordinates: ...

    def by_product_footprint(self) -> int:
        (rows, p), (clusters, q, _, _) = self.layout.x.shape, self.coordinates.clusters.own.shape
        return 4 * rows + 6 * clusters * q * (self.layout.z.shape[1] + p + 1) + 4 * (p + 1) ** 2

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Floats, ...]:
        return tuple(found.effects[:, :, 0] for found in self._posteriors(sample, estimate))

    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Floats]:
        return [found.gradient for found in self._posteriors(sample, estimate)]

    def _posteriors(self, sample: Sample, estimate: Estimate) -> Iterator[Posterior]:
        layout, design = self.layout, self.coordinates
        data = reduce(layout, design, design.clusters, sample, *split_response(layout, design, sample))
        return descend(
            marginalise(layout, design, design.clusters, data, estimate.factors).stages, estimate.gamma, None, None
        )

    def _objective(self, sample: Sample) -> Objective:
        return objective_of(self.layout, self.coordinates, sample)

    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        layout, design, gamma = self.layout, self.coordinates, estimate.gamma
        xp, structure, units = namespace(gamma), layout.structure, self._apart
        y, rest = split_response(layout, design, sample)
        stages = marginalise(
            layout, design, units, reduce(layout, design, units, sample, y, rest), estimate.factors
        ).stages

        scores, squares = [], residual_squares(layout, design.x, rest, sample.multipliers, gamma)
        for level, (stage, found) in enumerate(zip(stages, descend(stages, gamma, None, 1 / estimate.sigma2))):
            own = stage.squares(stage.y - product(stage.x, gamma[None, :, None]))
            both = xp.concatenate([structure.in_entries(level, found.gradient), own[:, None]], axis=1)
            both = self._to_top(stages, level, both)
            scores.append(-both[:, :-1] / 2)
            squares = squares + both[:, -1]
        sizes = layout.top_sizes[:, None]
        return xp.concatenate([*scores, (squares / estimate.sigma2 - sizes)[:, None] / 2], axis=1)

    def _information(self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False) -> Floats:
        """V is linear in Psi, so the information is minus half the Hessian of log |V|."""
        layout, design = self.layout, self.coordinates
        xp, structure, p = namespace(estimate.sigma2), layout.structure, layout.x.shape[1]
        units, k = self._apart if by_cluster else design.pooled, len(structure.all_entries)
        data = reduce(layout, design, units, sample, *split_response(layout, design, sample))

        def slopes(change: Floats) -> Floats:
            changes = [
                (_patterns(structure, level, layout.x.dtype) @ change)[..., None] for level in range(structure.depth)
            ]
            marginal = marginalise(layout, design, units, data, estimate.factors, changes)
            inverse, parts = sweep(marginal.products.xx[0], p).inverse if restricted else None, []
            for level, found in enumerate(descend(marginal.stages, estimate.gamma, inverse, None)):
                sums = self._to_top(marginal.stages, level, found.gradient) if by_cluster else total(found.gradient)
                parts.append(structure.in_entries(level, sums))
            return xp.concatenate(parts, axis=1)

        directions = xp.eye(k, dtype=layout.x.dtype)
        curvature, slope = derivatives_at_zero(slopes, directions).swapaxes(0, 1), slopes(0 * directions[0])
        rows = layout.top_sizes[:, None, None] if by_cluster else row_count(layout, sample.weights) - p * restricted
        last = xp.concatenate([slope, xp.broadcast_to(rows, slope[:, :1].shape)], axis=1)[:, None]
        return xp.concatenate([xp.concatenate([-curvature, slope[:, :, None]], axis=2), last], axis=1) / 2

    @property
    def _apart(self) -> Units:
        """Units that pool no two outermost clusters."""
        return self.coordinates.pooled if self.layout.structure.depth > 1 else self.coordinates.clusters

    def _to_top(self, stages: Sequence[Stage], level: int, values: Floats) -> Floats:
        parents = stages[level].parents
        return self.layout.to_top(parents.sums(values), level - 1) if parents else values


def _patterns(structure: Structure, level: int, dtype: np.dtype) -> np.ndarray:
    """(q, q, all entries): where each parameter stands in a level's covariance matrix."""
    size = sum(structure.blocks[level])
    patterns = np.zeros((size, size, len(structure.all_entries)), dtype)
    for j, (k, row, column) in enumerate(structure.all_entries):
        if k == level:
            patterns[row, column, j] = patterns[column, row, j] = 1
    return patterns
