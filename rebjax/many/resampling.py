"""The replicates of one contrast's t statistic, for every response of a block.

A maximum over responses knows their correlation only if they are resampled together. So a scheme that reuses the
data's own residuals or cases gives every response the same random numbers. Any other makes its values up, and equal
numbers would then make all responses alike. There each response gets its own, and counts as independent of the rest.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.engine import core
from rebjax.engine.kernels import Drawing
from rebjax.engine.run import Run
from rebjax.many.blocks import Data, reweighted
from rebjax.many.fitting import Solved
from rebjax.many.step_down import Records
from rebjax.models import Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample
from rebjax.numerics.loops import for_each_dataset, in_tiles
from rebjax.numerics.rows import take
from rebjax.numerics.stacks import quadratic_forms
from rebjax.numerics.streams import Streams, root_key
from rebjax.runtime.packing import feed_of, unpacked
from rebjax.runtime.schedule import chunks
from rebjax.schemes import Fitted

_FIRST_OWN_STREAM = 2000  # the responses' own forks are numbered from here, beyond those of schemes
_MOST_DOF = 1e6


def evened(t: Floats, dof: Floats) -> Floats:
    """|t| on nearly the normal's scale (Wallace 1959), so that a maximum of these is a minimum of p-values."""
    dof = dof.clip(max=_MOST_DOF)
    xp = namespace(t, dof)
    return xp.sqrt(dof * xp.log1p(t**2 / dof)) * (8 * dof + 1) / (8 * dof + 3)


def t_of_evened(z: float, dof: np.ndarray) -> np.ndarray:
    """The inverse of `evened`."""
    dof = dof.clip(max=_MOST_DOF)
    with np.errstate(over="ignore"):
        return np.sqrt(dof * np.expm1((z * (8 * dof + 3) / (8 * dof + 1)) ** 2 / dof))


class _Response(NamedTuple):
    """What the kernel is fed of each."""

    data: Data
    truth: Estimate  # around which it is resampled
    dof: Annotated[Floats, "n"]
    number: Annotated[Integers, "n"]


class _Inputs(NamedTuple):
    plan: core.Plan  # without pools
    contrast: Annotated[Floats, "p"]  # of gamma
    like: _Response
    whole: Model | None  # for a scheme that draws by cluster: that of all the clusters, on which it then draws
    clusters: Annotated[Integers, "outermost"]  # the block's, among those


def replicates(
    run: Run, solved: Solved, data: Data, contrast: np.ndarray, dof: np.ndarray, count: int
) -> Iterator[tuple[int, Records, Annotated[np.ndarray, "n"]]]:
    """In chunks and in any order: the position of the first response, the records, and each one's number of refits.

    `run` is of the whole design, and `contrast` is of the block's gamma.
    """
    block, settings = solved.block, run.settings
    problem = block.problem
    by_cluster = run.scheme.draws_by_cluster
    scheme = run.scheme if by_cluster else problem.bind(run.choice)
    model = problem.for_weights(problem.model) if scheme.demand.weighted else problem.for_refits(problem.model)
    feed, like = feed_of(_Response(data, solved.estimate, dof, block.members))
    whole = run.problem.model.without_plan() if by_cluster else None
    clusters = np.unique(run.problem.design.levels[0].codes[block.rows])
    inputs = _Inputs(core.Plan(model, None, root_key(run.seed)), contrast, like, whole, clusters)

    footprint = model.footprint(scheme.demand, True)
    kernel = _Pivots(scheme, count, settings.tile(footprint))
    job = settings.outer_job(kernel, inputs, footprint, min(count, kernel.tile), len(dof))
    if settings.hardware.is_cpu:
        job = job._replace(tile=1, occasion=settings.job(kernel, inputs, footprint, count * len(dof)).occasion)
    with chunks(
        job._replace(feed=feed, finish=_summarised), [range(len(dof))], replace(settings, progress=False)
    ) as parts:
        for first, (records, n_used) in parts:
            yield first, records, n_used


def _summarised(statistics: Annotated[np.ndarray, "n B"]) -> tuple[Records, Annotated[np.ndarray, "n"]]:
    return Records.among(statistics), (~np.isnan(statistics)).sum(axis=1)


@dataclass(frozen=True)
class _Pivots(Drawing):
    """The kernel. It gives each response's replicates of the evened t, with NaN for a failure."""

    count: int
    tile: int

    def __call__(self, inputs: _Inputs, fed: Floats) -> Annotated[Floats, "B responses"]:
        return for_each_dataset(partial(self._of_response, inputs), unpacked(inputs.like, fed))

    def _of_response(self, inputs: _Inputs, response: _Response) -> Annotated[Floats, "B"]:
        truth = response.truth
        model = reweighted(inputs.plan.model, response.data.weights).moved(truth.gamma)
        residuals = response.data.y - model.layout.x @ model.origin(truth)
        fitted = Fitted(residuals, truth._replace(gamma=0 * truth.gamma))
        plan = inputs.plan._replace(model=model, pools=self.scheme.pools(model, fitted))

        def of_tile(numbers: Integers) -> Floats:
            sample = self._drawn(inputs, plan, fitted, plan.streams(numbers), response.number)
            estimate = core.fit(plan, sample)
            vcov = model.coefficient_covariance(sample, estimate)
            se = namespace(vcov).sqrt(quadratic_forms(inputs.contrast[None, :, None], vcov)[0])
            return estimate.where_valid(evened(inputs.contrast @ estimate.gamma / se, response.dof))

        return in_tiles(of_tile, self.count, self.tile, like=residuals)

    def _drawn(self, inputs: _Inputs, plan: core.Plan, fitted: Fitted, shared: Streams, number: Integers) -> Sample:
        if inputs.whole is not None:
            sample = self.scheme.draw(inputs.whole, plan.pools, shared)
            draws = jax.tree.map(lambda values: take(values, inputs.clusters), (sample.multipliers, sample.weights))
            return Sample(sample.errors, multipliers=draws[0], weights=draws[1])
        own = shared.fork((_FIRST_OWN_STREAM + number).astype(np.uint32))
        sample = self.scheme.draw(plan.model, plan.pools, shared if self.scheme.reuses_data else own)
        if self.scheme.reuses_data and sample.drawn is not None:  # its effects are the data's, and its rows made up
            return plan.model.respond(sample.drawn, fitted.estimate, own)
        return sample
