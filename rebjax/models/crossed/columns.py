"""Reduce a crossed design, once, and its responses, once each, to what the likelihood depends on.

The last level is integrated out cluster by cluster. Its columns in cluster i factor as U_i R_i, with U_i
orthonormal. The other levels' m columns, and then the p of X, make the P columns W of each block (Bates, Alday
and Kokandakar 2025). They have the *coordinates* C_i = U_i' W, and what U leaves of them is their *within* part.
If V_last is the covariance that the errors and the last level give,

    W' V_last^-1 W = within' within + sum_i C_i' T_i C_i,    T_i = (I + R_i Psi R_i')^-1,

and likewise for the products with y. Only the T_i depend on the parameters.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import jax
import numpy as np
import scipy

from rebjax.common.arrays import Floats, Integers, namespace
from rebjax.models.clusters import cluster_basis, pools_of, split
from rebjax.models.crossed.blocks import Blocks, Shape, find_blocks
from rebjax.models.crossed.grams import Dense, Pooled, Table, grams_of
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample
from rebjax.numerics.groups import Groups
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import take
from rebjax.numerics.sparse import Sparse
from rebjax.numerics.stacks import product
from rebjax.numerics.sweep import LARGE
from rebjax.runtime.resources import require_memory

_LIVE_COPIES = 40  # of the blocks' matrices, while the information is worked out
_BYTES_PER_FLOAT = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Columns:
    """A crossed design, reduced."""

    basis: Annotated[Floats, "rows q"]  # U
    r_factor: Annotated[Floats, "clusters q q 1"]  # R
    block: Groups  # clusters into blocks
    places: tuple[Integers, ...]  # as in `Blocks`
    z_transposed: Annotated[Sparse, "blocks*m rows"]  # the blocks' random columns
    x_within_transposed: Annotated[Sparse, "blocks*p rows"]
    coordinates: Annotated[Sparse, "clusters*q blocks*P"]  # C
    coordinates_transposed: Annotated[Sparse, "blocks*P clusters*q"]
    within: Annotated[Floats, "blocks P P 1"]  # the cross-products of the within part of W
    grams: Table | Pooled | Dense  # gives the sums of C' T C
    xx: Annotated[Floats, "blocks p p 1"]  # the plain X'X
    mean_zz: tuple[Annotated[Floats, "q q 1"], ...]  # per level: Z'Z of an average unit
    shape: Shape = field(metadata={"static": True})

    @property
    def is_large(self) -> bool:
        """Whether to factor one replicate at a time."""
        return self.shape.size > LARGE or isinstance(self.grams, Dense)

    def pooled(self) -> Columns:
        """On the host: merge a block's clusters of equal R, for work that needs only the block's sum over them.

        A balanced design gains most.
        """
        pools = pools_of(np.asarray(self.r_factor[..., 0]), self.block.index)
        if pools is not None and isinstance(self.grams, Table) and self.grams.is_kept_whole:
            return replace(self, grams=Pooled.of(self.grams, *pools))
        return self

    def in_blocks(self, values: Annotated[Floats, "clusters q 1 B"]) -> Annotated[Floats, "blocks P 1 B"]:
        """Multiply by C', which sums the clusters' values into their blocks' columns."""
        flat = self.coordinates_transposed @ values.reshape(-1, values.shape[-1])
        return flat.reshape(*self.within.shape[:2], 1, -1)

    def in_clusters(
        self, effects: Annotated[Floats, "blocks m 1 B"], gamma: Annotated[Floats, "p B"]
    ) -> Annotated[Floats, "clusters q 1 B"]:
        """Multiply by C, which gives the coordinates of the fitted values W [effects, gamma]."""
        xp = namespace(effects, gamma)
        batch = max(effects.shape[-1], gamma.shape[-1])
        n_blocks, m = effects.shape[:2]
        random = xp.broadcast_to(effects[:, :, 0], (n_blocks, m, batch))
        fixed = xp.broadcast_to(gamma[None], (n_blocks, len(gamma), batch))
        flat = self.coordinates @ xp.concatenate([random, fixed], axis=1).reshape(-1, batch)
        return flat.reshape(*self.r_factor.shape[:2], 1, -1)

    def by_unit(self, stacks: list[Floats]) -> list[Floats]:
        """Put each level's stack in the order of the layout's units, without the blocks' empty ones."""
        return [*map(take, stacks, self.places), stacks[-1]]


class Reduced(NamedTuple):
    """A batch of responses, reduced."""

    coordinates: Annotated[Floats, "clusters q 1 B"]  # U' y
    wy: Annotated[Floats, "blocks P 1 B"]  # the product of the within parts of W and y
    yy: Annotated[Floats, "blocks B"]  # the squares of the within part of y


