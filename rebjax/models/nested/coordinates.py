"""Reduce a nested design, once, and its responses, once each, to what the likelihood depends on.

An innermost cluster's own random columns factor as Z = U R, as in `models/clusters.py`. Any column v then has the
*coordinates* U'v, and a *rest* v - U U'v, which enters the likelihood only through fixed cross-products.
Clusters that share a parent and the coordinates of every design column have the same covariance. They form a *pool*,
of which the likelihood needs only the count, and the mean and the scatter of the responses' coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.models.clusters import cluster_basis, pools_of, split
from rebjax.models.elimination import Copies, copies_by_level
from rebjax.models.layout import Layout
from rebjax.models.products import ClusterGrams, Products, products
from rebjax.models.samples import Sample
from rebjax.numerics.groups import Groups
from rebjax.numerics.loops import stored
from rebjax.numerics.padding import capacity, padded
from rebjax.numerics.stacks import product, transposed

_ROUNDING = 1e-11  # of standard columns


class Pools(NamedTuple):
    """The coordinates of the design's columns, which all replicates share. A pool may be a single cluster."""

    own_z: Annotated[Floats, "pools q q 1"]  # R, with a zero row for each direction that the cluster lacks
    z: Annotated[Floats, "pools q a 1"]  # the random columns of the levels above
    x: Annotated[Floats, "pools q p 1"]
    parents: Groups | None  # into the level above, if there is one
    sizes: Annotated[Floats, "pools"]  # clusters in each; 1 in an empty one, whose coordinates are zero
    members: Groups | None  # clusters into pools; None if each is its own


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coordinates:
    basis: Annotated[Floats, "rows q"]  # U
    z: Annotated[Floats, "rows a"]  # the rest of the random columns above
    x: Annotated[Floats, "rows p"]  # the rest of X
    zz: Annotated[Floats, "parents a a 1"]  # cross-products of those rests
    zx: Annotated[Floats, "parents a p 1"]
    xx: Annotated[Floats, "1 p p 1"]
    clusters: Pools  # with each cluster on its own
    pooled: Pools
    spans_above: bool = field(metadata={"static": True})  # `z` is zero, as under nested intercepts
    xx_by_cluster: ClusterGrams | None = None  # only for refits under cluster weights


class Reduced(NamedTuple):
    """A batch of responses. The sums over all rows are weighted by their outermost clusters."""

    y: Annotated[Floats, "pools q 1 B"]  # mean coordinates
    scatter: Annotated[Floats, "pools q q B"] | None  # about those means, weighted
    copies: tuple[Copies, ...]  # per level
    zy: Annotated[Floats, "parents a 1 B"]  # of the rests
    rest: Products | None


def coordinates_of(layout: Layout) -> Coordinates:
    """Split the design's columns. This is traceable, for resamples that have a design of their own."""
    structure = layout.structure
    n_above = structure.columns(structure.depth - 1).start
    basis = cluster_basis(layout)
    own_z, _ = split(layout, basis, layout.z[:, n_above:])
    z, z_rest = split(layout, basis, layout.z[:, :n_above])
    x, x_rest = split(layout, basis, layout.x)
    parents = layout.parents[-1] if layout.parents else None
    ones = namespace(layout.z).ones_like(layout.sizes)
    clusters = Pools(own_z[..., None], z[..., None], x[..., None], parents, ones, None)
    zz, zx = (_by_parent(layout, z_rest, other)[..., None] for other in (z_rest, x_rest))
    xx = (x_rest.T @ x_rest)[None, ..., None]
    return Coordinates(basis, z_rest, x_rest, zz, zx, xx, clusters, clusters, spans_above=n_above == 0)


def with_pools(design: Coordinates) -> Coordinates:
    """On the host: pool the clusters that share a parent and all their coordinates."""
    clusters, above = design.clusters, design.clusters.parents
    design = replace(design, spans_above=bool(np.abs(design.z).max(initial=0) < _ROUNDING))
    columns = np.concatenate([clusters.own_z, clusters.z, clusters.x], axis=2)[..., 0]
    pooling = pools_of(columns, np.zeros(len(columns)) if above is None else above.index)
    if pooling is None:
        return design
    first_clusters, pool = pooling
    own_z, z, x = (values[first_clusters] for values in (clusters.own_z, clusters.z, clusters.x))
    parents = None if above is None else Groups.of(np.asarray(above.index)[first_clusters], above.count)
    members = Groups.of(pool, len(first_clusters))
    return replace(design, pooled=Pools(own_z, z, x, parents, np.bincount(pool).astype(float), members))


