"""Sums over groups of rows that are known on the host, as gathers or as a small matrix.

A scatter costs a CPU as much for each index as for a hundred additions, and a GPU adds scattered
values in no fixed order. Groups that are themselves drawn inside a kernel have to use one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Annotated

import jax
import numpy as np
import scipy

from rebjax.common.arrays import Flags, Floats, Integers, namespace, rounded_up
from rebjax.numerics.loops import stored
from rebjax.numerics.padding import places
from rebjax.numerics.rows import sum_by, take
from rebjax.numerics.stacks import matrix_times

_WIDEST = 8  # terms of one pass
_MOST_READS = 5  # per row; beyond that, padding costs more than a scatter
_PASS_COST = 100  # in reads
_SMALL_MATRIX = 2048  # entries

_Shapes = list[tuple[int, int]]
"""The (width, sums) of each pass."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Groups:
    index: Integers  # (rows,) the group of each
    count: int = field(metadata={"static": True})
    counted: Flags | None = None  # (rows,) whether each belongs to it, unless all do
    passes: tuple[tuple[Integers, Flags], ...] = ()  # each (width, sums): the rows to add, and whether to
    matrix: Floats | None = None  # (count, rows)

    @classmethod
    def of(cls, index: np.ndarray, count: int) -> Groups:
        """On the host. A row whose index is -1 is in no group."""
        sizes = np.bincount(index[index >= 0], minlength=count)
        groups = cls(index.clip(min=0), count, None if (index >= 0).all() else index >= 0)
        return groups._planned(partial(_exact_shapes, sizes))

    def padded(self, rows: int, count: int) -> Groups:
        """With more rows, which are in no group, and empty groups. Similar groups then have equal shapes."""
        index, counted = np.full(rows, max(count - 1, 0), np.int32), np.zeros(rows, bool)
        index[: len(self.index)], counted[: len(self.index)] = self.index, self.counted is None or self.counted
        largest = rounded_up(int(np.bincount(index[counted]).max(initial=1)), 2)
        return Groups(index, count, counted)._planned(partial(_bounding_shapes, rows, count, largest))

    def _planned(self, shapes_for: Callable[[int], _Shapes]) -> Groups:
        index = np.asarray(self.index)
        rows = np.arange(len(index)) if self.counted is None else np.flatnonzero(self.counted)
        if self.count * len(index) <= max(_SMALL_MATRIX, _WIDEST * len(index)):
            matrix = np.zeros((self.count, len(index)))
            matrix[index[rows], rows] = 1
            return Groups(index, self.count, self.counted, matrix=matrix)
        shapes = min(map(shapes_for, range(2, _WIDEST + 1)), key=_cost)
        if _cost(shapes) > _MOST_READS * (len(index) + _PASS_COST):
            return self
        sizes = np.bincount(index[rows], minlength=self.count)
        passes = _tables(rows[np.argsort(index[rows], kind="stable")], sizes, shapes)
        return Groups(index, self.count, self.counted, tuple(passes))

    def sums(self, values: Floats) -> Floats:
        """(count, ...) from (rows, ...)."""
        xp, column = namespace(values, self.index), (-1, *[1] * (values.ndim - 1))
        if xp is np and values.dtype.kind in "fc":
            flat = values.reshape(len(values), math.prod(values.shape[1:]))
            return (self._incidence @ flat).astype(values.dtype, copy=False).reshape(self.count, *values.shape[1:])
        if xp is np or not (self.passes or self.matrix is not None):
            values = values if self.counted is None else xp.where(self.counted.reshape(column), values, 0)
            return sum_by(values, self.index, self.count)
        if self.matrix is not None:
            return matrix_times(self.matrix, values)
        return self.sums_of(partial(take, stored(values)))

    @cached_property
    def _incidence(self) -> Annotated[scipy.sparse.csr_array, "count rows"]:
        """On the host, where its product is several times as fast as NumPy's sums by group."""
        rows = np.arange(len(self.index)) if self.counted is None else np.flatnonzero(self.counted)
        entries = np.ones(len(rows)), (np.asarray(self.index)[rows], rows)
        return scipy.sparse.csr_array(entries, (self.count, len(self.index)))

    def sums_of(self, rows_at: Callable[[Integers], Floats]) -> Floats:
        """`sums` of the rows that a function gives for their numbers, without storing them all where it can."""
        if not self.passes:
            return self.sums(rows_at(np.arange(len(self.index), dtype=np.int32)))
        for table, used in self.passes:
            terms = (rows_at(rows) for rows in table)
            first, *others = (
                namespace(is_used, term).where(is_used.reshape(-1, *[1] * (term.ndim - 1)), term, 0)
                for is_used, term in zip(used, terms)
            )
            values = stored(sum(others, first))
            rows_at = partial(take, values)
        return values

    def spread(self, values: Floats) -> Floats:
        """(rows, ...): each row gets its group's value. One that is in no group gets some group's."""
        return take(values, self.index)


def _exact_shapes(sizes: np.ndarray, width: int) -> _Shapes:
    shapes = []
    while sizes.max() > width:
        sizes = -(-sizes // width)
        shapes.append((width, int(sizes.sum())))
    return [*shapes, (int(sizes.max(initial=1)), len(sizes))]


def _bounding_shapes(rows: int, count: int, largest: int, width: int) -> _Shapes:
    """Shapes that hold any `count` groups of at most `largest` rows each, and `rows` in all."""
    shapes = []
    while largest > width:
        rows, largest = min(rows, (rows + (width - 1) * count) // width), -(-largest // width)
        shapes.append((width, rows))
    return [*shapes, (largest, count)]


def _cost(shapes: _Shapes) -> int:
    return sum(width * sums + _PASS_COST for width, sums in shapes)


def _tables(rows: np.ndarray, sizes: np.ndarray, shapes: _Shapes) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`rows` are sorted by group."""
    for number, (width, capacity) in enumerate(shapes, 1):
        sums = np.ones_like(sizes) if number == len(shapes) else -(-sizes // width)
        table = np.full(capacity * width, -1, np.int32)
        table[places(sizes, sums * width)] = rows
        by_term = table.reshape(-1, width).T.copy()
        yield by_term.clip(min=0), by_term >= 0
        rows, sizes = np.arange(sums.sum()), sums
