"""Intervals and tests for linear combinations L beta of the coefficients, from a run.

As in `Fit.confint`, each starts from Student's t and is widened to hold the bootstrap-t of `formulas/pivots.py`,
whose pivots are t* = (L beta* - L beta_hat) / se*.

A family of r combinations is judged by the *max-t* method. With c the `level` quantile of the largest of its r
values of |t*|, the limits L beta_hat +- c se all hold at once. A combination's adjusted p-value is the chance that
this largest |t*| reaches its own |t|. Normal theory and the bootstrap each give both, and the larger is kept.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from rebjax.common.arrays import Floats, Integers, rounded_up
from rebjax.engine import core
from rebjax.engine.kernels import Drawing, Outputs
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, report_failures
from rebjax.inference.formulas.cluster_robust import cluster_robust
from rebjax.inference.formulas.degrees_of_freedom import cautious_dof, t_quantile, two_sided_p_value
from rebjax.inference.formulas.methods import finite_mean
from rebjax.inference.formulas.pivots import bootstrap_t, pivots
from rebjax.inference.formulas.runaways import limiting_errors
from rebjax.inference.interval import Interval
from rebjax.inference.intervals.cautions import caution_on_combinations, caution_on_far_rows, caution_on_lone_clusters
from rebjax.inference.means.max_t import MaxT
from rebjax.inference.policy import is_for_unequal_effects, scheme_for_combinations, scheme_under_dropout
from rebjax.inference.runs.replicated import Replicated
from rebjax.inference.surveys import replicate_scales
from rebjax.inference.terms import FitBatch
from rebjax.models.estimates import may_be_infinite
from rebjax.numerics.padding import padded
from rebjax.numerics.stacks import quadratic_forms
from rebjax.runtime.schedule import collect

_BISECTIONS = 20  # which leave a millionth of the critical value's bracket
MOST_DOF = 1e7  # as good as normal, and the chi-squared's quantiles need a finite number

_RANK_ROUNDING = 1e-9  # so that rounding cannot lift a whole rank to the next
_LEAST_SE = 1e-300  # keeps a combination of zeros from dividing by zero
_MOST_ENTRIES = 2**22  # at a time, over the combinations and the replicates or the coefficients
_FEWEST_CONTRASTS = 16  # they are padded to this, so that other means share the kernel
_MOST_CHECKED = 50  # combinations, for unequal spread

NONE_DRAWN = np.zeros(0, np.int8)  # the status of no replicates

Combinations: TypeAlias = Annotated[np.ndarray, "r p"]
"""L, which weighs the coefficients in the user's units."""
PerCombination: TypeAlias = Annotated[np.ndarray, "r"]
Limits: TypeAlias = Annotated[np.ndarray, "r 2"]
Status: TypeAlias = Annotated[np.ndarray, "B"]


class Pivots(NamedTuple):
    """Some combinations' estimates, with the law of their t statistics by normal theory and by the bootstrap."""

    estimate: PerCombination
    se: PerCombination
    dof: PerCombination
    correlation_root: Annotated[np.ndarray, "r p"]  # times its transpose, the estimates' correlations
    replicates: Annotated[np.ndarray, "r B"]  # t*; NaN where a refit failed

    @classmethod
    def by_normal_theory(
        cls, estimate: PerCombination, contrasts: Annotated[np.ndarray, "r p"], vcov: np.ndarray, dof: PerCombination
    ) -> Pivots:
        """Without any replicate, from contrasts of gamma and its covariance."""
        covariance_root = contrasts @ np.linalg.cholesky(vcov)
        se = np.linalg.norm(covariance_root, axis=1)
        return cls(estimate, se, dof, covariance_root / se.clip(min=_LEAST_SE)[:, None], np.full((len(se), 1), np.nan))

    def chosen(self, which: np.ndarray) -> Pivots:
        return Pivots(*(values[which] for values in self))

    def limits(self, level: float) -> Limits:
        """Each combination's interval on its own: the shortest that holds Student's t and the bootstrap-t."""
        tails = np.array([1 - level, 1 + level]) / 2
        normal = self.estimate[:, None] + self.se[:, None] * t_quantile(self.dof[:, None], tails)
        bootstrap = bootstrap_t(self.estimate, self.se, self.replicates, tails)
        bootstrap = np.where(np.isnan(bootstrap), normal, bootstrap)
        return Interval.of(normal).holding(Interval.of(bootstrap)).limits

    def jointly(self, level: float) -> tuple[Limits, PerCombination]:
        """The limits that all hold at once, and the adjusted p-values, by the max-t method."""
        abs_t = np.abs(self.estimate / self.se)
        critical, p_values = self._max_t_by_normal_theory(abs_t, level)
        max_t = np.sort(np.abs(self.replicates).max(axis=0))
        max_t = max_t[~np.isnan(max_t)]
        if len(max_t):
            bootstrap_critical, bootstrap_p_values = _max_t_by_bootstrap(max_t, abs_t, level)
            critical = np.maximum(critical, bootstrap_critical)
            p_values = np.maximum(p_values, bootstrap_p_values)
        return self.estimate[:, None] + (critical * self.se)[:, None] * [-1, 1], p_values

    def _max_t_by_normal_theory(self, abs_t: PerCombination, level: float) -> tuple[PerCombination, PerCombination]:
        """The critical values and p-values of the multivariate t. For a balanced factor that is Tukey's method.

        Both lie between those of a single test and Bonferroni's.
        """
        r = len(abs_t)
        single_critical = t_quantile(self.dof, (1 + level) / 2)
        single_p_values = two_sided_p_value(abs_t, self.dof)
        if r == 1:
            return single_critical, single_p_values
        bonferroni_critical = t_quantile(self.dof, 1 - (1 - level) / (2 * r))
        tail_probability = MaxT(self.correlation_root, self.dof.clip(max=MOST_DOF)).tail_probability

        low, high = single_critical, bonferroni_critical
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_too_low = tail_probability(middle) > 1 - level
            low = np.where(is_too_low, middle, low)
            high = np.where(is_too_low, high, middle)
        return high, tail_probability(abs_t).clip(single_p_values, r * single_p_values)


