"""A statistic's range, and the scale on which to form its interval."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rebjax.engine.problem import Problem
from rebjax.engine.statistic import Statistic

_PROBES = 256
_FISHER = 0.95  # times a correlation, so that one of 1 or -1 stays finite


def range_of(function: Statistic, problem: Problem) -> np.ndarray:
    """(2, columns): the declared bounds, or those of -1, 0 and 1 that it keeps to at far-flung parameters."""
    bounds = np.tile(np.array(function.bounds, float)[:, None], len(function.columns))
    if np.isfinite(bounds).any():
        return bounds
    try:
        with np.errstate(all="ignore"):
            values = function.on_params(problem, _far_flung(problem))
    except Exception:  # the user's code may refuse such values in any way it likes
        return bounds
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    bounds[0] = np.select([low >= 0, (low > -1 - 1e-9) & (low < -0.99)], [0, -1], -np.inf)
    bounds[1] = np.where((high < 1 + 1e-9) & (high > 0.99), 1, np.inf)
    return bounds


def _far_flung(problem: Problem) -> np.ndarray:
    """(n, parameters) that are valid, with coefficients of either sign and variances of all sizes and ranks."""
    generator, parameters, p = np.random.default_rng(0), problem.parameters, problem.parameters.n_fixed
    params = np.tile(problem.params, (_PROBES, 1))
    se = problem.standard_errors
    reach = (np.abs(problem.params[:p]) + se) * 10 ** generator.uniform(-2, 4, (_PROBES, p))
    params[:, :p] += reach * generator.normal(size=reach.shape)
    factors = []
    for to_user in problem.units.effects:
        draws = generator.normal(size=(_PROBES, *to_user.shape)) * 10 ** generator.uniform(
            -4, 4, (_PROBES, 1, len(to_user))
        )
        factors.append(np.linalg.norm(to_user, axis=1)[:, None] * draws)
    for j, (level, a, b) in enumerate(parameters.entries):
        params[:, p + j] = (factors[level][:, a] * factors[level][:, b]).sum(axis=1)
    if parameters.roles.residual is not None:
        params[:, parameters.roles.residual] *= 10 ** generator.uniform(-8, 8, _PROBES)
    for j, lower, upper in parameters.roles.ranges:
        params[:, j] = generator.uniform(max(lower, -1e4), min(upper, 1e4), _PROBES)
    return params


@dataclass(frozen=True, eq=False)
class Rescaled:
    """A statistic with a range for each column, and if `transforms` on scales where a bootstrap-t does not overshoot.

    A share, such as an ICC, becomes its odds, and so agrees with a ratio. A correlation becomes nearly Fisher's z.
    """

    statistic: Statistic
    span: np.ndarray  # (2, columns)
    transforms: bool

    @property
    def columns(self) -> tuple[str, ...]:
        return self.statistic.columns

    @property
    def can_change(self) -> bool:
        return self.statistic.can_change

    @cached_property
    def bounds(self) -> np.ndarray:
        return self._forward(self.span)[0]

    def depends_on_params_alone(self, problem: Problem) -> np.ndarray:
        return self.statistic.depends_on_params_alone(problem)

    def on_params(self, problem: Problem, params: np.ndarray, gradient: bool = False) -> np.ndarray:
        values, slopes = self._forward(self.statistic.on_params(problem, params))
        with np.errstate(invalid="ignore"):
            return self.statistic.on_params(problem, params, True) * slopes[..., None] if gradient else values

    def back(self, values: np.ndarray) -> np.ndarray:
        """(n, columns) on the statistic's own scale."""
        (low, high), odds = self.span, values.clip(max=1e300)
        with np.errstate(all="ignore"):
            own = np.select(self._kinds, [low + (high - low) * odds / (1 + odds), np.tanh(values) / _FISHER], values)
        return own.clip(low, high)

    @cached_property
    def _kinds(self) -> list[np.ndarray]:
        """Which columns are shares, and which are correlations."""
        low, high = self.span
        is_share = (low >= 0) & (low < high) & np.isfinite(high) & (self.statistic.observed < high)
        return [is_share & self.transforms, (low == -1) & (high == 1) & self.transforms]

    def _forward(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(n, columns) on the new scale, and its slopes."""
        (low, high), shrunk = self.span, _FISHER * values
        with np.errstate(all="ignore"):
            slopes = np.select(self._kinds, [(high - low) / (high - values) ** 2, _FISHER / (1 - shrunk**2)], 1)
            return np.select(self._kinds, [(values - low) / (high - values), np.arctanh(shrunk)], values), slopes
