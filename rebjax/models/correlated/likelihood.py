"""The profiled deviance of a model with nested effects and correlated errors, and its gradient.

The covariance is sigma^2 V, with V = R(theta) + Z Psi Z' and R block-diagonal by series.

1. `models/errors.py` writes R^-1 as weights w(theta) on fixed contrasts of the rows. So every cross-product under R^-1
   is a weighted sum over the contrasts, of products that all replicates share.
2. `models/elimination.py` integrates the effects out of those cross-products, and gives the derivative in each Psi.
3. The derivative in theta is the expectation, given the data, of that with the errors known (Fisher's identity):

       d log |R| + sum over the contrasts of dw * E[(contrast of the errors)^2 | y] / sigma^2.

   Automatic differentiation takes that from R to its parameters, so a structure supplies no derivative.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated

from rebjax.common.arrays import Floats, PyTree, namespace
from rebjax.models.elimination import (
    Marginal,
    Posterior,
    RandomProducts,
    amplification,
    ascend,
    copies_by_level,
    descend,
)
from rebjax.models.error_starts import starting_values
from rebjax.models.errors import Errors, contrasts, errors_at
from rebjax.models.layout import Layout
from rebjax.models.link import Link
from rebjax.models.objective import Evaluation, Held, Objective, is_deficient, profile
from rebjax.models.products import Products, products, row_count
from rebjax.models.samples import Sample
from rebjax.numerics.loops import derivatives_at_zero, stored
from rebjax.numerics.matrices import Gram
from rebjax.numerics.stacks import matrix_times, product, total, total_of_alike, transposed

ByContrast = Annotated[Floats, "contrasts B"]


class Contrasts:
    """A batch of data sets as contrasts of their rows. `contrast_layout` has those of X and Z as its rows."""

    def __init__(self, rows: Layout, sample: Sample) -> None:
        self.row_layout, self.cluster_weights = rows, sample.weights
        x, z = contrasts(rows, rows.x), contrasts(rows, rows.z)
        self.contrast_layout = replace(rows, x=x, z=z, mask=rows.mask.repeat(rows.n_lags))
        self.y = stored(contrasts(rows, sample.response(rows)))
        self._gram = Gram(x)
        both = namespace(x, z).concatenate([z, x], axis=1)
        self._z_products = (z[:, :, None] * both[:, None]).reshape(len(z), z.shape[1] * both.shape[1])

    def marginalise(
        self,
        weights: ByContrast,
        log_variances: Annotated[Floats, "rows B"],
        factors: Sequence[Floats],
        changes: Sequence[Floats] | None = None,
    ) -> Marginal:
        """Steps 1 and 2, on the way up. A unit's products are those of one copy, and the totals count every copy."""
        layout, n_random = self.contrast_layout, self.contrast_layout.z.shape[1]
        by_cluster = layout.weighted_sums(self._z_products, weights)
        by_cluster = by_cluster.reshape(len(by_cluster), n_random, n_random + layout.x.shape[1], weights.shape[1])
        zy = layout.weighted_sums(layout.z, stored(weights * self.y))[:, :, None]
        random = RandomProducts(by_cluster[:, :, :n_random], by_cluster[:, :, n_random:], zy)

        of_all_copies = weights if self.cluster_weights is None else weights * layout.to_rows(self.cluster_weights, 0)
        weighted_y = stored(of_all_copies * self.y)
        xy = matrix_times(layout.x.T, weighted_y)[None, :, None]
        totals = Products(self._gram(of_all_copies)[None], xy, total(weighted_y * self.y)[0])
        marginal = Marginal(totals, self.total(self.row_layout.top_sums(log_variances)))
        return ascend(layout, marginal, random, factors, copies_by_level(layout, self.cluster_weights), changes)

    def total(self, values: Annotated[Floats, "outermost B"]) -> Annotated[Floats, "B"]:
        """The sum over the outermost clusters, each as often as it counts."""
        return total_of_alike(values if self.cluster_weights is None else values * self.cluster_weights)[0]

    def errors(self, gamma: Floats, posteriors: Sequence[Posterior]) -> ByContrast:
        """The contrasts of the predicted errors."""
        effects = tuple(level.effects[:, :, 0] for level in posteriors)
        return self.y - self.contrast_layout.x @ gamma - self.contrast_layout.random_part(effects)

    def error_variances(self, posteriors: Sequence[Posterior], gamma_covariance: Floats | None) -> ByContrast:
        """The variances of the errors' contrasts given the data, relative to sigma^2."""
        layout, moments = self.contrast_layout, posteriors[-1].moments
        assert moments is not None
        z, x = layout.z[:, :, None, None], layout.x[:, :, None, None]
        variances = product(transposed(z), product(layout.to_rows(stored(moments.covariance), -1), z))[:, 0, 0]
        if gamma_covariance is None:  # the coefficients count as known
            return variances
        between = product(transposed(z), product(layout.to_rows(stored(moments.with_coefficients), -1), x))
        of_coefficients = product(product(transposed(x), gamma_covariance[None]), x)
        return variances + (2 * between + of_coefficients)[:, 0, 0]

    def parameter_slopes(
        self, errors_near: Callable[[Floats], Errors], second_moments: ByContrast, n_parameters: int
    ) -> Annotated[Floats, "parameters outermost B"]:
        """Step 3, for one copy of each outermost cluster. `errors_near` takes a change in the parameters."""

        def expected_deviance(change: Floats) -> Floats:
            errors = errors_near(change[:, None])
            squares = (errors.weights() * self.by_lag(second_moments)).sum(axis=1)
            return self.row_layout.top_sums(errors.log_variances() + squares)

        xp, dtype = namespace(second_moments), self.contrast_layout.x.dtype
        return derivatives_at_zero(expected_deviance, xp.eye(n_parameters, dtype=dtype))

    def by_lag(self, values: Annotated[Floats, "contrasts ..."]) -> Annotated[Floats, "rows lags ..."]:
        return values.reshape(len(self.row_layout.mask), self.row_layout.n_lags, *values.shape[1:])


