"""Integrate out the innermost level, cluster by cluster.

Each cluster's own columns factor as Z_i = U_i R_i. Its q coordinates U_i' y have covariance
I + R_i Psi R_i', and the rest of its rows is white noise.
"""

from __future__ import annotations

import numpy as np

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.models.layout import Layout
from rebjax.numerics.loops import stored
from rebjax.numerics.stacks import identity, invert, product, transposed

_WORTH_POOLING = 0.7  # pools per cluster


def cluster_basis(layout: Layout) -> Floats:
    """(rows, q) U, by Gram-Schmidt within each cluster. A column that adds nothing there becomes zero."""
    columns = layout.z[:, layout.structure.columns(layout.structure.depth - 1)]
    xp, basis = namespace(columns), columns[:, :0]
    tolerance = 1e-20 if columns.dtype == np.float64 else 1e-10
    sizes = layout.cluster_sums(columns**2).max(axis=1, keepdims=True)
    for j in range(columns.shape[1]):
        column = columns[:, j : j + 1]
        for _ in range(2 if j else 0):  # the second pass restores what rounding lost
            _, column = split(layout, basis, column)
        squares = layout.cluster_sums(column**2)
        scale = 1 / xp.sqrt(xp.where(squares > tolerance * sizes, squares, xp.inf))
        basis = xp.concatenate([basis, column * layout.to_rows(scale, -1)], axis=1)
    return basis


def split(layout: Layout, basis: Floats, values: Floats) -> tuple[Floats, Floats]:
    """(rows, k) values as their (clusters, q, k) coordinates, and the (rows, k) that these leave."""
    coordinates = layout.cluster_products(basis, values)
    for j in range(basis.shape[1]):
        values = values - basis[:, j, None] * layout.to_rows(coordinates[:, j], -1)
    return coordinates, values


def within_clusters(layout: Layout, values: Floats) -> tuple[Floats, Floats]:
    """What each innermost cluster's own columns leave of (rows, k) values, and each row's leverage in that fit."""
    basis = cluster_basis(layout)
    return split(layout, basis, values)[1], (basis**2).sum(axis=1)


def pools_of(columns: np.ndarray, parents: Integers) -> tuple[np.ndarray, np.ndarray] | None:
    """On the host: the clusters that share a parent and all their (clusters, q, k) coordinates.

    It gives each pool's first cluster, in order, and each cluster's pool; or None if pooling would gain little.
    """
    sizes = np.abs(columns).max(axis=(0, 1))
    rounded = np.round(columns / (np.where(sizes > 1e-11, sizes, 1) * np.pi * 1e-12)).reshape(len(columns), -1)
    keys = np.column_stack([parents, rounded]).astype(np.int64)
    rows = np.ascontiguousarray(keys).view(f"V{8 * keys.shape[1]}").ravel()
    _, first, member = np.unique(rows, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return (
        None if len(first) > _WORTH_POOLING * len(keys) else (first[order], np.argsort(order)[member].astype(np.int32))
    )


def precisions(own: Floats, factor: Floats, change: Floats | None = None) -> tuple[Floats, Floats, Floats]:
    """From the stack of R: the coordinates' precision T, R' T, and the (clusters, B) log-determinants.

    `change` is added to Psi.
    """
    spread = stored(product(own, factor))
    covariance = identity(own) + product(spread, transposed(spread))
    if change is not None:
        covariance = covariance + product(product(own, change), transposed(own))
    precision, logs = invert(covariance)
    return precision, stored(product(transposed(own), precision)), logs


def conditionals(own: Floats, factor: Floats, change: Floats | None) -> tuple[Floats, Floats, Floats]:
    """From the stack of Z'Z: the effects' covariance given the data, (I + Z'Z Psi)^-1, and the log-determinants."""
    inverse, logs = invert(identity(own) + product(transposed(factor), stored(product(own, factor))))
    conditional = stored(product(stored(product(factor, inverse)), transposed(factor)))
    reader = identity(own) - product(own, conditional)
    if change is not None:
        conditional = conditional + product(product(transposed(reader), change), reader)
        reader = identity(own) - product(own, conditional)
    return conditional, stored(reader), logs