def with_padded_pools(design: Coordinates, pools: Pools) -> Coordinates:
    """Give the coordinates of a padded layout the pools from before the padding."""
    if pools.members is None:
        return design
    count, above = capacity(len(pools.sizes)), design.clusters.parents
    own_z, z, x, sizes = (padded(values, count) for values in (pools.own_z, pools.z, pools.x, pools.sizes))
    parents = pools.parents.padded(count, above.count) if pools.parents and above else None
    members = pools.members.padded(len(design.clusters.sizes), count)
    return replace(design, pooled=Pools(own_z, z, x, parents, sizes.clip(min=1), members))


def _by_parent(layout: Layout, z: Floats, values: Floats) -> Annotated[Floats, "parents a columns"]:
    sums = layout.cluster_products(z, values)
    return layout.parents[-1].sums(sums) if layout.parents else sums[:1]


def split_response(
    layout: Layout, design: Coordinates, sample: Sample
) -> tuple[Annotated[Floats, "clusters q 1 B"], Annotated[Floats, "rows B"]]:
    """The responses' coordinates, and their rest, which lacks any multipliers.

    Drawn effects go straight into the coordinates, so their size costs the rest no precision.
    """
    innermost, clusters = layout.structure.depth - 1, design.clusters
    y, rest = split(layout, design.basis, sample.errors)
    y = y[:, :, None]
    if sample.multipliers is not None:
        y = y * layout.to_level(sample.multipliers, 0, innermost)[:, None, None]
    for level, effects in enumerate(sample.effects or ()):
        columns = layout.structure.columns(level)
        loadings = clusters.own_z if level == innermost else clusters.z[:, :, columns]
        y = y + product(loadings, layout.to_level(effects, level, innermost)[:, :, None])
        if level < innermost and not design.spans_above:
            for j, column in enumerate(design.z[:, columns].T):
                rest = rest + column[:, None] * layout.to_rows(effects[:, j], level)
    return stored(y), rest


def reduce(layout: Layout, design: Coordinates, pools: Pools, sample: Sample, with_rest: bool = True) -> Reduced:
    """Reduce a batch of responses. Without a drawn error for each row, no replicate passes over the rows.

    The cross-products of the rest are needed for the deviance and the coefficients, but not for the effects.
    """
    depth = layout.structure.depth
    y, rest = split_response(layout, design, sample)
    *of_outer_levels, of_clusters = copies_by_level(layout, sample.weights)
    y, scatter, of_pools = _pool(pools, y, of_clusters, weights_differ=depth == 1)

    zy = namespace(y).zeros((*design.zz.shape[:2], 1, 1), y.dtype)
    if not design.spans_above:
        zy = _by_parent(layout, design.z, rest)[:, :, None]
        if sample.multipliers is not None:
            zy = zy * layout.to_level(sample.multipliers, 0, depth - 2)[:, None, None]
    of_rest = products(layout, design.x, design.xx, rest, sample, design.xx_by_cluster) if with_rest else None
    return Reduced(y, scatter, (*of_outer_levels, of_pools), zy, of_rest)


def _pool(pools: Pools, y: Floats, weights: Copies, weights_differ: bool) -> tuple[Floats, Floats | None, Copies]:
    """Each pool's mean, scatter and total weight. Only outermost clusters can differ in weight within a pool."""
    members = pools.members
    if members is None:
        return y, None, weights

    def outer_products(mean: Floats) -> Floats:
        deviations = stored(y - members.spread(stored(mean)))
        return deviations * transposed(deviations)

    n_clusters = pools.sizes[:, None, None, None]
    copies = n_clusters if weights is None else members.sums(weights)
    if weights_differ and weights is not None:
        mean = members.sums(weights * y) / namespace(y).where(copies > 0, copies, 1)
        return mean, members.sums(weights * outer_products(mean)), copies
    mean = members.sums(y) / n_clusters
    return mean, members.sums(outer_products(mean)) * (copies / n_clusters), copies
