"""The sparsity of a crossed design: which of the other levels' effects each row and each cluster involves.

The effects of all levels but the last lie in blocks of m columns each, which no row joins (`crossed/blocks.py`).
A cluster, which is a unit of the last level, shares rows with only some of those columns. So the information C
between the clusters and the blocks (`crossing.py`) is kept as a (clusters, q, c, B) stack, in which each cluster
"lists" c columns: those that it shares a row with, or all m if some cluster shares rows with many of them.

Z' W Z is linear in the working weights. Each part of it is therefore a fixed sparse matrix times the weights, and
that matrix's transpose takes the same part of K to each row's term in z' K z.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import jax
import numpy as np
import scipy

from rebjax.common.arrays import Floats, Integers
from rebjax.errors import TooLargeError
from rebjax.models.crossed.blocks import Blocks, Shape, find_blocks
from rebjax.models.layout import Layout
from rebjax.numerics.groups import Groups
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import take
from rebjax.numerics.sparse import Sparse
from rebjax.numerics.stacks import product, transposed

MOST_ENTRIES = 2**25  # in one replicate's largest array, which is then 256 MiB in float64
_NARROW_BLOCK = 8  # columns, up to which a product is written out and gains nothing from being dense
_DENSE_WASTE = 4  # listing all columns allows dense products, and may lengthen the longest list this many times


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Incidence:
    """The fixed maps between the rows, the clusters' lists and the blocks. Z2 is the blocks' part of Z."""

    unit_places: tuple[Annotated[Integers, "units"], ...]  # as `Blocks.places`
    cluster_blocks: Groups  # the clusters into their blocks
    z: Annotated[Sparse, "rows blocks*m"]  # Z2
    z_transposed: Annotated[Sparse, "blocks*m rows"]
    weights_to_blocks: Annotated[Sparse, "blocks*m*m rows"]  # gives Z2' W Z2
    blocks_to_rows: Annotated[Sparse, "rows blocks*m*m"]  # its transpose
    weights_to_cross: Annotated[Sparse, "clusters*q*c rows"]  # gives C
    cross_to_rows: Annotated[Sparse, "rows clusters*q*c"]  # its transpose
    listed_columns: Annotated[Integers, "clusters c"]
    sum_into_vector: Annotated[Sparse, "blocks*m clusters*c"]
    listed_pairs: Annotated[Integers, "clusters c c"] | None  # flat places in the blocks; None if all are listed
    sum_into_matrix: Annotated[Sparse, "blocks*m*m clusters*c*c"] | None  # likewise None
    shape: Shape = field(metadata={"static": True})  # of a block

    @property
    def n_blocks(self) -> int:
        return self.cluster_blocks.count

    @property
    def n_entries(self) -> int:
        """The size of one replicate's largest array."""
        of_clusters = self.listed_columns.size if self.listed_pairs is None else self.listed_pairs.size
        return int(max(of_clusters, self.n_blocks * self.shape.size**2))

    def times_vector(
        self, cross: Annotated[Floats, "clusters q c B"], u: Annotated[Floats, "blocks m 1 B"]
    ) -> Annotated[Floats, "clusters q 1 B"]:
        """C u, for a matrix kept as C is."""
        return product(cross, stored(take(u.reshape(-1, 1, u.shape[-1]), self.listed_columns)))

    def transposed_times_vector(
        self, cross: Annotated[Floats, "clusters q c B"], u: Annotated[Floats, "clusters q 1 B"]
    ) -> Annotated[Floats, "blocks m 1 B"]:
        """C' u, for a matrix kept as C is."""
        by_cluster = product(transposed(cross), u)
        batch = by_cluster.shape[-1]
        return (self.sum_into_vector @ by_cluster.reshape(-1, batch)).reshape(self.n_blocks, -1, 1, batch)

    def block_products(
        self, left: Annotated[Floats, "clusters q c B"], right: Annotated[Floats, "clusters q c B"]
    ) -> Annotated[Floats, "blocks m m B"]:
        """left' right, for two matrices kept as C is."""
        m = self.shape.size
        batch = right.shape[-1]
        if self.sum_into_matrix is None:
            return product(transposed(left.reshape(1, -1, m, left.shape[-1])), right.reshape(1, -1, m, batch))
        by_cluster = product(transposed(left), right)
        return (self.sum_into_matrix @ by_cluster.reshape(-1, batch)).reshape(-1, m, m, batch)

    def times_matrix(
        self, cross: Annotated[Floats, "clusters q c B"], matrix: Annotated[Floats, "blocks m m B"]
    ) -> Annotated[Floats, "clusters q c B"]:
        """C times the matrix, in just the columns that each cluster lists."""
        if self.listed_pairs is None:
            return product(cross.reshape(1, -1, *cross.shape[2:]), matrix).reshape(*cross.shape[:3], -1)
        return product(cross, stored(take(matrix.reshape(-1, matrix.shape[-1]), self.listed_pairs)))


class _Lists(NamedTuple):
    """The blocks' columns that each cluster lists."""

    columns: Annotated[np.ndarray, "clusters c"]
    is_used: Annotated[np.ndarray, "clusters c"]  # whether the cluster shares a row with that column
    positions: Annotated[np.ndarray, "real_rows k"]  # of each row's k columns, in its cluster's list
    has_all_columns: bool


