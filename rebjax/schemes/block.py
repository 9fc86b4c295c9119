"""The random effect block family (Chambers and Chandra 2013; Tho, Chambers and Welsh).

Each cluster gets an effect from the effect pool, and all its errors from one donor cluster.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rebjax.errors import SchemeError
from rebjax.models.layout import Layout, Sample, Structure
from rebjax.numerics.matrices import diagonal, rank_tolerance, recolour, sweep
from rebjax.numerics.rows import running_total, take
from rebjax.numerics.serial import colour, whiten
from rebjax.numerics.streams import Streams, ranges, scale_down
from rebjax.schemes.base import Fitted, Scheme


class _Pools(NamedTuple):
    effects: Array  # (D, q); the first `n_effects` are in the pool
    n_effects: Array
    errors: Array  # a zero, then the layout's rows
    donors: tuple[Array, ...]  # `ranges`: one per cluster, or one per row where donors go by size
    rho: Array


@dataclass(frozen=True)
class Block(Scheme):
    label: str
    scaling: Literal["none", "reb", "preb", "mreb"]
    donor: Literal["uniform", "size", "self"]
    afterwards: str | None = None

    @property
    def name(self) -> str:
        return self.label

    @property
    def adjustment(self) -> str | None:
        return self.afterwards

    def applies(self, structure: Structure) -> bool:
        return structure.depth == 1

    def bind(self, layout: Layout, groups: tuple[str, ...], generations: int = 1) -> Scheme:
        q = layout.z.shape[1]
        if not layout.structure.intercept_only:
            starts = np.searchsorted(layout.slots, np.arange(len(layout.sizes))) * layout.width
            grams = np.add.reduceat(layout.z[:, :, None] * layout.z[:, None], starts)
            n_full = int((np.linalg.matrix_rank(grams, hermitian=True, rtol=1e-12) == q).sum())
            if n_full <= q or layout.structure.largest <= q:
                raise SchemeError(
                    f"{self.name} estimates each cluster's {q} effect(s) by least squares, which needs more "
                    f"than {q} clusters that determine them all, and rows to spare. {groups[0]!r} has {n_full}, "
                    f"of up to {layout.structure.largest} rows. Use 'cgr', 'parametric', 'wild' or 'cluster'."
                )
        return self

    def cautions(self, layout: Layout) -> list[str]:
        if not self.name.startswith("reb") or np.ptp(layout.sizes) == 0:
            return []
        return [
            f"{self.name} assumes equal cluster sizes, and these run from {layout.sizes.min():.0f} to "
            f"{layout.sizes.max():.0f}; its intervals can be far off. Use 'preb1'."
        ]

    def pools(self, layout: Layout, fitted: Fitted) -> _Pools:
        effects, in_pool, errors = _split_residuals(layout, fitted)
        if self.scaling != "none":
            share = in_pool[:, None] / in_pool.sum().astype(effects.dtype)
            centred = effects - (share * effects).sum(axis=0)
            spread = effects if self.scaling == "reb" else centred
            effects = recolour(centred, (share * spread).T @ spread, fitted.estimate.covariance(0)[..., 0])
            squares = layout.cluster_sums(errors**2)
            uniform = self.scaling == "mreb"  # the mean square that a uniformly drawn donor gives
            mean_square = (squares / layout.sizes).mean() if uniform else squares.sum() / len(layout.real)
            errors *= jnp.sqrt(fitted.estimate.sigma2 / jnp.where(mean_square > 0, mean_square, 1))
        if not layout.structure.intercept_only:
            effects = effects[jnp.flatnonzero(in_pool, size=len(in_pool))]

        sizes = layout.sizes.astype(jnp.int32)
        donors = ranges(
            take(layout.real, running_total(sizes) - sizes), sizes, layout.structure.largest, len(layout.mask)
        )
        if self.donor == "size":  # the cluster of a uniformly drawn row
            donors = tuple(take(layout.to_rows(values, 0), layout.real) for values in donors)
        return _Pools(effects, in_pool.sum(), jnp.append(0, errors), donors, fitted.estimate.rho)

    def draw(self, layout: Layout, pools: _Pools, streams: Streams) -> Sample:
        n_clusters, n_donors = len(layout.sizes), len(pools.donors[0])
        for_effects, for_donors = streams.fork(0).word_pairs(n_clusters)
        chosen = streams.staged(lambda: scale_down(for_effects, pools.n_effects, n_clusters))
        effects = streams.staged(lambda: take(pools.effects, chosen))
        donors: Any = jnp.arange(n_clusters)[:, None]
        if self.donor != "self":
            donors = streams.staged(lambda: scale_down(for_donors, n_donors, n_donors))
        by_cluster = streams.staged(lambda: [take(values, donors) for values in pools.donors])
        by_slot = tuple(take(values, layout.slots) for values in by_cluster)
        errors = streams.fork(1).resample_rows(pools.errors, by_slot, layout.structure.largest, layout.mask)
        if layout.structure.ar1:
            errors = colour(errors, pools.rho * layout.follows(), layout.structure.largest)
        return Sample(errors, (jnp.moveaxis(effects, 1, 2),))


def _split_residuals(layout: Layout, fitted: Fitted) -> tuple[Array, Array, Array]:
    """Each cluster's least-squares effects (D, q), whether it determines them all, and the errors (rows,)."""
    z, residuals = layout.z, fitted.residuals
    if layout.structure.ar1:
        z, residuals = (whiten(values, fitted.estimate.rho * layout.follows()) for values in (z, residuals))
    both = jnp.concatenate([z, residuals], axis=1)
    grams = jnp.moveaxis(layout.cluster_sums(both[:, :, None] * both[:, None]), 0, -1)
    swept = sweep(grams, z.shape[1], rank_tolerance(z.dtype) * diagonal(grams))
    effects = swept.coefficients[:, 0].T
    errors = residuals - (z * layout.to_rows(effects, 0)).sum(axis=1, keepdims=True)
    if layout.structure.ar1:
        _, errors = layout.centre(errors)
    return effects, ~swept.deficient, errors[:, 0]
