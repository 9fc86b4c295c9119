"""The further refits that some intervals need. They are redrawn from the seed, so `bootstrap` never pays for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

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
from rebjax.models.estimates import SEPARATED
from rebjax.runtime.schedule import collect
from rebjax.schemes.cluster import LeaveOneOut


def gather(replicated: Replicated, needs: str | None, n_inner: int) -> Evidence:
    """The evidence for a method, computing and caching whatever is not there yet."""
    evidence = evidence_of(
        replicated.run.problem.units, replicated.observed, replicated.bounds, replicated.with_infinities.T
    )
    if needs is None:
        return evidence
    cache, key = replicated.cache, {"ranks": f"ranks{n_inner}", "se": "step"}.get(needs, needs)
    if len(cache.get(key, ())) < len(evidence.estimate):
        fresh = (replicated if needs == "jackknife" else replicated.confirmed()).refreshed()
        if needs == "se":
            found = _standard_errors(fresh)
        else:
            found = {key: _jackknife(fresh) if needs == "jackknife" else _ranks(fresh, n_inner)}
        for name, values in found.items():  # a loaded run may hold earlier columns that it cannot compute again
            values[: len(cache.get(name, ()))] = cache.get(name, values[:0])
        if replicated.without_function and key not in cache:  # gaps must not outlive the missing function
            cache = {}
        cache.update(found)
    if needs == "se":
        return _with_errors(evidence, replicated.run, {"unadjusted": replicated.values.T} | cache, replicated.status)
    return evidence._replace(**{needs: cache[key]})


def with_derived(run: Run, derived: Sequence[Function], raw: np.ndarray) -> np.ndarray:
    params = raw[:, : len(run.problem.params)]
    return np.hstack([raw, *(function.on_params(run.problem, params) for function in derived)])


def require_jackknife(problem: Problem) -> None:
    if not problem.design.has_clusters:
        raise DataError(
            "bca leaves out one independent cluster at a time, and crossed factors have none: every unit shares "
            "effects with others. Use 'studentized' or 'percentile', or model.confint()."
        )


def _jackknife(replicated: Replicated) -> np.ndarray:
    """(T, clusters): each column with one outermost cluster left out."""
    require_jackknife(replicated.run.problem)
    run = replace(replicated.run, choice=LeaveOneOut())
    n_clusters = run.problem.layout.structure.units[0]
    if n_clusters < 3:
        raise DataError("bca leaves out one cluster at a time, so it needs at least three; use 'percentile'.")
    if run.statistic is not None:
        run.statistic.caution_if_unweighted(run.problem, "When bca leaves a cluster out,")
    raw, status = run.replicates(range(n_clusters))
    report_failures(status, "These left out one cluster each; the bca acceleration rests on the others")
    return np.asarray(unbounded(with_derived(run, replicated.derived, raw).T, status == SEPARATED))


@dataclass(frozen=True)
class _DeltaMethod:
    """Standard errors and steps of every column, from a chunk's parameters and covariances."""

    run: Run
    functions: tuple[Function, ...]
    smooth: np.ndarray  # for each of the functions' columns: whether it depends on the parameters alone

    def __call__(self, outputs: Outputs) -> Outputs:
        problem = self.run.problem
        transform, params = problem.units.transform, columns_of(problem, None, outputs)
        found = jax.tree.map(lambda values: np.moveaxis(values, 0, -1), outputs["studentizing"])
        gradients = [
            transform[None],
            *(problem.units.pull_back(f.on_params(problem, params, gradient=True), params) for f in self.functions),
        ]
        with np.errstate(invalid="ignore"):  # a standard deviation has no derivative at zero
            both = np.hstack([np.stack(delta_method(g.transpose(1, 2, 0), found)) for g in gradients])
        usable = np.concatenate([np.ones(len(transform), bool), self.smooth]) & np.isfinite(params[:, :1])
        se, step = np.where(usable, both.swapaxes(1, 2), np.nan)
        return {"se": se, "step": step, "params": params, "status": outputs["status"]}


