"""The further refits that some intervals need. They are redrawn from the seed, so `bootstrap` never pays for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, TypeAlias

import jax
import numpy as np

from rebjax.common.arrays import Floats
from rebjax.engine.kernels import DoubleReplicates, Outputs, Replicates
from rebjax.engine.problem import Problem
from rebjax.engine.run import Run, columns_of, report_failures
from rebjax.engine.statistic import Statistic
from rebjax.errors import DataError
from rebjax.inference.formulas.ingredients import centre_of, centred_steps, delta_method, inner_ranks
from rebjax.inference.formulas.methods import Evidence, evidence_of
from rebjax.inference.formulas.runaways import limiting_errors, unbounded
from rebjax.inference.runs.replicated import Replicated, adjust_columns
from rebjax.inference.terms import Function
from rebjax.models.estimates import may_be_infinite
from rebjax.runtime.schedule import collect
from rebjax.schemes.cluster import LeaveOneOut

_FEWEST_FOR_JACKKNIFE = 3  # clusters, so that each refit has two

Fields: TypeAlias = dict[str, np.ndarray]
"""Parts of `Evidence`, by the names under which a run caches and saves them."""


def gather(replicated: Replicated, needs: str | None, n_inner: int) -> Evidence:
    """The evidence for a method, computing and caching whatever is not there yet."""
    evidence = evidence_of(
        replicated.run.problem.units, replicated.observed, replicated.bounds, replicated.with_infinities.T
    )
    if needs is None:
        return evidence
    key = {"jackknife": "jackknife", "se": "step", "ranks": f"ranks{n_inner}"}[needs]
    fields = replicated.cache
    if len(fields.get(key, ())) < len(evidence.estimate):
        fields = _cached(replicated, key, _refit(replicated, needs, key, n_inner))
    if needs == "se":
        fields = {"unadjusted": replicated.values.T} | fields
        return _with_errors(evidence, replicated.run, fields, replicated.status)
    return evidence._replace(**{needs: fields[key]})


def _refit(replicated: Replicated, needs: str, key: str, n_inner: int) -> Fields:
    """Compute what a method needs, after checking that the run's functions and any scheme in use are unchanged."""
    if needs == "jackknife":
        return {key: _jackknife(replicated.refreshed())}
    checked = replicated.confirmed().refreshed()
    return _standard_errors(checked) if needs == "se" else {key: _ranks(checked, n_inner)}


def _cached(replicated: Replicated, key: str, computed: Fields) -> Fields:
    """Add the computed fields to the run's cache, unless they are new and have gaps. Returns the fields to use."""
    cache = replicated.cache
    for name, values in computed.items():
        if name in cache:  # a loaded run may hold earlier columns that it cannot compute again
            values[: len(cache[name])] = cache[name]
    if replicated.without_function and key not in cache:  # gaps must not outlive the missing function
        return computed
    cache.update(computed)
    return cache


def with_derived(
    run: Run, derived: Sequence[Function], raw: Annotated[np.ndarray, "B columns"]
) -> Annotated[np.ndarray, "B terms"]:
    """Append the values of some functions of the parameters, which are the first columns."""
    params = raw[:, : len(run.problem.params)]
    return np.hstack([raw, *(function.on_params(run.problem, params) for function in derived)])


# The jackknife, for "bca".


def require_jackknife(problem: Problem) -> None:
    if not problem.design.has_clusters:
        raise DataError(
            "bca leaves out one independent cluster at a time, and crossed factors have none: every unit shares "
            "effects with others. Use 'studentized' or 'percentile', or model.confint()."
        )


def _jackknife(replicated: Replicated) -> Annotated[np.ndarray, "terms clusters"]:
    """Estimate each column with one outermost cluster left out."""
    require_jackknife(replicated.run.problem)
    run = replace(replicated.run, choice=LeaveOneOut())
    n_clusters = run.problem.layout.structure.units[0]
    if n_clusters < _FEWEST_FOR_JACKKNIFE:
        raise DataError("bca leaves out one cluster at a time, so it needs at least three; use 'percentile'.")
    if run.statistic is not None:
        run.statistic.caution_if_unweighted(run.problem, "When bca leaves a cluster out,")
    raw, status = run.replicates(range(n_clusters))
    report_failures(status, "These left out one cluster each; the bca acceleration rests on the others")
    return np.asarray(unbounded(with_derived(run, replicated.derived, raw).T, may_be_infinite(status)))


# Standard errors, for the bootstrap-t.


@dataclass(frozen=True)
class _DeltaMethod:
    """Standard errors and steps of every column, from a chunk's parameters and covariances."""

    run: Run
    functions: tuple[Function, ...]
    smooth: Annotated[np.ndarray, "columns"]  # of the functions: whether each depends on the parameters alone

    def __call__(self, outputs: Outputs) -> Outputs:
        problem, units = self.run.problem, self.run.problem.units
        params = columns_of(problem, None, outputs)
        studentizing = jax.tree.map(lambda values: np.moveaxis(values, 0, -1), outputs["studentizing"])
        of_functions = [units.pull_back(f.on_params(problem, params, gradient=True), params) for f in self.functions]
        gradients = [units.transform[None], *of_functions]
        with np.errstate(invalid="ignore"):  # a standard deviation has no derivative at zero
            se_and_step = np.hstack([np.stack(delta_method(g.transpose(1, 2, 0), studentizing)) for g in gradients])

        is_smooth = np.concatenate([np.ones(len(units.transform), bool), self.smooth])
        is_fitted = np.isfinite(params[:, :1])
        se, step = np.where(is_smooth & is_fitted, se_and_step.swapaxes(1, 2), np.nan)
        return {"se": se, "step": step, "params": params, "status": outputs["status"]}


