"""The random effect block family (Chambers and Chandra 2013; Tho, Chambers and Welsh).

Each cluster gets an effect from the effect pool, and all its errors from one donor cluster. A donor's
errors must have mean zero, or that mean would act as a random intercept. Least squares sees to this
where Z spans an intercept and rows have no weights. Elsewhere they are centred, and all rows that have
no effect form one donor.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.errors import SchemeError
from rebjax.models import Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample, Stretch
from rebjax.numerics.loops import stored
from rebjax.numerics.matrices import diagonal, rank_tolerance, recolour, sweep
from rebjax.numerics.rows import kept_first, running_total, take
from rebjax.numerics.streams import Streams, ranges, scale_down
from rebjax.schemes import needs
from rebjax.schemes.base import Assumption, Fitted, Scheme


class _Pools(NamedTuple):
    effects: Floats  # (D, q); the first `n_effects` are in the pool
    n_effects: Integers
    errors: Floats  # a zero, the layout's rows, and again those that have no effect
    donors: tuple[Integers, ...]  # `ranges`: one per cluster, or one per row where donors go by size
    estimate: Estimate


@dataclass(frozen=True)
class Block(Scheme):
    label: str
    scaling: Literal["none", "reb", "preb", "mreb"]
    donor: Literal["uniform", "size", "self"]
    afterwards: str | None = None
    centres: bool = False  # `bind` sets these two
    bare_rows: int = 0  # in clusters where Z is zero
    takes_padding = True

    @property
    def name(self) -> str:
        return self.label

    @property
    def adjustment(self) -> str | None:
        return self.afterwards

    @property
    def assumptions(self) -> frozenset[Assumption]:
        holds: dict[Assumption, bool] = {
            "one spread": True,
            "normal": self.afterwards == "calibrate",
            "large clusters": self.scaling == "none" and not self.afterwards,
            "own errors": self.donor == "self",
        }
        return frozenset(name for name in holds if holds[name])

    def obstacle(self, model: Model) -> str | None:
        why_nested = "it gives each cluster one donor, and a row here has a cluster of each factor"
        return needs.additive_errors(model) or needs.nested_factors(model, why_nested) or needs.one_factor(model)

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
        sums, bare = layout.cluster_sums(layout.z)[..., None], ~np.asarray(layout.reaches(0, slice(None)))
        spanned = (sums.swapaxes(1, 2) @ np.linalg.pinv(grams, hermitian=True, rtol=1e-12) @ sums)[:, 0, 0]
        centres = layout.structure.weighted or (spanned < (1 - 1e-3) * layout.sizes).any()
        return replace(self, centres=bool(centres), bare_rows=int(layout.sizes[bare].sum()))

    def uncorrected(self) -> Scheme:
        return replace(self, centres=False, bare_rows=0)

    def _largest_donor(self, model: Model) -> int:
        return max(model.layout.structure.largest, self.bare_rows)

    def cautions(self, model: Model) -> list[str]:
        layout = model.layout
        if not self.name.startswith("reb") or np.ptp(layout.sizes) == 0:
            return []
        return [
            f"{self.name} assumes equal cluster sizes, and these run from {layout.sizes.min():.0f} to "
            f"{layout.sizes.max():.0f}; its intervals can be far off. Use 'preb1'."
        ]

    def chance_of_failure(self, model: Model) -> float:
        """The chance that no cluster's errors vary, as when each has a singleton for its donor."""
        if self.donor == "self" or self.bare_rows:
            return 0.0
        n_effects = model.layout.z.shape[1]
        sizes, counts = np.unique(model.layout.sizes[model.layout.sizes > 0], return_counts=True)
        donor_shares = counts * (sizes if self.donor == "size" else 1)
        n_distinct = np.where(sizes > n_effects, sizes, 1)  # least squares leaves a small donor no errors
        all_alike = n_distinct ** (1 - sizes[:, None]) @ donor_shares / donor_shares.sum()
        return float(np.prod((all_alike**counts)[sizes > n_effects]))

    def pools(self, model: Model, fitted: Fitted) -> _Pools:
        layout, xp = model.layout, namespace(fitted.residuals, model.layout.x)
        effects, in_pool, errors = _split_residuals(model, fitted)
        bare, sizes = ~layout.reaches(0, slice(None)), layout.sizes.astype(np.int32)
        if self.centres:
            errors = errors - layout.mask * layout.to_rows(self._donor_means(model, errors, bare), 0)
        if self.scaling != "none":
            share = in_pool[:, None] / in_pool.sum().astype(effects.dtype)
            centred = effects - (share * effects).sum(axis=0)
            spread = effects if self.scaling == "reb" else centred
            effects = recolour(centred, (share * spread).T @ spread, fitted.estimate.covariance(0)[..., 0])
            squares = self._donor_means(model, errors**2, bare)
            # Under mreb, it is the mean square that a uniformly drawn donor gives.
            shares = layout.sizes.clip(max=1) if self.scaling == "mreb" else layout.sizes
            mean_square = squares @ shares / shares.sum()
            errors = errors * xp.sqrt(fitted.estimate.sigma2 / xp.where(mean_square > 0, mean_square, 1))

        starts = take(layout.real, (running_total(sizes) - sizes) * (sizes > 0))
        if self.bare_rows:
            starts, sizes = xp.where(bare, len(errors), starts), xp.where(bare, self.bare_rows, sizes)
            errors = xp.append(errors, kept_first(errors, layout.mask * layout.to_rows(bare, 0) > 0)[: self.bare_rows])
        donors = ranges(starts, sizes, self._largest_donor(model), len(errors))
        if self.donor == "size":  # the cluster of a uniformly drawn row
            donors = tuple(take(layout.to_rows(values, 0), layout.real) for values in donors)
        return _Pools(kept_first(effects, in_pool), in_pool.sum(), xp.append(0, errors), donors, fitted.estimate)

    def _donor_means(self, model: Model, values: Floats, bare: Flags) -> Floats:
        """(D,): the mean of (rows,) values over the donor that each cluster belongs to."""
        sums = model.layout.cluster_sums(values)
        own = sums / model.layout.sizes.clip(min=1)
        return namespace(own).where(bare, (bare * sums).sum() / self.bare_rows, own) if self.bare_rows else own

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        layout = model.layout
        n_clusters, n_donors = len(layout.sizes), layout.counts[-1 if self.donor == "size" else 0]
        for_effects, for_donors = streams.fork(0).word_pairs(n_clusters)
        effects = stored(take(pools.effects, stored(scale_down(for_effects, pools.n_effects, n_clusters))))
        donors: Integers = jnp.arange(n_clusters)[:, None]
        if self.donor != "self":
            donors = stored(scale_down(for_donors, n_donors, len(pools.donors[0])))
        by_cluster, for_rows = [stored(take(values, donors)) for values in pools.donors], streams.fork(1)

        def errors_in(part: Stretch) -> Floats:
            by_slot, mask = tuple(take(v, part.slots(layout.slots.index)) for v in by_cluster), part.rows(layout.mask)
            return part.of(for_rows).resample_rows(pools.errors, by_slot, self._largest_donor(model), mask)

        return model.sample_of(errors_in, (jnp.moveaxis(effects, 1, 2),), pools.estimate)


def _split_residuals(model: Model, fitted: Fitted) -> tuple[Floats, Floats, Floats]:
    """Each cluster's least-squares effects (D, q), whether it determines them all, and the errors (rows,)."""
    layout = model.layout
    z, residuals = (model.whiten(values, fitted.estimate) for values in (layout.z, fitted.residuals))
    both = namespace(z, residuals).concatenate([z, residuals], axis=1)
    grams = layout.cluster_products(both, both).transpose(1, 2, 0)
    swept = sweep(grams, z.shape[1], rank_tolerance(z.dtype) * diagonal(grams))
    effects = swept.coefficients[:, 0].T
    errors = residuals - (z * layout.to_rows(effects, 0)).sum(axis=1, keepdims=True)
    if model.dependence:  # whitened, the intercept no longer centres them
        _, errors = layout.centre(errors)
    return effects, ~swept.deficient, errors[:, 0]
