"""Schemes that weight whole outermost clusters. A weight of two is two independent copies."""

from __future__ import annotations

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from rebjax.common.arrays import Floats
from rebjax.models import Demand, Model
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.numerics.rows import take, tally
from rebjax.numerics.streams import Streams, jax_key
from rebjax.schemes import needs
from rebjax.schemes.base import Fitted, Scheme

_Pools = tuple[Floats, Floats | None]

_SAFE_LEVERAGE = 0.15  # of a cluster; below it every column is spread over seven clusters or more
_TRIAL_OPERATIONS, _FEWEST_TRIALS, _MOST_TRIALS = 10**10, 20, 200


class _Weighting(Scheme):
    resamples_cases = True
    draws_effects = False
    takes_padding = True

    @property
    def demand(self) -> Demand:
        return Demand(weighted=True)

    def obstacle(self, model: Model) -> str | None:
        return needs.clusters_as_cases(model)

    def pools(self, model: Model, fitted: Fitted) -> _Pools:
        return fitted.residuals, fitted.weights


@dataclass(frozen=True)
class Cluster(_Weighting):
    """Clusters drawn with replacement."""

    @property
    def name(self) -> str:
        return "cluster"

    def chance_of_failure(self, model: Model) -> float:
        """The chance of drawing none of the few clusters that hold some column, or that hold more than singletons."""
        layout, n_clusters = model.layout, model.layout.structure.units[0]
        n_with_neighbours = np.count_nonzero(layout.to_top((layout.sizes - 1).clip(min=0), layout.structure.depth - 1))
        only_singletons = (1 - n_with_neighbours / n_clusters) ** n_clusters if n_with_neighbours else 0.0
        return float(only_singletons + _chance_of_losing_a_column(layout))

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        (residuals, copies), layout, count = pools, model.layout, model.layout.structure.units[0]
        drawn = streams.fork(0).integers(count, layout.counts[0], count)
        if copies is not None:  # the data set is itself a resample
            members = jnp.repeat(jnp.arange(count), copies[:, 0].astype(jnp.int32), total_repeat_length=count)
            drawn = take(members, drawn)
        return Sample(residuals, weights=tally(drawn, layout.exists(0)[:, None], count).astype(residuals.dtype))


def _chance_of_losing_a_column(layout: Layout) -> float:
    """From trial resamples of the design, which are the same for every seed."""
    x, n_clusters = np.asarray(layout.x), layout.structure.units[0]
    if layout.top_sums((x**2).sum(axis=1)).max() < _SAFE_LEVERAGE:
        return 0.0
    n_trials = int(np.clip(_TRIAL_OPERATIONS // (x.size * x.shape[1]), _FEWEST_TRIALS, _MOST_TRIALS))
    copies = np.random.default_rng(0).multinomial(n_clusters, np.full(n_clusters, 1 / n_clusters), n_trials)
    least = [np.linalg.eigvalsh((x.T * layout.to_rows(own, 0)) @ x)[0] for own in copies]
    return float(np.mean(np.less(least, 1e-10)))


@dataclass(frozen=True)
class GeneralizedCluster(_Weighting):
    """Standard exponential weights (Field, Pang and Welsh 2010)."""

    @property
    def name(self) -> str:
        return "generalized_cluster"

    def obstacle(self, model: Model) -> str | None:
        return super().obstacle(model) or needs.independent_errors(model)

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        residuals, copies = pools
        if copies is None:
            return Sample(
                residuals, weights=streams.fork(0).exponential(model.layout.structure.units[0], residuals.dtype)
            )
        # A cluster that counts w times gets the sum of w exponentials.
        shapes = copies[:, 0].astype(jnp.float32)
        gamma = jax.vmap(lambda key: jax.random.gamma(key, shapes, dtype=jnp.float32), out_axes=1)
        return Sample(residuals, weights=gamma(jax_key(streams.fork(0).key.T)).astype(residuals.dtype))


@dataclass(frozen=True)
class LeaveOneOut(_Weighting):
    """The jackknife: replicate b lacks cluster b."""

    @property
    def name(self) -> str:
        return "jackknife"

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        kept = jnp.arange(model.layout.structure.units[0])[:, None] != streams.number
        return Sample(pools[0], weights=kept.astype(pools[0].dtype))
