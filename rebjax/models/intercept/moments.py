"""What the random-intercept likelihood needs of a resample of one response's clusters or rows.

With w = [x, y], the GLS cross-product is within + sum_i weight_i precision_i mean_i mean_i', where
precision_i = n_i / (1 + ratio n_i).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from rebjax.arrays import Floats, Integers
from rebjax.models.copies import in_use, row_weights
from rebjax.models.layout import Layout
from rebjax.models.products import weighted_gram
from rebjax.models.samples import Sample
from rebjax.numerics.loops import lane_by_lane, stored
from rebjax.numerics.matrices import Gram
from rebjax.numerics.rows import sum_by, take


class Moments(NamedTuple):
    within: Floats  # (P, P, B)
    sizes: Floats  # (D, B or 1)
    weights: Floats  # (D, B or 1)
    between: Callable[..., list[Floats]]  # each (D, B) array of factors to the (P, P, B) sum of factor_i mean_i mean_i'
    between_times: Callable[[Floats, Floats], Floats]  # (G,) ratios and (P, G) vectors to (P, G, B) products
    cancelled: Floats | float = 0.0  # (B,) what was subtracted from the response's within-cluster squares


def precision_at(ratio: Floats, sizes: Floats) -> Floats:
    return sizes / (1 + ratio * sizes)


def of_clusters(layout: Layout, means: Floats, deviations: Floats, weights: Floats) -> Moments:
    """The means are the data's own, so each sum is a shared table times the weights."""
    sizes, gram = layout.sizes[:, None], Gram(means)

    def between(*factors: Floats) -> list[Floats]:
        return list(map(gram, factors))

    def between_times(ratios: Floats, vectors: Floats) -> Floats:
        table = means.T[:, None] * (precision_at(ratios, sizes) * (means @ vectors)).T
        return (stored(table.reshape(-1, len(sizes))) @ weights).reshape(*vectors.shape, -1)

    return Moments(weighted_gram(layout, deviations, weights), sizes, weights, between, between_times)


def of_copies(layout: Layout, means: Floats, deviations: Floats, sample: Sample) -> Moments:
    """Rows are only weights on the data's own cross-products, but each resample has cluster means of its own."""
    tree, weights = sample.tree, row_weights(layout, sample)
    assert tree is not None and weights is not None
    each = partial(lane_by_lane, means.size)
    with_ones = stored(jnp.pad(deviations, [(0, 0), (0, 1)], constant_values=1))

    def split(sums: Floats, origins: Floats) -> tuple[Floats, ...]:
        """One resample's sizes, its means both ways round, and what moving them takes from the within-cluster part."""
        sizes, shifts = sums[:, -1], stored(sums[:, :-1] / sums[:, -1:].clip(min=1))
        own = stored(origins + shifts)
        return sizes, own, own.T, stored(sums[:, :-1].T) @ shifts

    def copied(rows: Integers, parents: Integers, clusters: Integers) -> tuple[Floats, ...]:
        return split(sum_by(take(with_ones, rows), parents, len(clusters) + 1)[:-1], take(means, clusters))

    if sample.keeps_units:
        sums = layout.weighted_sums(with_ones, weights).transpose(2, 0, 1)
        sizes, own, across, moved = each(lambda sums: split(sums, means), sums)
    else:  # unused places go to a spare cluster
        parents = jnp.where(in_use(tree, 1), tree.parents[1], len(tree.sources[0]))
        sizes, own, across, moved = each(copied, tree.sources[1].T, parents.T, tree.sources[0].T)

    def between(*factors: Floats) -> list[Floats]:
        def one(a: Floats, b: Floats, factors: Floats) -> Floats:
            return (stored(a * factors[:, None]).reshape(-1, len(b)) @ b).reshape(len(factors), len(a), -1)

        return list(each(one, across, own, stored(jnp.stack([f.T for f in factors], axis=1))).transpose(1, 2, 3, 0))

    def between_times(ratios: Floats, vectors: Floats) -> Floats:
        rows = stored(vectors.T)

        def one(a: Floats, b: Floats, sizes: Floats) -> Floats:
            return stored(precision_at(ratios[:, None], sizes) * (rows @ a)) @ b

        return each(one, across, own, sizes).T

    within = stored(Gram(deviations)(weights) - moved.transpose(1, 2, 0))
    return Moments(within, stored(sizes.T), jnp.ones_like(sizes.T[:, :1]), between, between_times, moved[:, -1, -1])