def columns_of(layout: Layout) -> Columns:
    """On the host: reduce a design. The capitals are sparse, and W = Z + X has the blocks' columns side by side."""
    structure = layout.structure
    blocks = find_blocks(layout)
    m = blocks.shape.size
    width = m + layout.x.shape[1]  # P
    n_columns = blocks.count * width
    n_bytes = _BYTES_PER_FLOAT * _LIVE_COPIES * blocks.count * width**2
    require_memory(n_bytes, "This crossed design", "Drop a random slope or a factor.")

    basis = cluster_basis(layout)
    r_factor, _ = split(layout, basis, layout.z[:, structure.columns(structure.depth - 1)])
    _, x_within = split(layout, basis, layout.x)
    n_clusters, q = r_factor.shape[:2]
    first_fixed = blocks.of_clusters[layout.row_clusters] * width + m
    U = _sparse_rows(basis, layout.row_clusters * q, n_clusters * q)
    Z = _random_columns(layout, blocks, width)
    X = _sparse_rows(layout.x, first_fixed, n_columns)
    X_within = _sparse_rows(x_within, first_fixed, n_columns)

    z_coordinates = U.T @ Z
    coordinates = z_coordinates + U.T @ X
    grams = grams_of(coordinates, blocks.of_clusters, width)
    # The within part of Z is not sparse, so its cross-products are found by subtraction.
    within = (Z + X_within).T @ (Z + X_within) - z_coordinates.T @ z_coordinates
    is_random = np.arange(n_columns) % width < m
    return Columns(
        basis=basis,
        r_factor=r_factor[..., None],
        block=Groups.of(blocks.of_clusters, blocks.count),
        places=tuple(blocks.places),
        z_transposed=Sparse.of(Z.T.tocsr()[is_random]),
        x_within_transposed=Sparse.of(X_within.T.tocsr()[~is_random]),
        coordinates=Sparse.of(coordinates),
        coordinates_transposed=Sparse.of(coordinates.T),
        within=_diagonal_blocks(within, width),
        grams=grams,
        xx=_diagonal_blocks(X.T @ X, width)[:, m:, m:].copy(),
        mean_zz=tuple(layout.unit_grams(level).mean(axis=0)[..., None] for level in range(structure.depth)),
        shape=blocks.shape,
    )


def _sparse_rows(
    values: Annotated[Floats, "rows k"], first: Annotated[Integers, "rows"], n_columns: int
) -> Annotated[scipy.sparse.csr_array, "rows n_columns"]:
    """Lay each row's values into a sparse matrix, from its `first` column on."""
    rows, columns = np.nonzero(values)
    return scipy.sparse.csr_array((values[rows, columns], (rows, first[rows] + columns)), (len(values), n_columns))


def _random_columns(layout: Layout, blocks: Blocks, width: int) -> Annotated[scipy.sparse.csr_array, "rows blocks*P"]:
    """Z of all levels but the last, with zeros where each block's X goes."""
    by_level = []
    for level in range(len(blocks.places)):
        z = layout.z[:, layout.structure.columns(level)]
        by_level.append(_sparse_rows(z, blocks.first_columns(layout, level, width), blocks.count * width))
    return sum(by_level[1:], by_level[0])


def _diagonal_blocks(matrix: scipy.sparse.csr_array, width: int) -> Annotated[np.ndarray, "blocks width width 1"]:
    """Turn a block-diagonal matrix into a dense stack."""
    entries = matrix.tocoo()
    stack = np.zeros((matrix.shape[0], width))
    stack[entries.row, entries.col % width] = entries.data
    return stack.reshape(-1, width, width, 1)


def reduce(layout: Layout, columns: Columns, sample: Sample) -> Reduced:
    """Reduce a batch of responses.

    The last level's drawn effects go straight into the coordinates, so their size costs the rest no precision.
    """
    effects = sample.effects or ()
    without_last = sample._replace(effects=effects[:-1] or None)
    coordinates, within = split(layout, columns.basis, stored(without_last.response(layout)))
    coordinates = coordinates[:, :, None]
    if effects:
        coordinates = coordinates + product(columns.r_factor, effects[-1][:, :, None])

    within = stored(within)
    n_blocks = columns.block.count
    zy = (columns.z_transposed @ within).reshape(n_blocks, -1, 1, within.shape[1])
    xy = (columns.x_within_transposed @ within).reshape(n_blocks, -1, 1, within.shape[1])
    yy = layout.squares(within)[None] if n_blocks == 1 else columns.block.sums(layout.cluster_sums(within**2))
    return Reduced(stored(coordinates), stored(namespace(within).concatenate([zy, xy], axis=1)), yy)
