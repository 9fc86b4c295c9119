"""The residual bootstrap of Carpenter, Goldstein and Rasbash (2003)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.models import Model
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample, Stretch
from rebjax.numerics.matrices import recolour
from rebjax.numerics.rows import kept_first, take
from rebjax.numerics.streams import Streams
from rebjax.schemes import needs
from rebjax.schemes.base import Assumption, Fitted, Scheme


class _Pool(NamedTuple):
    rows: Floats  # (n, q)
    size: Integers  # () of the first rows that are in it


_Pools = tuple[tuple[list[_Pool], ...], Floats | Estimate]
"""Each level's blocks, and the errors; for counts, the fit to draw them from."""


@dataclass(frozen=True)
class Residual(Scheme):
    """EBLUPs and conditional residuals, centred and scaled to the fit once, before resampling.

    A unit whose Z is zero for a block has no EBLUP of it. At such `partial` levels each block has
    a pool of its own, of the units that it reaches.
    """

    own_errors: bool = False  # each row's error is normal, with the size of its own residual
    partial: tuple[int, ...] = ()
    takes_padding = True

    @property
    def name(self) -> str:
        return "cgr_wild" if self.own_errors else "cgr"

    @property
    def assumptions(self) -> frozenset[Assumption]:
        return frozenset({"own errors" if self.own_errors else "one spread"})

    def obstacle(self, model: Model) -> str | None:
        return super().obstacle(model) if self.own_errors else needs.independent_errors(model)

    def bind(self, model: Model, groups: tuple[str, ...], generations: int = 1) -> Scheme:
        layout, levels = model.layout, range(len(groups))
        partial = (k for k in levels if not all(layout.reaches(k, span).all() for span in layout.structure.spans(k)))
        return replace(self, partial=tuple(partial))

    def uncorrected(self) -> Scheme:
        return replace(self, partial=())

    def pools(self, model: Model, fitted: Fitted) -> _Pools:
        layout, xp = model.layout, namespace(fitted.residuals, model.layout.x)
        estimate = fitted.estimate._replace(gamma=fitted.estimate.gamma - model.origin(fitted.estimate))
        blups = model.predicted_effects(Sample(fitted.residuals), estimate)
        effects = []
        for level, u in enumerate(blups):
            covariance, blocks = estimate.covariance(level)[..., 0], []
            for span in layout.structure.spans(level) if level in self.partial else [slice(None)]:
                keep = layout.reaches(level, span) if level in self.partial else layout.exists(level)
                rows = _reflated(u[:, span, 0], covariance[span, span], keep)
                blocks.append(
                    _Pool(kept_first(rows, keep) if level in self.partial else rows, keep.sum(dtype=np.int32))
                )
            effects.append(blocks)
        residuals = model.innovations(Sample(fitted.residuals), estimate)
        if residuals is None:
            return tuple(effects), estimate
        errors = _reflated(residuals, estimate.sigma2[None], layout.mask > 0)
        if self.own_errors:
            # Predicting a cluster's effects spreads each large error over its neighbours, which this takes back.
            spilt = layout.cluster_sums(errors**2) * ((layout.sizes > 2) / layout.sizes.clip(min=1) ** 2)[:, None]
            squares = (errors**2 - layout.to_rows(spilt, -1)).clip(min=0)
            return tuple(effects), xp.sqrt(squares * estimate.sigma2 * layout.sizes.sum() / squares.sum())
        return tuple(effects), xp.append(0, take(errors, layout.real))

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        effect_pools, error_pool = pools
        layout, start, for_rows, effects = model.layout, jnp.zeros((1, 1), jnp.int32), streams.fork(0), []
        for level, blocks in enumerate(effect_pools):
            own = streams.fork(1 + level)
            forks = [own.fork(block) for block in range(len(blocks))] if len(blocks) > 1 else [own]
            effects.append(jnp.concatenate([_resample(*pair) for pair in zip(blocks, forks)], axis=1))
        if isinstance(error_pool, Estimate):
            return model.respond(tuple(effects), error_pool, for_rows)

        def errors_in(part: Stretch) -> Floats:
            mask, everywhere = part.rows(layout.mask), (start, start + layout.counts[-1])
            if self.own_errors:
                return part.rows(error_pool) * part.of(for_rows).normal(len(mask), error_pool.dtype)
            return part.of(for_rows).resample_rows(error_pool, everywhere, len(layout.real), mask)

        return Sample(errors_in(Stretch()), tuple(effects), errors_in=errors_in)


def _reflated(rows: Floats, covariance: Floats, keep: Flags) -> Floats:
    """The (n, q) rows to keep, centred and given this covariance; zeros for the others."""
    xp, count = namespace(rows, keep), keep.sum().astype(rows.dtype)
    centred = xp.where(keep[:, None], rows - xp.where(keep[:, None], rows, 0).sum(axis=0) / count, 0)
    return recolour(centred, centred.T @ centred / count, covariance)


def _resample(pool: _Pool, streams: Streams) -> Floats:
    """(units, q, B)."""
    units = len(pool.rows)
    return jnp.moveaxis(take(pool.rows, streams.integers(units, pool.size, units)), 1, 2)
