"""Small-matrix algebra as array arithmetic, with the batch on the last axis. `sweep.py` says why not by LAPACK."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from jax.typing import DTypeLike

from rebjax.common.arrays import Floats, namespace
from rebjax.numerics.loops import each_lane, stored
from rebjax.numerics.rows import take

_OUTER_PRODUCT_LIMIT = 2**23  # elements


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
    return xp.stack(columns, axis=1) if columns else matrix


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
    return xp.stack(white, axis=1) @ cholesky(target).T if white else rows


def upper_triangle(size: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The rows and the columns of a symmetric matrix's distinct entries, and which of those stands at each place."""
    upper = tuple(index.astype(np.int32) for index in np.triu_indices(size))
    position = np.zeros((size, size), np.int32)
    position[upper] = position.T[upper] = np.arange(len(upper[0]))
    return upper, position


class Gram:
    """Weighted sums of the outer products of fixed (n, P) rows, for many weightings at once.

    The outer products are formed once, so that a batch is one matrix product. Where they would
    not fit in memory, replicates are taken one at a time instead.
    """

    def __init__(self, rows: Floats) -> None:
        self.rows = rows
        self.upper, self.position = upper_triangle(rows.shape[1])
        fits = len(rows) * len(self.upper[0]) <= _OUTER_PRODUCT_LIMIT
        self.products = take(rows.T, self.upper[0]) * take(rows.T, self.upper[1]) if fits else None
        """(pairs, n)."""

    def __call__(self, weights: Floats, products: Floats | None = None) -> Floats:
        """(P, P, B) from (n, B) weights. `products` may hold sums of the outer products, one per weight."""
        products = self.products if products is None else products
        if products is not None:
            return take(stored(products) @ stored(weights), self.position)
        return each_lane(self._of_one, weights)

    def _of_one(self, weights: Annotated[Floats, "n 1"]) -> Annotated[Floats, "P P 1"]:
        """No weight is negative. NumPy skips those that are zero, and sees that the product is symmetric."""
        xp = namespace(self.rows, weights)
        used = weights[:, 0] != 0 if xp is np else slice(None)
        scaled = stored(self.rows[used] * xp.sqrt(weights[used]))
        return (scaled.T @ scaled)[..., None]


def floored_inverse(hessians: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """On the host: of (..., k, k), so that a flat or concave direction cannot ask for an endless step.

    They are first balanced by the coordinates' (..., k) typical sizes.
    """
    scale = sizes[..., None] * sizes[..., None, :]
    values, vectors = np.linalg.eigh(np.nan_to_num((hessians + hessians.mT) / 2 * scale, posinf=0, neginf=0))
    return (vectors / np.abs(values).clip(min=0.5)[..., None, :]) @ vectors.mT * scale