def by_contrast(values: Annotated[Floats, "rows lags B"]) -> ByContrast:
    return stored(values.reshape(-1, values.shape[2]))


def objective_of(layout: Layout, link: Link, sample: Sample) -> Objective:
    """Form a batch's contrasts once, for the search."""
    data, reml = Contrasts(layout, sample), layout.structure.reml
    dof = layout.residual_dof(row_count(layout, sample.weights))

    copies = layout.mask[:, None] * (1 if sample.weights is None else layout.to_rows(sample.weights, 0))

    def marginal_at(factors: Sequence[Floats], errors: Errors) -> Marginal:
        return data.marginalise(by_contrast(errors.weights()), errors.log_variances(), factors)

    def evaluate(factors: Sequence[Floats], free: Floats, held: Held | None, memory: PyTree = None) -> Evaluation:
        errors = errors_at(layout, link.to_extras(free))
        marginal = marginal_at(factors, errors)
        fit = profile(marginal.products, marginal.logdet, dof, reml, held)
        gamma_covariance = fit.inverse if reml else None
        posteriors = list(descend(marginal.stages, fit.gamma, gamma_covariance, fit.sigma2))

        second_moments = data.errors(fit.gamma, posteriors) ** 2 / fit.sigma2
        second_moments = stored(second_moments + data.error_variances(posteriors, gamma_covariance))
        in_free = link.pull_back(free, errors.slopes(data.by_lag(second_moments), copies))
        return Evaluation(fit, [total(level.gradient) for level in posteriors], list(in_free))

    def rounding_gain(factors: Sequence[Floats]) -> Floats:
        return amplification(marginal_at(factors, errors_at(layout, starting_values(layout)[:, :1])).stages)

    plain_xx = (layout.x.T @ layout.x)[None, ..., None]
    plain = products(layout, layout.x, plain_xx, sample.response(layout), sample._replace(multipliers=None))
    return Objective(evaluate, plain.yy, dof, is_deficient(layout, plain.xx, sample.weights), rounding_gain)
