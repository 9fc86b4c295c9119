"""Intervals and tests for linear combinations of the coefficients, from a run.

As in `Fit.confint`, each starts from Student's t and is widened to hold the bootstrap-t.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, report_failures
from rebjax.inference.formulas.degrees_of_freedom import cautious_dof, t_quantile, two_sided_p_value
from rebjax.inference.formulas.pivots import bootstrap_t, pivots
from rebjax.inference.interval import Interval
from rebjax.inference.policy import scheme_for_combinations
from rebjax.inference.runs.evidence import studentized_evidence
from rebjax.inference.runs.replicated import Replicated
from rebjax.inference.terms import Fits

_NORMAL_DRAWS, _SCALES = 40_000, 200  # for the normal theory of the largest |t|
_MOST_PIVOTS = 2**24  # at a time
_MOST_CHECKED = 50  # combinations, for unequal spread
NONE_DRAWN = np.zeros(0, np.int8)  # the status of no replicates


class Pivots(NamedTuple):
    """Each is by combination."""

    estimate: np.ndarray
    se: np.ndarray
    dof: np.ndarray
    roots: np.ndarray  # (r, p) whose products are their correlations
    replicates: np.ndarray  # (r, B) of t; NaN where a refit failed

    def chosen(self, which: np.ndarray) -> Pivots:
        return Pivots(*(values[which] for values in self))

    def limits(self, level: float) -> np.ndarray:
        """(r, 2), each on its own."""
        tails = np.array([1 - level, 1 + level]) / 2
        normal = self.estimate[:, None] + self.se[:, None] * t_quantile(self.dof[:, None], tails)
        bootstrap = bootstrap_t(self.estimate, self.se, self.replicates, tails)
        bootstrap = np.where(np.isnan(bootstrap), normal, bootstrap)
        return Interval.of(normal).holding(Interval.of(bootstrap)).limits

    def jointly(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """(r, 2) limits that all hold at once, and (r,) p-values, from the largest |t|."""
        t, largest = np.abs(self.estimate / self.se), np.sort(np.abs(self.replicates).max(axis=0))
        largest = largest[~np.isnan(largest)]
        by_bootstrap = (1 + len(largest) - np.searchsorted(largest, t)) / (1 + len(largest))
        critical, p_values = self._by_normal_theory(t, level)
        if len(largest):  # the bootstrap's own critical value, beyond which its p-value is under 1 - level
            critical = np.maximum(
                critical, largest[min(int(np.ceil(level * (1 + len(largest)) - 1e-9)), len(largest)) - 1]
            )
            p_values = np.maximum(p_values, by_bootstrap)
        return self.estimate[:, None] + (critical * self.se)[:, None] * [-1, 1], p_values

    def _by_normal_theory(self, t: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Each takes the multivariate t of its own degrees of freedom. For a balanced factor that is Tukey's method."""
        alone = scipy.special.stdtrit(self.dof, (1 + level) / 2), two_sided_p_value(t, self.dof)
        if len(t) == 1:
            return alone
        draws = np.random.default_rng(0).normal(size=(self.roots.shape[1], _NORMAL_DRAWS))
        largest = np.sort(np.hstack([np.abs(self.roots @ part).max(axis=0) for part in np.hsplit(draws, 20)]))
        dof = self.dof[:, None]
        scales = np.sqrt(scipy.special.chdtri(dof, (np.arange(_SCALES) + 0.5) / _SCALES) / dof)

        def beyond(values: np.ndarray) -> np.ndarray:
            return 1 - np.searchsorted(largest, values[:, None] * scales).mean(axis=1) / _NORMAL_DRAWS

        low, high = alone[0], scipy.special.stdtrit(self.dof, 1 - (1 - level) / (2 * len(t)))  # Bonferroni's
        for _ in range(20):
            middle = (low + high) / 2
            low, high = np.where(beyond(middle) > 1 - level, [middle, high], [low, middle])
        return high, beyond(t).clip(alone[1], len(t) * alone[1])


@dataclass(frozen=True, eq=False)
class _Linear:
    weights: np.ndarray  # (r, parameters)
    bounds, can_change = (-np.inf, np.inf), False

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(map(str, range(len(self.weights))))

    def depends_on_params_alone(self, problem: Problem) -> np.ndarray:
        return np.ones(len(self.weights), bool)

    def on_params(self, problem: Problem, params: np.ndarray, gradient: bool = False) -> np.ndarray:
        return self.weights[None].repeat(len(params), axis=0) if gradient else params @ self.weights.T


def run_for(replicated: Replicated, L: np.ndarray) -> Run:
    """The run itself, or another scheme's if the errors' spread follows one of these (r, p) combinations."""
    problem, L = replicated.run.problem, L[np.isfinite(L).all(axis=1) & L.any(axis=1)]
    run, p = replace(replicated.run, statistic=None, settings=replicated.run.settings.usable()), L.shape[1]
    contrasts = L[:: 1 + len(L) // _MOST_CHECKED] @ problem.units.transform[:p, :p]
    return run.under(
        scheme_for_combinations(run.choice, problem, np.asarray(problem.layout.x @ contrasts.T) ** 2, is_default=True)
    )


def pivots_of(run: Run, count: int, L: np.ndarray) -> tuple[Pivots, np.ndarray]:
    """For (r, p) combinations, with the (B,) status. The replicates are drawn again, with their standard errors."""
    problem, size, (r, p) = run.problem, len(run.problem.params), L.shape
    linear = _Linear(np.pad(L, [(0, 0), (0, size - p)]))
    evidence, status = studentized_evidence(run, (linear,), np.zeros((2, size + r)), count)
    replicates = pivots(evidence.unadjusted - evidence.centre[:, None], evidence.replicate_se)[size:]
    contrasts = L @ problem.units.transform[:p, :p]
    roots = contrasts @ np.linalg.cholesky(problem.vcov)
    se, dof = np.linalg.norm(roots, axis=1), cautious_dof(Fits.of(problem), contrasts[..., None])[1][:, 0]
    replicates = np.where(se[:, None] > 0, replicates, 0)
    unit_roots = roots / se.clip(min=1e-300)[:, None]
    return Pivots(L @ problem.params[:p], se, dof.clip(max=1e7), unit_roots, replicates), status


def report_failed_pivots(status: np.ndarray) -> None:
    report_failures(status, "The bootstrap-t rests on the others")


def limits_of_combinations(
    run: Run, count: int, L: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (r,) standard errors and (r, 2) limits of any number of combinations, and the replicates' status.

    A row of NaN gives NaN.
    """
    se, limits, rows = np.full(len(L), np.nan), np.full((len(L), 2), np.nan), np.flatnonzero(np.isfinite(L).all(axis=1))
    distinct, which = np.unique(L[rows], axis=0, return_inverse=True)
    step = max(1, _MOST_PIVOTS // (count * len(run.problem.params)))
    found, status = [], NONE_DRAWN
    for first in range(0, len(distinct), step):
        some, status = pivots_of(run, count, distinct[first : first + step])
        found.append(np.column_stack([some.se, some.limits(level)]))
    if found:
        se[rows], limits[rows] = np.vstack(found)[which.ravel(), 0], np.vstack(found)[which.ravel(), 1:]
    report_failed_pivots(status)
    return se, limits, status
