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
from rebjax.models.correlated.errors import Errors, errors_at, onto_rows
from rebjax.models.correlated.likelihood import Contrasts, by_contrast, posterior_covariances
from rebjax.models.elimination import Posterior, descend
from rebjax.models.estimates import Estimate
from rebjax.models.gaussian import information_from
from rebjax.models.products import row_count
from rebjax.numerics.loops import derivatives_at_zero
from rebjax.numerics.stacks import total
from rebjax.numerics.sweep import sweep


class Information:
    """At one batch of estimates. `restricted` asks for that of REML, and `by_cluster` for each outermost cluster's."""

    def __init__(self, data: Contrasts, estimate: Estimate, restricted: bool, by_cluster: bool) -> None:
        self.data, self.estimate, self.restricted, self.by_cluster = data, estimate, restricted, by_cluster
        self.errors = errors_at(data.row_layout, estimate.extra_values)
        self.d_weights = self._derivatives(lambda errors: errors.weights())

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
        weights = self.errors.weights() + sum(step * slope for step, slope in zip(steps, self.d_weights))
        posteriors, gamma_covariance = self._posteriors(weights, changes)
        in_psi = [
            self.data.row_layout.to_top(posterior.gradient, level) if self.by_cluster else total(posterior.gradient)
            for level, posterior in enumerate(posteriors)
        ]
        variances = self.data.by_lag(self.data.error_variances(posteriors, gamma_covariance))
        pairs = zip(self._derivatives(lambda errors: errors.log_variances()), self.d_weights)
        return in_psi + [self._summed(d_logs + (d_weights * variances).sum(axis=1)) for d_logs, d_weights in pairs]

    def _missing_traces(self) -> Annotated[Floats, "1|outermost parameters parameters B"]:
        data, xp = self.data, namespace(self.estimate.sigma2)
        posteriors, gamma_covariance = self._posteriors(self.errors.weights(), None)
        d_variances = self._derivatives(lambda errors: errors.contrast_variances())
        columns = data.contrast_layout.z, data.contrast_layout.x if self.restricted else data.contrast_layout.x[:, :0]
        q_times = [tuple(self._times_derivative(slope, part) for part in columns) for slope in self.d_weights]
        half_r_q_times = [tuple(map(self._half_times, pair)) for pair in q_times]

        def half_of_trace(j: int, k: int) -> Floats:
            of_errors = -(self.d_weights[j] * d_variances[k]).sum(axis=1)  # R's derivative is -R Q_k R
            moments = posteriors[-1].moments
            of_effects = posterior_covariances(
                data.row_layout, moments, gamma_covariance, q_times[j], half_r_q_times[k]
            )
            return self._summed(of_errors / 2 - 2 * of_effects)

        numbers = range(len(self.d_weights))
        halves = xp.stack([xp.stack([half_of_trace(j, k) for k in numbers], axis=1) for j in numbers], axis=1)
        return halves + halves.swapaxes(1, 2)  # each half has F in place of R, and R = F + F'

    def _posteriors(self, weights: Floats, changes: Sequence[Floats] | None) -> tuple[list[Posterior], Floats | None]:
        estimate = self.estimate
        marginal = self.data.marginalise(by_contrast(weights), self.errors.log_variances(), estimate.factors, changes)
        gamma_covariance = sweep(marginal.products.xx[0], len(estimate.gamma)).inverse if self.restricted else None
        return list(descend(marginal.stages, estimate.gamma, gamma_covariance)), gamma_covariance

    def _times_derivative(
        self, d_weights: Annotated[Floats, "rows lags B"], columns: Annotated[Floats, "contrasts k"]
    ) -> Annotated[Floats, "rows k 1 B"]:
        """Q_j times some columns, from their contrasts."""
        return onto_rows(d_weights[:, :, None] * self.data.by_lag(columns)[..., None])[:, :, None]

    def _half_times(self, columns: Annotated[Floats, "rows k 1 B"]) -> Annotated[Floats, "rows k 1 B"]:
        each = [self.errors.half_times(columns[:, k, 0]) for k in range(columns.shape[1])]
        return namespace(columns).stack(each, axis=1)[:, :, None] if each else columns

    def _derivatives(self, of: Callable[[Errors], Floats]) -> Annotated[Floats, "parameters ..."]:
        values = self.estimate.extra_values
        if not len(values):
            return values
        directions = namespace(values).eye(len(values), dtype=values.dtype)
        return derivatives_at_zero(
            lambda change: of(errors_at(self.data.row_layout, values + change[:, None])), directions
        )

    def _summed(self, values: Annotated[Floats, "rows B"]) -> Annotated[Floats, "1|outermost B"]:
        by_cluster = self.data.row_layout.top_sums(values)
        return by_cluster if self.by_cluster else self.data.total(by_cluster)[None]
