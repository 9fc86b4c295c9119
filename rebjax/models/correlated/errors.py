"""The errors' correlation matrix R at some values of its parameters, as operations on a layout's rows.

R^-1 is written as a weighted sum of squares of *contrasts*. A row's contrast at lag 0 is the row itself, and at lag d
it is the row less the one d places before it in its series. With Q = R^-1,

    v' Q v = sum_i (sum_j Q_ij) v_i^2 - sum_{i > j} Q_ij (v_i - v_j)^2.

The contrasts of X and Z are the same for all replicates, and only the weights depend on the parameters. For Markov
errors that are positively correlated all the weights are positive, so nothing cancels however strong that is.
"""

from __future__ import annotations

from typing import Annotated, Protocol

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.models.layout import Layout
from rebjax.numerics import serial
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import shift, take
from rebjax.numerics.stacks import identity, inverse_cholesky, log, product, transposed
from rebjax.structures import Markov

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


def errors_at(layout: Layout, values: Annotated[Floats, "parameters B"]) -> Errors:
    correlation = layout.structure.correlation
    return Recursion(layout, correlation, values) if isinstance(correlation, Markov) else Matrices(layout, values)


def contrasts(layout: Layout, values: Annotated[Floats, "rows k"]) -> Annotated[Floats, "rows*lags k"]:
    """Each row's contrasts, side by side. One that would reach outside its series is zero."""
    earlier = _lagged(layout, values)
    is_difference = (np.arange(layout.n_lags) > 0)[:, None]
    by_lag = (values[:, None] - is_difference * earlier) * _reaches(layout)
    return by_lag.reshape(len(values) * layout.n_lags, values.shape[1])


def onto_rows(by_lag: Annotated[Floats, "rows lags ..."]) -> Annotated[Floats, "rows ..."]:
    """The transpose of `contrasts`. With the weighted contrasts of v, it gives R^-1 v."""
    return by_lag.sum(axis=1) - sum(shift(by_lag[:, lag], -lag) for lag in range(1, by_lag.shape[1]))


def _lagged(layout: Layout, values: Rows) -> ByLag:
    return namespace(values).stack([shift(values, lag) for lag in range(layout.n_lags)], axis=1)


def _reaches(layout: Layout) -> Annotated[Floats, "rows lags 1"]:
    """1 where a row is real, and its series has a row so many places before it."""
    is_inside = layout.series.positions[:, None] >= np.arange(layout.n_lags, dtype=np.int32)
    return (layout.mask[:, None] * is_inside)[..., None]


class Recursion:
    """For a Markov structure: e_i = rho_i e_(i-1) + sqrt(1 - rho_i^2) innovation_i. R^-1 is then tridiagonal."""

    def __init__(self, layout: Layout, correlation: Markov, values: Floats) -> None:
        self.layout = layout
        gaps = layout.series.gaps.clip(min=1)[:, None]  # a series' first row has none
        self.rho = stored(layout.follows() * correlation.neighbours(values, gaps))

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


class Matrices:
    """For any structure. Series with the same times share a *pattern*, whose matrix is factored once."""

    def __init__(self, layout: Layout, values: Floats) -> None:
        self.layout, series = layout, layout.series
        matrices = layout.structure.correlation.matrix(values, series.pattern_times)
        is_seen = series.pattern_mask[:, :, None, None] * series.pattern_mask[:, None, :, None] > 0
        self.matrices = namespace(matrices, is_seen).where(is_seen, matrices, identity(matrices))
        self.whitener = inverse_cholesky(self.matrices)  # L^-1

    def weights(self) -> ByLag:
        precision = product(transposed(self.whitener), self.whitener)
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

    def _times(self, matrices: Annotated[Floats, "patterns lags lags B"], values: Rows) -> Rows:
        """Multiply each series by the lower triangle of its pattern's matrix."""
        return (self._by_lag(matrices) * _lagged(self.layout, values)).sum(axis=1)

    def _by_lag(self, matrices: Annotated[Floats, "patterns lags lags B"]) -> ByLag:
        """Each row's entries in its pattern's matrix, from the diagonal leftward."""
        position = np.arange(self.layout.n_lags, dtype=np.int32)
        bands = matrices[:, position[:, None], (position[:, None] - position).clip(min=0)]
        return self._by_row(bands) * _reaches(self.layout)

    def _by_row(self, values: Annotated[Floats, "patterns lags ..."]) -> Annotated[Floats, "rows ..."]:
        series = self.layout.series
        flat = stored(values.reshape(-1, *values.shape[2:]))
        return take(flat, series.patterns * self.layout.n_lags + series.positions)
