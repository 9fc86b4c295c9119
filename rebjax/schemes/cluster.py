"""Schemes that weight whole outermost clusters. A refit maximises the sum of w_i times cluster i's log-likelihood.

The weights are multinomial in the cluster bootstrap (Field and Welsh 2007), exponential in the generalized one (Field,
Pang and Welsh 2010), and all 1 but for one 0 in the jackknife. A weight of two is two independent copies.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Literal

import jax
import jax.numpy as jnp
import numpy as np

from rebjax.common.arrays import Floats, Integers
from rebjax.models import Demand, Model
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.numerics.rows import take, tally
from rebjax.numerics.streams import Streams, jax_key, scale_down
from rebjax.schemes import needs
from rebjax.schemes.base import Fitted, Scheme

_Pools = tuple[Annotated[Floats, "rows 1"], Annotated[Floats, "outermost 1"] | None]
"""The residuals, and each cluster's weight if the data set is itself a resample."""

_SIDES: tuple[Literal["left", "right"], ...] = "left", "right"
_SPARE_CLUSTERS, _NOTABLE_CHANCE = 2, 0.1
_SAFE_LEVERAGE = 0.15  # of a cluster; below it every column is spread over seven clusters or more
_TRIAL_OPERATIONS = 10**10  # the arithmetic that trial resamples may take, within the next two limits
_FEWEST_TRIALS = 20
_MOST_TRIALS = 200
_ZERO_EIGENVALUE = 1e-10  # of a resample's X'X, where the data's is the identity


class _Weighting(Scheme):
    """What these schemes share: the response stays as it is, and only the clusters' weights are drawn."""

    resamples_cases = True
    draws_effects = False
    takes_padding = True
    draws_with_numpy = True
    draws_by_cluster = True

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
        of_rows = _chance_of_only_singletons(model.layout) + _chance_of_losing_a_column(model.layout)
        return float(of_rows + _chance_of_too_few(model))

    def cautions(self, model: Model) -> list[str]:
        return _cautions_on_too_few(model)

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        residuals, copies = pools
        layout = model.layout
        n_clusters = layout.structure.units[0]  # with any padding, which `layout.counts` leaves out
        drawn = streams.fork(0).integers(n_clusters, layout.counts[0], n_clusters)
        if copies is not None:  # the data set is itself a resample, so these are draws from its copies
            n_copies = copies[:, 0].astype(jnp.int32)
            cluster_of_copy = jnp.repeat(jnp.arange(n_clusters), n_copies, total_repeat_length=n_clusters)
            drawn = take(cluster_of_copy, drawn)
        times_drawn = tally(drawn, layout.exists(0)[:, None], n_clusters)
        return Sample(residuals, weights=times_drawn.astype(residuals.dtype))


@dataclass(frozen=True)
class StratifiedCluster(_Weighting):
    """Clusters drawn with replacement from their own stratum, which so keeps its number of them."""

    label: str
    strata: tuple[int, ...]  # of each cluster
    takes_padding = False

    @property
    def name(self) -> str:
        return self.label

    def cautions(self, model: Model) -> list[str]:
        return _cautions_on_too_few(model)

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        residuals, copies = pools
        n_clusters, in_order = len(self.strata), np.sort(self.strata)
        by_stratum: Integers = np.argsort(self.strata, kind="stable").astype(np.int32)
        if copies is not None:  # the data set is itself such a resample
            n_copies = take(copies[:, 0], by_stratum).astype(jnp.int32)
            by_stratum = jnp.repeat(by_stratum, n_copies, total_repeat_length=n_clusters)
        first, end = (np.searchsorted(in_order, in_order, side).astype(np.int32)[:, None] for side in _SIDES)
        drawn = take(by_stratum, first + scale_down(streams.fork(0).words(n_clusters), end - first, n_clusters))
        return Sample(residuals, weights=tally(drawn, np.ones((1, 1), bool), n_clusters).astype(residuals.dtype))


def _chance_of_too_few(model: Model) -> float:
    """The share of trial resamples with too few distinct clusters, allowing for some that the coefficients use up."""
    n_clusters, fewest = model.layout.structure.units[0], model.fewest_clusters
    if not fewest or n_clusters > 4 * fewest:
        return 0.0
    trials = np.random.default_rng(0).multinomial(n_clusters, np.full(n_clusters, 1 / n_clusters), _MOST_TRIALS)
    return float(np.mean(np.count_nonzero(trials, axis=1) < fewest + _SPARE_CLUSTERS))


def _cautions_on_too_few(model: Model) -> list[str]:
    message = (
        f"A resample holds about two thirds of the {model.layout.structure.units[0]} clusters, which is often too few "
        f"for {model.dependence}. Its refit then fails. Use a simpler structure, or the scheme 'wild' or 'parametric'."
    )
    return [message] if _chance_of_too_few(model) > _NOTABLE_CHANCE else []


def _chance_of_only_singletons(layout: Layout) -> float:
    """The chance that a resample misses every cluster in which two rows share an innermost unit."""
    if layout.structure.family.knows_variances:
        return 0.0
    n_clusters = layout.structure.units[0]
    n_spare_rows = layout.to_top((layout.sizes - 1).clip(min=0), layout.structure.depth - 1)
    n_with_spare_rows = np.count_nonzero(n_spare_rows)
    return float((1 - n_with_spare_rows / n_clusters) ** n_clusters) if n_with_spare_rows else 0.0


def _chance_of_losing_a_column(layout: Layout) -> float:
    """The share of trial resamples whose X is rank deficient. The trials are the same for every seed."""
    x = np.asarray(layout.x)
    n_clusters = layout.structure.units[0]
    cluster_leverages = layout.top_sums((x**2).sum(axis=1))
    if cluster_leverages.max() < _SAFE_LEVERAGE:
        return 0.0
    operations_per_trial = x.size * x.shape[1]
    n_trials = int(np.clip(_TRIAL_OPERATIONS // operations_per_trial, _FEWEST_TRIALS, _MOST_TRIALS))
    trials = np.random.default_rng(0).multinomial(n_clusters, np.full(n_clusters, 1 / n_clusters), n_trials)
    least_eigenvalues = [np.linalg.eigvalsh((x.T * layout.to_rows(weights, 0)) @ x)[0] for weights in trials]
    return float(np.mean(np.less(least_eigenvalues, _ZERO_EIGENVALUE)))


@dataclass(frozen=True)
class GeneralizedCluster(_Weighting):
    """Standard exponential weights (Field, Pang and Welsh 2010)."""

    @property
    def name(self) -> str:
        return "generalized_cluster"

    def draw(self, model: Model, pools: _Pools, streams: Streams) -> Sample:
        residuals, copies = pools
        if copies is None:
            weights = streams.fork(0).exponential(model.layout.structure.units[0], residuals.dtype)
            return Sample(residuals, weights=weights)
        # A cluster that counts w times gets the sum of w exponentials, which is Gamma(w).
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
        residuals, _ = pools
        is_kept = np.arange(model.layout.structure.units[0], dtype=np.int32)[:, None] != streams.number
        return Sample(residuals, weights=is_kept.astype(residuals.dtype))
