"""Small-matrix algebra as array arithmetic, with the batch on the last axis.

Batched LAPACK calls can deadlock XLA's CPU thread pool, so no kernel uses them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_OUTER_PRODUCT_LIMIT = 2**23  # elements


class Swept(NamedTuple):
    """The result of regressing a cross-product matrix's last columns on its first `count`."""

    inverse: Array  # (count, count, B)
    coefficients: Array  # (count, rest, B)
    remainder: Array  # (rest, rest, B)
    logdet: Array  # (B,) of the first block
    deficient: Array  # (B,) whether a pivot was skipped


def sweep(matrix: Array, count: int, floor: Any = 0.0) -> Swept:
    """Gauss-Jordan elimination of a symmetric (P, P, B) matrix. Pivots at or below `floor` are skipped."""
    size, batch = len(matrix), matrix.shape[2:]
    floor = jnp.broadcast_to(jnp.asarray(floor, matrix.dtype), (size, *batch))

    def prepare(matrix: Array, k: Any) -> tuple[Array, Array, Array]:
        row = lax.dynamic_index_in_dim(matrix, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        pivot = jnp.where(pivot > lax.dynamic_index_in_dim(floor, k, keepdims=False), pivot, jnp.inf)
        row = jnp.where((jnp.arange(size) == k)[:, None], -1, row)
        return row, row / pivot, pivot

    # Each turn prepares the next one's row. Carried like this it is computed once, and the update
    # is in place; otherwise XLA divides again for every entry and copies the matrix.
    def eliminate(k: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, logdet, deficient, row, scaled, pivot = state
        here, skipped = (jnp.arange(size) == k)[:, None], jnp.isinf(pivot)
        matrix = jnp.where(here[:, None] | here[None], 0, matrix) - row[:, None] * scaled
        logdet += jnp.log(jnp.where(skipped, 1, pivot))
        return matrix, logdet, deficient | skipped, *prepare(matrix, jnp.minimum(k + 1, size - 1))

    state: tuple[Array, ...] = matrix, jnp.zeros(batch, matrix.dtype), jnp.zeros(batch, bool)
    swept, logdet, deficient, *_ = lax.fori_loop(0, count, eliminate, state + prepare(matrix, 0)) if count else state
    return Swept(-swept[:count, :count], swept[:count, count:], swept[count:, count:], logdet, deficient)


def diagonal(matrix: Array) -> Array:
    """(P, B) from (P, P, B)."""
    return jnp.diagonal(matrix).T


def rank_tolerance(dtype: Any) -> float:
    """The relative size of a pivot below which a cross-product matrix counts as singular."""
    return 1e-10 if dtype == jnp.float64 else 3e-5


def cholesky(matrix: Array) -> Array:
    """The lower factor of one small covariance matrix, with a zero column wherever it is singular."""
    floor, columns = rank_tolerance(matrix.dtype) * jnp.diagonal(matrix), []
    for k in range(len(matrix)):
        usable = (matrix[k, k] > floor[k]) & (jnp.arange(len(matrix)) >= k)
        column = jnp.where(usable, matrix[k] * lax.rsqrt(jnp.where(usable, matrix[k, k], 1)), 0)
        matrix = matrix - jnp.outer(column, column)
        columns.append(column)
    return jnp.stack(columns, axis=1)


def recolour(rows: Array, current: Array, target: Array) -> Array:
    """Map (n, q) rows linearly, by Cholesky factors, so that covariance `current` becomes `target`."""
    factor, white = cholesky(current), []
    for k in range(len(factor)):
        usable = factor[k, k] > 0
        column = jnp.where(usable, rows[:, k] / jnp.where(usable, factor[k, k], 1), 0)
        rows = rows - column[:, None] * factor[:, k]
        white.append(column)
    return jnp.stack(white, axis=1) @ cholesky(target).T


class Gram:
    """Weighted sums of the outer products of fixed (n, P) rows, for many weightings at once.

    The outer products are formed once, so that a batch is one matrix product. Where they would
    not fit in memory, replicates are taken one at a time instead.
    """

    def __init__(self, rows: Array) -> None:
        self.rows = rows
        size = rows.shape[1]
        self.upper = np.triu_indices(size)
        self.position = np.zeros((size, size), np.int32)
        self.position[self.upper] = self.position.T[self.upper] = np.arange(len(self.upper[0]))
        fits = len(rows) * len(self.upper[0]) <= _OUTER_PRODUCT_LIMIT
        self.products = rows[:, self.upper[0]] * rows[:, self.upper[1]] if fits else None

    def __call__(self, weights: Array, products: Array | None = None) -> Array:
        """(P, P, B) from (n, B) weights. `products` may hold sums of the outer products, one per weight."""
        products = self.products if products is None else products
        if products is not None:
            return (products.T @ weights)[self.position]
        grams = lax.map(lambda column: (self.rows.T * column) @ self.rows, weights.T)
        return jnp.moveaxis(grams, 0, -1)


def batched_gram(rows: Array, weights: Array) -> Array:
    """(P, P, B) from (n, P, B) rows that differ between replicates, and (n, B) weights."""
    weighted = rows * weights[:, None]
    if rows.shape[1] <= 6:  # too narrow to repay the transposes that a batched matrix product needs
        return (weighted[:, :, None] * rows[:, None]).sum(axis=0)
    return jnp.einsum("naB,nbB->abB", weighted, jnp.broadcast_to(rows, weighted.shape))
