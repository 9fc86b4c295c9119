"""Cross-products over rows, for samples in any of their forms.

When a sample only weights or multiplies whole clusters of one response, everything here is a
shared table of sums by cluster times the batch, and no replicate passes over the rows.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.numerics.loops import each_lane, stored
from rebjax.numerics.matrices import Gram, upper_triangle
from rebjax.numerics.rows import take
from rebjax.numerics.sweep import LARGE

_MOST_TABLE_ENTRIES = 2**24


class Products(NamedTuple):
    """X'X, X'y and y'y, in whatever inner product the holder says. The matrices are stacks of one."""

    xx: Annotated[Floats, "1 p p B"]
    xy: Annotated[Floats, "1 p 1 B"]
    yy: Annotated[Floats, "B"]


class ClusterGrams(NamedTuple):
    """Each outermost cluster's X'X, so that a resample's takes no pass over the rows."""

    triangles: Annotated[Floats, "pairs outermost"]
    position: Annotated[Integers, "p p"]  # of each entry among the pairs

    @classmethod
    def of(cls, layout: Layout, x: Annotated[Floats, "rows p"]) -> ClusterGrams | None:
        """On the host; None if they would take too much memory."""
        upper, position = upper_triangle(x.shape[1])
        n_clusters = layout.structure.units[0]
        if len(upper[0]) * n_clusters > _MOST_TABLE_ENTRIES:
            return None
        if len(upper[0]) * len(x) <= _MOST_TABLE_ENTRIES:
            return cls(layout.top_sums(x[:, upper[0]] * x[:, upper[1]]).T.copy(), position)
        cluster = np.asarray(layout.to_rows(np.arange(n_clusters), 0))
        by_cluster = np.split(x[cluster.argsort()], np.bincount(cluster, minlength=n_clusters).cumsum()[:-1])
        return cls(np.stack([(rows.T @ rows)[upper] for rows in by_cluster], axis=1), position)

    def weighted(self, weights: Annotated[Floats, "outermost B"]) -> Annotated[Floats, "p p B"]:
        if len(self.position) > LARGE and namespace(weights) is np:  # LAPACK wants each replicate's entries together
            return each_lane(lambda sums: take(sums, self.position), (weights.T @ self.triangles.T).T)
        return take(stored(self.triangles @ stored(weights)), self.position)


def products(
    layout: Layout,
    x: Annotated[Floats, "rows p"],
    xx: Annotated[Floats, "1 p p 1"],
    y: Annotated[Floats, "rows B"],
    sample: Sample,
    by_cluster: ClusterGrams | None = None,
) -> Products:
    """The cross-products of `x` and `y` under the sample's weights or multipliers. `xx` is the plain X'X."""
    weights, multipliers = sample.weights, sample.multipliers
    if weights is not None:
        xy, yy = _by_cluster(layout, x, y)
        xx = weighted_gram(layout, x, weights) if by_cluster is None else by_cluster.weighted(weights)
        return Products(xx[None], (xy.T @ weights)[None, :, None], yy @ weights)
    if multipliers is not None:
        xy, yy = _by_cluster(layout, x, y)
        return Products(xx, (xy.T @ multipliers)[None, :, None], yy @ multipliers**2)
    return Products(xx, (stored(x.T) @ y)[None, :, None], layout.squares(y))


def weighted_gram(
    layout: Layout, x: Annotated[Floats, "rows p"], weights: Annotated[Floats, "outermost B"]
) -> Annotated[Floats, "p p B"]:
    """X'WX, where each row has the weight of its outermost cluster."""
    gram = Gram(x)
    if gram.products is None:  # the rows' outer products do not fit in memory
        return gram(layout.to_rows(weights, 0))
    return gram(weights, layout.top_sums(gram.products.T).T)


def residual_squares(
    layout: Layout,
    x: Annotated[Floats, "rows p"],
    y: Annotated[Floats, "rows B"],
    multipliers: Annotated[Floats, "outermost B"] | None,
    gamma: Annotated[Floats, "p B"],
) -> Annotated[Floats, "outermost B"]:
    """Each outermost cluster's sum of squares of m y - X gamma, with m its multiplier.

    For a shared response it is expanded, as m^2 y'y - 2 m y'X gamma + gamma' X'X gamma.
    """
    is_shared = y.shape[1] < gamma.shape[1]
    gram = Gram(x) if is_shared else None
    if gram is None or gram.products is None:
        y = y if multipliers is None else y * layout.to_rows(multipliers, 0)
        return layout.top_sums((y - x @ gamma) ** 2)
    xy, yy = _by_cluster(layout, x, y)
    rows, columns = gram.upper
    m = 1 if multipliers is None else multipliers
    multiplicity = (1 + (rows != columns)).astype(gamma.dtype)
    gamma_pairs = gamma[rows] * gamma[columns] * multiplicity[:, None]
    return m * (m * yy[:, None] - 2 * (xy @ gamma)) + layout.top_sums(gram.products.T) @ gamma_pairs


def row_count(layout: Layout, weights: Annotated[Floats, "outermost B"] | None) -> Annotated[Floats, "B"]:
    """The number of rows in each data set."""
    return layout.sizes.sum(keepdims=True) if weights is None else layout.top_counts @ weights


def _by_cluster(
    layout: Layout, x: Annotated[Floats, "rows p"], y: Annotated[Floats, "rows 1"]
) -> tuple[Annotated[Floats, "outermost p"], Annotated[Floats, "outermost"]]:
    """Each outermost cluster's X'y and y'y."""
    return layout.top_sums(x * y), layout.top_sums(y[:, 0] ** 2)
