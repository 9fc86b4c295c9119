"""Cross-products over rows, for samples in any of their forms.

When a sample only weights or multiplies whole clusters of one response, everything here is a
shared table of sums by cluster times the batch, and no replicate passes over the rows.
"""

from __future__ import annotations

from typing import NamedTuple

from rebjax.common.arrays import Floats, namespace
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.numerics.loops import stored
from rebjax.numerics.matrices import Gram


class Products(NamedTuple):
    xx: Floats  # (1, p, p, B or 1)
    xy: Floats  # (1, p, 1, B)
    yy: Floats  # (B,)


def products(layout: Layout, x: Floats, xx: Floats, y: Floats, sample: Sample) -> Products:
    """Of `x` (rows, p), whose plain product is `xx`, and `y` (rows, B or 1) with any weights or multipliers."""
    weights, multipliers = sample.weights, sample.multipliers
    if weights is not None:
        xy, yy = _by_cluster(layout, x, y)
        return Products(weighted_gram(layout, x, weights)[None], (xy.T @ weights)[None, :, None], yy @ weights)
    if multipliers is not None:
        xy, yy = _by_cluster(layout, x, y)
        return Products(xx, (xy.T @ multipliers)[None, :, None], yy @ multipliers**2)
    return Products(xx, (stored(x.T) @ y)[None, :, None], layout.squares(y))


def weighted_gram(layout: Layout, x: Floats, weights: Floats) -> Floats:
    """(p, p, B) from (rows, p) columns and the outermost clusters' weights."""
    gram = Gram(x)
    if gram.products is None:
        return gram(layout.to_rows(weights, 0))
    return gram(weights, layout.top_sums(gram.products.T).T)


def residual_squares(layout: Layout, x: Floats, y: Floats, multipliers: Floats | None, gamma: Floats) -> Floats:
    """(outermost clusters, B): the sums of squares of multipliers * y - x gamma."""
    gram = Gram(x) if y.shape[1] < gamma.shape[1] else None
    if gram is None or gram.products is None:
        y = y if multipliers is None else y * layout.to_rows(multipliers, 0)
        return layout.top_sums((y - x @ gamma) ** 2)
    (xy, yy), (rows, columns) = _by_cluster(layout, x, y), gram.upper
    scale = 1 if multipliers is None else multipliers
    pairs = gamma[rows] * gamma[columns] * (1 + (rows != columns)).astype(gamma.dtype)[:, None]
    return scale * (scale * yy[:, None] - 2 * (xy @ gamma)) + layout.top_sums(gram.products.T) @ pairs


def row_count(layout: Layout, weights: Floats | None) -> Floats:
    """(B or 1,): the rows of each data set."""
    return layout.sizes.sum(keepdims=True) if weights is None else layout.top_sizes @ weights


def _by_cluster(layout: Layout, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    both = layout.top_sums(namespace(x, y).concatenate([x, y], axis=1) * y)
    return both[:, :-1], both[:, -1]
