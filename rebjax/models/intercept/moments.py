"""What the random-intercept likelihood needs of a resample of one response's clusters or rows.

Let W = [X, y] have P = p + 1 columns, and the means m_i in a cluster i that occurs weight_i times. Then

    W' V^-1 W = within + sum_i weight_i precision_i m_i m_i',    precision_i = n_i / (1 + ratio n_i),

where `within` holds the cross-products of the deviations from those means.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import jax.numpy as jnp

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.models.copies import in_use, row_weights
from rebjax.models.layout import Layout
from rebjax.models.nested.coordinates import Coordinates
from rebjax.models.products import products
from rebjax.models.samples import Sample
from rebjax.numerics.loops import lane_by_lane, stored
from rebjax.numerics.matrices import Gram
from rebjax.numerics.rows import sum_by, take
from rebjax.numerics.stacks import from_blocks, transposed


class Moments(NamedTuple):
    """A batch of resamples. The cluster means are reached through two functions, each as fast as the scheme allows.

    `between(*weightings)` takes each (clusters, B) weighting f to the (P, P, B) sum of f_i m_i m_i'.
    `between_times(ratios, vectors)` takes G ratios and (P, G) vectors to the (P, G, B) products of each vector
    with the sum of weight_i precision_i m_i m_i' at its ratio.
    """

    within: Annotated[Floats, "P P B"]
    sizes: Annotated[Floats, "clusters B"]
    weights: Annotated[Floats, "clusters B"]
    between: Callable[..., list[Floats]]
    between_times: Callable[[Floats, Floats], Floats]
    cancelled: Annotated[Floats | float, "B"] = 0.0  # what was subtracted from the response's within-cluster squares


class _ResampledClusters(NamedTuple):
    """The clusters of resamples of the rows. Here the replicates come first, since they are taken in turn."""

    sizes: Annotated[Floats, "B clusters"]
    means: Annotated[Floats, "B clusters P"]
    means_transposed: Annotated[Floats, "B P clusters"]
    recentring: Annotated[Floats, "B P P"]  # what centring on these means takes from the deviations' cross-products


class Observed(NamedTuple):
    """The data that are resampled, split into cluster means and deviations from them."""

    design: Coordinates  # which holds the deviations of X
    means: Annotated[Floats, "clusters P"]
    y: Annotated[Floats, "rows 1"]  # the deviations

    @classmethod
    def of(cls, layout: Layout, design: Coordinates, response: Annotated[Floats, "rows 1"]) -> Observed:
        y_means, y = layout.centre(response)
        return cls(design, namespace(y).concatenate([cluster_means(layout, design), y_means], axis=1), y)


def cluster_means(layout: Layout, design: Coordinates) -> Annotated[Floats, "clusters p"]:
    """Those of X. A cluster's one coordinate is its mean times the root of its size."""
    return design.clusters.x[:, 0, :, 0] / namespace(layout.sizes).sqrt(layout.sizes.clip(min=1))[:, None]


def precision_at(ratio: Floats, sizes: Floats) -> Floats:
    """One over the variance of a cluster's mean, in units of sigma2."""
    return sizes / (1 + ratio * sizes)


def of_clusters(layout: Layout, observed: Observed, weights: Annotated[Floats, "clusters B"]) -> Moments:
    """Reduce resamples of whole clusters. They keep the data's means, so each sum is a table times the weights."""
    sizes, means = layout.sizes[:, None], observed.means
    gram = Gram(means)

    def between(*weightings: Floats) -> list[Floats]:
        return [gram(weighting) for weighting in weightings]

    def between_times(ratios: Floats, vectors: Floats) -> Floats:
        table = means.T[:, None] * (precision_at(ratios, sizes) * (means @ vectors)).T
        return (stored(table.reshape(-1, len(sizes))) @ weights).reshape(*vectors.shape, -1)

    design, sample = observed.design, Sample(observed.y, weights=weights)
    xx, xy, yy = products(layout, design.x, design.xx, observed.y, sample, design.xx_by_cluster)
    within = from_blocks([[xx, xy], [transposed(xy), yy[None, None, None]]])[0]
    return Moments(stored(within), sizes, weights, between, between_times)


