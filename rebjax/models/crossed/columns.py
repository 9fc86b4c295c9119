"""Reduce a crossed design, once, and its responses, once each, to what the likelihood depends on.

The last level is integrated out cluster by cluster. The other levels' columns, and then X, make the
P columns W of each block (Bates, Alday and Kokandakar 2025).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from rebjax.arrays import Floats, Integers, namespace
from rebjax.models.clusters import cluster_basis, pools_of, split
from rebjax.models.crossed.blocks import Blocks, Shape, find_blocks
from rebjax.models.crossed.grams import Dense, Pooled, Table, grams_of
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.numerics.groups import Groups
from rebjax.numerics.inverses import LARGE
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import take
from rebjax.numerics.sparse import Sparse
from rebjax.numerics.stacks import product
from rebjax.runtime.resources import require_memory

_COPIES = 40  # of the blocks' matrices that the information keeps alive


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Columns:
    basis: Floats  # (rows, q) U
    own: Floats  # (clusters, q, q, 1) R
    block: Groups  # clusters into blocks
    places: tuple[Integers, ...]  # as in `Blocks`
    z_rows: Sparse  # (blocks m, rows) the transposed random columns
    x_rows: Sparse  # (blocks p, rows) and X, less what U spans
    coordinates: Sparse  # (clusters q, blocks P) C = U' W
    transposed: Sparse  # C'
    within: Floats  # (blocks, P, P, 1) the cross-products of what U leaves of W
    grams: Table | Pooled | Dense
    plain: Floats  # (blocks, p, p, 1) X'X
    typical: tuple[Floats, ...]  # per level (q, q, 1): a unit's mean Z'Z
    shape: Shape = field(metadata={"static": True})

    @property
    def is_large(self) -> bool:
        """Whether to factor one replicate at a time."""
        return self.shape.size > LARGE or isinstance(self.grams, Dense)

    def pooled(self) -> Columns:
        """On the host: for work that needs only each block's sum over its clusters. A balanced design gains most."""
        table, found = self.grams, pools_of(np.asarray(self.own[..., 0]), self.block.index)
        if found and isinstance(table, Table) and table.forward.rows is None and table.backward.rows is None:
            return replace(self, grams=Pooled.of(table, *found))
        return self

    def in_blocks(self, values: Floats) -> Floats:
        """(blocks, P, 1, B) C' values, from (clusters, q, 1, B)."""
        return (self.transposed @ values.reshape(-1, values.shape[-1])).reshape(*self.within.shape[:2], 1, -1)

    def in_clusters(self, z: Floats, gamma: Floats) -> Floats:
        """(clusters, q, 1, B) coordinates of W [z, gamma], from (blocks, m, 1, B) and (p, B)."""
        xp, batch = namespace(z, gamma), max(z.shape[-1], gamma.shape[-1])
        parts = [xp.broadcast_to(v, (len(z), v.shape[1], batch)) for v in (z[:, :, 0], gamma[None])]
        return (self.coordinates @ xp.concatenate(parts, axis=1).reshape(-1, batch)).reshape(*self.own.shape[:2], 1, -1)

    def by_unit(self, parts: list[Floats]) -> list[Floats]:
        """Each level's stack in the order of the layout's units."""
        return [*map(take, parts, self.places), parts[-1]]


class Reduced(NamedTuple):
    """A batch of responses."""

    y: Floats  # (clusters, q, 1, B) coordinates
    wy: Floats  # (blocks, P, 1, B) the products of what those leave
    yy: Floats  # (blocks, B)


def columns_of(layout: Layout) -> Columns:
    """On the host."""
    blocks, structure, p = find_blocks(layout), layout.structure, layout.x.shape[1]
    count, size, basis = blocks.count, blocks.shape.size + p, cluster_basis(layout)
    require_memory(8 * _COPIES * count * size**2, "This crossed design", "Drop a random slope or a factor.")
    own, _ = split(layout, basis, layout.z[:, structure.columns(structure.depth - 1)])
    block = blocks.of_clusters

    first_fixed = block[layout.row_clusters] * size + blocks.shape.size
    Z, U = _random_columns(layout, blocks, size), _by_rows(basis, layout.row_clusters * basis.shape[1], own[:, 0].size)
    X, left = (_by_rows(x, first_fixed, count * size) for x in (layout.x, split(layout, basis, layout.x)[1]))
    of_random = U.T @ Z
    coordinates = of_random + U.T @ X
    grams = grams_of(coordinates, block, size)
    within = (Z + left).T @ (Z + left) - of_random.T @ of_random
    is_random = np.arange(count * size) % size < blocks.shape.size
    return Columns(
        basis=basis,
        own=own[..., None],
        block=Groups.of(block, count),
        places=tuple(blocks.places),
        z_rows=Sparse.of(Z.T.tocsr()[is_random]),
        x_rows=Sparse.of(left.T.tocsr()[~is_random]),
        coordinates=Sparse.of(coordinates),
        transposed=Sparse.of(coordinates.T),
        within=_stacked(within, size),
        grams=grams,
        plain=_stacked(X.T @ X, size)[:, size - p :, size - p :].copy(),
        typical=tuple(layout.unit_grams(level).mean(axis=0)[..., None] for level in range(structure.depth)),
        shape=blocks.shape,
    )


def _by_rows(values: Floats, first: Integers, width: int) -> Any:
    """SciPy's (rows, width) matrix that has each row's values from its `first` column on."""
    rows, columns = np.nonzero(values)
    return scipy.sparse.csr_array((values[rows, columns], (rows, first[rows] + columns)), (len(values), width))


def _random_columns(layout: Layout, blocks: Blocks, size: int) -> Any:
    parts = [
        _by_rows(
            layout.z[:, layout.structure.columns(level)], blocks.first_columns(layout, level, size), blocks.count * size
        )
        for level in range(len(blocks.places))
    ]
    return sum(parts[1:], parts[0])


def _stacked(matrix: Any, size: int) -> np.ndarray:
    """(blocks, size, size, 1) from a block-diagonal matrix."""
    found, stack = matrix.tocoo(), np.zeros((matrix.shape[0], size))
    stack[found.row, found.col % size] = found.data
    return stack.reshape(-1, size, size, 1)


def reduce(layout: Layout, columns: Columns, sample: Sample) -> Reduced:
    """The last level's drawn effects go straight into the coordinates, so their size costs the rest no precision."""
    *others, last = sample.effects or (None,)
    y, rest = split(layout, columns.basis, stored(sample._replace(effects=tuple(others) or None).response(layout)))
    y = y[:, :, None] if last is None else y[:, :, None] + product(columns.own, last[:, :, None])
    rest, count = stored(rest), columns.block.count
    parts = [(rows @ rest).reshape(count, -1, 1, rest.shape[1]) for rows in (columns.z_rows, columns.x_rows)]
    yy = layout.squares(rest)[None] if count == 1 else columns.block.sums(layout.cluster_sums(rest**2))
    return Reduced(stored(y), stored(namespace(rest).concatenate(parts, axis=1)), yy)
