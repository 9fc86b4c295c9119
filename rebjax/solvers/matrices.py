"""Small-matrix algebra as array arithmetic, with the batch on the last axis.

Batched LAPACK calls can deadlock XLA's CPU thread pool, so no kernel uses them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_OUTER_PRODUCT_LIMIT = 2**23  # elements
_UNROLL_LIMIT = 24  # columns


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

    def eliminate(k: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, logdet, deficient = state
        row = lax.dynamic_index_in_dim(matrix, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        usable = pivot > lax.dynamic_index_in_dim(floor, k, keepdims=False)
        pivot = jnp.where(usable, pivot, 1)
        here = (jnp.arange(size) == k)[:, None]
        row = jnp.where(here, -1, row)
        inverse = 1 / pivot  # read twice, which keeps XLA from dividing once per entry
        matrix = jnp.where(here[:, None] | here[None], 0, matrix) - row[:, None] * (row * (usable * inverse))
        return matrix, logdet - jnp.log(inverse), deficient | ~usable

    state = matrix, jnp.zeros(batch, matrix.dtype), jnp.zeros(batch, bool)
    swept, logdet, deficient = lax.fori_loop(0, count, eliminate, state) if count else state
    return Swept(-swept[:count, :count], swept[:count, count:], swept[count:, count:], logdet, deficient)


def last_pivot(matrix: Array, floor: float = 0.0) -> tuple[Array, Array, Array]:
    """The remainder, log-determinant and deficiency that sweeping all columns but the last would give.

    Each step drops its row and column, which is a third of the work.
    """
    if not 1 < len(matrix) <= _UNROLL_LIMIT:
        swept = sweep(matrix, len(matrix) - 1, floor)
        return swept.remainder[0, 0], swept.logdet, swept.deficient
    inverses = []
    while len(matrix) > 1:
        inverses.append(1 / matrix[0, 0])
        matrix = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] * inverses[-1])
    stacked = jnp.stack(inverses)
    return matrix[0, 0], -jnp.log(stacked).sum(axis=0), ~(1 / stacked > floor).all(axis=0)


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

    def quadratic_forms(self, matrices: Array) -> Array:
        """(n, B): row' M row for each row and each symmetric matrix M in (P, P, B)."""
        if self.products is not None:
            twice = jnp.where(self.upper[0] == self.upper[1], 1, 2).astype(matrices.dtype)
            return self.products @ (matrices[self.upper] * twice[:, None])
        return lax.map(lambda m: ((self.rows @ m) * self.rows).sum(axis=1), jnp.moveaxis(matrices, -1, 0)).T


def batched_gram(rows: Array, weights: Array) -> Array:
    """(P, P, B) from (n, P, B) rows that differ between replicates, and (n, B) weights."""
    weighted = rows * weights[:, None]
    if rows.shape[1] <= 6:  # too narrow to repay the transposes that a batched matrix product needs
        return (weighted[:, :, None] * rows[:, None]).sum(axis=0)
    return jnp.einsum("naB,nbB->abB", weighted, jnp.broadcast_to(rows, weighted.shape))
