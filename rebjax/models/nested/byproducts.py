"""What follows from an estimate of a nested model: predicted effects, scores and information."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

from rebjax.common.arrays import Floats, namespace
from rebjax.models.base import Plan
from rebjax.models.elimination import Posterior, Stage, descend
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import information_from
from rebjax.models.nested.coordinates import Coordinates, Pools, reduce, split_response
from rebjax.models.nested.likelihood import marginalise, objective_of
from rebjax.models.objective import Objective
from rebjax.models.products import ClusterGrams, residual_squares, row_count
from rebjax.models.samples import Sample
from rebjax.models.takes_copies import TakesCopies
from rebjax.numerics.stacks import product, total
from rebjax.numerics.sweep import sweep


class WithCoordinates(TakesCopies[Plan]):
    """A nested model with independent errors, whatever its solver."""

    @property
    @abstractmethod
    def coordinates(self) -> Coordinates: ...

    @abstractmethod
    def _with(self, coordinates: Coordinates) -> Self:
        """This model with other coordinates in its plan."""

    def for_weights(self) -> Self:
        by_cluster = ClusterGrams.of(self.layout, self.coordinates.x)
        return self._with(replace(self.coordinates, xx_by_cluster=by_cluster))

    def by_product_footprint(self) -> int:
        """The floats that one replicate's by-products keep alive."""
        n_rows, p = self.layout.x.shape
        n_clusters, q = self.coordinates.clusters.own_z.shape[:2]
        return 4 * n_rows + 6 * n_clusters * q * (self.layout.z.shape[1] + p + 1) + 4 * (p + 1) ** 2

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Floats, ...]:
        return tuple(level.effects[:, :, 0] for level in self._posteriors(sample, estimate))

    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Floats]:
        return [level.gradient for level in self._posteriors(sample, estimate)]

    def _posteriors(self, sample: Sample, estimate: Estimate) -> Iterator[Posterior]:
        return descend(self._stages(self.coordinates.clusters, sample, estimate), estimate.gamma)

    def _stages(self, pools: Pools, sample: Sample, estimate: Estimate) -> tuple[Stage, ...]:
        responses = reduce(self.layout, self.coordinates, pools, sample, with_rest=False)
        return marginalise(self.layout, self.coordinates, pools, responses, estimate.factors).stages

    def _objective(self, sample: Sample) -> Objective:
        return objective_of(self.layout, self.coordinates, sample)

    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        """The score in log sigma^2 is (r' V^-1 r / sigma^2 - n) / 2, and each stage has a part in those squares."""
        layout, gamma, xp = self.layout, estimate.gamma, namespace(estimate.gamma)
        stages = self._stages(self._within_outermost, sample, estimate)
        _, rest = split_response(layout, self.coordinates, sample)
        squares = residual_squares(layout, self.coordinates.x, rest, sample.multipliers, gamma)

        scores = []
        for level, posterior in enumerate(descend(stages, gamma, None, estimate.sigma2)):
            stage = stages[level]
            stage_squares = stage.squares(stage.y - product(stage.x, gamma[None, :, None]))
            in_psi = layout.structure.in_entries(level, posterior.gradient)
            both = self._to_top(stages, level, xp.concatenate([in_psi, stage_squares[:, None]], axis=1))
            scores.append(-both[:, :-1] / 2)
            squares = squares + both[:, -1]
        in_log_variance = (squares / estimate.sigma2 - layout.top_counts[:, None]) / 2
        return xp.concatenate([*scores, in_log_variance[:, None]], axis=1)

    def _information(self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False) -> Floats:
        layout, design, p = self.layout, self.coordinates, self.layout.x.shape[1]
        pools = self._within_outermost if by_cluster else design.pooled
        responses = reduce(layout, design, pools, sample, with_rest=restricted)

        def logdet_slopes(changes: Sequence[Floats]) -> list[Floats]:
            marginal = marginalise(layout, design, pools, responses, estimate.factors, changes)
            gamma_covariance = sweep(marginal.products.xx[0], p).inverse if restricted else None
            return [
                self._to_top(marginal.stages, level, posterior.gradient) if by_cluster else total(posterior.gradient)
                for level, posterior in enumerate(descend(marginal.stages, estimate.gamma, gamma_covariance))
            ]

        dof = layout.top_counts[:, None] if by_cluster else row_count(layout, sample.weights) - p * restricted
        return information_from(layout, logdet_slopes, dof)

    @property
    def _within_outermost(self) -> Pools:
        """Pools that join no two outermost clusters."""
        return self.coordinates.pooled if self.layout.structure.depth > 1 else self.coordinates.clusters

    def _to_top(self, stages: Sequence[Stage], level: int, values: Floats) -> Floats:
        """Sum the values of a stage's units into their outermost clusters."""
        parents = stages[level].parents
        return values if parents is None else self.layout.to_top(parents.sums(values), level - 1)
