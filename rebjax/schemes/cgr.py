"""The residual bootstrap of Carpenter, Goldstein and Rasbash (2003)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp

from rebjax.arrays import Flags, Floats, Integers
from rebjax.models import Model
from rebjax.models.samples import Sample
from rebjax.numerics.matrices import recolour
from rebjax.numerics.rows import kept_first, take
from rebjax.numerics.streams import Streams, scale_down
from rebjax.schemes.base import Assumption, Fitted, Scheme


class _Pool(NamedTuple):
    rows: Floats  # (n, q)
    size: Integers  # () of the first rows that are in it


_Pools = tuple[tuple[list[_Pool], ...], Floats]


@dataclass(frozen=True)
class Residual(Scheme):
    """EBLUPs and conditional residuals, centred and scaled to the fit once, before resampling.

    A unit whose Z is zero for a block has no EBLUP of it. At such `partial` levels each block has
    a pool of its own, of the units that it reaches.
    """

    own_errors: bool = False  # each row's error is normal, with the size of its own residual
    partial: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return "cgr_wild" if self.own_errors else "cgr"

    @property
    def assumptions(self) -> frozenset[Assumption]:
        return frozenset({"own errors" if self.own_errors else "one spread"})

    def bind(self, model: Model, groups: tuple[str, ...], generations: int = 1) -> Scheme:
        layout, levels = model.layout, range(len(groups))
        partial = (k for k in levels if not all(layout.reaches(k, span).all() for span in layout.structure.spans(k)))
        return replace(self, partial=tuple(partial))

    def uncorrected(self) -> Scheme:
        return replace(self, partial=())

    def pools(self, model: Model, fitted: Fitted) -> _Pools:
        layout = model.layout
        estimate = fitted.estimate._replace(gamma=jnp.zeros_like(fitted.estimate.gamma))
        blups = model.predicted_effects(Sample(fitted.residuals), estimate)
        errors = take(fitted.residuals - layout.random_part(blups), layout.real)
        effects = []
        for level, u in enumerate(blups):
            spans = layout.structure.spans(level) if level in self.partial else [slice(None)]
            used = [layout.reaches(level, span) if level in self.partial else None for span in spans]
            covariance = estimate.covariance(level)[..., 0]
            effects.append([_reflate(u[:, s, 0], covariance[s, s], keep) for s, keep in zip(spans, used)])
        errors = _reflate(errors, estimate.sigma2[None], None).rows
        if self.own_errors:
            # Predicting a cluster's effects spreads each large error over its neighbours, which this takes back.
            squares = jnp.zeros_like(fitted.residuals).at[layout.real].set(errors**2)
            spilt = layout.cluster_sums(squares) * ((layout.sizes > 2) / layout.sizes**2)[:, None]
            squares = (squares - layout.to_rows(spilt, -1)).clip(min=0)
            return tuple(effects), jnp.sqrt(squares * estimate.sigma2 * len(errors) / squares.sum())
        return tuple(effects), jnp.append(0, errors)

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        effect_pools, error_pool = pools
        n_rows, start = len(model.layout.real), jnp.zeros((1, 1), jnp.int32)
        if self.own_errors:
            errors = error_pool * streams.fork(0).normal(len(error_pool), error_pool.dtype)
        else:
            errors = streams.fork(0).resample_rows(error_pool, (start, start + n_rows), n_rows, model.layout.mask)
        effects = []
        for level, blocks in enumerate(effect_pools):
            own = streams.fork(1 + level)
            forks = [own.fork(block) for block in range(len(blocks))] if len(blocks) > 1 else [own]
            effects.append(jnp.concatenate([_resample(*pair) for pair in zip(blocks, forks)], axis=1))
        return Sample(errors, tuple(effects))


def _reflate(rows: Floats, covariance: Floats, keep: Flags | None) -> _Pool:
    count = jnp.asarray(len(rows) if keep is None else keep.sum(), jnp.int32)
    rows = rows if keep is None else kept_first(rows, keep)
    centred = jnp.where(jnp.arange(len(rows), dtype=jnp.int32)[:, None] < count, rows - rows.sum(axis=0) / count, 0)
    return _Pool(recolour(centred, centred.T @ centred / count, covariance), count)


def _resample(pool: _Pool, streams: Streams) -> Floats:
    """(units, q, B)."""
    units = len(pool.rows)
    return jnp.moveaxis(take(pool.rows, streams.words(units, lambda w: scale_down(w, pool.size, units))), 1, 2)
