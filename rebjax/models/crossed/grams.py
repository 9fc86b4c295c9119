"""Between the clusters' precisions T_i and each block's sum of C_i' T_i C_i.

C_i holds the coordinates, in one cluster of the last level, of its block's P columns.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy

from rebjax.arrays import Floats, Integers, namespace
from rebjax.errors import TooLargeError
from rebjax.numerics.loops import stored
from rebjax.numerics.padding import places
from rebjax.numerics.rows import sum_by, take
from rebjax.numerics.sparse import Sparse
from rebjax.numerics.stacks import product

MOST_PRODUCTS, MOST_DENSE = 2**24, 2**26


class Table(NamedTuple):
    """The sum is linear in the T_i, so a batch is one product with a table of the C_i's entries in pairs."""

    forward: Sparse  # (entries + 1, clusters q q) to the entries of an upper triangle that can be other than zero
    backward: Sparse  # its transpose, with each entry counted as often as it occurs
    position: Integers  # (blocks, P, P) which entry stands at each place; the last for a zero
    entries: Integers  # (entries,) each one's flat place

    def gram(self, precision: Floats) -> Floats:
        """(blocks, P, P, B) from (clusters, q, q, B)."""
        return take(stored(self.forward @ precision.reshape(-1, precision.shape[-1])), self.position)

    def spread(self, matrix: Floats) -> Floats:
        """(clusters q q, B): each C_i K C_i', from the symmetric (blocks, P, P, B) K."""
        return self.backward @ take(stored(matrix).reshape(-1, matrix.shape[-1]), self.entries)


class Pooled(NamedTuple):
    """A table for clusters that have equal T_i. Each gets its pool's mean from `spread`, so only sums are right."""

    table: Table
    first: Integers  # (pools,) a cluster of each
    pool: Integers  # (clusters,)

    @classmethod
    def of(cls, table: Table, first: np.ndarray, pool: np.ndarray) -> Pooled:
        """On the host, from a table that is kept whole."""
        entries = np.asarray(table.forward.entries).reshape(-1, len(pool), len(table.backward.entries) // len(pool))
        forward = sum_by(entries.swapaxes(0, 1), pool, len(first)).swapaxes(0, 1).reshape(len(entries), -1)
        sums = sum_by(table.backward.entries.reshape(len(pool), -1), pool, len(first))
        backward = (sums / np.bincount(pool)[:, None]).reshape(forward.shape[1], -1)
        return cls(table._replace(forward=Sparse(forward), backward=Sparse(backward)), first, pool)

    def gram(self, precision: Floats) -> Floats:
        return self.table.gram(take(precision, self.first))

    def spread(self, matrix: Floats) -> Floats:
        return take(self.table.spread(matrix).reshape(len(self.first), -1, matrix.shape[-1]), self.pool)


class Dense(NamedTuple):
    """For clusters that meet so many units that the table would be too large. It takes one replicate at a time."""

    coordinates: Floats  # (blocks, places, q, P)
    clusters: Integers  # (blocks, places) any one at a place that is not used, where the coordinates are zero
    places: Integers  # (clusters,) flat

    def gram(self, precision: Floats) -> Floats:
        count, _, q, size = self.coordinates.shape
        weighted = product(take(precision, self.clusters.ravel()), self.coordinates.reshape(-1, q, size, 1))
        return (self._flat.swapaxes(1, 2) @ stored(weighted).reshape(count, -1, size))[..., None]

    def spread(self, matrix: Floats) -> Floats:
        q, size = self.coordinates.shape[2:]
        left, right = (v.reshape(-1, q, size) for v in (self._flat @ stored(matrix[..., 0]), self.coordinates))
        return take(namespace(left).einsum("uaP,ubP->uab", left, right), self.places).reshape(-1, 1)

    @property
    def _flat(self) -> Floats:
        return self.coordinates.reshape(len(self.coordinates), -1, self.coordinates.shape[-1])


def grams_of(coordinates: Any, block: np.ndarray, size: int) -> Table | Dense:
    """`coordinates` is SciPy's (clusters q, blocks P) matrix, `block` that of each cluster, and `size` P."""
    found, q, count = coordinates.tocoo(), coordinates.shape[0] // len(block), coordinates.shape[1] // size
    cells, cell = np.unique((found.row // q).astype(np.int64) * count * size + found.col, return_inverse=True)
    (cluster, column), values = np.divmod(cells, count * size), np.zeros((len(cells), q))
    values[cell, found.row % q] = found.data
    later = np.cumsum(np.bincount(cluster))[cluster] - np.arange(len(cells))  # each cell and those after it
    if later.sum() * q * q <= MOST_PRODUCTS:
        return _table(cluster, column, values, later, len(block), count, size)

    sizes = np.bincount(block)
    if count * sizes.max() * q * size > MOST_DENSE:
        raise TooLargeError(
            f"This crossed design is too large. The {len(block):,} units of its largest factor meet "
            f"{later.sum():,} pairs of the {size:,} other columns. The limit is {MOST_PRODUCTS // q**2:,} pairs, or "
            f"else {MOST_DENSE // q:,} for the units times the columns. Drop a random slope, or fit a part of the data."
        )
    place = places(sizes, np.full(count, sizes.max()))[np.argsort(np.argsort(block, kind="stable"))]
    dense, clusters = np.zeros((count * sizes.max(), q, size)), np.zeros(count * sizes.max(), np.int32)
    dense[place[cluster], :, column % size], clusters[place] = values, np.arange(len(block))
    return Dense(dense.reshape(count, -1, q, size), clusters.reshape(count, -1), place)


def _table(
    cluster: np.ndarray, column: np.ndarray, values: np.ndarray, later: np.ndarray, units: int, count: int, size: int
) -> Table:
    first, q = np.repeat(np.arange(len(later)), later), values.shape[1]
    second = first + np.arange(len(first)) - np.repeat(np.cumsum(later) - later, later)
    flat, is_used = column[first] * size + column[second] % size, np.zeros(count * size * size, bool)
    is_used[flat] = True
    entries = np.flatnonzero(is_used)
    position = np.where(is_used, np.cumsum(is_used) - 1, len(entries)).astype(np.int32)
    pairs = values[first, :, None] * values[second, None]
    where = position[flat].repeat(q * q), (cluster[first, None] * q * q + np.arange(q * q)).ravel()
    shape = len(entries) + 1, units * q * q
    table = scipy.sparse.csr_array((((pairs + pairs.swapaxes(1, 2)) / 2).ravel(), where), shape)
    occurrences = 2.0 - (entries // size % size == entries % size)
    position = position.reshape(count, size, size)
    backward = Sparse.of(table[:-1].T * occurrences)
    return Table(Sparse.of(table), backward, np.minimum(position, position.swapaxes(1, 2)), entries.astype(np.int32))
