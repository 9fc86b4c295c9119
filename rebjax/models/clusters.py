"""Integrate out the innermost level, cluster by cluster.

A cluster's columns of that level factor as Z = U R, with U orthonormal. The q *coordinates* U'y then have the
covariance I + R Psi R', relative to sigma^2, and the rest of the cluster's rows is white noise.

Clusters with the same parent and the same coordinates of the design differ in their response alone. They form a
*pool*, for which that covariance is inverted once.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import identity, invert, product, transposed

_WORTH_POOLING = 0.7  # pools per cluster; with more, pooling would gain little
_DEPENDENT_IN_DOUBLE, _DEPENDENT_IN_SINGLE = 1e-20, 1e-10  # a column that keeps a smaller share of squares is rounding
_POOLING_RESOLUTION = 1e-12  # relative; coordinates that agree this far count as equal
_ZERO_COLUMN = 1e-11  # a column of coordinates that are all smaller is rounding

Stack = Annotated[Floats, "clusters q q B"]


def cluster_basis(layout: Layout) -> Annotated[Floats, "rows q"]:
    """U, by Gram-Schmidt within each cluster. A column that adds nothing there becomes zero."""
    z = layout.z[:, layout.structure.columns(layout.structure.depth - 1)]
    xp = namespace(z)
    tolerance = _DEPENDENT_IN_DOUBLE if z.dtype == np.float64 else _DEPENDENT_IN_SINGLE
    largest_squares = layout.cluster_sums(z**2).max(axis=1, keepdims=True, initial=0)
    basis = z[:, :0]
    for j in range(z.shape[1]):
        column = z[:, j : j + 1]
        if j > 0:
            _, column = split(layout, basis, column)
            _, column = split(layout, basis, column)  # the second pass restores what rounding lost
        squares = layout.cluster_sums(column**2)
        scale = 1 / xp.sqrt(xp.where(squares > tolerance * largest_squares, squares, xp.inf))
        basis = xp.concatenate([basis, column * layout.to_rows(scale, -1)], axis=1)
    return basis


def split(
    layout: Layout, basis: Annotated[Floats, "rows q"], values: Annotated[Floats, "rows k"]
) -> tuple[Annotated[Floats, "clusters q k"], Annotated[Floats, "rows k"]]:
    """Project values on each cluster's basis: their coordinates, and the residuals that these leave."""
    coordinates = layout.cluster_products(basis, values)
    for j in range(basis.shape[1]):
        values = values - basis[:, j, None] * layout.to_rows(coordinates[:, j], -1)
    return coordinates, values


def within_clusters(
    layout: Layout, values: Annotated[Floats, "rows k"]
) -> tuple[Annotated[Floats, "rows k"], Annotated[Floats, "rows"]]:
    """The residuals of a regression on Z within each innermost cluster, and each row's leverage in it."""
    basis = cluster_basis(layout)
    _, residuals = split(layout, basis, values)
    return residuals, (basis**2).sum(axis=1)


def pools_of(
    columns: Annotated[np.ndarray, "clusters q k"], parents: Annotated[Integers, "clusters"]
) -> tuple[Annotated[np.ndarray, "pools"], Annotated[np.ndarray, "clusters"]] | None:
    """On the host: group the clusters that share a parent and the coordinates of all these columns.

    It gives each pool's first cluster, in order, and each cluster's pool; or None if pooling would gain little.
    """
    sizes = np.abs(columns).max(axis=(0, 1))
    # With pi in the grid, round numbers do not fall on its ties.
    grid = np.where(sizes > _ZERO_COLUMN, sizes, 1) * np.pi * _POOLING_RESOLUTION
    rounded = np.round(columns / grid).reshape(len(columns), -1)
    keys = np.column_stack([parents, rounded]).astype(np.int64)
    as_bytes = np.ascontiguousarray(keys).view(f"V{keys.itemsize * keys.shape[1]}").ravel()
    _, firsts, pools = np.unique(as_bytes, return_index=True, return_inverse=True)
    if len(firsts) > _WORTH_POOLING * len(keys):
        return None
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[pools].astype(np.int32)


def precisions(
    r: Stack, factor: Stack, change: Stack | None = None
) -> tuple[Stack, Stack, Annotated[Floats, "clusters B"]]:
    """Invert the coordinates' covariance: T = (I + R Psi R')^-1, R'T and log |I + R Psi R'|.

    Psi is factor @ factor', and `change` is added to it.
    """
    loadings = stored(product(r, factor))
    covariance = identity(r) + product(loadings, transposed(loadings))
    if change is not None:
        covariance = covariance + product(product(r, change), transposed(r))
    precision, logdet = invert(covariance)
    return precision, stored(product(transposed(r), precision)), logdet


def conditionals(
    zz: Stack, factor: Stack, change: Stack | None
) -> tuple[Stack, Stack, Annotated[Floats, "clusters B"]]:
    """The effects' covariance C given the data, (I + Z'Z Psi)^-1 and log |I + Z'Z Psi|, from each unit's Z'Z.

    With L the factor, C = L (I + L' Z'Z L)^-1 L', which holds for a singular Psi too. The second result, I - Z'Z C,
    takes Z'y to Z' V^-1 y. `change` is added to Psi, to first order, in all but the determinant.
    """
    inverse, logdet = invert(identity(zz) + product(transposed(factor), stored(product(zz, factor))))
    conditional = stored(product(stored(product(factor, inverse)), transposed(factor)))
    to_score = identity(zz) - product(zz, conditional)
    if change is not None:
        conditional = conditional + product(product(transposed(to_score), change), to_score)
        to_score = identity(zz) - product(zz, conditional)
    return conditional, stored(to_score), logdet
