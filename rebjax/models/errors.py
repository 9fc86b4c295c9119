"""The errors' covariance R over sigma^2, at some values of its parameters, as operations on a layout's rows.

R^-1 is written as a weighted sum of squares of *contrasts*. A row's contrast at lag 0 is the row itself, and at lag d
it is the row less the one d places before it in its series. With Q = R^-1,

    v' Q v = sum_i (sum_j Q_ij) v_i^2 - sum_{i > j} Q_ij (v_i - v_j)^2.

The contrasts of X and Z are the same for all replicates, and only the weights depend on the parameters. For Markov
errors that are positively correlated all the weights are positive, so nothing cancels however strong that is.
"""

from __future__ import annotations

from functools import cached_property
from typing import Annotated, Protocol

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.models.layout import Layout
from rebjax.numerics import serial
from rebjax.numerics.loops import derivatives_at_zero, pulled_back, stored
from rebjax.numerics.rows import shift
from rebjax.numerics.stacks import identity, inverse_cholesky, log, matrix_times, product, total_of_alike, transposed
from rebjax.structures import Markov
from rebjax.structures.sheets import by_level, of_own_level

Rows = Annotated[Floats, "rows B"]
ByLag = Annotated[Floats, "rows lags B"]


class Errors(Protocol):
    """R = L L', with L lower triangular. The independent values L^-1 e are the *innovations*."""

    def weights(self) -> ByLag:
        """Of the contrasts in R^-1."""

    def log_variances(self) -> Rows:
        """Of each error given the earlier ones of its series. They add up to log |R|."""

    def contrast_variances(self) -> ByLag: ...

    def whiten(self, errors: Rows) -> Rows:
        """L^-1 times them."""

    def colour(self, innovations: Rows) -> Rows:
        """L times them."""

    def half_times(self, values: Rows) -> Rows:
        """F times them, where F is lower triangular and R = F + F'."""

    def times(self, values: Rows) -> Rows:
        """R times them."""

    def slopes(self, second_moments: ByLag, copies: Rows) -> Annotated[Floats, "parameters B"]:
        """The derivatives of log |R| + tr(R^-1 M), for the M with these contrasts. Each row counts `copies` times."""


def errors_at(layout: Layout, values: Annotated[Floats, "parameters B"]) -> Errors:
    """`values` are a model's extras: any log ratios of the variance, and then the correlation's parameters."""
    log_ratios, own = values[: layout.structure.n_dispersion], values[layout.structure.n_dispersion :]
    correlation = layout.structure.correlation
    errors: Errors
    if layout.of_series is None:
        errors = White(layout)
    else:
        errors = Recursion(layout, correlation, own) if isinstance(correlation, Markov) else Matrices(layout, own)
    return Scaled(layout, errors, log_ratios) if len(log_ratios) else errors


def contrasts(layout: Layout, values: Annotated[Floats, "rows k"]) -> Annotated[Floats, "rows*lags k"]:
    """Each row's contrasts, side by side. One that would reach outside its series is zero."""
    earlier = _lagged(layout, values)
    by_lag = (values[:, None] - _is_difference(layout) * earlier) * _reaches(layout)
    return by_lag.reshape(len(values) * layout.n_lags, values.shape[1])


def onto_rows(by_lag: Annotated[Floats, "rows lags ..."]) -> Annotated[Floats, "rows ..."]:
    """The transpose of `contrasts`. With the weighted contrasts of v, it gives R^-1 v."""
    return by_lag.sum(axis=1) - sum(shift(by_lag[:, lag], -lag) for lag in range(1, by_lag.shape[1]))


def _is_difference(layout: Layout) -> Annotated[np.ndarray, "lags 1"]:
    return (np.arange(layout.n_lags) > 0)[:, None]


def _lagged(layout: Layout, values: Rows) -> ByLag:
    return namespace(values).stack([shift(values, lag) for lag in range(layout.n_lags)], axis=1)


def _reaches(layout: Layout) -> Annotated[Floats, "rows lags 1"]:
    """1 where a row is real, and its series has a row so many places before it."""
    if layout.of_series is None:
        return layout.mask[:, None, None]
    is_inside = layout.series.positions[:, None] >= np.arange(layout.n_lags, dtype=np.int32)
    return (layout.mask[:, None] * is_inside)[..., None]


def _with_transpose(by_lag: ByLag, values: Rows) -> Rows:
    """Multiply by the upper triangle that mirrors this lower one."""
    return sum((shift(by_lag[:, lag] * values, -lag) for lag in range(1, by_lag.shape[1])), by_lag[:, 0] * values)


class White:
    """R = I."""

    def __init__(self, layout: Layout) -> None:
        self.ones = layout.mask[:, None, None]

    def weights(self) -> ByLag:
        return self.ones

    def log_variances(self) -> Rows:
        return 0 * self.ones[:, 0]

    def contrast_variances(self) -> ByLag:
        return self.ones

    def times(self, values: Rows) -> Rows:
        return values

    def whiten(self, errors: Rows) -> Rows:
        return errors

    def colour(self, innovations: Rows) -> Rows:
        return innovations

    def half_times(self, values: Rows) -> Rows:
        return values / 2

    def slopes(self, second_moments: ByLag, copies: Rows) -> Floats:
        return second_moments[:0, 0]


