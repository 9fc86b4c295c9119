"""Small-matrix algebra as array arithmetic, with the batch on the last axis.

Batched LAPACK calls can deadlock XLA's CPU thread pool, so no kernel uses them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.numerics.loops import at, each_lane, repeat, stored
from rebjax.numerics.rows import take

_OUTER_PRODUCT_LIMIT = 2**23  # elements


class Swept(NamedTuple):
    """The result of regressing a cross-product matrix's last columns on its first `count`."""

    inverse: Floats  # (count, count, B)
    coefficients: Floats  # (count, rest, B)
    remainder: Floats  # (rest, rest, B)
    logdet: Floats  # (B,) of the first block
    deficient: Flags  # (B,) whether a pivot was skipped


def sweep(matrix: Floats, count: int, floor: Floats | float = 0.0) -> Swept:
    """Gauss-Jordan elimination of a symmetric (P, P, B) matrix. Pivots at or below `floor` are skipped."""
    xp, size, batch = namespace(matrix), len(matrix), matrix.shape[2:]
    floor = xp.broadcast_to(xp.asarray(floor, matrix.dtype), (size, *batch))

    def prepare(matrix: Floats, k: Integers) -> tuple[Floats, Floats, Floats]:
        row = at(matrix, k)
        pivot = at(row, k)
        pivot = xp.where(pivot > at(floor, k), pivot, xp.inf)
        row = xp.where((xp.arange(size, dtype=np.int32) == k)[:, None], -1, row)
        return row, row / pivot, pivot

    # Each turn prepares the next one's row. Carried like this it is computed once, and the update
    # is in place; otherwise XLA divides again for every entry and copies the matrix.
    def eliminate(k: Integers, state: tuple[Floats, ...]) -> tuple[Floats, ...]:
        matrix, logdet, deficient, row, scaled, pivot = state
        here, skipped = (xp.arange(size, dtype=np.int32) == k)[:, None], xp.isinf(pivot)
        matrix = xp.where(here[:, None] | here[None], 0, matrix) - row[:, None] * scaled
        logdet = logdet + xp.log(xp.where(skipped, 1, pivot))
        return matrix, logdet, deficient | skipped, *prepare(matrix, xp.minimum(k + 1, size - 1))

    state: tuple[Floats, ...] = matrix, xp.zeros(batch, matrix.dtype), xp.zeros(batch, bool)
    swept, logdet, deficient, *_ = (
        repeat(count, eliminate, state + prepare(matrix, np.zeros((), np.int32))) if count else state
    )
    return Swept(-swept[:count, :count], swept[:count, count:], swept[count:, count:], logdet, deficient)


def diagonal(matrix: Floats) -> Floats:
    """(P, B) from (P, P, B)."""
    return matrix.diagonal().T


def rank_tolerance(dtype: DTypeLike) -> float:
    """The relative size of a pivot below which a cross-product matrix counts as singular."""
    return 1e-10 if dtype == np.float64 else 3e-5


def cholesky(matrix: Floats) -> Floats:
    """The lower factor of one small covariance matrix, with a zero column wherever it is singular."""
    xp, floor, columns = namespace(matrix), rank_tolerance(matrix.dtype) * matrix.diagonal(), []
    for k in range(len(matrix)):
        usable = (matrix[k, k] > floor[k]) & (np.arange(len(matrix)) >= k)
        column = xp.where(usable, matrix[k] / xp.sqrt(xp.where(usable, matrix[k, k], 1)), 0)
        matrix = matrix - xp.outer(column, column)
        columns.append(column)
    return xp.stack(columns, axis=1)


def symmetric_root(covariance: Floats) -> np.ndarray:
    """On the host, of one matrix that may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


def recolour(rows: Floats, current: Floats, target: Floats) -> Floats:
    """Map (n, q) rows linearly, by Cholesky factors, so that covariance `current` becomes `target`."""
    xp, factor, white = namespace(rows, current), cholesky(current), []
    for k in range(len(factor)):
        usable = factor[k, k] > 0
        column = xp.where(usable, rows[:, k] / xp.where(usable, factor[k, k], 1), 0)
        rows = rows - column[:, None] * factor[:, k]
        white.append(column)
    return xp.stack(white, axis=1) @ cholesky(target).T


class Gram:
    """Weighted sums of the outer products of fixed (n, P) rows, for many weightings at once.

    The outer products are formed once, so that a batch is one matrix product. Where they would
    not fit in memory, replicates are taken one at a time instead.
    """

    def __init__(self, rows: Floats) -> None:
        self.rows = rows
        size = rows.shape[1]
        self.upper = tuple(index.astype(np.int32) for index in np.triu_indices(size))
        self.position = np.zeros((size, size), np.int32)
        self.position[self.upper] = self.position.T[self.upper] = np.arange(len(self.upper[0]))
        fits = len(rows) * len(self.upper[0]) <= _OUTER_PRODUCT_LIMIT
        self.products = take(rows.T, self.upper[0]) * take(rows.T, self.upper[1]) if fits else None
        """(pairs, n)."""

    def __call__(self, weights: Floats, products: Floats | None = None) -> Floats:
        """(P, P, B) from (n, B) weights. `products` may hold sums of the outer products, one per weight."""
        products = self.products if products is None else products
        if products is not None:
            return take(stored(products) @ stored(weights), self.position)
        return each_lane(lambda column: ((self.rows * column).T @ self.rows)[..., None], weights)


def floored_inverse(hessians: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """On the host: of (..., k, k), so that a flat or concave direction cannot ask for an endless step.

    They are first balanced by the coordinates' (..., k) typical sizes.
    """
    scale = sizes[..., None] * sizes[..., None, :]
    values, vectors = np.linalg.eigh(np.nan_to_num((hessians + hessians.mT) / 2 * scale, posinf=0, neginf=0))
    return (vectors / np.abs(values).clip(min=0.5)[..., None, :]) @ vectors.mT * scale
