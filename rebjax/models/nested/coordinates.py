"""Reduce a nested design, once, and its responses, once each, to what the likelihood depends on.

The innermost clusters become their coordinates, as in `models/clusters.py`, and the rest of their rows
enters only through fixed cross-products. Clusters with the same coordinates of every column are then
pooled into a unit, which needs their count, their mean and their scatter.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from rebjax.arrays import Floats, namespace
from rebjax.models.clusters import cluster_basis, pools_of, split
from rebjax.models.layout import Layout
from rebjax.models.products import Products, products
from rebjax.models.samples import Sample
from rebjax.numerics.groups import Groups
from rebjax.numerics.loops import stored
from rebjax.numerics.padding import capacity, padded
from rebjax.numerics.stacks import product, transposed


class Units(NamedTuple):
    """Innermost clusters, or pools of them, as stacks that all replicates share."""

    own: Floats  # (units, q, q, 1) R, with a zero row for each direction that the cluster lacks
    z: Floats  # (units, q, a, 1) coordinates of the a random columns of the levels above
    x: Floats  # (units, q, p, 1)
    parents: Groups | None  # into the level above, if there is one
    sizes: Floats  # (units,) clusters in each; 1 in an empty one, whose coordinates are zero
    members: Groups | None  # clusters into units; None if each is its own


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coordinates:
    basis: Floats  # (rows, q) U
    z: Floats  # (rows, a) what U leaves of the random columns above
    x: Floats  # (rows, p) and of X
    zz: Floats  # (parents, a, a, 1) their cross-products
    zx: Floats  # (parents, a, p, 1)
    xx: Floats  # (1, p, p, 1)
    clusters: Units
    pooled: Units
    spans_above: bool = field(metadata={"static": True})  # `z` is zero, as under nested intercepts


class Reduced(NamedTuple):
    """A batch of responses. The sums over all rows are weighted by their outermost clusters."""

    y: Floats  # (units, q, 1, B) mean coordinates
    scatter: Floats | None  # (units, q, q, B) about those means, weighted
    copies: tuple[Floats | None, ...]  # per level (units, 1, 1, B or 1): the weight of each, if it is not 1
    zy: Floats  # (parents, a, 1, B)
    rest: Products  # of what the coordinates leave


def coordinates_of(layout: Layout) -> Coordinates:
    """This is traceable, for resamples that have a design of their own. `with_pools` is not."""
    xp, structure = namespace(layout.z), layout.structure
    a = structure.columns(structure.depth - 1).start
    basis = cluster_basis(layout)
    own, _ = split(layout, basis, layout.z[:, a:])
    (z, z_left), (x, x_left) = (split(layout, basis, columns) for columns in (layout.z[:, :a], layout.x))
    parents = layout.parents[-1] if layout.parents else None
    clusters = Units(own[..., None], z[..., None], x[..., None], parents, xp.ones_like(layout.sizes), None)
    zz, zx = (_by_parent(layout, z_left, other)[..., None] for other in (z_left, x_left))
    return Coordinates(basis, z_left, x_left, zz, zx, (x_left.T @ x_left)[None, ..., None], clusters, clusters, a == 0)


def with_pools(design: Coordinates) -> Coordinates:
    """Pool the clusters that share a parent and all their coordinates."""
    clusters = design.clusters
    design = replace(design, spans_above=bool(np.abs(design.z).max(initial=0) < 1e-11))
    columns = np.concatenate([clusters.own, clusters.z, clusters.x], axis=2)[..., 0]
    above = clusters.parents
    if (found := pools_of(columns, np.zeros(len(columns)) if above is None else above.index)) is None:
        return design
    first, member = found
    own, z, x = (values[first] for values in clusters[:3])
    parents, count = above and Groups.of(np.asarray(above.index)[first], above.count), np.bincount(member).astype(float)
    return replace(design, pooled=Units(own, z, x, parents, count, Groups.of(member, len(first))))


def with_padded_pools(design: Coordinates, pooled: Units) -> Coordinates:
    """`design` is that of a padded layout, and `pooled` are the units from before the padding."""
    if pooled.members is None:
        return design
    count, above = capacity(len(pooled.own)), design.clusters.parents
    own, z, x, sizes = (padded(values, count) for values in (*pooled[:3], pooled.sizes))
    parents = pooled.parents.padded(count, above.count) if pooled.parents and above else None
    members = pooled.members.padded(len(design.clusters.own), count)
    return replace(design, pooled=Units(own, z, x, parents, sizes.clip(min=1), members))


def _by_parent(layout: Layout, z: Floats, values: Floats) -> Floats:
    sums = layout.cluster_products(z, values)
    return layout.parents[-1].sums(sums) if layout.parents else sums[:1]


def split_response(layout: Layout, design: Coordinates, sample: Sample) -> tuple[Floats, Floats]:
    """Each cluster's (clusters, q, 1, B) coordinates, and the (rows, B or 1) rest, which lacks any multipliers.

    Drawn effects go straight into the coordinates, so their size costs the rest no precision.
    """
    y, rest = split(layout, design.basis, sample.errors)
    y, depth, clusters = y[:, :, None], layout.structure.depth, design.clusters
    if sample.multipliers is not None:
        y = y * layout.to_level(sample.multipliers, 0, depth - 1)[:, None, None]
    for level, effects in enumerate(sample.effects or ()):
        columns = layout.structure.columns(level)
        loadings = clusters.own if level == depth - 1 else clusters.z[:, :, columns]
        y = y + product(loadings, layout.to_level(effects, level, depth - 1)[:, :, None])
        if level < depth - 1 and not design.spans_above:
            for j, column in enumerate(design.z[:, columns].T):
                rest = rest + column[:, None] * layout.to_rows(effects[:, j], level)
    return stored(y), rest


def reduce(layout: Layout, design: Coordinates, units: Units, sample: Sample, y: Floats, rest: Floats) -> Reduced:
    """`y` and `rest` are from `split_response`. Without a drawn error for each row there is no pass over rows."""
    xp, depth, weights, multipliers = namespace(y), layout.structure.depth, sample.weights, sample.multipliers
    copies = [None if weights is None else layout.to_level(weights, 0, k)[:, None, None] for k in range(depth)]
    y, scatter, copies[-1] = _pool(units, y, copies[-1], across_weights=depth == 1)

    zy = xp.zeros((*design.zz.shape[:2], 1, 1), y.dtype)
    if not design.spans_above:
        zy = _by_parent(layout, design.z, rest)[:, :, None]
        zy = zy if multipliers is None else zy * layout.to_level(multipliers, 0, depth - 2)[:, None, None]
    return Reduced(y, scatter, tuple(copies), zy, products(layout, design.x, design.xx, rest, sample))


def _pool(
    units: Units, y: Floats, weights: Floats | None, across_weights: bool
) -> tuple[Floats, Floats | None, Floats | None]:
    """Each unit's mean, scatter and weight. Only outermost clusters can differ in weight within a unit."""
    if (members := units.members) is None:
        return y, None, weights
    xp, count, sums = namespace(y), units.sizes[:, None, None, None], members.sums

    def squares(mean: Floats) -> Floats:
        deviations = stored(y - members.spread(stored(mean)))
        return deviations * transposed(deviations)

    copies = count if weights is None else sums(weights)
    if across_weights and weights is not None:
        mean = sums(weights * y) / xp.where(copies > 0, copies, 1)
        return mean, sums(weights * squares(mean)), copies
    mean = sums(y) / count
    return mean, sums(squares(mean)) * (copies / count), copies
