"""Where the effects of all levels but the last lie: in blocks that no row joins, all of one shape.

V is block diagonal in the same way, so each block adds a part of its own to the likelihood.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Annotated

import numpy as np
import scipy

from rebjax.common.arrays import Floats, namespace
from rebjax.errors import TooLargeError
from rebjax.models.layout import Layout
from rebjax.numerics.groups import Groups
from rebjax.numerics.stacks import product, total, transposed, weighted_units

MOST_EFFECTS = 5000  # in a lone block. Several may hold as many matrix entries between them
_OVERHEAD_COLUMNS = 4  # a block costs about as much as if it had this many more columns


@dataclass(frozen=True)
class Shape:
    """A block's m columns: level by level, and within a level unit by unit. Some units may be empty."""

    levels: tuple[tuple[int, int], ...]  # of each: its units in a block, and q, the effects of a unit
    rows_per_unit: tuple[int, ...]  # of each, roughly

    @property
    def size(self) -> int:
        """m."""
        return sum(units * q for units, q in self.levels)

    @property
    def spans(self) -> list[slice]:
        """Where each level lies among the columns."""
        widths = [units * q for units, q in self.levels]
        return [slice(start, stop) for start, stop in pairwise(accumulate(widths, initial=0))]

    def part(self, levels: slice) -> Shape:
        """The shape of these levels alone."""
        return Shape(self.levels[levels], self.rows_per_unit[levels])

    def by_unit(self, values: Annotated[Floats, "blocks m k B"]) -> list[Annotated[Floats, "blocks*units q k B"]]:
        """Split the blocks' rows into a stack for each level, with a matrix for each unit."""
        return [
            values[:, span].reshape(len(values) * units, q, *values.shape[2:])
            for span, (units, q) in zip(self.spans, self.levels)
        ]

    def times(
        self, matrices: Sequence[Annotated[Floats, "1 q q B"]], values: Annotated[Floats, "blocks m k B"]
    ) -> Annotated[Floats, "blocks m k B"]:
        """Multiply by a block-diagonal matrix, such as L, which repeats each level's matrix for all its units."""
        if not self.levels:
            return values
        by_level = []
        for matrix, stack, (units, q) in zip(matrices, self.by_unit(values), self.levels):
            multiplied = product(matrix, stack)
            by_level.append(multiplied.reshape(len(values), units * q, *multiplied.shape[2:]))
        return by_level[0] if len(by_level) == 1 else namespace(*by_level).concatenate(by_level, axis=1)

    def unit_diagonal(
        self, a: Annotated[Floats, "blocks m k B"], b: Annotated[Floats, "blocks m k B"]
    ) -> list[Annotated[Floats, "blocks*units q q B"]]:
        """Each unit's square on the diagonal of a b', without the rest of that product."""
        return [product(left, transposed(right)) for left, right in zip(self.by_unit(a), self.by_unit(b))]


@dataclass(frozen=True, eq=False)
class Blocks:
    """An assignment of every level's units to blocks."""

    shape: Shape
    count: int
    of_clusters: Annotated[np.ndarray, "clusters"]  # the block of each unit of the last level
    places: list[Annotated[np.ndarray, "units"]]  # per other level: each unit's place in the stack of `Shape.by_unit`

    def first_columns(self, layout: Layout, level: int, width: int) -> Annotated[np.ndarray, "rows"]:
        """Where each row's effects of a level begin, if blocks of `width` columns stand side by side."""
        units, q = self.shape.levels[level]
        block, unit = np.divmod(self.places[level], units)
        first = block * width + self.shape.spans[level].start + unit * q
        return np.asarray(layout.to_rows(first, level))


def find_blocks(layout: Layout) -> Blocks:
    """Divide a design into its outermost clusters, or else its connected parts if they are less work than one block."""
    structure = layout.structure
    codes = [np.asarray(layout.to_rows(np.arange(n), level))[layout.real] for level, n in enumerate(structure.units)]

    def work(blocks: Blocks) -> int:
        return blocks.count * (blocks.shape.size + layout.x.shape[1] + _OVERHEAD_COLUMNS) ** 3

    if structure.has_clusters:
        blocks = _arrange(layout, codes, codes[0])
    else:
        whole = _arrange(layout, codes, np.zeros_like(codes[0]))
        in_parts = _arrange(layout, codes, _connected_parts(codes))
        blocks = min(whole, in_parts, key=work)
    _check_size(blocks)
    return blocks


def _check_size(blocks: Blocks) -> None:
    size = blocks.shape.size
    if size * blocks.count**0.5 > MOST_EFFECTS:
        where = f", in each of {blocks.count:,} unconnected parts" if blocks.count > 1 else ""
        raise TooLargeError(
            f"This design is too large. Apart from the factor with most random effects it has {size:,} of "
            f"them{where}, and the limit is {int(MOST_EFFECTS / blocks.count**0.5):,}. Drop a random slope or a "
            "factor, or fit a part of the data."
        )


def _connected_parts(codes: list[Annotated[np.ndarray, "N"]]) -> Annotated[np.ndarray, "N"]:
    """Find each row's connected part, in the graph whose nodes are all the units and whose edges are shared rows."""
    first_nodes = np.cumsum([0, *(level_codes.max() + 1 for level_codes in codes)])
    n_nodes = first_nodes[-1]
    # It is enough to join each row's unit of the first level to its other units.
    tails = np.tile(codes[0], len(codes) - 1)
    heads = np.concatenate([level_codes + first for level_codes, first in zip(codes[1:], first_nodes[1:])])
    graph = scipy.sparse.coo_array((np.ones(len(heads), bool), (tails, heads)), (n_nodes, n_nodes))
    _, part_of_node = scipy.sparse.csgraph.connected_components(graph, directed=False)
    return part_of_node[codes[0]]


def _arrange(
    layout: Layout, codes: list[Annotated[np.ndarray, "N"]], block_of_row: Annotated[np.ndarray, "N"]
) -> Blocks:
    """Give each unit a place in its rows' block. Every block has room for as many units as the fullest."""
    structure = layout.structure

    def block_of_units(level: int) -> np.ndarray:
        block = np.zeros(structure.units[level], np.int32)
        block[codes[level]] = block_of_row
        return block

    levels = []
    places = []
    for level in range(structure.depth - 1):
        block = block_of_units(level)
        counts = np.bincount(block)
        first_of_block = np.cumsum(counts) - counts
        rank_in_block = np.argsort(np.argsort(block, kind="stable")) - first_of_block[block]
        q = sum(structure.blocks[level])
        levels.append((int(counts.max()), q))
        places.append((block * counts.max() + rank_in_block).astype(np.int32))
    rows_per_unit = tuple(len(block_of_row) // units for units in structure.units[:-1])
    return Blocks(Shape(tuple(levels), rows_per_unit), int(block_of_row.max()) + 1, block_of_units(-1), places)


def by_block(
    clusters: Groups, parts: Sequence[Annotated[Floats, "units ... B"]]
) -> list[Annotated[Floats, "blocks ... B"]]:
    """Sum each level's stack of units into the blocks. `clusters` takes the last level's there."""
    sums = [total(part.reshape(clusters.count, -1, *part.shape[1:]).swapaxes(0, 1))[0] for part in parts[:-1]]
    return [*sums, clusters.sums(parts[-1])]


def over_blocks(
    values: Annotated[Floats, "blocks ... B"], weights: Annotated[Floats, "blocks B"] | None
) -> Annotated[Floats, "1 ... B"]:
    """Sum over the blocks, counting each as often as a resample holds it."""
    return total(weighted_units(values, weights))
