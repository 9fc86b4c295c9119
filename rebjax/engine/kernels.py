"""What one tile computes. A kernel is hashable, and maps (inputs, replicate numbers) to arrays with the batch last."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import Floats, Integers, PyTree, namespace
from rebjax.engine import core
from rebjax.engine.core import Plan
from rebjax.engine.evaluators import shared_arrays
from rebjax.engine.problem import Problem
from rebjax.engine.replicate import Shared, State
from rebjax.engine.units import Units
from rebjax.models import Model
from rebjax.models.copies import row_weights
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample
from rebjax.numerics.loops import for_each_dataset, in_tiles
from rebjax.numerics.rows import take
from rebjax.numerics.streams import Streams
from rebjax.runtime.program import Program
from rebjax.runtime.stages import Cost, is_staging, stage
from rebjax.schemes import Fitted, Scheme

Outputs = dict[str, PyTree]


class View(NamedTuple):
    """What it takes to show a replicate to a statistic, in the user's units and row order."""

    shared: Shared
    units: Units
    position: Annotated[Integers, "N"]
    units_used: tuple[Integers, ...]  # per level: those that are not padding
    origin: Annotated[Floats, "N"]  # this and the scales are as in `Problem`
    row_scales: Annotated[Floats, "N"]
    mean_scales: Annotated[Floats, "N"]
    shares: Annotated[Floats, "N"]  # as in `Design`
    statistic: Program | None  # without one, the replicate goes to the host as it is


def view_of(problem: Problem, statistic: Program | None) -> View:
    return View(
        shared=shared_arrays(problem),
        units=problem.units,
        position=problem.position,
        units_used=tuple(map(np.arange, problem.layout.structure.units)),
        origin=problem.origin,
        row_scales=problem.row_scales,
        mean_scales=problem.mean_scales,
        shares=problem.design.shares,
        statistic=statistic,
    )


class Inputs(NamedTuple):
    plan: Plan
    view: View | None = None
    origin: Annotated[Floats, "p 1"] | None = None  # the gamma from which drawn responses are measured, if not zero


@dataclass(frozen=True)
class Drawing:
    """A kernel that draws by a scheme."""

    scheme: Scheme

    @property
    def takes_numpy(self) -> bool:
        """Whether it can run uncompiled. Every model can."""
        return self.scheme.draws_with_numpy


@dataclass(frozen=True)
class Replicates(Drawing):
    """Draw and refit. `covariances` adds what studentizing needs."""

    covariances: bool = False

    def __call__(self, inputs: Inputs, numbers: Integers) -> Outputs:
        sample = core.draw(inputs.plan, self.scheme, numbers)
        return self.outputs(inputs, sample, core.fit(inputs.plan, sample))

    def outputs(self, inputs: Inputs, sample: Sample, estimate: Estimate) -> Outputs:
        """Each replicate's parameters and status, and whatever else was asked for."""
        model, view, origin = inputs.plan.model, inputs.view, inputs.origin
        moved = estimate if origin is None else estimate._replace(gamma=estimate.gamma + origin)
        outputs: Outputs = {"vector": moved.vector(model.layout.structure), "status": estimate.status}
        if self.covariances:
            outputs["studentizing"] = model.studentizing(sample, estimate)
        return outputs | of_statistic(model, view, sample, estimate, origin, outputs["vector"])


def of_statistic(
    model: Model, view: View | None, sample: Sample, estimate: Estimate, origin: Floats | None, vector: Floats
) -> Outputs:
    """Any statistic's values, or for one that runs on the host the state that it reads."""
    if view is None:
        return {}
    state = _state(model, view, sample, estimate, origin, vector)
    if view.statistic is None:
        return {"state": state}
    return {"statistic": estimate.where_valid(traced_statistic(view.statistic, view.shared, state))}


def traced_statistic(program: Program, shared: PyTree, states: PyTree) -> Annotated[Floats, "columns B"]:
    """It is always compiled, also in a job on NumPy arrays."""
    if not is_staging():
        return _statistics((program, shared), states)
    cost = Cost(seconds=np.inf, footprint=sum(len(values) for values in jax.tree.leaves(states)))
    return stage(_statistics, (), (program, shared), (states,), cost)


