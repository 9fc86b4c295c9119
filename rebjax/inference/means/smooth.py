"""Means that are no linear combination of the coefficients: population averages, and those of zeros or categories.

Each is a smooth function f of all the parameters, on a scale where it is about linear. Its standard error comes from
the delta method, with the covariance of all the parameters, so it carries the uncertainty of the variances too. Its
bootstrap pivots are t* = (f(theta*) - f(theta_hat)) / se*. `combinations.py` makes intervals and tests of those.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from rebjax.common.arrays import Integers
from rebjax.engine import core
from rebjax.engine.kernels import Drawing, Outputs
from rebjax.engine.outcomes import Outcomes, Rows
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run
from rebjax.families.links import Link
from rebjax.inference.formulas.cluster_robust import cluster_robust
from rebjax.inference.formulas.degrees_of_freedom import cautious_dof, reported_dof
from rebjax.inference.formulas.methods import finite_mean
from rebjax.inference.formulas.pivots import pivots
from rebjax.inference.formulas.runaways import limiting_errors
from rebjax.inference.means.combinations import MOST_DOF, Pivots, Status
from rebjax.inference.surveys import replicate_scales
from rebjax.inference.terms import FitBatch, Vectors
from rebjax.models.estimates import may_be_infinite
from rebjax.runtime.schedule import collect

_RELATIVE_STEP = 1e-6  # of a forward difference, in standard units
_ENTRIES_AT_ONCE = 2**21
_MOST_COVARIANCE_ENTRIES = 2**25  # over all replicates
_REPLICATES_ALWAYS_ALLOWED = 1000  # however many parameters there are
_INSIDE = 1e-15  # keeps a mean off the ends of its range
_NEAR_THE_TOP = 1e-9  # closer to 1, a difference of chances is lost to rounding
_LEAST_SE = 1e-300
_RUNAWAY_SE = 100.0  # on the link's scale
UNKNOWN_SE = 1e100  # stands for infinity, so that limits fill the whole range

Means = Annotated[np.ndarray, "means B"]


def ran_away(problem: Problem, se: np.ndarray) -> np.ndarray:
    """Flag the standard errors on the link's scale that only an infinite estimate gives."""
    return (se > _RUNAWAY_SE) & bool(problem.runaways.names)


