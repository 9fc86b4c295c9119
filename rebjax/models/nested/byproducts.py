"""What follows from an estimate of a nested model: predicted effects, scores and information."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence

from rebjax.arrays import Floats, namespace
from rebjax.models.base import Plan
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import Gaussian, information_from
from rebjax.models.nested.coordinates import Coordinates, Units, reduce, split_response
from rebjax.models.nested.likelihood import Posterior, Stage, descend, marginalise
from rebjax.models.nested.objective import objective_of
from rebjax.models.objective import Objective
from rebjax.models.products import residual_squares, row_count
from rebjax.models.samples import Sample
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
        layout, design, p = self.layout, self.coordinates, self.layout.x.shape[1]
        units = self._apart if by_cluster else design.pooled
        data = reduce(layout, design, units, sample, *split_response(layout, design, sample))

        def slopes(changes: Sequence[Floats]) -> list[Floats]:
            marginal = marginalise(layout, design, units, data, estimate.factors, changes)
            inverse = sweep(marginal.products.xx[0], p).inverse if restricted else None
            return [
                self._to_top(marginal.stages, level, found.gradient) if by_cluster else total(found.gradient)
                for level, found in enumerate(descend(marginal.stages, estimate.gamma, inverse, None))
            ]

        rows = layout.top_sizes[:, None] if by_cluster else row_count(layout, sample.weights) - p * restricted
        return information_from(layout, slopes, rows)

    @property
    def _apart(self) -> Units:
        """Units that pool no two outermost clusters."""
        return self.coordinates.pooled if self.layout.structure.depth > 1 else self.coordinates.clusters

    def _to_top(self, stages: Sequence[Stage], level: int, values: Floats) -> Floats:
        parents = stages[level].parents
        return self.layout.to_top(parents.sums(values), level - 1) if parents else values