class Scaled:
    """R = S C S, where S has each row's standard deviation, exp(D delta / 2), and C is another structure's matrix."""

    def __init__(self, layout: Layout, inner: Errors, log_ratios: Floats) -> None:
        self.layout, self.inner, self.columns = layout, inner, layout.d
        self.logs = matrix_times(self.columns, log_ratios) * layout.mask[:, None]
        self.inverse_sd = stored(namespace(self.logs).exp(-self.logs / 2))

    def weights(self) -> ByLag:
        """R^-1 has the entries a_i Q_ij a_j, with a = 1 / sd, and so the row sums a Q a."""
        inner, a = self.inner.weights(), self.inverse_sd
        earlier = _lagged(self.layout, a)
        of_differences = (inner * a[:, None] * earlier)[:, 1:]
        row_sums = a * onto_rows(inner * (a[:, None] - _is_difference(self.layout) * earlier))
        return namespace(row_sums).concatenate([row_sums[:, None], of_differences], axis=1)

    def log_variances(self) -> Rows:
        return self.inner.log_variances() + self.logs

    def contrast_variances(self) -> ByLag:
        return self._rescaled(self.inner.contrast_variances(), 1 / self.inverse_sd)

    def whiten(self, errors: Rows) -> Rows:
        return self.inner.whiten(errors * self.inverse_sd)

    def colour(self, innovations: Rows) -> Rows:
        return self.inner.colour(innovations) / self.inverse_sd

    def half_times(self, values: Rows) -> Rows:
        return self.inner.half_times(values / self.inverse_sd) / self.inverse_sd

    def times(self, values: Rows) -> Rows:
        return self.inner.times(values / self.inverse_sd) / self.inverse_sd

    def slopes(self, second_moments: ByLag, copies: Rows) -> Floats:
        """With M standardised to S^-1 M S^-1, the derivative in a row's log variance is 1 - (C^-1 M)_ii.

        A contrast's square is shared between its two rows, of which the one with the larger variance gets more.
        """
        standard, weights = self._rescaled(second_moments, self.inverse_sd), self.inner.weights()
        excess = standard[:, :1] - _lagged(self.layout, standard[:, 0])
        of_later = (weights * (standard + excess)).sum(axis=1)
        of_earlier = _with_transpose(weights * (standard - excess), np.ones((), standard.dtype))
        in_logs = copies * (1 - (of_later + of_earlier) / 2)
        parts = [matrix_times(self.columns.T, in_logs), self.inner.slopes(standard, copies)]
        return namespace(in_logs).concatenate(parts)

    def _rescaled(self, variances: ByLag, factors: Rows) -> ByLag:
        """The contrasts' variances once each row is multiplied by its factor."""
        own, earlier = factors[:, None], _lagged(self.layout, factors)
        scaled = factors * variances[:, 0]
        return own * earlier * variances + (own - earlier) * (scaled[:, None] - _lagged(self.layout, scaled))


class Recursion:
    """For a Markov structure: e_i = rho_i e_(i-1) + sqrt(1 - rho_i^2) innovation_i. R^-1 is then tridiagonal."""

    def __init__(self, layout: Layout, correlation: Markov, values: Floats) -> None:
        self.layout, self.correlation, self.values = layout, correlation, values
        gaps, membership = layout.series.gaps.clip(min=1)[:, None], layout.series.membership  # a first row has no gap
        of_levels = [correlation.neighbours(own, gaps) for own in by_level(values, membership.shape[1])]
        self.rho = stored(layout.follows() * of_own_level(of_levels, membership))

    def weights(self) -> ByLag:
        share = self.rho / (1 + self.rho)
        of_rows = self.layout.mask[:, None] - share - shift(share, -1)
        return namespace(share).stack([of_rows, share / (1 - self.rho)], axis=1)

    def log_variances(self) -> Rows:
        return log((1 - self.rho) * (1 + self.rho))

    def contrast_variances(self) -> ByLag:
        return namespace(self.rho).stack([1 + 0 * self.rho, 2 - 2 * self.rho], axis=1)

    def whiten(self, errors: Rows) -> Rows:
        return serial.whiten(errors, self.rho)

    def colour(self, innovations: Rows) -> Rows:
        return serial.colour(innovations, self.rho, self.layout.structure.largest)

    def half_times(self, values: Rows) -> Rows:
        return serial.filtered(values, self.rho, self.layout.structure.largest) - values / 2

    def times(self, values: Rows) -> Rows:
        return (
            self.half_times(values)
            + serial.filtered_backwards(values, self.rho, self.layout.structure.largest)
            - values / 2
        )

    def slopes(self, second_moments: ByLag, copies: Rows) -> Floats:
        def expected_deviance(change: Floats) -> Floats:
            errors = Recursion(self.layout, self.correlation, self.values + change[:, None])
            by_row = errors.log_variances() + (errors.weights() * second_moments).sum(axis=1)
            return total_of_alike(self.layout.slot_sums(copies * by_row))[0]

        return derivatives_at_zero(
            expected_deviance, namespace(second_moments).eye(len(self.values), dtype=copies.dtype)
        )