def averaged_outcomes(
    outcomes: Outcomes, rows: Rows, weights: np.ndarray, firsts: np.ndarray
) -> Callable[[Vectors], Means]:
    """As a function of the parameters: the outcomes' means over the runs of rows that begin at `firsts`.

    Any categories vary slowest.
    """
    totals = np.add.reduceat(weights, firsts)[:, None]
    entries_per_vector = len(weights) * outcomes.cost

    def of_few(params: Vectors) -> Means:
        means = np.add.reduceat(weights[:, None] * outcomes(rows, params), firsts, axis=1) / totals
        return np.asarray(means.reshape(-1, params.shape[1]))

    def of_any(params: Vectors) -> Means:
        step = max(1, _ENTRIES_AT_ONCE // entries_per_vector)
        return np.hstack([of_few(params[:, first : first + step]) for first in range(0, params.shape[1], step)])

    return of_any


@dataclass(frozen=True, eq=False)
class Smooth:
    """Some means on the scale of `link`, or some comparisons of them on that of `compared_on`."""

    problem: Problem
    function: Callable[[Vectors], Means]  # of the parameters in the user's units
    link: Link
    weights: Annotated[Any, "terms means"] = None  # of the comparisons, as a sparse matrix
    compared_on: Link | None = None

    def means(self, vectors: Vectors) -> Means:
        low, high = self.link.bounds
        with np.errstate(all="ignore"):
            return self.function(np.asarray(self.problem.units.params(vectors))).clip(low + _INSIDE, high - _INSIDE)

    @cached_property
    def at_fit(self) -> Annotated[np.ndarray, "means 1"]:
        return self.means(FitBatch.of(self.problem).vector)

    @cached_property
    def _link_gradients(self) -> Annotated[np.ndarray, "means parameters"]:
        """Of each mean on the scale of `link`, at the fit. There it hardly changes, so it serves the replicates too."""
        vector = FitBatch.of(self.problem).vector
        steps = _RELATIVE_STEP * (1 + np.abs(vector[:, 0]))
        with np.errstate(all="ignore"):
            moved = self.link.predictor(self.means(vector + np.diag(steps)))
            return np.asarray((moved - self.link.predictor(self.at_fit)) / steps)

    @cached_property
    def is_unbounded(self) -> Annotated[np.ndarray, "terms"]:
        """Flag the terms with a mean at an end of its range, as that of an arm without events is."""
        gradients, (low, high) = np.nan_to_num(self._link_gradients), self.link.bounds
        variances = ((gradients @ self.problem.parameter_covariance) * gradients).sum(axis=1)
        flags = ran_away(self.problem, np.sqrt(variances.clip(min=0)))
        flags |= (self.at_fit[:, 0] <= low + 2 * _INSIDE) | (self.at_fit[:, 0] >= high - _NEAR_THE_TOP)
        return flags if self.weights is None else abs(self.weights) @ flags > 0

    def values(self, means: Means) -> Annotated[np.ndarray, "terms B"]:
        """f."""
        if self.compared_on is None:
            return self.link.predictor(means)
        return np.asarray(self.weights @ self.compared_on.predictor(means))

    def gradients(self, means: Means) -> Annotated[np.ndarray, "terms parameters B|1"]:
        """Of f in standard units, where the means have these values."""
        if self.compared_on is None:
            return self._link_gradients[..., None]
        slopes = self.link.slope(self.link.predictor(means)) / self.compared_on.slope(self.compared_on.predictor(means))
        of_means = self._link_gradients[..., None] * slopes[:, None]
        return np.asarray(self.weights @ of_means.reshape(len(means), -1)).reshape(-1, *of_means.shape[1:])

    @cached_property
    def fit_gradients(self) -> Annotated[np.ndarray, "terms parameters"]:
        """Zero for a term that depends on an empty cell, or that `is_unbounded`."""
        with np.errstate(all="ignore"):
            return np.where(self.is_unbounded[:, None], 0, np.nan_to_num(self.gradients(self.at_fit)[..., 0]))

    @property
    def contrasts(self) -> Annotated[np.ndarray, "terms p"]:
        """The part of those that is in gamma."""
        return self.fit_gradients[:, : self.problem.parameters.n_fixed]

    def by_normal_theory(self, cautious: bool) -> Pivots:
        """The degrees of freedom are those of the part in the coefficients.

        If they are to be `cautious`, a mean on its own has no more than the clusters give its level.
        """
        problem = self.problem
        values, vectors = np.linalg.eigh(problem.parameter_covariance)
        root = self.fit_gradients @ (vectors * np.sqrt(values.clip(min=0)))
        se = np.linalg.norm(root, axis=1)
        dof = np.full(len(se), np.inf)
        if (has_part := self.contrasts.any(axis=1)).any():
            _, of_fit = (cautious_dof if cautious else reported_dof)(
                FitBatch.of(problem), self.contrasts[has_part, :, None]
            )
            dof[has_part] = of_fit[:, 0]
        if cautious:
            dof = dof.clip(max=min(problem.layout.structure.units) - 1 if self.weights is None else MOST_DOF)
        no_replicates = np.full((len(se), 1), np.nan)
        correlation_root = root / se.clip(min=_LEAST_SE)[:, None]
        with np.errstate(invalid="ignore"):
            estimate = self.values(self.at_fit)[:, 0]
        return Pivots(estimate, np.where(self.is_unbounded, UNKNOWN_SE, se), dof, correlation_root, no_replicates)

    def by_bootstrap(self, run: Run, count: int) -> tuple[Pivots, Status]:
        """Draw the run's replicates again, with the covariance of all their parameters."""
        normal = self.by_normal_theory(cautious=True)
        if replicate_scales(self.problem) is not None:  # they are in the standard errors, and have no percentiles
            return normal, np.zeros(count, np.int8)
        n_parameters = len(self.problem.parameters)
        count = min(count, max(_REPLICATES_ALWAYS_ALLOWED, _MOST_COVARIANCE_ENTRIES // n_parameters**2))
        job = run.settings.job(_WholeFits(run.scheme), run.plan(), run.footprint(True), count)
        outputs = collect(job, range(count), run.settings, "standard errors")

        errors, variances = np.empty((2, len(normal.se), count))
        step = max(1, _ENTRIES_AT_ONCE // max(self.fit_gradients.size, self._link_gradients.size))
        with np.errstate(all="ignore"):
            for part in (slice(first, first + step) for first in range(0, count, step)):
                means = self.means(outputs["vector"][part].T.astype(float))
                gradients = np.moveaxis(self.gradients(means), -1, 0)
                errors[:, part] = self.values(means) - normal.estimate[:, None]
                variances[:, part] = ((gradients @ outputs["covariance"][part]) * gradients).sum(axis=2).T
        if run.scheme.adjustment:  # its replicates do not centre on the estimate
            errors = errors - finite_mean(errors)[:, None]
        replicate_se = limiting_errors(np.sqrt(variances.clip(min=0)), normal.se, may_be_infinite(outputs["status"]))
        result = normal._replace(replicates=np.where(normal.se[:, None] > 0, pivots(errors, replicate_se), 0))
        result.replicates[self.is_unbounded] = 0
        if not self.problem.model.has_dependent_rows:
            result = self._allowing_for_clusters(result)
        return result, outputs["status"]

    def _allowing_for_clusters(self, result: Pivots) -> Pivots:
        """For a model of independent rows: raise each standard error as the clusters raise its coefficients' part."""
        robust, contrasts = cluster_robust(self.problem), self.contrasts
        by_clusters, by_model = (
            ((contrasts @ vcov) * contrasts).sum(axis=1) for vcov in (robust.covariance, self.problem.vcov)
        )
        factor = np.sqrt(by_clusters / by_model.clip(min=_LEAST_SE)).clip(min=1)
        dof = np.minimum(result.dof, robust.degrees_of_freedom(contrasts))
        return result._replace(se=result.se * factor, dof=dof, replicates=result.replicates / factor[:, None])


@dataclass(frozen=True)
class _WholeFits(Drawing):
    """The kernel. It gives each replicate's parameters and their covariance, in standard units."""

    def __call__(self, plan: core.Plan, numbers: Integers) -> Outputs:
        sample = core.draw(plan, self.scheme, numbers)
        estimate = core.fit(plan, sample)
        return {
            "vector": estimate.vector(plan.model.layout.structure),
            "covariance": plan.model.parameter_covariance(sample, estimate),
            "status": estimate.status,
        }