def incidence_of(layout: Layout, z: Annotated[Floats, "rows effects"]) -> Incidence:
    """On the host: work out the maps of a crossed design. `z` holds the columns of all levels."""
    blocks = find_blocks(layout)
    m = blocks.shape.size
    n_columns = blocks.count * m
    real_rows = np.asarray(layout.real)
    row_columns = _columns_of_rows(layout, blocks)
    row_clusters = np.asarray(layout.row_clusters)[real_rows, None].astype(np.int64)
    z_blocks, z_last = np.hsplit(np.asarray(z)[real_rows], [row_columns.shape[1]])
    q = z_last.shape[1]

    lists = _list_columns(blocks, row_clusters, row_columns, n_clusters=len(layout.sizes), q=q)
    n_clusters, c = lists.columns.shape

    def map_from_rows(values: np.ndarray, places: np.ndarray, size: int) -> tuple[Sparse, Sparse]:
        """The (size, rows) matrix with each real row's values at its places, and the transpose."""
        indices = places.ravel(), real_rows.repeat(values[0].size)
        matrix = scipy.sparse.csr_array((values.ravel(), indices), (size, len(layout.mask)))
        matrix.eliminate_zeros()
        return Sparse.of(matrix), Sparse.of(matrix.T)

    z_transposed, z_sparse = map_from_rows(z_blocks, row_columns, n_columns)

    block_products = z_blocks[:, :, None] * z_blocks[:, None]
    weights_to_blocks, blocks_to_rows = map_from_rows(block_products, _pair_places(row_columns, m), n_columns * m)

    cross_products = z_last[:, :, None] * z_blocks[:, None]
    cross_places = (row_clusters[..., None] * q + np.arange(q)[:, None]) * c + lists.positions[:, None]
    weights_to_cross, cross_to_rows = map_from_rows(cross_products, cross_places, n_clusters * q * c)

    listed_pairs = sum_into_matrix = None
    if not lists.has_all_columns:
        listed_pairs = _pair_places(lists.columns, m)
        is_pair_used = lists.is_used[:, :, None] & lists.is_used[:, None]
        sum_into_matrix = _summing_matrix(listed_pairs, is_pair_used, n_columns * m)

    return Incidence(
        unit_places=tuple(blocks.places),
        cluster_blocks=Groups.of(blocks.of_clusters, blocks.count),
        z=z_sparse,
        z_transposed=z_transposed,
        weights_to_blocks=weights_to_blocks,
        blocks_to_rows=blocks_to_rows,
        weights_to_cross=weights_to_cross,
        cross_to_rows=cross_to_rows,
        listed_columns=lists.columns,
        sum_into_vector=_summing_matrix(lists.columns, lists.is_used, n_columns),
        listed_pairs=listed_pairs,
        sum_into_matrix=sum_into_matrix,
        shape=blocks.shape,
    )


def _columns_of_rows(layout: Layout, blocks: Blocks) -> Annotated[np.ndarray, "real_rows k"]:
    """Where each row's k effects of all levels but the last lie among the blocks' columns."""
    real_rows = np.asarray(layout.real)
    by_level = []
    for level, (_, q) in enumerate(blocks.shape.levels):
        first = blocks.first_columns(layout, level, blocks.shape.size)[real_rows, None]
        by_level.append(first + np.arange(q))
    return np.hstack(by_level)


def _list_columns(
    blocks: Blocks,
    row_clusters: Annotated[np.ndarray, "real_rows 1"],
    row_columns: Annotated[np.ndarray, "real_rows k"],
    n_clusters: int,
    q: int,
) -> _Lists:
    """Choose the columns that each cluster lists, and refuse a design whose lists would not fit in memory."""
    m = blocks.shape.size
    n_columns = blocks.count * m

    # A cell is a cluster and a column that share a row. They come sorted by cluster.
    cells, row_cells = np.unique(row_clusters * n_columns + row_columns, return_inverse=True)
    cell_clusters, cell_columns = np.divmod(cells, n_columns)
    lengths = np.bincount(cell_clusters)
    longest = lengths.max()

    has_all_columns = blocks.count == 1 and _NARROW_BLOCK < m <= _DENSE_WASTE * longest
    if has_all_columns:
        c = m
        cell_positions = cell_columns
        n_entries = n_clusters * c * q
    else:
        c = longest
        first_cells = np.cumsum(lengths) - lengths
        cell_positions = np.arange(len(cells)) - first_cells[cell_clusters]
        n_entries = n_clusters * c * max(c, q)
    if n_entries > MOST_ENTRIES:
        raise TooLargeError(
            f"This design is too large for a generalised model. Its largest factor has {n_clusters:,} units, which "
            f"meet up to {longest:,} of the other factors' effects, and each fit would hold over "
            f"{MOST_ENTRIES:,} of their products. Drop a random slope or a factor, or fit a part of the data."
        )

    is_used = np.zeros((n_clusters, c), bool)
    is_used[cell_clusters, cell_positions] = True
    if has_all_columns:
        columns = np.tile(np.arange(m, dtype=np.int32), (n_clusters, 1))
    else:
        columns = np.zeros((n_clusters, c), np.int32)
        columns[cell_clusters, cell_positions] = cell_columns
    return _Lists(columns, is_used, cell_positions[row_cells.reshape(row_columns.shape)], has_all_columns)


def _pair_places(columns: Annotated[np.ndarray, "n k"], m: int) -> Annotated[np.ndarray, "n k k"]:
    """Where each pair of one block's columns lies in a flattened (blocks, m, m) array."""
    return columns[:, :, None] * m + columns[:, None] % m


def _summing_matrix(places: np.ndarray, is_used: np.ndarray, size: int) -> Sparse:
    """The matrix that adds each used entry of a flattened array into its place in a vector of this size."""
    indices = places[is_used], np.flatnonzero(is_used)
    return Sparse.of(scipy.sparse.csr_array((np.ones(is_used.sum()), indices), (size, is_used.size)))