def _studentize(
    run: Run, functions: tuple[Function, ...], count: int, at_home: bool
) -> tuple[Outputs, dict[str, np.ndarray]]:
    """Refit with the standard errors: the replicates' parameters and status, and the evidence by its names."""
    run, problem = replace(run, statistic=None), run.problem
    smooth = np.concatenate([np.zeros(0, bool), *(f.depends_on_params_alone(problem) for f in functions)])
    kernel, finish = Replicates(run.scheme, covariances=True), _DeltaMethod(run, functions, smooth)
    job = run.settings.job(kernel, run.inputs(), run.footprint(True), count, finish=finish, finish_at_home=at_home)
    fit = {"vector": problem.fitted.estimate.vector(problem.layout.structure), "status": problem.fitted.estimate.status}
    observed = jax.tree.map(lambda values: np.moveaxis(values, -1, 0), fit | {"studentizing": problem.studentizing})
    outputs, own = collect(job, range(count), run.settings, "standard errors"), finish(observed)
    return outputs, {name: own[name][0] for name in ("se", "step")} | {
        f"replicate_{name}": outputs[name].T for name in ("se", "step")
    }


def _standard_errors(replicated: Replicated) -> dict[str, np.ndarray]:
    run = replicated.run
    _, found = _studentize(run, replicated.functions, len(replicated.raw), replicated.derives_in_python)
    if run.scheme.adjustment:
        found["unadjusted"] = with_derived(run, replicated.derived, replicated.raw).T
    return found


def studentized_evidence(
    run: Run, functions: tuple[Function, ...], bounds: np.ndarray, count: int
) -> tuple[Evidence, np.ndarray]:
    """The evidence and the status of a new run, in one pass. It has the functions' values from the parameters alone."""
    outputs, found = _studentize(run, functions, count, any(function.can_change for function in functions))
    observed, replicates = (with_derived(run, functions, v).T for v in (run.problem.params[None], outputs["params"]))
    evidence = evidence_of(run.problem.units, observed[:, 0], bounds, replicates)
    return _with_errors(evidence, run, {"unadjusted": replicates} | found, outputs["status"]), outputs["status"]


def _with_errors(evidence: Evidence, run: Run, found: dict[str, np.ndarray], status: np.ndarray) -> Evidence:
    unadjusted = found["unadjusted"]
    replicate_se = limiting_errors(found["replicate_se"], found["se"], status == SEPARATED)
    step, given = np.nan_to_num(found["step"]), found["replicate_step"]  # what release 0.1.0 saved has none
    steps = centred_steps(run.scheme, step, np.where(np.isnan(given) & ~np.isnan(unadjusted), 0, given))
    evidence = evidence._replace(se=found["se"], replicate_se=replicate_se, step=step, replicate_step=steps)
    return evidence._replace(
        unadjusted=unadjusted, centre=centre_of(run.scheme.adjustment, run.problem.units, unadjusted, evidence.estimate)
    )


@dataclass(frozen=True)
class _InnerRanks:
    """Where the outer bootstrap's target falls among each replicate's inner replicates."""

    run: Run
    derived: tuple[Statistic, ...]
    centre: Floats

    def __call__(self, outputs: Outputs) -> np.ndarray:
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


def _ranks(replicated: Replicated, n_inner: int) -> np.ndarray:
    run = replace(replicated.run, generations=2)
    settings, footprint = run.settings, run.footprint()
    unadjusted = with_derived(run, replicated.derived, replicated.raw).T
    centre = centre_of(run.scheme.adjustment, run.problem.units, unadjusted, replicated.observed)
    kernel = DoubleReplicates(Replicates(run.scheme), n_inner, settings.tile(footprint))
    job = settings.outer_job(kernel, run.inputs(), footprint, min(n_inner, kernel.tile), len(replicated.raw))
    job = job._replace(finish=_InnerRanks(run, replicated.derived, centre), finish_at_home=replicated.derives_in_python)
    return collect(job, range(len(replicated.raw)), settings, "double bootstrap").T
