"""The parametric bootstrap: Gaussian effects, and responses from the model's fitted law given those.

A unit's effects are u* = sigma L w, where w is standard normal and sigma^2 L L' is their fitted covariance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.models import Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample
from rebjax.numerics.matrices import cholesky
from rebjax.numerics.streams import Streams
from rebjax.schemes.base import Assumption, Fitted, Scheme


@dataclass(frozen=True)
class Parametric(Scheme):
    takes_padding = True
    draws_with_numpy = True

    @property
    def name(self) -> str:
        return "parametric"

    @property
    def assumptions(self) -> frozenset[Assumption]:
        return frozenset({"normal", "one spread"})

    def obstacle(self, model: Model) -> str | None:
        return None

    def pools(self, model: Model, fitted: Fitted) -> Estimate:
        """The fit, with Cholesky factors. A solver's are unique only up to rotation, which would change the draws."""
        factors = tuple(cholesky(factor[..., 0] @ factor[..., 0].T) for factor in fitted.estimate.factors)
        return fitted.estimate._replace(factors=tuple(factor[..., None] for factor in factors))

    def draw(self, model: Model, pools: Estimate, streams: Streams) -> Sample:
        layout = model.layout
        xp = namespace(streams.key)
        sigma = xp.sqrt(pools.sigma2)
        effects = []
        for level, (factor, n_units) in enumerate(zip(pools.factors, layout.structure.units)):
            q = len(factor)
            white = streams.fork(1 + level).normal(n_units * q, layout.x.dtype).reshape(n_units, q, len(streams.number))
            effects.append(sum(sigma * factor[:, k] * white[:, k, None] for k in range(q)) if q else white)
        return model.respond(tuple(map(xp.asarray, effects)), pools, streams.fork(0))

    @property
    def draws_populations(self) -> bool:
        return True

    def new_effects(self, pools: Estimate, streams: Streams, count: int) -> Floats:
        root = np.sqrt(pools.sigma2) * pools.factors[0][..., 0]
        return root @ streams.normal(count * len(root), float).reshape(count, len(root), -1)
