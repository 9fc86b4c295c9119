"""The residual bootstrap of Carpenter, Goldstein and Rasbash (2003)."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp

from rebjax.arrays import Floats
from rebjax.models import Model
from rebjax.models.samples import Sample
from rebjax.numerics.matrices import recolour
from rebjax.numerics.rows import take
from rebjax.numerics.streams import Streams
from rebjax.schemes.base import Fitted, Scheme

_Pools = tuple[tuple[Floats, ...], Floats]


@dataclass(frozen=True)
class Residual(Scheme):
    """EBLUPs and conditional residuals, centred and scaled to the fit once, before resampling."""

    @property
    def name(self) -> str:
        return "cgr"

    def pools(self, model: Model, fitted: Fitted) -> _Pools:
        layout = model.layout
        estimate = fitted.estimate._replace(gamma=jnp.zeros_like(fitted.estimate.gamma))
        blups = model.predicted_effects(Sample(fitted.residuals), estimate)
        errors = take(fitted.residuals - layout.random_part(blups), layout.real)
        effects = tuple(_reflate(u[..., 0], estimate.covariance(k)[..., 0]) for k, u in enumerate(blups))
        return effects, jnp.append(0, _reflate(errors, estimate.sigma2[None]))

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        effect_pools, error_pool = pools
        n_rows, start = len(model.layout.real), jnp.zeros((1, 1), jnp.int32)
        errors = streams.fork(0).resample_rows(error_pool, (start, start + n_rows), n_rows, model.layout.mask)
        effects = tuple(
            jnp.moveaxis(take(pool, streams.fork(1 + level).integers(len(pool), len(pool))), 1, 2)
            for level, pool in enumerate(effect_pools)
        )
        return Sample(errors, effects)


def _reflate(rows: Floats, covariance: Floats) -> Floats:
    centred = rows - rows.mean(axis=0)
    return recolour(centred, centred.T @ centred / len(rows), covariance)