def _max_t_by_bootstrap(
    max_t: Annotated[np.ndarray, "B"], abs_t: PerCombination, level: float
) -> tuple[float, PerCombination]:
    """The critical value and p-values from the replicates' largest |t*|, which are sorted.

    The critical value is the order statistic beyond which a p-value is under 1 - level.
    """
    count = len(max_t)
    rank = min(int(np.ceil(level * (1 + count) - _RANK_ROUNDING)), count)
    n_as_large = count - np.searchsorted(max_t, abs_t)
    return max_t[rank - 1], (1 + n_as_large) / (1 + count)


@dataclass(frozen=True)
class _Contrasts(Drawing):
    """The kernel. For contrasts of gamma it gives each replicate's errors, and their variances."""

    def __call__(self, inputs: tuple[core.Plan, Annotated[Floats, "r p"]], numbers: Integers) -> Outputs:
        plan, contrasts = inputs
        sample = core.draw(plan, self.scheme, numbers)
        estimate = core.fit(plan, sample)
        variances = quadratic_forms(contrasts[..., None], plan.model.coefficient_covariance(sample, estimate))
        errors = estimate.where_valid(contrasts @ estimate.gamma)
        return {"errors": errors, "variances": variances, "status": estimate.status}


def is_testable(L: Combinations) -> PerCombination:
    """Whether each combination is estimable, and is not zero whatever the coefficients."""
    return np.isfinite(L).all(axis=1) & L.any(axis=1)


def run_for(replicated: Replicated, L: Combinations) -> Run:
    """The run itself, or another scheme's if subjects drop out, or the spread follows one of these combinations."""
    p = L.shape[1]
    return run_for_contrasts(replicated, L[is_testable(L)] @ replicated.run.problem.units.transform[:p, :p])