def _statistics(function: tuple[Program, Shared], states: State) -> Annotated[Floats, "columns B"]:
    program, shared = function
    return jax.vmap(program.__call__, in_axes=(None, -1), out_axes=-1)(shared, states)


def _state(
    model: Model, view: View, sample: Sample, estimate: Estimate, origin: Floats | None, vector: Floats
) -> State:
    """All that a statistic may read of a batch. XLA drops whatever it does not."""
    layout, xp = model.layout, namespace(vector)
    shape = len(view.position), len(estimate.sigma2)
    from_origin = 0 if origin is None else layout.x @ origin

    def as_response(values: Floats, scales: Floats) -> Floats:
        deviations = scales[:, None] * take(values + from_origin, view.position)
        return xp.broadcast_to(view.origin[:, None] + deviations, shape)

    def as_effects(effects: tuple[Floats, ...]) -> tuple[Floats, ...]:
        levels = zip(view.units.effects, effects, view.units_used)
        return tuple((to_user[..., None] * values[: len(used), None]).sum(axis=2) for to_user, values, used in levels)

    predicted = model.predicted_effects(sample, estimate)
    weights = row_weights(layout, sample)
    return State(
        params=view.units.params(vector),
        weights=view.shares[:, None]
        * (xp.ones(shape, vector.dtype) if weights is None else take(weights, view.position)),
        y=as_response(sample.response(layout), view.row_scales),
        fitted=as_response(model.means(estimate, predicted), view.mean_scales),
        ranef=as_effects(predicted),
        effects=as_effects(sample.effects or sample.drawn or predicted),
    )


@dataclass(frozen=True)
class DoubleReplicates:
    """Redraw each replicate, and bootstrap it in its turn, with `count` inner replicates in tiles of `tile`."""

    inner: Replicates
    count: int
    tile: int

    def __call__(self, inputs: Inputs, numbers: Integers) -> Outputs:
        plan, scheme, model = inputs.plan, self.inner.scheme, inputs.plan.model
        sample = core.draw(plan, scheme, numbers)
        estimate = core.fit(plan, sample)
        outputs = self.inner.outputs(inputs, sample, estimate)
        if scheme.adjustment == "calibrate":
            outputs["target"] = model.inverse_information(sample, estimate)

        def bootstrap(fitted: Fitted, streams: Streams) -> Outputs:
            inner_inputs = Inputs(plan.around(scheme, fitted, streams), inputs.view, model.origin(fitted.estimate))
            return in_tiles(partial(self.inner, inner_inputs), self.count, self.tile)

        fitted = Fitted(sample.residuals(model.layout, model.origin(estimate)), estimate, sample.weights, sample.tree)
        return outputs | {"inner": for_each_dataset(bootstrap, fitted, plan.streams(numbers))}


@dataclass(frozen=True)
class Responses(Drawing):
    """Draw without refitting, and give the standard responses at some positions of the layout."""

    def __call__(self, inputs: tuple[Plan, Integers], numbers: Integers) -> Outputs:
        plan, position = inputs
        sample = core.draw(plan, self.scheme, numbers)
        return {"response": take(sample.response(plan.model.layout), position)}


@dataclass(frozen=True)
class Refitting:
    """Fit the user's own responses, in standard units. The integers give the data row at each place of the layout."""

    takes_numpy = True

    def __call__(self, inputs: tuple[Model, Integers, Units, View | None], tensor: Annotated[Floats, "B N"]) -> Outputs:
        model, source, units, view = inputs
        responses = take(tensor.T, source) * model.layout.mask[:, None]
        sample = Sample(responses.round() if model.layout.structure.family.is_discrete else responses)
        estimate = model.refit(sample.errors)
        outputs = {
            "vector": estimate.vector(model.layout.structure),
            "se": estimate.where_valid(units.standard_errors(model.coefficient_covariance(sample, estimate))),
            "deviance": estimate.where_valid(estimate.deviance),
            "status": estimate.status,
        }
        return outputs | of_statistic(model, view, sample, estimate, None, outputs["vector"])
