"""The random effect block family (Chambers and Chandra 2013; Tho, Chambers and Welsh).

Each cluster gets an effect from the effect pool, and all its errors from one donor cluster.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from rebjax.arrays import Floats, Integers
from rebjax.errors import SchemeError
from rebjax.models import Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample
from rebjax.numerics.matrices import diagonal, rank_tolerance, recolour, sweep
from rebjax.numerics.rows import running_total, take
from rebjax.numerics.streams import Streams, ranges, scale_down
from rebjax.schemes.base import Fitted, Scheme


class _Pools(NamedTuple):
    effects: Floats  # (D, q); the first `n_effects` are in the pool
    n_effects: Integers
    errors: Floats  # a zero, then the layout's rows
    donors: tuple[Integers, ...]  # `ranges`: one per cluster, or one per row where donors go by size
    estimate: Estimate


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

    def applies(self, model: Model) -> bool:
        return model.layout.structure.depth == 1

    def bind(self, model: Model, groups: tuple[str, ...], generations: int = 1) -> Scheme:
        layout = model.layout
        q, grams = layout.z.shape[1], layout.cluster_products(layout.z, layout.z)
        n_full = int((np.linalg.matrix_rank(grams, hermitian=True, rtol=1e-12) == q).sum())
        if n_full <= q or layout.structure.largest <= q:
            raise SchemeError(
                f"{self.name} estimates each cluster's {q} effect(s) by least squares, which needs more "
                f"than {q} clusters that determine them all, and rows to spare. {groups[0]!r} has {n_full}, "
                f"of up to {layout.structure.largest} rows. Use 'cgr', 'parametric', 'wild' or 'cluster'."
            )
        return self

    def cautions(self, model: Model) -> list[str]:
        layout = model.layout
        if not self.name.startswith("reb") or np.ptp(layout.sizes) == 0:
            return []
        return [
            f"{self.name} assumes equal cluster sizes, and these run from {layout.sizes.min():.0f} to "
            f"{layout.sizes.max():.0f}; its intervals can be far off. Use 'preb1'."
        ]

    def pools(self, model: Model, fitted: Fitted) -> _Pools:
        layout = model.layout
        effects, in_pool, errors = _split_residuals(model, fitted)
        if self.scaling != "none":
            share = in_pool[:, None] / in_pool.sum().astype(effects.dtype)
            centred = effects - (share * effects).sum(axis=0)
            spread = effects if self.scaling == "reb" else centred
            effects = recolour(centred, (share * spread).T @ spread, fitted.estimate.covariance(0)[..., 0])
            squares = layout.cluster_sums(errors**2)
            uniform = self.scaling == "mreb"  # the mean square that a uniformly drawn donor gives
            mean_square = (squares / layout.sizes).mean() if uniform else squares.sum() / len(layout.real)
            errors *= jnp.sqrt(fitted.estimate.sigma2 / jnp.where(mean_square > 0, mean_square, 1))
        places = jnp.where(in_pool, running_total(in_pool.astype(jnp.int32)) - 1, len(in_pool))
        effects = jnp.zeros_like(effects).at[places].set(effects, mode="drop")

        sizes = layout.sizes.astype(jnp.int32)
        donors = ranges(
            take(layout.real, running_total(sizes) - sizes), sizes, layout.structure.largest, len(layout.mask)
        )
        if self.donor == "size":  # the cluster of a uniformly drawn row
            donors = tuple(take(layout.to_rows(values, 0), layout.real) for values in donors)
        return _Pools(effects, in_pool.sum(), jnp.append(0, errors), donors, fitted.estimate)

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        layout = model.layout
        n_clusters, n_donors = len(layout.sizes), len(pools.donors[0])
        for_effects, for_donors = streams.fork(0).word_pairs(n_clusters)
        chosen = streams.staged(lambda: scale_down(for_effects, pools.n_effects, n_clusters))
        effects = streams.staged(lambda: take(pools.effects, chosen))
        donors: Integers = jnp.arange(n_clusters)[:, None]
        if self.donor != "self":
            donors = streams.staged(lambda: scale_down(for_donors, n_donors, n_donors))
        by_cluster = streams.staged(lambda: [take(values, donors) for values in pools.donors])
        by_slot = tuple(layout.slots.spread(values) for values in by_cluster)
        errors = streams.fork(1).resample_rows(pools.errors, by_slot, layout.structure.largest, layout.mask)
        return Sample(model.colour(errors, pools.estimate), (jnp.moveaxis(effects, 1, 2),))


def _split_residuals(model: Model, fitted: Fitted) -> tuple[Floats, Floats, Floats]:
    """Each cluster's least-squares effects (D, q), whether it determines them all, and the errors (rows,)."""
    layout = model.layout
    z, residuals = (model.whiten(values, fitted.estimate) for values in (layout.z, fitted.residuals))
    both = jnp.concatenate([z, residuals], axis=1)
    grams = jnp.moveaxis(layout.cluster_sums(both[:, :, None] * both[:, None]), 0, -1)
    swept = sweep(grams, z.shape[1], rank_tolerance(z.dtype) * diagonal(grams))
    effects = swept.coefficients[:, 0].T
    errors = residuals - (z * layout.to_rows(effects, 0)).sum(axis=1, keepdims=True)
    if model.dependence:  # whitened, the intercept no longer centres them
        _, errors = layout.centre(errors)
    return effects, ~swept.deficient, errors[:, 0]