def of_copies(layout: Layout, observed: Observed, sample: Sample) -> Moments:
    """Reduce resamples of rows. These only weight the data's cross-products, but each has its own cluster means."""
    means, deviations = observed.means, jnp.concatenate([observed.design.x, observed.y], axis=1)
    times_drawn = row_weights(layout, sample)
    assert times_drawn is not None
    clusters = _resampled_clusters(layout, means, deviations, sample, times_drawn)
    each_resample = partial(lane_by_lane, means.size)

    def between(*weightings: Floats) -> list[Floats]:
        def of_resample(means_transposed: Floats, means: Floats, weightings: Floats) -> Floats:
            weighted = stored(means_transposed * weightings[:, None]).reshape(-1, len(means))
            return (weighted @ means).reshape(len(weightings), len(means_transposed), -1)

        stacked = stored(jnp.stack([weighting.T for weighting in weightings], axis=1))
        sums = each_resample(of_resample, clusters.means_transposed, clusters.means, stacked)
        return list(sums.transpose(1, 2, 3, 0))

    def between_times(ratios: Floats, vectors: Floats) -> Floats:
        as_rows = stored(vectors.T)

        def of_resample(means_transposed: Floats, means: Floats, sizes: Floats) -> Floats:
            return stored(precision_at(ratios[:, None], sizes) * (as_rows @ means_transposed)) @ means

        return each_resample(of_resample, clusters.means_transposed, clusters.means, clusters.sizes).T

    return Moments(
        within=stored(Gram(deviations)(times_drawn) - clusters.recentring.transpose(1, 2, 0)),
        sizes=stored(clusters.sizes.T),
        weights=jnp.ones_like(clusters.sizes.T[:, :1]),
        between=between,
        between_times=between_times,
        cancelled=clusters.recentring[:, -1, -1],
    )


def _resampled_clusters(
    layout: Layout,
    means: Annotated[Floats, "clusters P"],
    deviations: Annotated[Floats, "rows P"],
    sample: Sample,
    times_drawn: Annotated[Floats, "rows B"],
) -> _ResampledClusters:
    """Sum the drawn rows into each resample's clusters. A last column of ones counts them."""
    tree = sample.tree
    assert tree is not None
    with_ones = stored(jnp.pad(deviations, [(0, 0), (0, 1)], constant_values=1))
    if sample.keeps_units:
        sums = layout.weighted_sums(with_ones, times_drawn).transpose(2, 0, 1)
        return lane_by_lane(means.size, partial(_recentre, means), sums)

    def of_resample(source_rows: Integers, parents: Integers, source_clusters: Integers) -> _ResampledClusters:
        sums = sum_by(take(with_ones, source_rows), parents, len(source_clusters) + 1)[:-1]
        return _recentre(take(means, source_clusters), sums)

    source_clusters, source_rows = tree.sources
    spare_cluster = len(source_clusters)  # takes the places that are not in use
    parents = jnp.where(in_use(tree, 1), tree.parents[1], spare_cluster)
    return lane_by_lane(means.size, of_resample, source_rows.T, parents.T, source_clusters.T)


def _recentre(
    source_means: Annotated[Floats, "clusters P"], sums: Annotated[Floats, "clusters P+1"]
) -> _ResampledClusters:
    """Move one resample's cluster means from their sources', by the mean of the deviations that it drew."""
    sizes = sums[:, -1]
    shifts = stored(sums[:, :-1] / sums[:, -1:].clip(min=1))
    means = stored(source_means + shifts)
    return _ResampledClusters(sizes, means, means.T, recentring=stored(sums[:, :-1].T) @ shifts)
