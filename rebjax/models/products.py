"""Cross-products over rows, for samples in any of their forms.

When a sample only weights or multiplies whole clusters of one response, everything here is a
shared table of sums by cluster times the batch, and no replicate passes over the rows.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

from rebjax.common.arrays import Floats, namespace
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.numerics.loops import stored
from rebjax.numerics.matrices import Gram


class Products(NamedTuple):
    """X'X, X'y and y'y, in whatever inner product the holder says. The matrices are stacks of one."""

    xx: Annotated[Floats, "1 p p B"]
    xy: Annotated[Floats, "1 p 1 B"]
    yy: Annotated[Floats, "B"]


def products(
    layout: Layout,
    x: Annotated[Floats, "rows p"],
    xx: Annotated[Floats, "1 p p 1"],
    y: Annotated[Floats, "rows B"],
    sample: Sample,
) -> Products:
    """The cross-products of `x` and `y` under the sample's weights or multipliers. `xx` is the plain X'X."""
    weights, multipliers = sample.weights, sample.multipliers
    if weights is not None:
        xy, yy = _by_cluster(layout, x, y)
        return Products(weighted_gram(layout, x, weights)[None], (xy.T @ weights)[None, :, None], yy @ weights)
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
    return layout.sizes.sum(keepdims=True) if weights is None else layout.top_sizes @ weights


def _by_cluster(
    layout: Layout, x: Annotated[Floats, "rows p"], y: Annotated[Floats, "rows 1"]
) -> tuple[Annotated[Floats, "outermost p"], Annotated[Floats, "outermost"]]:
    """Each outermost cluster's X'y and y'y."""
    sums = layout.top_sums(namespace(x, y).concatenate([x, y], axis=1) * y)
    return sums[:, :-1], sums[:, -1]