class Matrices:
    """For any structure. Each pattern's matrix is factored once."""

    def __init__(self, layout: Layout, values: Floats) -> None:
        assert layout.series.patterns is not None
        self.layout, self.patterns, self.values = layout, layout.series.patterns, values
        mask = self.patterns.mask
        entries = self.patterns.entries.spread(stored(self._sheets(values)))
        matrices = entries.reshape(*mask.shape, mask.shape[1], -1)
        is_seen = mask[:, :, None, None] * mask[:, None, :, None] > 0
        self.matrices = namespace(matrices, is_seen).where(is_seen, matrices, identity(matrices))

    def _sheets(self, values: Floats) -> Floats:
        return self.patterns.sheets.entries(self.layout.structure.correlation, values)

    @cached_property
    def whitener(self) -> Annotated[Floats, "patterns lags lags B"]:
        """L^-1."""
        return inverse_cholesky(self.matrices)

    @cached_property
    def precision(self) -> Annotated[Floats, "patterns lags lags B"]:
        return stored(product(transposed(self.whitener), self.whitener))

    def weights(self) -> ByLag:
        precision = self.precision
        row_sums, is_diagonal = precision.sum(axis=2, keepdims=True), identity(precision)
        return self._by_lag(is_diagonal * row_sums - (1 - is_diagonal) * precision)

    def log_variances(self) -> Rows:
        log_diagonals = namespace(self.whitener).log(self.whitener.diagonal(0, 1, 2).swapaxes(1, 2))
        return -2 * self._by_row(log_diagonals) * self.layout.mask[:, None]

    def contrast_variances(self) -> ByLag:
        variances = (identity(self.matrices) * self.matrices).sum(axis=2, keepdims=True)
        of_differences = variances + transposed(variances) - 2 * self.matrices  # zero on the diagonal
        return self._by_lag(of_differences + identity(self.matrices) * variances)

    def whiten(self, errors: Rows) -> Rows:
        return self._times(self.whitener, errors)

    def colour(self, innovations: Rows) -> Rows:
        return self._times(product(self.matrices, transposed(self.whitener)), innovations)

    def half_times(self, values: Rows) -> Rows:
        return self._times(self.matrices * (1 - identity(self.matrices) / 2), values)

    def times(self, values: Rows) -> Rows:
        half = self._by_lag(self.matrices * (1 - identity(self.matrices) / 2))
        return self.half_times(values) + _with_transpose(half, values)

    def slopes(self, second_moments: ByLag, copies: Rows) -> Floats:
        """In the R of a pattern with n series, whose moments add up to M, the derivative is n R^-1 - R^-1 M R^-1."""
        xp, (n_patterns, n_lags) = namespace(second_moments), self.patterns.mask.shape
        variances = second_moments[:, :1] + _lagged(self.layout, second_moments[:, 0])
        covariances = (variances - _is_difference(self.layout) * second_moments) / 2 * _reaches(self.layout)
        bands = self.patterns.places.sums(covariances * copies[:, None]).reshape(n_patterns, n_lags, n_lags, -1)
        position = np.arange(n_lags, dtype=np.int32)
        moments = bands[:, np.maximum(position[:, None], position), np.abs(position[:, None] - position)]
        n_series = self.patterns.places.sums(copies).reshape(n_patterns, n_lags, 1, -1)[:, :1]

        in_matrices = n_series * self.precision - product(product(self.precision, stored(moments)), self.precision)
        in_sheets = self.patterns.entries.sums(xp.reshape(in_matrices, (n_patterns * n_lags**2, -1)))
        return pulled_back(self._sheets, self.values, in_sheets)

    def _times(self, matrices: Annotated[Floats, "patterns lags lags B"], values: Rows) -> Rows:
        """Multiply each series by the lower triangle of its pattern's matrix."""
        return (self._by_lag(matrices) * _lagged(self.layout, values)).sum(axis=1)

    def _by_lag(self, matrices: Annotated[Floats, "patterns lags lags B"]) -> ByLag:
        """Each row's entries in its pattern's matrix, from the diagonal leftward."""
        position = np.arange(self.layout.n_lags, dtype=np.int32)
        bands = matrices[:, position[:, None], (position[:, None] - position).clip(min=0)]
        return self._by_row(bands) * _reaches(self.layout)

    def _by_row(self, values: Annotated[Floats, "patterns lags ..."]) -> Annotated[Floats, "rows ..."]:
        return self.patterns.places.spread(stored(values.reshape(-1, *values.shape[2:])))
