"""The general Gaussian solver: any structure of the errors, with any nested effects and weights.

The intercept, nested and autoregressive solvers are its fast paths, and a test holds each of them to it.
"""

from __future__ import annotations

from typing import Annotated, Self

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.design import Design
from rebjax.models.base import Demand, Model
from rebjax.models.correlated.errors import errors_at
from rebjax.models.correlated.information import Information
from rebjax.models.correlated.likelihood import Contrasts, by_contrast, objective_of
from rebjax.models.elimination import Posterior, descend
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout
from rebjax.models.objective import Evaluation, Objective
from rebjax.models.samples import Sample
from rebjax.models.search import Search, refits
from rebjax.models.starts import Free, first_fit
from rebjax.models.surface import Link
from rebjax.models.takes_copies import TakesCopies


class Correlated(TakesCopies[Search]):
    @classmethod
    def accepts(cls, design: Design) -> bool:
        return not design.is_crossed

    @classmethod
    def fit(cls, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        link = Link(layout.structure.extras)
        starts = np.asarray(link.to_free(layout.series.starts))
        steps = (1 + starts**2) / layout.sizes.sum()  # roughly the inverse Hessian, for a correlation of so many rows
        estimate, search = first_fit(layout, objective_of(layout, link, sample), Free(starts, steps, link.n_roots))
        return cls(layout, search), link.finished(estimate)

    @property
    def search(self) -> Search:
        return self.plan

    def footprint(self, demand: Demand, by_products: bool) -> int:
        layout = self.layout
        n_fixed, n_random = layout.x.shape[1], layout.z.shape[1]
        n_contrasts = (demand.copied_rows or len(layout.mask)) * layout.n_lags
        per_contrast = 8 + n_fixed + n_random * (n_random + n_fixed)
        of_own_design = n_contrasts * (n_fixed + n_random) ** 2 if demand.copied_rows else 0
        of_patterns = 8 * layout.series.pattern_times.size * layout.n_lags
        return (1 + 2 * by_products) * (n_contrasts * per_contrast + of_patterns) + of_own_design + 4 * n_fixed**2

    def colour(self, innovations: Floats, estimate: Estimate) -> Floats:
        return errors_at(self.layout, estimate.extra_values).colour(innovations)

    def whiten(self, errors: Floats, estimate: Estimate) -> Floats:
        return errors_at(self.layout, estimate.extra_values).whiten(errors)

    def _on(self, layout: Layout) -> Self:
        return type(self)(layout, self.plan)

    def _objective(self, sample: Sample) -> Objective:
        return objective_of(self.layout, self.link, sample)

    def _solve(self, sample: Sample) -> Estimate:
        return self.link.finished(refits(self.layout, self._objective, sample, self.plan, self.link.n_roots))

    def _at(self, sample: Sample, estimate: Estimate) -> Evaluation:
        """With derivatives in the structure's parameters themselves. Those in a root would vanish at zero."""
        unbounded = Link(tuple(Parameter(extra.name) for extra in self.extras))
        return objective_of(self.layout, unbounded, sample).evaluate(estimate.factors, estimate.extra_values, None)

    def _score_on_boundary(self, sample: Sample, estimate: Estimate) -> Floats:
        xp = namespace(estimate.sigma2)
        in_log_variance = 0 * estimate.sigma2  # it is profiled out
        in_the_rest = xp.stack([in_log_variance, *self._at(sample, estimate).free_slopes])[None] / -2
        return xp.concatenate([super()._score_on_boundary(sample, estimate), in_the_rest], axis=1)

    def _predicted_effects(self, sample: Sample, estimate: Estimate) -> tuple[Floats, ...]:
        return tuple(level.effects[:, :, 0] for level in _posteriors(Contrasts(self.layout, sample), estimate))

    def _unit_precisions(self, sample: Sample, estimate: Estimate) -> list[Floats]:
        return [level.gradient for level in _posteriors(Contrasts(self.layout, sample), estimate)]

    def _scores(self, sample: Sample, estimate: Estimate) -> Floats:
        """Each is minus half the deviance's derivative."""
        layout, values = self.layout, estimate.extra_values
        data = Contrasts(layout, sample)
        posteriors = _posteriors(data, estimate, estimate.sigma2)
        in_psi = [
            layout.to_top(layout.structure.in_entries(level, posterior.gradient), level)
            for level, posterior in enumerate(posteriors)
        ]

        errors = data.errors(estimate.gamma, posteriors)
        residuals = data.y - data.contrast_layout.x @ estimate.gamma
        weights = by_contrast(errors_at(layout, values).weights())
        squares = data.contrast_layout.top_sums(weights * errors * residuals)  # r' V^-1 r, since V^-1 r is R^-1 errors
        in_log_variance = layout.top_sizes[:, None] - squares / estimate.sigma2

        second_moments = errors**2 / estimate.sigma2 + data.error_variances(posteriors, None)
        in_values = data.parameter_slopes(
            lambda change: errors_at(layout, values + change), second_moments, len(values)
        )
        parts = [*in_psi, in_log_variance[:, None], in_values.swapaxes(0, 1)]
        return -namespace(squares).concatenate(parts, axis=1) / 2

    def _information(self, sample: Sample, estimate: Estimate, restricted: bool, by_cluster: bool = False) -> Floats:
        return Information(Contrasts(self.layout, sample), estimate, restricted, by_cluster).matrix()


def _posteriors(data: Contrasts, estimate: Estimate, sigma2: Annotated[Floats, "B"] | None = None) -> list[Posterior]:
    """Each level's, with the coefficients taken as known."""
    errors = errors_at(data.row_layout, estimate.extra_values)
    marginal = data.marginalise(by_contrast(errors.weights()), errors.log_variances(), estimate.factors)
    return list(descend(marginal.stages, estimate.gamma, None, sigma2))
