"""Fit many responses, block by block."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import Floats
from rebjax.engine.kernels import Outputs
from rebjax.engine.problem import Problem
from rebjax.engine.units import Units
from rebjax.many.blocks import Block, Data, Members, Partition, add_block, partition, reweighted
from rebjax.many.table import Responses
from rebjax.models import Demand, Model
from rebjax.models.estimates import NOT_CONVERGED, OK, RANK_DEFICIENT, SEPARATED, Estimate
from rebjax.models.samples import Sample
from rebjax.models.search import with_more_starts
from rebjax.numerics.loops import each_lane_apart
from rebjax.runtime.backend import cast
from rebjax.runtime.packing import feed_of, unpacked
from rebjax.runtime.progress import Bar
from rebjax.runtime.schedule import collect
from rebjax.runtime.settings import Settings

CONSTANT = RANK_DEFICIENT + 1  # a status that only a user's own response can have
_FURTHER_STARTS = 2  # a response may be nothing like its pilot
_PART_FLOATS, _LARGEST_PART = 2**23, 2**13  # the second keeps a CPU from compiling for a quick solver
_COST_OF_A_LONE_FIT = 100  # on NumPy, in lanes of a batch
_DOUBTFUL_VARIANCE = 9.0  # of a binary response's effects, on the link's scale, which may truly be infinite


class Solved(NamedTuple):
    """A block's fits, in its standard units."""

    block: Block
    estimate: Estimate

    def chosen(self, which: np.ndarray) -> Solved:
        estimate = jax.tree.map(lambda values: values[..., which], self.estimate)
        return Solved(replace(self.block, members=self.block.members[which]), estimate)

    def in_parts(self, size: int) -> Iterator[Solved]:
        for first in range(0, len(self.block.members), size):
            yield self.chosen(np.arange(first, min(first + size, len(self.block.members))))


@dataclass(frozen=True, eq=False)
class Results:
    """For all the responses, in the user's units. It is filled in as the blocks are solved."""

    params: Annotated[np.ndarray, "responses parameters"]
    se: Annotated[np.ndarray, "responses p"]
    loglik: Annotated[np.ndarray, "responses"]
    status: Annotated[np.ndarray, "responses"]
    solved: list[Solved]  # of the responses that have a fit


def fit_all(responses: Responses, whole: Problem, settings: Settings, bar: Bar, reweights: bool = True) -> Results:
    """Fit in batches, and then fit on its own each response that a batch left in doubt."""
    count = len(responses.names)
    results = Results(
        params=np.full((count, len(whole.parameters)), np.nan),
        se=np.full((count, whole.parameters.n_fixed), np.nan),
        loglik=np.full(count, np.nan),
        status=_status_at_a_glance(responses),
        solved=[],
    )
    members = np.flatnonzero(results.status == OK)
    bar.update(count - len(members))

    in_doubt = _solve(partition(responses, members, whole, reweights), results, settings, bar)
    on_their_own = Partition([], {})
    for member in in_doubt:
        add_block(on_their_own, responses, np.array([member]), whole.layout.structure.reml, level=None)
    _solve(on_their_own, results, Settings.of(progress=False), Bar(), is_last_try=True)
    return results


def _status_at_a_glance(responses: Responses) -> Annotated[np.ndarray, "responses"]:
    values = responses.values
    lowest, highest = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    causes = [np.isnan(lowest), np.isinf(lowest) | np.isinf(highest), lowest == highest]
    return np.select(causes, [RANK_DEFICIENT, NOT_CONVERGED, CONSTANT], OK).astype(np.int8)


def _solve(blocks: Partition, results: Results, settings: Settings, bar: Bar, is_last_try: bool = False) -> list[int]:
    """Enter these blocks' fits in the results, apart from those in doubt, which it returns."""
    results.status[list(blocks.refused)] = list(blocks.refused.values())
    bar.update(len(blocks.refused))
    in_doubt: list[int] = []
    for whole_block in blocks.blocks:
        size = max(_PART_FLOATS // len(whole_block.problem.layout.mask), 1)
        for block in whole_block.in_parts(min(size, _LARGEST_PART) if settings.hardware.is_cpu else size):
            solved, params, se, loglik = _fit_block(block, settings)
            status = np.asarray(solved.estimate.status)
            is_in_doubt = _is_in_doubt(block.problem, status, params) & (not is_last_try)
            has_fit = (status < NOT_CONVERGED) & (status != SEPARATED) & ~is_in_doubt
            results.status[block.members] = status
            for table, values in ((results.params, params), (results.se, se), (results.loglik, loglik)):
                table[block.members[has_fit]] = values[has_fit]
            results.solved.append(solved.chosen(has_fit))
            in_doubt += list(block.members[is_in_doubt])
            bar.update(len(block.members))
    return in_doubt


def _is_in_doubt(problem: Problem, status: Members, params: Annotated[np.ndarray, "n parameters"]) -> np.ndarray:
    is_vast = (params[:, list(problem.parameters.roles.between)] > _DOUBTFUL_VARIANCE).any(axis=1)
    return np.asarray((status == NOT_CONVERGED) | (is_vast & problem.design.family.has_trials & (status >= OK)))


def _fit_block(block: Block, settings: Settings) -> tuple[Solved, np.ndarray, np.ndarray, np.ndarray]:
    """Its fits, and by response their parameters, standard errors and log-likelihoods."""
    problem, count = block.problem, len(block.members)
    data, removed = block.data()
    model = problem.model if count == 1 else problem.for_refits(problem.model)
    feed, like = feed_of(data)
    inputs = with_more_starts(model, _FURTHER_STARTS), problem.units, like
    work = count * (_COST_OF_A_LONE_FIT if block.is_reweighted and settings.hardware.is_cpu else 1)
    job = settings.job(_Fitting(), inputs, model.footprint(Demand(), False) + 2 * feed.width, work, feed=feed)
    if job.occasion and (block.is_reweighted or count == 1):  # NumPy would fit each empty lane of a tile too
        job = job._replace(tile=1)
    outputs = cast(collect(job, range(count), replace(settings, progress=False)), float)

    estimate = jax.tree.map(lambda values: np.moveaxis(values, 0, -1), outputs["estimate"])
    whole_estimate = estimate._replace(gamma=estimate.gamma + removed.gamma)
    params = np.asarray(problem.units.params(whole_estimate.vector(problem.layout.structure)))
    if (residual := problem.parameters.roles.residual) is not None:
        params[residual] *= removed.mean_weight
    return Solved(block, estimate), params.T, outputs["se"], problem.loglik(estimate.deviance + removed.deviance)


@dataclass(frozen=True)
class _Fitting:
    """The kernel. It is fed a row of `Data` for each response."""

    takes_numpy = True

    def __call__(self, inputs: tuple[Model, Units, Data], fed: Floats) -> Outputs:
        model, units, like = inputs
        data = unpacked(like, fed)
        fit = partial(_fit, model, units)
        return fit(data) if data.weights is None else each_lane_apart(fit, data)


def _fit(model: Model, units: Units, data: Data) -> Outputs:
    model = reweighted(model, data.weights)
    estimate = model.refit(data.y)
    return {"estimate": estimate, "se": units.standard_errors(model.coefficient_covariance(Sample(data.y), estimate))}
