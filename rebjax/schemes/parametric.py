"""Gaussian effects from the fitted covariances, and responses from the model's own law."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp

from rebjax.models import Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample
from rebjax.numerics.matrices import cholesky
from rebjax.numerics.streams import Streams
from rebjax.schemes.base import Assumption, Fitted, Scheme


@dataclass(frozen=True)
class Parametric(Scheme):
    takes_padding = True

    @property
    def name(self) -> str:
        return "parametric"

    @property
    def assumptions(self) -> frozenset[Assumption]:
        return frozenset({"normal", "one spread"})

    def obstacle(self, model: Model) -> str | None:
        return None

    def pools(self, model: Model, fitted: Fitted) -> Estimate:
        # The solver's factors are unique only up to rotation; a seed must give the same draws for all.
        factors = tuple(cholesky(factor[..., 0] @ factor[..., 0].T) for factor in fitted.estimate.factors)
        return fitted.estimate._replace(factors=tuple(factor[..., None] for factor in factors))

    def draw(self, model: Model, pools: Estimate, streams: Streams) -> Sample:
        layout, sigma, dtype = model.layout, jnp.sqrt(pools.sigma2), model.layout.x.dtype
        effects = []
        for level, (factor, units) in enumerate(zip(pools.factors, layout.structure.units)):
            white = streams.fork(1 + level).normal(units * len(factor), dtype).reshape(units, len(factor), -1)
            effects.append(sum(sigma * factor[:, k] * white[:, k, None] for k in range(len(factor))))
        return model.respond(tuple(map(jnp.asarray, effects)), pools, streams.fork(0))
