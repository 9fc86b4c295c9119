"""What follows from an estimate of a nested model: predicted effects, scores and information."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from rebjax.arrays import Floats, namespace
from rebjax.models.base import Plan
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import Gaussian
from rebjax.models.layout import Structure
from rebjax.models.nested.coordinates import Coordinates, reduce, split_response
from rebjax.models.nested.likelihood import descend, marginalise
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
        layout, design = self.layout, self.coordinates
        data = reduce(layout, design, design.clusters, sample, *split_response(layout, design, sample))
        stages = marginalise(layout, design, design.clusters, data, estimate.factors).stages
        return tuple(found.effects[:, :, 0] for found in descend(stages, estimate.gamma, None, None))

    def _precision(self, sample: Sample, estimate: Estimate) -> Floats:
        layout, design = self.layout, self.coordinates
        data = reduce(layout, design, design.pooled, sample, *split_response(layout, design, sample))
        return marginalise(layout, design, design.pooled, data, estimate.factors).products.xx[0]

    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        layout, design, gamma = self.layout, self.coordinates, estimate.gamma
        xp, structure = namespace(gamma), layout.structure
        units = design.pooled if structure.depth > 1 else design.clusters  # outermost clusters must stay apart
        y, rest = split_response(layout, design, sample)
        stages = marginalise(
            layout, design, units, reduce(layout, design, units, sample, y, rest), estimate.factors
        ).stages

        scores, squares = [], residual_squares(layout, design.x, rest, sample.multipliers, gamma)
        for level, (stage, found) in enumerate(zip(stages, descend(stages, gamma, None, 1 / estimate.sigma2))):
            own = stage.squares(stage.y - product(stage.x, gamma[None, :, None]))
            both = xp.concatenate([_in_entries(structure, level, found.gradient), own[:, None]], axis=1)
            if stage.parents:
                both = layout.to_top(stage.parents.sums(both), level - 1)
            scores.append(-both[:, :-1] / 2)
            squares = squares + both[:, -1]
        sizes = layout.top_sizes[:, None]
        return xp.concatenate([*scores, (squares / estimate.sigma2 - sizes)[:, None] / 2], axis=1)

    def _information(self, sample: Sample, estimate: Estimate, restricted: bool) -> Floats:
        """V is linear in Psi, so the information is minus half the Hessian of log |V|."""
        layout, design = self.layout, self.coordinates
        xp, structure, p = namespace(estimate.sigma2), layout.structure, layout.x.shape[1]
        data = reduce(layout, design, design.pooled, sample, *split_response(layout, design, sample))
        k = len(structure.all_entries)

        def slopes(change: Floats) -> Floats:
            changes = [
                (_patterns(structure, level, layout.x.dtype) @ change)[..., None] for level in range(structure.depth)
            ]
            marginal = marginalise(layout, design, design.pooled, data, estimate.factors, changes)
            inverse = sweep(marginal.products.xx[0], p).inverse if restricted else None
            levels = enumerate(descend(marginal.stages, estimate.gamma, inverse, None))
            return xp.concatenate([_in_entries(structure, j, total(found.gradient))[0] for j, found in levels])

        directions = xp.eye(k, dtype=layout.x.dtype)
        curvature, slope = derivatives_at_zero(slopes, directions), slopes(0 * directions[0])
        dof = xp.broadcast_to(row_count(layout, sample.weights) - p * restricted, slope[:1].shape)
        last = xp.concatenate([slope, dof])[None]
        return xp.concatenate([xp.concatenate([-curvature, slope[:, None]], axis=1), last]) / 2


def _in_entries(structure: Structure, level: int, gradient: Floats) -> Floats:
    """(units, entries, B) from derivatives in a matrix, which holds each covariance twice."""
    rows, columns = np.transpose(structure.entries(level))
    return gradient[:, rows, columns] * (1 + (rows != columns)).astype(gradient.dtype)[:, None]


def _patterns(structure: Structure, level: int, dtype: np.dtype) -> np.ndarray:
    """(q, q, all entries): where each parameter stands in a level's covariance matrix."""
    size = sum(structure.blocks[level])
    patterns = np.zeros((size, size, len(structure.all_entries)), dtype)
    for j, (k, row, column) in enumerate(structure.all_entries):
        if k == level:
            patterns[row, column, j] = patterns[column, row, j] = 1
    return patterns
