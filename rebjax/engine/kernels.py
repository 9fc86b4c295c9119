"""What one tile computes. A kernel is hashable, and maps (inputs, replicate numbers) to arrays with the batch last."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from rebjax.arrays import Floats, Integers, PyTree, Words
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
from rebjax.schemes import Fitted, Scheme

Outputs = dict[str, PyTree]
INNER_STREAM = 1000  # the fork from which a data set's own bootstrap draws; schemes use small labels


class View(NamedTuple):
    """What it takes to show a replicate in the user's units and row order."""

    shared: Shared
    units: Units
    position: Integers
    units_used: tuple[Integers, ...]  # per level: those that are not padding
    origin: Floats  # as in `Problem`
    row_scales: Floats
    statistic: Program | None  # without one, the replicate goes to the host as it is


class Inputs(NamedTuple):
    model: Model
    pools: PyTree
    key: Words
    view: View | None = None
    origin: Floats | None = None  # (p, 1) the gamma from which drawn responses are measured, if it is not zero

    def around(self, scheme: Scheme, fitted: Fitted, streams: Streams) -> Inputs:
        """The inputs for bootstrapping one data set that was itself simulated and fitted on the device."""
        key = streams.fork(INNER_STREAM).key[:, 0]
        return self._replace(pools=scheme.pools(self.model, fitted), key=key, origin=self.model.origin(fitted.estimate))


@dataclass(frozen=True)
class Replicates:
    """Draw and refit. `covariances` adds what studentizing needs."""

    scheme: Scheme
    covariances: bool = False

    def __call__(self, inputs: Inputs, number: Integers) -> Outputs:
        sample = self.scheme.draw(inputs.model, inputs.pools, Streams.start(inputs.key, number))
        return self.outputs(inputs, sample, inputs.model.solve(sample))

    def outputs(self, inputs: Inputs, sample: Sample, estimate: Estimate) -> Outputs:
        model, origin = inputs.model, inputs.origin
        moved = estimate if origin is None else estimate._replace(gamma=estimate.gamma + origin)
        outputs: Outputs = {"vector": moved.vector(model.layout.structure), "status": estimate.status}
        if self.covariances:
            outputs["studentizing"] = model.studentizing(sample, estimate)
        if inputs.view is not None:
            state = _state(model, inputs.view, sample, estimate, origin, outputs["vector"])
            if inputs.view.statistic is None:
                outputs["state"] = state
            else:
                values = jax.vmap(inputs.view.statistic.__call__, (None, -1), -1)(inputs.view.shared, state)
                outputs["statistic"] = estimate.where_valid(values)
        return outputs


def _state(
    model: Model, view: View, sample: Sample, estimate: Estimate, origin: Floats | None, vector: Floats
) -> State:
    """XLA drops whichever of these the statistic does not read."""
    layout = model.layout
    shape = len(view.position), len(estimate.sigma2)
    moved = 0 if origin is None else layout.x @ origin

    def as_response(values: Floats) -> Floats:
        deviations = view.row_scales[:, None] * take(values + moved, view.position)
        return jnp.broadcast_to(view.origin[:, None] + deviations, shape)

    def as_effects(effects: tuple[Floats, ...]) -> tuple[Floats, ...]:
        levels = zip(view.units.effects, effects, view.units_used)
        return tuple((T[..., None] * u[: len(used), None]).sum(axis=2) for T, u, used in levels)

    ranef, weights = model.predicted_effects(sample, estimate), row_weights(layout, sample)
    if (family := layout.structure.family).has_errors:
        fitted = as_response(layout.x @ estimate.gamma + layout.random_part(ranef))
    else:
        fitted = take(family.mean(layout.predictor(estimate.gamma, ranef)), view.position)
    return State(
        params=view.units.params(vector),
        weights=jnp.ones(shape, vector.dtype) if weights is None else take(weights, view.position),
        y=as_response(sample.response(layout)),
        fitted=fitted,
        ranef=as_effects(ranef),
        effects=as_effects(sample.effects or sample.drawn or ranef),
    )


@dataclass(frozen=True)
class DoubleReplicates:
    """Redraw each replicate, and bootstrap it in its turn."""

    inner: Replicates
    count: int
    tile: int

    def __call__(self, inputs: Inputs, number: Integers) -> Outputs:
        model, scheme, streams = inputs.model, self.inner.scheme, Streams.start(inputs.key, number)
        sample = scheme.draw(model, inputs.pools, streams)
        estimate = model.solve(sample)
        outputs = self.inner.outputs(inputs, sample, estimate)
        if scheme.adjustment == "calibrate":
            outputs["target"] = model.inverse_information(sample, estimate)
        fitted = Fitted(sample.residuals(model.layout, model.origin(estimate)), estimate, sample.weights, sample.tree)

        def bootstrap(fitted: Fitted, streams: Streams) -> Outputs:
            return in_tiles(partial(self.inner, inputs.around(scheme, fitted, streams)), self.count, self.tile)

        return outputs | {"inner": for_each_dataset(bootstrap, fitted, streams)}


@dataclass(frozen=True)
class Responses:
    """Draw, without refitting: (N or more, B) deviations from the fitted X beta, in standard units."""

    scheme: Scheme

    def __call__(self, inputs: tuple[Inputs, Integers], number: Integers) -> Outputs:
        (model, pools, key, *_), position = inputs
        sample = self.scheme.draw(model, pools, Streams.start(key, number))
        return {"response": take(sample.response(model.layout), position)}


def refit_tile(inputs: tuple[Model, Integers], tensor: Floats) -> Outputs:
    """Fit the rows of a given (B, N or more) tensor of deviations from the fitted X beta."""
    model, source = inputs
    layout = model.layout
    given = take(tensor.T, source) * layout.mask[:, None]
    estimate = model.refit(given)
    deviance = estimate.where_valid(estimate.deviance)
    return {"vector": estimate.vector(layout.structure), "deviance": deviance, "status": estimate.status}
