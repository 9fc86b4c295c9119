"""A statistic's range, and the scale on which to form its interval.

A bootstrap-t overshoots the ends of a bounded range, so three kinds of column x are transformed:

    a share in [low, high], such as an ICC    its odds (x - low) / (high - x), so that it agrees with a ratio
    a correlation                             arctanh(0.95 x), which is nearly Fisher's z
    a ratio exp(c'beta), such as of odds      its logarithm, so that it agrees with the coefficients
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, TypeAlias

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.engine.problem import Problem
from rebjax.engine.statistic import Statistic

_N_PROBES = 256  # parameter vectors at which a statistic shows its range
_NEARLY_ONE = 0.99  # a statistic must pass this for 1 to count as its bound
_ROUNDING = 1e-9  # by which it may exceed that bound
_WIDEST_RANGE = 1e4  # stands for an infinite bound of a parameter that is drawn uniformly
_FISHER_SHRINKAGE = 0.95  # times a correlation, so that one of 1 or -1 stays finite
_SAME_SLOPE = 1e-6  # relative to their sizes, for a logarithm to count as linear
_LARGEST_ODDS = 1e300  # keeps odds / (1 + odds) from being inf / inf

Values: TypeAlias = Annotated[np.ndarray, "n columns"]


def range_of(function: Statistic, problem: Problem) -> Annotated[np.ndarray, "2 columns"]:
    """The declared bounds, or else those of -1, 0 and 1 that the function keeps to at extreme parameters."""
    bounds = np.tile(np.array(function.bounds, float)[:, None], len(function.columns))
    if np.isfinite(bounds).any():
        return bounds
    try:
        with np.errstate(all="ignore"):
            values = function.on_params(problem, _extreme_params(problem))
    except Exception:  # the user's code may refuse such values in any way it likes
        return bounds
    least, greatest = np.fmin.reduce(values), np.fmax.reduce(values)
    bounds[0] = np.select([least >= 0, _ends_at_one(-least)], [0, -1], -np.inf)
    bounds[1] = np.where(_ends_at_one(greatest), 1, np.inf)
    return bounds


def ratios_in(function: Statistic, problem: Problem) -> Annotated[np.ndarray, "columns"]:
    """Flag the positive columns whose logarithms are linear in the coefficients, and depend on nothing else."""
    p = problem.parameters.n_fixed
    params = np.tile(problem.params, (3, 1))
    params[:, :p] += np.outer([0, 1, -1], problem.standard_errors * (1.5 + np.cos(np.arange(p))))
    try:
        with np.errstate(all="ignore"):
            values = function.on_params(problem, params)
            slopes = function.on_params(problem, params, True) / values[..., None]
    except Exception:  # as in `range_of`
        return np.zeros(len(function.columns), bool)
    of_coefficients = np.nan_to_num(slopes[..., :p], posinf=0, neginf=0) * problem.standard_errors
    is_linear = np.ptp(of_coefficients, axis=0).sum(axis=1) < _SAME_SLOPE * np.abs(of_coefficients[0]).sum(axis=1)
    return np.asarray(is_linear & (values > 0).all(axis=0) & (slopes[..., p:] == 0).all(axis=(0, 2)))


def _ends_at_one(greatest: np.ndarray) -> np.ndarray:
    return (greatest > _NEARLY_ONE) & (greatest < 1 + _ROUNDING)


def _extreme_params(problem: Problem) -> Annotated[np.ndarray, "probes parameters"]:
    """Draw parameters that are valid, with coefficients of either sign and variances of all sizes and ranks."""
    generator = np.random.default_rng(0)
    parameters = problem.parameters
    p = parameters.n_fixed
    params = np.tile(problem.params, (_N_PROBES, 1))

    def log_uniform(least_power: int, greatest_power: int, *shape: int) -> np.ndarray:
        return 10 ** generator.uniform(least_power, greatest_power, (_N_PROBES, *shape))

    coefficient_sd = (np.abs(problem.params[:p]) + problem.standard_errors) * log_uniform(-2, 4, p)
    params[:, :p] += coefficient_sd * generator.normal(size=coefficient_sd.shape)

    factors = []  # each level's covariance is L L', and the columns of L differ widely in size
    for to_user in problem.units.effects:
        standard = generator.normal(size=(_N_PROBES, *to_user.shape)) * log_uniform(-4, 4, 1, len(to_user))
        factors.append(np.linalg.norm(to_user, axis=1)[:, None] * standard)
    for position, (level, row, column) in enumerate(parameters.entries, p):
        params[:, position] = (factors[level][:, row] * factors[level][:, column]).sum(axis=1)

    if parameters.roles.residual is not None:
        params[:, parameters.roles.residual] *= log_uniform(-8, 8)
    for position, lower, upper in parameters.roles.ranges:
        params[:, position] = generator.uniform(max(lower, -_WIDEST_RANGE), min(upper, _WIDEST_RANGE), _N_PROBES)
    return params


@dataclass(frozen=True, eq=False)
class Rescaled:
    """A statistic as a `terms.Function`, with its columns on the scales above if `transforms`."""

    statistic: Statistic
    span: Annotated[np.ndarray, "2 columns"]  # the range of each, before it is transformed
    is_ratio: Annotated[np.ndarray, "columns"]
    transforms: bool

    @property
    def columns(self) -> tuple[str, ...]:
        return self.statistic.columns

    @property
    def can_change(self) -> bool:
        return self.statistic.can_change

    @cached_property
    def bounds(self) -> np.ndarray:
        return self.forward(self.span)[0]

    def depends_on_params_alone(self, problem: Problem) -> np.ndarray:
        return self.statistic.depends_on_params_alone(problem)

    def on_params(self, problem: Problem, params: np.ndarray, gradient: bool = False) -> np.ndarray:
        """The transformed values, or their gradients by the chain rule."""
        values, derivatives = self.forward(self.statistic.on_params(problem, params))
        if not gradient:
            return values
        with np.errstate(invalid="ignore"):
            return self.statistic.on_params(problem, params, True) * derivatives[..., None]

    def back(self, values: Values) -> Values:
        """Take transformed values to the statistic's own scale."""
        low, high = self.span
        odds = values.clip(max=_LARGEST_ODDS)
        with np.errstate(all="ignore"):
            share = low + (high - low) * odds / (1 + odds)
            correlation = np.tanh(values) / _FISHER_SHRINKAGE
            ratio = np.exp(values)
        return np.select(self._kinds, [share, correlation, ratio], values).clip(low, high)

    @cached_property
    def _kinds(self) -> list[Annotated[np.ndarray, "columns"]]:
        """Flag the columns that are transformed as shares, as correlations and as ratios."""
        low, high = self.span
        is_share = (low >= 0) & (low < high) & np.isfinite(high) & (self.statistic.observed < high)
        is_correlation = (low == -1) & (high == 1)
        return [is_share & self.transforms, is_correlation & self.transforms, self.is_ratio & self.transforms]

    def forward(self, values: Floats) -> tuple[Any, Any]:
        """Transform the values, and give the transformation's derivatives. A study does so on traced values."""
        xp = namespace(values)
        low, high = self.span
        shrunk = _FISHER_SHRINKAGE * values
        with np.errstate(all="ignore"):
            odds = (values - low) / (high - values)
            d_odds = (high - low) / (high - values) ** 2
            fisher_z = xp.arctanh(shrunk)
            d_fisher_z = _FISHER_SHRINKAGE / (1 - shrunk**2)
            logarithm, d_logarithm = xp.log(xp.maximum(values, 0)), 1 / values

        def by_kind(of_share: Floats, of_correlation: Floats, of_ratio: Floats, of_others: Any) -> Any:
            is_share, is_correlation, is_ratio = self._kinds
            unless_share = xp.where(is_correlation, of_correlation, xp.where(is_ratio, of_ratio, of_others))
            return xp.where(is_share, of_share, unless_share)

        return by_kind(odds, fisher_z, logarithm, values), by_kind(d_odds, d_fisher_z, d_logarithm, 1)
