"""The linear map from the clusters' precisions to the blocks' cross-products, and its adjoint.

C_i holds the coordinates, in cluster i, of its block's P columns. `Table`, `Pooled` and `Dense` each give

    gram(T) = sum_i C_i' T_i C_i    for each block, and
    adjoint(K) = C_i K C_i'         for each cluster, from a symmetric K for each block.

The first goes into the deviance, and the second takes its derivative in the cross-products back to the T_i.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
import scipy

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.errors import TooLargeError
from rebjax.numerics.loops import stored
from rebjax.numerics.padding import places
from rebjax.numerics.rows import sum_by, take
from rebjax.numerics.sparse import Sparse
from rebjax.numerics.stacks import product

# Bounds on memory, in floats.
MOST_PRODUCTS = 2**24  # in a `Table`, which keeps each twice and with its indices
MOST_DENSE = 2**26  # in `Dense`


class Table(NamedTuple):
    """Both maps as one product with a table of the C_i's entries in pairs, for a whole batch.

    The *entries* are those of the blocks' upper triangles that can be other than zero.
    """

    forward: Annotated[Sparse, "entries+1 clusters*q*q"]  # its last row is zero
    backward: Annotated[Sparse, "clusters*q*q entries"]  # the transpose, counting an entry off the diagonal twice
    position: Annotated[Integers, "blocks P P"]  # the row of `forward` that gives each place of the matrices
    entries: Annotated[Integers, "entries"]  # each one's place in the flattened matrices

    @property
    def is_kept_whole(self) -> bool:
        """Whether both matrices are stored with their zeros."""
        return self.forward.rows is None and self.backward.rows is None

    def gram(self, precision: Annotated[Floats, "clusters q q B"]) -> Annotated[Floats, "blocks P P B"]:
        return take(stored(self.forward @ precision.reshape(-1, precision.shape[-1])), self.position)

    def adjoint(self, matrix: Annotated[Floats, "blocks P P B"]) -> Annotated[Floats, "clusters*q*q B"]:
        return self.backward @ take(stored(matrix).reshape(-1, matrix.shape[-1]), self.entries)


class Pooled(NamedTuple):
    """A table for *pools* of clusters that have equal T_i.

    Each cluster gets its pool's mean from `adjoint`, so only sums over whole pools are right.
    """

    table: Table
    first: Annotated[Integers, "pools"]  # a cluster of each
    pool: Annotated[Integers, "clusters"]

    @classmethod
    def of(cls, table: Table, first: Annotated[np.ndarray, "pools"], pool: Annotated[np.ndarray, "clusters"]) -> Pooled:
        """On the host: merge the clusters of a table that is kept whole."""
        n_pools = len(first)
        n_clusters = len(pool)
        q_squared = len(table.backward.entries) // n_clusters
        by_cluster = np.asarray(table.forward.entries).reshape(-1, n_clusters, q_squared).swapaxes(0, 1)
        forward = sum_by(by_cluster, pool, n_pools).swapaxes(0, 1).reshape(-1, n_pools * q_squared)
        backward_sums = sum_by(table.backward.entries.reshape(n_clusters, -1), pool, n_pools)
        backward = (backward_sums / np.bincount(pool)[:, None]).reshape(n_pools * q_squared, -1)
        return cls(table._replace(forward=Sparse(forward), backward=Sparse(backward)), first, pool)

    def gram(self, precision: Annotated[Floats, "clusters q q B"]) -> Annotated[Floats, "blocks P P B"]:
        return self.table.gram(take(precision, self.first))

    def adjoint(self, matrix: Annotated[Floats, "blocks P P B"]) -> Annotated[Floats, "clusters q*q B"]:
        return take(self.table.adjoint(matrix).reshape(len(self.first), -1, matrix.shape[-1]), self.pool)


class Dense(NamedTuple):
    """For clusters that meet so many units that the table would be too large. It takes one replicate at a time."""

    coordinates: Annotated[Floats, "blocks places q P"]  # zero at a place that no cluster uses
    clusters: Annotated[Integers, "blocks places"]  # any one at such a place
    places: Annotated[Integers, "clusters"]  # among those of all blocks

    def gram(self, precision: Annotated[Floats, "clusters q q 1"]) -> Annotated[Floats, "blocks P P 1"]:
        n_blocks, _, q, width = self.coordinates.shape
        weighted = product(take(precision, self.clusters.ravel()), self.coordinates.reshape(-1, q, width, 1))
        return (self._by_block.swapaxes(1, 2) @ stored(weighted).reshape(n_blocks, -1, width))[..., None]

    def adjoint(self, matrix: Annotated[Floats, "blocks P P 1"]) -> Annotated[Floats, "clusters*q*q 1"]:
        q, width = self.coordinates.shape[2:]
        left = (self._by_block @ stored(matrix[..., 0])).reshape(-1, q, width)
        right = self.coordinates.reshape(-1, q, width)
        return take(namespace(left).einsum("uaP,ubP->uab", left, right), self.places).reshape(-1, 1)

    @property
    def _by_block(self) -> Annotated[Floats, "blocks places*q P"]:
        return self.coordinates.reshape(len(self.coordinates), -1, self.coordinates.shape[-1])


class _Cells(NamedTuple):
    """The columns of the C_i that are not zero, in the order of their clusters."""

    cluster: Annotated[np.ndarray, "cells"]
    column: Annotated[np.ndarray, "cells"]  # among those of all blocks
    values: Annotated[np.ndarray, "cells q"]
    n_partners: Annotated[np.ndarray, "cells"]  # each is paired with itself and with the later cells of its cluster

    @classmethod
    def of(cls, coordinates: Annotated[scipy.sparse.csr_array, "clusters*q blocks*P"], q: int) -> _Cells:
        """Gather the q entries that a cluster has in one column."""
        entries = coordinates.tocoo()
        n_columns = coordinates.shape[1]
        keys = (entries.row // q).astype(np.int64) * n_columns + entries.col
        cell_keys, cell_of_entry = np.unique(keys, return_inverse=True)
        cluster, column = np.divmod(cell_keys, n_columns)
        values = np.zeros((len(cell_keys), q))
        values[cell_of_entry, entries.row % q] = entries.data
        end_of_cluster = np.cumsum(np.bincount(cluster))[cluster]
        return cls(cluster, column, values, end_of_cluster - np.arange(len(cell_keys)))

    def pairs(self) -> tuple[Annotated[np.ndarray, "pairs"], Annotated[np.ndarray, "pairs"]]:
        """List the earlier and the later cell of each pair."""
        first = np.repeat(np.arange(len(self.n_partners)), self.n_partners)
        first_pair_of_cell = np.cumsum(self.n_partners) - self.n_partners
        return first, first + np.arange(len(first)) - first_pair_of_cell[first]


def grams_of(
    coordinates: Annotated[scipy.sparse.csr_array, "clusters*q blocks*P"],
    block: Annotated[np.ndarray, "clusters"],
    width: int,
) -> Table | Dense:
    """On the host: make a table if it fits, and otherwise keep the coordinates dense. `width` is P."""
    n_clusters = len(block)
    n_blocks = coordinates.shape[1] // width
    q = coordinates.shape[0] // n_clusters
    cells = _Cells.of(coordinates, q)
    n_pairs = cells.n_partners.sum()
    if n_pairs * q * q <= MOST_PRODUCTS:
        return _table(cells, n_clusters, n_blocks, width)
    if n_blocks * np.bincount(block).max() * q * width <= MOST_DENSE:
        return _dense(cells, block, n_blocks, width)
    raise TooLargeError(
        f"This crossed design is too large. The {n_clusters:,} units of its largest factor meet "
        f"{n_pairs:,} pairs of the {width:,} other columns. The limit is {MOST_PRODUCTS // q**2:,} pairs, or "
        f"else {MOST_DENSE // q:,} for the units times the columns. Drop a random slope, or fit a part of the data."
    )


def _table(cells: _Cells, n_clusters: int, n_blocks: int, width: int) -> Table:
    """Tabulate each pair of cells (a, b), which adds a' T_i b to the entry of its two columns."""
    q = cells.values.shape[1]
    first, second = cells.pairs()
    place_of_pair = cells.column[first] * width + cells.column[second] % width
    is_used = np.zeros(n_blocks * width * width, bool)
    is_used[place_of_pair] = True
    entries = np.flatnonzero(is_used)
    position = np.where(is_used, np.cumsum(is_used) - 1, len(entries)).astype(np.int32)

    outer = cells.values[first, :, None] * cells.values[second, None]
    symmetric = (outer + outer.swapaxes(1, 2)) / 2
    rows = position[place_of_pair].repeat(q * q)
    columns = (cells.cluster[first, None] * q * q + np.arange(q * q)).ravel()
    table = scipy.sparse.csr_array((symmetric.ravel(), (rows, columns)), (len(entries) + 1, n_clusters * q * q))

    on_diagonal = entries // width % width == entries % width
    backward = Sparse.of(table[:-1].T * np.where(on_diagonal, 1.0, 2.0))
    upper = position.reshape(n_blocks, width, width)
    mirrored = np.minimum(upper, upper.swapaxes(1, 2))
    return Table(Sparse.of(table), backward, mirrored, entries.astype(np.int32))


def _dense(cells: _Cells, block: Annotated[np.ndarray, "clusters"], n_blocks: int, width: int) -> Dense:
    """Write the cells out, with room in every block for as many clusters as the fullest has."""
    q = cells.values.shape[1]
    counts = np.bincount(block)
    room = counts.max()
    rank = np.argsort(np.argsort(block, kind="stable"))
    place = places(counts, np.full(n_blocks, room))[rank]
    coordinates = np.zeros((n_blocks * room, q, width))
    coordinates[place[cells.cluster], :, cells.column % width] = cells.values
    clusters = np.zeros(n_blocks * room, np.int32)
    clusters[place] = np.arange(len(block))
    return Dense(coordinates.reshape(n_blocks, -1, q, width), clusters.reshape(n_blocks, -1), place)
