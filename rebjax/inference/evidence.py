"""The further refits that some intervals need. They are redrawn from the seed, so `bootstrap` never pays for them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import jax
import numpy as np

from rebjax.arrays import Floats
from rebjax.engine.kernels import DoubleReplicates, Outputs, Replicates
from rebjax.engine.run import Run, columns_of, report_failures
from rebjax.engine.statistic import Statistic
from rebjax.errors import DataError
from rebjax.inference.ingredients import centre_of, delta_method, inner_ranks
from rebjax.inference.intervals import Evidence
from rebjax.inference.replicated import Replicated, adjust_columns
from rebjax.runtime.device import Job
from rebjax.runtime.schedule import collect
from rebjax.schemes.cluster import LeaveOneOut


def gather(replicated: Replicated, needs: str | None, n_inner: int) -> Evidence:
    """The evidence for a method, computing and caching whatever is not there yet."""
    evidence = Evidence(replicated.observed, replicated.bounds, replicated.values.T)
    if needs is None:
        return evidence
    cache, key = replicated.cache, f"ranks{n_inner}" if needs == "ranks" else needs
    if len(cache.get(key, ())) < len(evidence.estimate):
        fresh = replicated.refreshed()
        if needs == "se":
            found = _standard_errors(fresh)
        else:
            found = {key: _jackknife(fresh) if needs == "jackknife" else _ranks(fresh, n_inner)}
        for name, values in found.items():  # a loaded run may hold earlier columns that it cannot compute again
            values[: len(cache.get(name, ()))] = cache.get(name, values[:0])
        if replicated.without_function and key not in cache:  # gaps must not outlive the missing function
            cache = {}
        cache.update(found)
    if needs != "se":
        return evidence._replace(**{needs: cache[key]})
    unadjusted = cache.get("unadjusted", evidence.replicates)
    centre = centre_of(replicated.run.scheme.adjustment, unadjusted, evidence.estimate)
    return evidence._replace(se=cache["se"], replicate_se=cache["replicate_se"], unadjusted=unadjusted, centre=centre)


def _with_derived(run: Run, derived: tuple[Statistic, ...], raw: np.ndarray) -> np.ndarray:
    params = raw[:, : len(run.problem.params)]
    return np.hstack([raw, *(function.on_params(run.problem, params) for function in derived)])


def _jackknife(replicated: Replicated) -> np.ndarray:
    """(T, clusters): each column with one outermost cluster left out."""
    run = replace(replicated.run, choice=LeaveOneOut())
    n_clusters = run.problem.layout.structure.units[0]
    if n_clusters < 3:
        raise DataError("bca leaves out one cluster at a time, so it needs at least three; use 'percentile'.")
    if run.statistic is not None:
        run.statistic.caution_if_unweighted(run.problem, "When bca leaves a cluster out,")
    raw, status = run.replicates(range(n_clusters))
    report_failures(status, "These left out one cluster each; the bca acceleration rests on the others")
    return _with_derived(run, replicated.derived, raw).T


@dataclass(frozen=True)
class _DeltaMethod:
    """Standard errors of every column, from a chunk's parameters and covariances."""

    run: Run
    functions: tuple[Statistic, ...]
    smooth: np.ndarray  # for each of the functions' columns: whether it depends on the parameters alone

    def __call__(self, outputs: Outputs) -> np.ndarray:
        problem = self.run.problem
        transform, params = problem.units.transform, columns_of(problem, None, outputs)
        covariances = [np.moveaxis(outputs[name], 0, -1) for name in ("vcov", "sandwich")]
        gradients = [
            transform[None],
            *(f.on_params(problem, params, gradient=True) @ transform for f in self.functions),
        ]
        errors = np.vstack([delta_method(g.transpose(1, 2, 0), *covariances) for g in gradients]).T
        usable = np.concatenate([np.ones(len(transform), bool), self.smooth]) & np.isfinite(params[:, :1])
        return np.where(usable, errors, np.nan)


def _standard_errors(replicated: Replicated) -> dict[str, np.ndarray]:
    run, problem = replace(replicated.run, statistic=None), replicated.run.problem
    smooth = np.concatenate([np.zeros(0, bool), *(f.depends_on_params_alone(problem) for f in replicated.functions)])
    finish = _DeltaMethod(run, replicated.functions, smooth)
    tile = run.settings.tile(run.footprint(extras=True))
    kernel = Replicates(run.scheme, covariances=True)
    job = Job(kernel, run.inputs(), tile, run.settings.dtype, finish, replicated.derives_in_python)
    observed = {
        "vector": problem.fitted.estimate.vector(problem.layout.structure).T,
        "vcov": problem.vcov[None],
        "sandwich": problem.sandwich[None],
    }
    replicate_se = collect(job, range(len(replicated.raw)), run.settings, "standard errors")
    found = {"se": finish(observed)[0], "replicate_se": replicate_se.T}
    if run.scheme.adjustment:
        found["unadjusted"] = _with_derived(run, replicated.derived, replicated.raw).T
    return found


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
        values = _with_derived(run, self.derived, inner.reshape(n_outer * n_inner, -1)).reshape(n_outer, n_inner, -1)
        return np.asarray(inner_ranks(np.moveaxis(values, 1, -1), outer, self.centre))


def _ranks(replicated: Replicated, n_inner: int) -> np.ndarray:
    run = replace(replicated.run, generations=2)
    settings, footprint = run.settings, run.footprint()
    unadjusted = _with_derived(run, replicated.derived, replicated.raw).T
    centre = centre_of(run.scheme.adjustment, unadjusted, replicated.observed)
    kernel = DoubleReplicates(Replicates(run.scheme), n_inner, settings.tile(footprint), vectorise=not settings.on_cpu)
    finish = _InnerRanks(run, replicated.derived, centre)
    tile = settings.outer_tile(footprint)
    job = Job(kernel, run.inputs(), tile, settings.dtype, finish, replicated.derives_in_python)
    return collect(job, range(len(replicated.raw)), settings, "double bootstrap").T