def _studentize(run: Run, functions: tuple[Function, ...], count: int, at_home: bool) -> tuple[Outputs, Fields]:
    """Refit with the standard errors: the replicates' parameters and status, and the evidence.

    `at_home` evaluates the functions in this process, and not in an executor's workers.
    """
    run = replace(run, statistic=None)
    problem = run.problem
    smooth = np.concatenate([np.zeros(0, bool), *(f.depends_on_params_alone(problem) for f in functions)])
    finish = _DeltaMethod(run, functions, smooth)
    kernel = Replicates(run.scheme, covariances=True)
    job = run.settings.job(kernel, run.inputs(), run.footprint(True), count, finish=finish, finish_at_home=at_home)
    fit = _fit_as_outputs(problem)
    of_replicates = collect(job, range(count), run.settings, "standard errors")
    of_fit = finish(fit)
    return of_replicates, {
        "se": of_fit["se"][0],
        "step": of_fit["step"][0],
        "replicate_se": of_replicates["se"].T,
        "replicate_step": of_replicates["step"].T,
    }


def _fit_as_outputs(problem: Problem) -> Outputs:
    """The observed fit, as a chunk of one replicate."""
    estimate = problem.fitted.estimate
    fit = {
        "vector": estimate.vector(problem.layout.structure),
        "status": estimate.status,
        "studentizing": problem.studentizing,
    }
    return jax.tree.map(lambda values: np.moveaxis(values, -1, 0), fit)


def _standard_errors(replicated: Replicated) -> Fields:
    """Refit a finished run's replicates for their standard errors and steps."""
    run = replicated.run
    _, fields = _studentize(run, replicated.functions, len(replicated.raw), replicated.derives_in_python)
    if run.scheme.adjustment:
        fields["unadjusted"] = with_derived(run, replicated.derived, replicated.raw).T
    return fields


def studentized_evidence(
    run: Run, functions: tuple[Function, ...], bounds: Annotated[np.ndarray, "2 terms"], count: int
) -> tuple[Evidence, Annotated[np.ndarray, "B"]]:
    """The evidence and the status of a new run, in one pass. It has the functions' values from the parameters alone."""
    outputs, fields = _studentize(run, functions, count, at_home=any(function.can_change for function in functions))
    observed = with_derived(run, functions, run.problem.params[None])[0]
    replicates = with_derived(run, functions, outputs["params"]).T
    evidence = evidence_of(run.problem.units, observed, bounds, replicates)
    return _with_errors(evidence, run, {"unadjusted": replicates} | fields, outputs["status"]), outputs["status"]


def _with_errors(evidence: Evidence, run: Run, fields: Fields, status: Annotated[np.ndarray, "B"]) -> Evidence:
    """Add all that a bootstrap-t needs to the evidence."""
    unadjusted = fields["unadjusted"]
    step = np.nan_to_num(fields["step"])
    lacks_step = np.isnan(fields["replicate_step"]) & ~np.isnan(unadjusted)  # as in a file of release 0.1.0
    replicate_step = np.where(lacks_step, 0, fields["replicate_step"])
    return evidence._replace(
        se=fields["se"],
        replicate_se=limiting_errors(fields["replicate_se"], fields["se"], may_be_infinite(status)),
        step=step,
        replicate_step=centred_steps(run.scheme, step, replicate_step),
        unadjusted=unadjusted,
        centre=centre_of(run.scheme.adjustment, run.problem.units, unadjusted, evidence.estimate),
    )


# Inner bootstraps, for "double".


@dataclass(frozen=True)
class _InnerRanks:
    """Where the outer bootstrap's target falls among each replicate's inner replicates."""

    run: Run
    derived: tuple[Statistic, ...]
    centre: Annotated[Floats, "terms"]

    def __call__(self, outputs: Outputs) -> Annotated[np.ndarray, "outer terms"]:
        run, problem = self.run, self.run.problem
        n_outer, n_inner = outputs["inner"]["status"].shape
        flat = jax.tree.map(
            lambda a: np.moveaxis(a, -1, 1).reshape(n_outer * n_inner, *a.shape[1:-1]), outputs["inner"]
        )
        inner = columns_of(problem, run.statistic, flat).reshape(n_outer, n_inner, -1)
        outer = columns_of(problem, run.statistic, outputs)
        if run.scheme.adjustment:
            for b in np.flatnonzero(np.isfinite(outer[:, 0])):
                target = outputs["target"][b].astype(float) if "target" in outputs else None
                inner[b] = adjust_columns(run, inner[b], outer[b], target)[0]
        values = with_derived(run, self.derived, inner.reshape(n_outer * n_inner, -1)).reshape(n_outer, n_inner, -1)
        return np.asarray(inner_ranks(np.moveaxis(values, 1, -1), outer, self.centre))


def _ranks(replicated: Replicated, n_inner: int) -> Annotated[np.ndarray, "terms B"]:
    """Bootstrap each replicate in its turn, for `Evidence.ranks`."""
    run = replace(replicated.run, generations=2)
    settings = run.settings
    footprint = run.footprint()
    unadjusted = with_derived(run, replicated.derived, replicated.raw).T
    centre = centre_of(run.scheme.adjustment, run.problem.units, unadjusted, replicated.observed)
    kernel = DoubleReplicates(Replicates(run.scheme), n_inner, settings.tile(footprint))
    job = settings.outer_job(kernel, run.inputs(), footprint, min(n_inner, kernel.tile), len(replicated.raw))
    job = job._replace(finish=_InnerRanks(run, replicated.derived, centre), finish_at_home=replicated.derives_in_python)
    return collect(job, range(len(replicated.raw)), settings, "double bootstrap").T
