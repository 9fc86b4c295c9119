"""Where the effects of all levels but the last lie: in blocks that no row joins, all of one shape."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import scipy

from rebjax.arrays import Floats, namespace
from rebjax.errors import TooLargeError
from rebjax.models.layout import Layout
from rebjax.numerics.groups import Groups
from rebjax.numerics.stacks import product, total, transposed, weighted_units

MOST_EFFECTS = 5000


@dataclass(frozen=True)
class Shape:
    """A block's m columns: level by level, and within a level unit by unit. Some units may be empty."""

    levels: tuple[tuple[int, int], ...]  # the units and the effects of each
    rows: tuple[int, ...]  # roughly those of a unit of each

    @property
    def size(self) -> int:
        return sum(units * q for units, q in self.levels)

    @property
    def spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate((units * q for units, q in self.levels), initial=0))]

    def part(self, levels: slice) -> Shape:
        return Shape(self.levels[levels], self.rows[levels])

    def by_unit(self, values: Floats) -> list[Floats]:
        """Each level's (blocks * units, q, k, B) stack, from (blocks, m, k, B)."""
        return [
            values[:, span].reshape(len(values) * units, q, *values.shape[2:])
            for span, (units, q) in zip(self.spans, self.levels)
        ]

    def times(self, matrices: Sequence[Floats], values: Floats) -> Floats:
        """Multiply each unit's rows of (blocks, m, k, B) by its level's (1, q, q, B) matrix."""
        if not self.levels:
            return values
        parts = [product(*pair) for pair in zip(matrices, self.by_unit(values))]
        joined = [part.reshape(len(values), units * q, *part.shape[2:]) for part, (units, q) in zip(parts, self.levels)]
        return joined[0] if len(joined) == 1 else namespace(*joined).concatenate(joined, axis=1)

    def diagonal(self, a: Floats, b: Floats) -> list[Floats]:
        """Each level's (blocks * units, q, q, B) diagonal blocks of a @ b', from two (blocks, m, k, B)."""
        return [product(left, transposed(right)) for left, right in zip(self.by_unit(a), self.by_unit(b))]


@dataclass(frozen=True, eq=False)
class Blocks:
    shape: Shape
    count: int
    of_clusters: np.ndarray  # the block of each unit of the last level
    places: list[np.ndarray]  # per level but the last (units,): each one's place among the blocks' units of that level

    def first_columns(self, layout: Layout, level: int, width: int) -> np.ndarray:
        """(rows,) where each one's effects of a level begin, if each block has `width` columns."""
        (units, q), place = self.shape.levels[level], self.places[level]
        return np.asarray(
            layout.to_rows(place // units * width + self.shape.spans[level].start + place % units * q, level)
        )


def find_blocks(layout: Layout) -> Blocks:
    """The outermost clusters if there are any; otherwise the design's connected parts, if that is less work."""
    structure = layout.structure
    codes = [np.asarray(layout.to_rows(np.arange(n), k))[layout.real] for k, n in enumerate(structure.units)]
    if structure.has_clusters:
        blocks = _arranged(layout, codes, codes[0])
    else:
        candidates = (_arranged(layout, codes, parts) for parts in (0 * codes[0], _connected(codes)))
        blocks = min(candidates, key=lambda found: found.count * (found.shape.size + layout.x.shape[1] + 4) ** 3)
    if (size := blocks.shape.size) * blocks.count**0.5 > MOST_EFFECTS:
        where = f", in each of {blocks.count:,} unconnected parts" * (blocks.count > 1)
        raise TooLargeError(
            f"This design is too large. Apart from the factor with most random effects it has {size:,} of "
            f"them{where}, and the limit is {int(MOST_EFFECTS / blocks.count**0.5):,}. Drop a random slope or a "
            "factor, or fit a part of the data."
        )
    return blocks


def _connected(codes: list[np.ndarray]) -> np.ndarray:
    """Each row's connected part."""
    firsts = np.cumsum([0, *(own.max() + 1 for own in codes)])
    others = np.concatenate([own + first for own, first in zip(codes[1:], firsts[1:])])
    edges = np.ones(len(others), bool), (np.tile(codes[0], len(codes) - 1), others)
    graph = scipy.sparse.coo_array(edges, (firsts[-1], firsts[-1]))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1][codes[0]]


def _arranged(layout: Layout, codes: list[np.ndarray], parts: np.ndarray) -> Blocks:
    """`codes` and `parts` are those of the real rows."""
    levels, places = [], []
    for own, units, sizes in zip(codes[:-1], layout.structure.units, layout.structure.blocks):
        block = np.zeros(units, np.int32)
        block[own] = parts
        counts, order = np.bincount(block), np.argsort(block, kind="stable")
        rank = np.argsort(order) - (np.cumsum(counts) - counts)[block]
        levels.append((int(counts.max()), sum(sizes)))
        places.append((block * counts.max() + rank).astype(np.int32))
    of_last = np.zeros(layout.structure.units[-1], np.int32)
    of_last[codes[-1]] = parts
    rows = tuple(len(parts) // units for units in layout.structure.units[:-1])
    return Blocks(Shape(tuple(levels), rows), int(parts.max()) + 1, of_last, places)


def by_block(clusters: Groups, parts: Sequence[Floats]) -> list[Floats]:
    """Sum each level's stack of units into the blocks. `clusters` takes the last level's there."""
    sums = [total(part.reshape(clusters.count, -1, *part.shape[1:]).swapaxes(0, 1))[0] for part in parts[:-1]]
    return [*sums, clusters.sums(parts[-1])]


def over_blocks(values: Floats, weights: Floats | None) -> Floats:
    """The sum over the blocks, keeping their axis. `weights` are (blocks, B)."""
    return total(weighted_units(values, weights))
