"""Where the rows and the last level's clusters meet the other levels' columns."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import numpy as np
import scipy

from rebjax.arrays import Floats, Integers
from rebjax.errors import TooLargeError
from rebjax.models.crossed.blocks import Shape, find_blocks
from rebjax.models.layout import Layout
from rebjax.numerics.groups import Groups
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import take
from rebjax.numerics.sparse import Sparse
from rebjax.numerics.stacks import product, transposed

MOST_ENTRIES = 2**25


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Meetings:
    """Each cluster lists c of the blocks' columns: those that it meets, or all if it meets many of them."""

    places: tuple[Integers, ...]  # as in `Blocks`
    block: Groups  # clusters into blocks
    z: Sparse  # (rows, blocks m)
    z_transposed: Sparse
    gram: Sparse  # (blocks m m, rows) each row's products of those columns
    gram_transposed: Sparse
    cross: Sparse  # (clusters q c, rows) and with its cluster's own
    cross_transposed: Sparse
    columns: Integers  # (clusters, c)
    into_vector: Sparse  # (blocks m, clusters c)
    pairs: Integers | None  # (clusters, c, c) flat places in the blocks' matrices; None if all columns are listed
    into_matrix: Sparse | None
    shape: Shape = field(metadata={"static": True})

    @property
    def entries(self) -> int:
        """Of one replicate's largest array."""
        return int(
            max(self.columns.size if self.pairs is None else self.pairs.size, self.block.count * self.shape.size**2)
        )

    def in_clusters(self, cross: Floats, u: Floats) -> Floats:
        """(clusters, q, 1, B) from (clusters, q, c, B) and (blocks, m, 1, B)."""
        return product(cross, stored(take(u.reshape(-1, 1, u.shape[-1]), self.columns)))

    def in_blocks(self, cross: Floats, u: Floats) -> Floats:
        """The transpose of `in_clusters`."""
        parts = product(transposed(cross), u)
        return (self.into_vector @ parts.reshape(-1, parts.shape[-1])).reshape(self.block.count, -1, 1, parts.shape[-1])

    def summed(self, a: Floats, b: Floats) -> Floats:
        """(blocks, m, m, B): the sum of a' b, from two (clusters, q, c, B)."""
        m, batch = self.shape.size, b.shape[-1]
        if self.into_matrix is None:
            return product(transposed(a.reshape(1, -1, m, a.shape[-1])), b.reshape(1, -1, m, batch))
        return (self.into_matrix @ product(transposed(a), b).reshape(-1, batch)).reshape(-1, m, m, batch)

    def times_met(self, cross: Floats, matrix: Floats) -> Floats:
        """(clusters, q, c, B) times each cluster's part of the (blocks, m, m, B) matrix."""
        if self.pairs is None:
            return product(cross.reshape(1, -1, *cross.shape[2:]), matrix).reshape(*cross.shape[:3], -1)
        return product(cross, stored(take(matrix.reshape(-1, matrix.shape[-1]), self.pairs)))


def meetings_of(layout: Layout, z: Floats) -> Meetings:
    """On the host. `z` holds all levels' columns."""
    blocks, structure, rows = find_blocks(layout), layout.structure, np.asarray(layout.real)
    m, n_rows, n_clusters = blocks.shape.size, len(layout.mask), len(layout.sizes)
    firsts = (blocks.first_columns(layout, level, m)[rows, None] for level in range(structure.depth - 1))
    column = np.hstack([first + np.arange(q) for first, (_, q) in zip(firsts, blocks.shape.levels)])
    values, own = np.hsplit(np.asarray(z)[rows], [column.shape[1]])
    cluster, q, width = np.asarray(layout.row_clusters)[rows, None].astype(np.int64), own.shape[1], blocks.count * m

    cells, cell = np.unique(cluster * width + column, return_inverse=True)
    (owner, met), sizes = np.divmod(cells, width), np.bincount(cells // width)
    lists_all = blocks.count == 1 and 8 < m <= 4 * sizes.max()
    slot, c = (met, m) if lists_all else (np.arange(len(cells)) - (np.cumsum(sizes) - sizes)[owner], sizes.max())
    if n_clusters * c * (q if lists_all else max(c, q)) > MOST_ENTRIES:
        raise TooLargeError(
            f"This design is too large for a generalised model. Its largest factor has {n_clusters:,} units, which "
            f"meet up to {sizes.max():,} of the other factors' effects, and each fit would hold over "
            f"{MOST_ENTRIES:,} of their products. Drop a random slope or a factor, or fit a part of the data."
        )
    columns, is_used = np.zeros((n_clusters, c), np.int32), np.zeros((n_clusters, c), bool)
    columns[owner, slot], is_used[owner, slot] = met, True
    columns = np.tile(np.arange(m, dtype=np.int32), (n_clusters, 1)) if lists_all else columns

    def by_rows(entries: np.ndarray, places: np.ndarray, size: int) -> tuple[Sparse, Sparse]:
        where = places.ravel(), rows.repeat(entries[0].size)
        matrix = scipy.sparse.csr_array((entries.ravel(), where), (size, n_rows))
        matrix.eliminate_zeros()
        return Sparse.of(matrix), Sparse.of(matrix.T)

    def summing(places: np.ndarray, used: np.ndarray, size: int) -> Sparse:
        where = places[used], np.flatnonzero(used)
        return Sparse.of(scipy.sparse.csr_array((np.ones(used.sum()), where), (size, used.size)))

    pairs = None if lists_all else columns[:, :, None] * m + columns[:, None] % m
    in_cross = (cluster[..., None] * q + np.arange(q)[:, None]) * c + slot[cell.reshape(column.shape)][:, None]
    return Meetings(
        tuple(blocks.places),
        Groups.of(blocks.of_clusters, blocks.count),
        *by_rows(values, column, width)[::-1],
        *by_rows(values[:, :, None] * values[:, None], column[:, :, None] * m + column[:, None] % m, width * m),
        *by_rows(own[:, :, None] * values[:, None], in_cross, n_clusters * q * c),
        columns,
        summing(columns, is_used, width),
        pairs,
        None if pairs is None else summing(pairs, is_used[:, :, None] & is_used[:, None], width * m),
        blocks.shape,
    )
