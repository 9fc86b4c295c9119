"""The residual bootstrap of Carpenter, Goldstein and Rasbash (2003): y* = X beta + Z u* + e*.

The u* are drawn with replacement from each level's EBLUPs, and the e* from all the conditional residuals. Both are
shrunk towards zero, so each pool is first *reflated*: centred, and given the fitted covariance by

    u -> L_fitted L_pool^-1 (u - mean u),

where each L is the Cholesky factor of a covariance. Errors that are correlated, or of unequal variances, are whitened
for the pool, and the draws are given that covariance again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.models import Model
from rebjax.models.estimates import Estimate
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample, Stretch
from rebjax.numerics.matrices import recolour
from rebjax.numerics.rows import kept_first, take
from rebjax.numerics.streams import Streams
from rebjax.schemes.base import Assumption, ErrorPool, Fitted, Scheme


class _EffectPool(NamedTuple):
    effects: Annotated[Floats, "units q"]  # the first `size` are in the pool
    size: Integers


_Pools = tuple[tuple[list[_EffectPool], ...], Floats | None, Estimate]
"""Each level's pools of effects, what the errors come from, and the fit.

The errors come from their pool, after a zero for padding, or for wild errors from each row's standard deviation.
"""


@dataclass(frozen=True)
class Residual(Scheme):
    """EBLUPs and conditional residuals, reflated once, before resampling.

    A unit whose Z is zero for a block of effects has no EBLUP of it. A level with such units is *partial*, and there
    each block has a separate pool, of the units that it reaches.
    """

    wild_errors: bool = False  # each row's error is normal, with the size of that row's residual
    partial_levels: tuple[int, ...] = ()  # `bind` sets it
    takes_padding = True
    draws_with_numpy = True

    @property
    def name(self) -> str:
        return "cgr_wild" if self.wild_errors else "cgr"

    @property
    def reuses_data(self) -> bool:
        return not self.wild_errors

    @property
    def assumptions(self) -> frozenset[Assumption]:
        return frozenset({"own errors" if self.wild_errors else "one spread"})

    def obstacle(self, model: Model) -> str | None:
        return super().obstacle(model) if self.wild_errors else None

    def bind(self, model: Model, groups: tuple[str, ...], generations: int = 1) -> Scheme:
        partial_levels = tuple(level for level in range(len(groups)) if _is_partial(model.layout, level))
        return replace(self, partial_levels=partial_levels)

    def uncorrected(self) -> Scheme:
        return replace(self, partial_levels=())

    def pools(self, model: Model, fitted: Fitted) -> _Pools:
        layout = model.layout
        xp = namespace(fitted.residuals, layout.x)
        sample = Sample(fitted.residuals)
        # The residuals are already measured from the fitted X beta, so the coefficients must be too.
        estimate = fitted.estimate._replace(gamma=fitted.estimate.gamma - model.origin(fitted.estimate))
        effect_pools = tuple(
            self._effect_pools(layout, level, eblups[..., 0], estimate.covariance(level)[..., 0])
            for level, eblups in enumerate(model.predicted_effects(sample, estimate))
        )
        residuals = model.innovations(sample, estimate)
        if residuals is None:  # counts have no errors to resample
            return effect_pools, None, estimate
        errors = _reflated(residuals, estimate.sigma2[None], layout.mask > 0)
        if self.wild_errors:
            return effect_pools, xp.sqrt(_row_variances(layout, errors, estimate.sigma2)), estimate
        return effect_pools, xp.append(0, take(errors, layout.real)), estimate

    def _effect_pools(
        self, layout: Layout, level: int, eblups: Annotated[Floats, "units q"], covariance: Annotated[Floats, "q q"]
    ) -> list[_EffectPool]:
        """One pool of whole vectors of effects, or at a partial level one for each block."""
        if level not in self.partial_levels:
            is_real = layout.exists(level)
            return [_EffectPool(_reflated(eblups, covariance, is_real), is_real.sum(dtype=np.int32))]
        pools = []
        for block in layout.structure.spans(level):
            has_eblup = layout.reaches(level, block)
            effects = _reflated(eblups[:, block], covariance[block, block], has_eblup)
            pools.append(_EffectPool(kept_first(effects, has_eblup), has_eblup.sum(dtype=np.int32)))
        return pools

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        layout = model.layout
        effect_pools, error_source, estimate = pools
        row_streams = streams.fork(0)
        effects = tuple(_draw_level(blocks, streams.fork(1 + level)) for level, blocks in enumerate(effect_pools))
        if error_source is None:
            return model.respond(effects, estimate, row_streams)
        start = np.zeros((1, 1), np.int32)

        def errors_in(stretch: Stretch) -> Annotated[Floats, "rows B"]:
            mask = stretch.rows(layout.mask)
            if self.wild_errors:
                return stretch.rows(error_source) * stretch.of(row_streams).normal(len(mask), error_source.dtype)
            whole_pool = start, start + layout.counts[-1]
            return stretch.of(row_streams).resample_rows(error_source, whole_pool, len(layout.real), mask)

        return model.sample_of(errors_in, effects, estimate)

    @property
    def draws_populations(self) -> bool:
        return not self.wild_errors

    def new_effects(self, pools: _Pools, streams: Streams, count: int) -> Floats:
        blocks = enumerate(pools[0][0])
        drawn = [take(pool.effects, streams.fork(k).integers(count, int(pool.size))) for k, pool in blocks]
        return np.concatenate(drawn, axis=2).swapaxes(1, 2)

    def error_pool(self, model: Model, pools: _Pools) -> ErrorPool | None:
        if (errors := pools[1]) is None:
            return None
        return ErrorPool.of(errors[1:], 1.0 * (np.arange(len(errors) - 1) < model.layout.counts[-1]))


def _is_partial(layout: Layout, level: int) -> bool:
    return not all(layout.reaches(level, block).all() for block in layout.structure.spans(level))


def _reflated(
    values: Annotated[Floats, "n q"], covariance: Annotated[Floats, "q q"], in_pool: Annotated[Flags, "n"]
) -> Annotated[Floats, "n q"]:
    """Centre the values that are in the pool, and give them this covariance. The others become zero."""
    xp = namespace(values, in_pool)
    size = in_pool.sum().astype(values.dtype)
    mean = xp.where(in_pool[:, None], values, 0).sum(axis=0) / size
    centred = xp.where(in_pool[:, None], values - mean, 0)
    return recolour(centred, centred.T @ centred / size, covariance)


def _row_variances(layout: Layout, errors: Annotated[Floats, "rows 1"], sigma2: Floats) -> Annotated[Floats, "rows 1"]:
    """The variances of wild errors: each e_ij^2 less 1 / n_i of its cluster's mean square, scaled to average sigma^2.

    Predicting a cluster's effects spreads each large error over its neighbours, which the subtraction takes back.
    It is left out in a cluster of one or two rows, whose residuals cannot tell which row had the large error.
    """
    share = (layout.sizes > 2) / layout.sizes.clip(min=1) ** 2
    from_neighbours = layout.cluster_sums(errors**2) * share[:, None]
    squares = (errors**2 - layout.to_rows(from_neighbours, -1)).clip(min=0)
    return squares * sigma2 * layout.sizes.sum() / squares.sum()


def _draw_level(pools: list[_EffectPool], streams: Streams) -> Annotated[Floats, "units q B"]:
    """Draw one level's effects, from each of its pools independently."""
    forks = [streams.fork(block) for block in range(len(pools))] if len(pools) > 1 else [streams]
    return namespace(streams.key).concatenate([_resample(pool, fork) for pool, fork in zip(pools, forks)], axis=1)


def _resample(pool: _EffectPool, streams: Streams) -> Annotated[Floats, "units q B"]:
    n_units = len(pool.effects)
    return take(pool.effects, streams.integers(n_units, pool.size, n_units)).swapaxes(1, 2)
