"""What one tile computes. A kernel is hashable, and maps (inputs, replicate numbers) to arrays with the batch last."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rebjax import models
from rebjax.engine.parameters import Units
from rebjax.engine.replicate import Shared, State
from rebjax.models.byproducts import marginal_residuals
from rebjax.models.layout import NOT_CONVERGED, Estimate, Layout, Sample
from rebjax.numerics.rows import take
from rebjax.numerics.streams import Streams
from rebjax.runtime.program import Program
from rebjax.runtime.tiling import for_each_dataset, in_tiles
from rebjax.schemes import Fitted, Scheme

Outputs = dict[str, Any]
INNER_STREAM = 1000  # the fork from which a data set's own bootstrap draws; schemes use small labels


class View(NamedTuple):
    """What it takes to show a replicate in the user's units and row order."""

    shared: Shared
    units: Units
    position: Any
    marginal: Any
    statistic: Program | None  # without one, the replicate goes to the host as it is


class Inputs(NamedTuple):
    layout: Layout
    plan: models.Plan
    pools: Any
    key: Any
    view: View | None = None
    origin: Any = None  # (p, 1) the gamma from which drawn responses are measured, if it is not zero

    def around(self, scheme: Scheme, fitted: Fitted, streams: Streams) -> Inputs:
        """The inputs for bootstrapping one data set that was itself simulated and fitted on the device."""
        key = streams.fork(INNER_STREAM).key[:, 0]
        return self._replace(pools=scheme.pools(self.layout, fitted), key=key, origin=fitted.estimate.gamma)


@dataclass(frozen=True)
class Replicates:
    """Draw and refit. `covariances` adds what studentizing needs."""

    scheme: Scheme
    covariances: bool = False

    def __call__(self, inputs: Inputs, number: Array) -> Outputs:
        sample = self.scheme.draw(inputs.layout, inputs.pools, Streams.start(inputs.key, number))
        return self.outputs(inputs, sample, models.solve(inputs.layout, inputs.plan, sample))

    def outputs(self, inputs: Inputs, sample: Sample, estimate: Estimate) -> Outputs:
        layout, origin = inputs.layout, inputs.origin
        moved = estimate if origin is None else estimate._replace(gamma=estimate.gamma + origin)
        outputs: Outputs = {"vector": moved.vector(layout.structure), "status": estimate.status}
        if self.covariances:
            outputs |= covariances(layout, sample, estimate)
        if inputs.view is not None:
            state = _state(layout, inputs.view, sample, estimate, origin, outputs["vector"])
            if inputs.view.statistic is None:
                outputs["state"] = state
            else:
                values = jax.vmap(inputs.view.statistic.__call__, (None, -1), -1)(inputs.view.shared, state)
                outputs["statistic"] = estimate.where_valid(values)
        return outputs


def covariances(layout: Layout, sample: Sample, estimate: Estimate) -> Outputs:
    return {
        "vcov": models.coefficient_covariance(layout, sample, estimate),
        "sandwich": models.sandwich_covariance(layout, sample, estimate),
    }


def _state(layout: Layout, view: View, sample: Sample, estimate: Estimate, origin: Any, vector: Array) -> State:
    """XLA drops whichever of these the statistic does not read."""
    shape = len(view.position), len(estimate.sigma2)
    moved = 0 if origin is None else layout.x @ origin

    def as_response(values: Array) -> Array:
        return jnp.broadcast_to(view.marginal[:, None] + view.units.scale * take(values + moved, view.position), shape)

    def as_effects(effects: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple((T[..., None] * u[:, None]).sum(axis=2) for T, u in zip(view.units.effects, effects))

    ranef, weights = models.random_effects(layout, sample, estimate), models.row_weights(layout, sample)
    return State(
        params=view.units.params(vector),
        weights=jnp.ones(shape, vector.dtype) if weights is None else take(weights, view.position),
        y=as_response(sample.response(layout)),
        fitted=as_response(layout.x @ estimate.gamma + layout.random_part(ranef)),
        ranef=as_effects(ranef),
        effects=as_effects(sample.effects or ranef),
    )


@dataclass(frozen=True)
class DoubleReplicates:
    """Redraw each replicate, and bootstrap it in its turn."""

    inner: Replicates
    count: int
    tile: int
    vectorise: bool

    def __call__(self, inputs: Inputs, number: Array) -> Outputs:
        layout, scheme, streams = inputs.layout, self.inner.scheme, Streams.start(inputs.key, number)
        sample = scheme.draw(layout, inputs.pools, streams)
        estimate = models.solve(layout, inputs.plan, sample)
        outputs = self.inner.outputs(inputs, sample, estimate)
        if scheme.adjustment == "calibrate":
            outputs["target"] = models.model_covariance(layout, sample, estimate)
        fitted = Fitted(marginal_residuals(layout, sample, estimate), estimate, sample.weights, sample.tree)

        def bootstrap(fitted: Fitted, streams: Streams) -> Outputs:
            return in_tiles(partial(self.inner, inputs.around(scheme, fitted, streams)), self.count, self.tile)

        return outputs | {"inner": for_each_dataset(bootstrap, self.vectorise, fitted, streams)}


@dataclass(frozen=True)
class Responses:
    """Draw, without refitting: (N, B) deviations from the fitted X beta, in standard units."""

    scheme: Scheme

    def __call__(self, inputs: tuple[Inputs, Any], number: Array) -> Outputs:
        (layout, _, pools, key, *_), position = inputs
        return {
            "response": take(self.scheme.draw(layout, pools, Streams.start(key, number)).response(layout), position)
        }


def refit_tile(inputs: tuple[Layout, models.Plan, Any, Any], number: Array) -> Outputs:
    """Fit rows of a given (B, N) tensor of deviations from the fitted X beta."""
    layout, plan, source, tensor = inputs
    given = take(lax.dynamic_slice_in_dim(tensor, number[0], len(number)).T, source) * layout.mask[:, None]
    # These responses may be nothing like the model's own, so each is standardised afresh.
    least_squares = layout.x.T @ given
    residuals = given - layout.x @ least_squares
    scale, size = (jnp.sqrt((values**2).sum(axis=0) / len(layout.real)) for values in (residuals, given))
    varies = scale > 100 * jnp.finfo(scale.dtype).eps * size
    estimate = models.solve(layout, plan, Sample(residuals / jnp.where(varies, scale, 1)))
    dof = len(layout.real) - layout.x.shape[1] * layout.structure.reml
    estimate = estimate._replace(
        gamma=least_squares + scale * estimate.gamma,
        sigma2=scale**2 * estimate.sigma2,
        status=jnp.where(varies, estimate.status, NOT_CONVERGED),
    )
    deviance = estimate.where_valid(estimate.deviance + 2 * dof * jnp.log(scale))
    return {"vector": estimate.vector(layout.structure), "deviance": deviance, "status": estimate.status}
