"""The general Gaussian solver: any structure and dispersion of the errors, with any nested effects and weights.

The intercept, nested, autoregressive and pooled solvers are its fast paths, and a test holds each of them to it.
"""

from __future__ import annotations

from typing import Annotated, Self

from rebjax.common.arrays import Floats, namespace
from rebjax.design import Design
from rebjax.models.base import Demand, Model
from rebjax.models.correlated.information import Information
from rebjax.models.correlated.likelihood import Contrasts, by_contrast, objective_of
from rebjax.models.elimination import Posterior, descend
from rebjax.models.error_starts import free_starts
from rebjax.models.errors import errors_at
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import WithExtras
from rebjax.models.layout import Layout
from rebjax.models.link import Link
from rebjax.models.objective import Objective
from rebjax.models.samples import Sample
from rebjax.models.search import Search
from rebjax.models.starts import first_fit
from rebjax.models.takes_copies import TakesCopies


class Correlated(WithExtras[Search], TakesCopies[Search]):
    @classmethod
    def accepts(cls, design: Design) -> bool:
        return not design.is_crossed

    @classmethod
    def fit(cls, design: Design, layout: Layout, sample: Sample) -> tuple[Model, Estimate]:
        link = Link.of(layout.structure)
        estimate, search = first_fit(layout, objective_of(layout, link, sample), free_starts(layout, link))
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
        patterns = layout.of_series and layout.of_series.patterns
        of_patterns = 8 * patterns.mask.size * layout.n_lags if patterns else 0
        of_search = 4 * len(self.search.starts.theta) ** 2
        of_information = by_products * 4 * len(self.extras) * (n_contrasts + len(layout.mask) * n_random)
        of_evaluation = (1 + 2 * by_products) * (n_contrasts * per_contrast + of_patterns)
        return of_evaluation + of_own_design + of_search + of_information + 4 * n_fixed**2

    def _on(self, layout: Layout) -> Self:
        return type(self)(layout, self.plan)

    def _objective(self, sample: Sample, link: Link | None = None) -> Objective:
        return objective_of(self.layout, link or self.link, sample)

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