def run_for_contrasts(replicated: Replicated, contrasts: Annotated[np.ndarray, "r p"]) -> Run:
    """The same, for contrasts of gamma."""
    run = replace(replicated.run, statistic=None, settings=replicated.run.settings.usable())
    problem = run.problem
    contrasts = contrasts[:: 1 + len(contrasts) // _MOST_CHECKED]
    row_weights = np.asarray(problem.layout.x @ contrasts.T) ** 2
    choice = scheme_under_dropout(run.choice, problem)
    run = run.under(scheme_for_combinations(choice, problem, row_weights, is_default=True))
    caution_on_combinations(problem, run.choice)
    caution_on_far_rows(problem, row_weights)
    return run


def pivots_of(run: Run, count: int, L: Combinations) -> tuple[Pivots, Status]:
    """Draw the run's replicates again, with their standard errors, and studentize these combinations."""
    problem = run.problem
    p = L.shape[1]
    contrasts = L @ problem.units.transform[:p, :p]
    _, dof = cautious_dof(FitBatch.of(problem), contrasts[..., None])
    pivots = Pivots.by_normal_theory(L @ problem.params[:p], contrasts, problem.vcov, dof[:, 0].clip(max=MOST_DOF))
    if replicate_scales(problem) is not None:  # they are in the standard errors, and have no percentiles
        return pivots, np.zeros(count, np.int8)
    replicates, status = _replicates_of_t(run, count, contrasts, pivots.se)
    pivots = pivots._replace(replicates=np.where(pivots.se[:, None] > 0, replicates, 0))
    if not problem.model.has_dependent_rows:
        pivots = _allowing_for_clusters(pivots, problem, contrasts)
    elif is_for_unequal_effects(run.choice, problem.model):
        pivots = _allowing_for_unequal_effects(pivots, problem, contrasts)
    return pivots, status


def _allowing_for_unequal_effects(pivots: Pivots, problem: Problem, contrasts: Annotated[np.ndarray, "r p"]) -> Pivots:
    """The model's standard error pools all clusters. The wild replicates show by how much it is too small.

    They learn that from the clusters on which a combination rests, and those set its degrees of freedom.
    """
    by_cluster = np.asarray(problem.layout.top_sums((problem.layout.x @ contrasts.T) ** 2))
    n_clusters = by_cluster.sum(axis=0) ** 2 / (by_cluster**2).sum(axis=0).clip(min=_LEAST_SE)
    is_fitted = np.isfinite(pivots.replicates)
    mean_square = (np.where(is_fitted, pivots.replicates, 0) ** 2).sum(axis=1) / is_fitted.sum(axis=1).clip(min=1)
    factor = np.sqrt(mean_square).clip(min=1)
    dof = np.minimum(pivots.dof, (n_clusters - 1).clip(min=1))
    return pivots._replace(se=pivots.se * factor, dof=dof, replicates=pivots.replicates / factor[:, None])


def _allowing_for_clusters(pivots: Pivots, problem: Problem, contrasts: Annotated[np.ndarray, "r p"]) -> Pivots:
    """For a model of independent rows: put the cluster-robust t in the place of Student's.

    A standard error never falls below the model's. The replicates are rescaled, so that their limits stay.
    """
    caution_on_lone_clusters(problem, contrasts, "Some of these intervals")
    robust = cluster_robust(problem)
    dof = np.minimum(pivots.dof, robust.degrees_of_freedom(contrasts))
    by_clusters = Pivots.by_normal_theory(pivots.estimate, contrasts, robust.covariance, dof)
    se = np.maximum(by_clusters.se, pivots.se)
    return by_clusters._replace(se=se, replicates=pivots.replicates * (pivots.se / se.clip(min=_LEAST_SE))[:, None])


def _replicates_of_t(
    run: Run, count: int, contrasts: Annotated[np.ndarray, "r p"], se: PerCombination
) -> tuple[Annotated[np.ndarray, "r B"], Status]:
    r = len(contrasts)
    inputs = run.plan(), padded(contrasts, max(_FEWEST_CONTRASTS, rounded_up(r, 4)))
    job = run.settings.job(_Contrasts(run.scheme), inputs, run.footprint(True) + contrasts.size, count)
    outputs = collect(job, range(count), run.settings, "standard errors")
    errors, variances = (outputs[name][:, :r].T.astype(float) for name in ("errors", "variances"))
    if run.scheme.adjustment:  # its replicates do not centre on the estimate
        errors = errors - finite_mean(errors)[:, None]
    replicate_se = limiting_errors(np.sqrt(variances.clip(min=0)), se, may_be_infinite(outputs["status"]))
    return np.asarray(pivots(errors, replicate_se)), outputs["status"]


def report_failed_pivots(status: Status) -> None:
    report_failures(status, "The bootstrap-t rests on the others")


def limits_of_combinations(
    run: Run, count: int, L: Combinations, level: float
) -> tuple[PerCombination, Limits, Status]:
    """The standard errors and limits of any number of combinations, each on its own. A row of NaN gives NaN."""
    is_estimable = np.isfinite(L).all(axis=1)
    distinct, inverse = np.unique(L[is_estimable], axis=0, return_inverse=True)
    step = max(1, _MOST_ENTRIES // max(count, _FEWEST_CONTRASTS * L.shape[1]))
    distinct_se = np.empty(len(distinct))
    distinct_limits = np.empty((len(distinct), 2))
    status = NONE_DRAWN
    for first in range(0, len(distinct), step):
        part = slice(first, first + step)
        chunk, status = pivots_of(run, count, distinct[part])  # every chunk draws the same replicates
        distinct_se[part] = chunk.se
        distinct_limits[part] = chunk.limits(level)
    report_failed_pivots(status)

    se = np.full(len(L), np.nan)
    limits = np.full((len(L), 2), np.nan)
    se[is_estimable] = distinct_se[inverse.ravel()]
    limits[is_estimable] = distinct_limits[inverse.ravel()]
    return se, limits, status
