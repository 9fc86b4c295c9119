"""The expected information of a model with correlated errors, without forming V.

For any two parameters it is tr(P V_j P V_k) / 2, where V_j is V's derivative, and P is V^-1 or REML's projection.

Take log |V| as a function of Psi and of the contrasts' weights, with log |R| held fixed. Minus its Hessian gives that
trace wherever one of the two parameters is in Psi. For two parameters of R it lacks

    tr(Q_j R Q_k R) - 2 tr(C A' Q_j R Q_k A),

where Q_j is the derivative of R^-1, A holds the columns that are integrated out, and C is their coefficients'
covariance given the data. That follows from V_j = -R Q_j R and R P R = R - A C A'. Both traces are sums over the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Annotated

from rebjax.common.arrays import Floats, namespace
from rebjax.models.correlated.likelihood import Contrasts, by_contrast
from rebjax.models.elimination import Moments, Posterior, descend
from rebjax.models.errors import Errors, errors_at, onto_rows
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import information_from
from rebjax.models.layout import Layout
from rebjax.models.products import row_count
from rebjax.numerics.loops import derivatives_at_zero, in_turn, stored
from rebjax.numerics.stacks import from_blocks, matrix_times, product, total, transposed, weighted_units
from rebjax.numerics.sweep import sweep


class Information:
    """At one batch of estimates. `restricted` asks for that of REML, and `by_cluster` for each outermost cluster's."""

    def __init__(self, data: Contrasts, estimate: Estimate, restricted: bool, by_cluster: bool) -> None:
        self.data, self.estimate, self.restricted, self.by_cluster = data, estimate, restricted, by_cluster
        self.errors = errors_at(data.row_layout, estimate.extra_values)
        derivatives = self._derivatives(self._side_by_side)
        n_lags = data.row_layout.n_lags
        self.d_weights, self.d_variances = derivatives[:, :, :n_lags], derivatives[:, :, n_lags:-1]
        self.d_log_variances = derivatives[:, :, -1]

    @staticmethod
    def _side_by_side(errors: Errors) -> Annotated[Floats, "rows 2*lags+1 B"]:
        parts = errors.weights(), errors.contrast_variances(), errors.log_variances()[:, None]
        return namespace(*parts).concatenate(parts, axis=1)

    def matrix(self) -> Annotated[Floats, "1|outermost k k B"]:
        """For the entries of each Psi, log sigma^2 and the structure's parameters."""
        rows, xp = self.data.row_layout, namespace(self.estimate.sigma2)
        n_parameters = len(self.d_weights)
        n_rows = rows.top_sizes[:, None] if self.by_cluster else row_count(rows, self.data.cluster_weights)
        dof = n_rows - rows.x.shape[1] if self.restricted else n_rows
        information = information_from(rows, self._logdet_slopes, dof, n_further=n_parameters)
        if not n_parameters:
            return information
        first = information.shape[1] - n_parameters
        return information + xp.pad(self._missing_traces() / 2, [(0, 0), (first, 0), (first, 0), (0, 0)])

    def _logdet_slopes(self, changes: Sequence[Floats], *steps: Floats) -> list[Floats]:
        """The derivatives of log |V| in each Psi and in the parameters, after small changes to Psi and the weights."""
        weights = self.errors.weights()
        if steps:
            weights = weights + matrix_times(namespace(*steps).stack(steps)[None], self.d_weights)[0]
        posteriors, gamma_covariance = self._posteriors(weights, changes)
        in_psi = [
            self.data.row_layout.to_top(posterior.gradient, level) if self.by_cluster else total(posterior.gradient)
            for level, posterior in enumerate(posteriors)
        ]
        variances = self.data.by_lag(self.data.error_variances(posteriors, gamma_covariance))
        by_row = self.d_log_variances + (self.d_weights * variances).sum(axis=2)
        return in_psi + list(self._summed(by_row).swapaxes(0, 1))

    def _missing_traces(self) -> Annotated[Floats, "1|outermost parameters parameters B"]:
        data, xp = self.data, namespace(self.estimate.sigma2)
        posteriors, gamma_covariance = self._posteriors(self.errors.weights(), None)
        z, x = data.contrast_layout.z, data.contrast_layout.x
        columns = data.by_lag(xp.concatenate([z, x], axis=1) if self.restricted else z)  # A

        def q_times(d_weights: Floats) -> Annotated[Floats, "rows columns B"]:
            return onto_rows(d_weights[:, :, None] * columns[..., None])

        def right_side(d_weights: Floats) -> Annotated[Floats, "rows columns B"]:
            """F Q_k A C."""
            half_r_times = self._half_times(q_times(d_weights))
            return _times_covariance(data.row_layout, posteriors[-1].moments, gamma_covariance, half_r_times)

        right_sides = in_turn(right_side, self.d_weights, is_small=False)

        def half_of_traces(d_weights: Floats) -> Annotated[Floats, "1|outermost parameters B"]:
            of_errors = -(d_weights * self.d_variances).sum(axis=2)  # R's derivative is -R Q_k R
            return self._summed(of_errors / 2 - 2 * (q_times(d_weights) * right_sides).sum(axis=2))

        halves = in_turn(half_of_traces, self.d_weights, is_small=False).swapaxes(0, 1)
        return halves + halves.swapaxes(1, 2)  # each half has F in place of R, and R = F + F'

    def _posteriors(self, weights: Floats, changes: Sequence[Floats] | None) -> tuple[list[Posterior], Floats | None]:
        estimate = self.estimate
        marginal = self.data.marginalise(by_contrast(weights), self.errors.log_variances(), estimate.factors, changes)
        gamma_covariance = sweep(marginal.products.xx[0], len(estimate.gamma)).inverse if self.restricted else None
        return list(descend(marginal.stages, estimate.gamma, gamma_covariance)), gamma_covariance

    def _half_times(self, columns: Annotated[Floats, "rows k B"]) -> Annotated[Floats, "rows k B"]:
        if not columns.shape[1]:
            return columns
        return in_turn(self.errors.half_times, columns.swapaxes(0, 1), is_small=True).swapaxes(0, 1)

    def _derivatives(self, of: Callable[[Errors], Floats]) -> Annotated[Floats, "parameters ..."]:
        values = self.estimate.extra_values
        directions = namespace(values).eye(len(values), dtype=values.dtype)
        return derivatives_at_zero(
            lambda change: of(errors_at(self.data.row_layout, values + change[:, None])), directions
        )

    def _summed(self, values: Annotated[Floats, "k rows B"]) -> Annotated[Floats, "1|outermost k B"]:
        by_cluster = self.data.row_layout.top_sums(values.swapaxes(0, 1))
        return by_cluster if self.by_cluster else total(weighted_units(by_cluster, self.data.cluster_weights))


def _times_covariance(
    layout: Layout,
    moments: Moments | None,
    gamma_covariance: Annotated[Floats, "p p B"] | None,
    columns: Annotated[Floats, "rows a|a+p B"],
) -> Annotated[Floats, "rows a|a+p B"]:
    """Multiply each row by C: that of the effects which reach it and, given their covariance, of the coefficients."""
    assert moments is not None
    n_random = layout.z.shape[1]
    z, x = columns[:, None, :n_random], columns[:, None, n_random:]
    of_effects = product(z, layout.to_rows(stored(moments.covariance), -1))
    if gamma_covariance is None:
        return of_effects[:, 0]
    between = layout.to_rows(stored(moments.with_coefficients), -1)
    of_effects = of_effects + product(x, transposed(between))
    of_coefficients = product(z, between) + product(x, gamma_covariance[None])
    return from_blocks([[of_effects, of_coefficients]])[:, 0]
