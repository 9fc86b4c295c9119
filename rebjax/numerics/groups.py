"""Sums over groups of rows that are known on the host, as gathers.

A scatter costs a CPU as much for each index as for a hundred additions, and a GPU adds scattered
values in no fixed order. Groups that are themselves drawn inside a kernel have to use one.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import numpy as np

from rebjax.arrays import Floats, Integers, namespace
from rebjax.numerics.loops import stored
from rebjax.numerics.rows import sum_by, take

_WIDEST = 8  # terms of one pass
_MOST_READS = 5  # per row; beyond that, padding costs more than a scatter
_PASS_COST = 100  # in reads


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Groups:
    index: Integers  # (rows,) the group of each
    count: int = field(metadata={"static": True})
    passes: tuple[Integers, ...] = ()  # each (width, sums): the rows to add, or -1

    @classmethod
    def of(cls, index: np.ndarray, count: int) -> Groups:
        """On the host. No group may be empty."""
        sizes = np.bincount(index, minlength=count)
        cost, width = min((_cost(sizes, width), width) for width in range(2, _WIDEST + 1))
        if cost > _MOST_READS * (len(index) + _PASS_COST):
            return cls(index, count)
        rows = np.argsort(index, kind="stable")
        passes: list[np.ndarray] = []
        while not passes or sizes.max() > 1:
            width = min(width, sizes.max())
            sums = -(-sizes // width)
            table = np.full(sums.sum() * width, -1, np.int32)
            table[np.arange(len(rows)) + np.repeat(np.cumsum(sums * width - sizes) - (sums * width - sizes), sizes)] = (
                rows
            )
            passes.append(table.reshape(-1, width).T.copy())
            rows, sizes = np.arange(sums.sum()), sums
        return cls(index, count, tuple(passes))

    def sums(self, values: Floats) -> Floats:
        """(count, ...) from (rows, ...)."""
        xp = namespace(values, self.index)
        if xp is np or not self.passes:
            return sum_by(values, self.index, self.count)
        for table in self.passes:
            values, shape = stored(values), (-1, *[1] * (values.ndim - 1))
            terms = (xp.where(rows.reshape(shape) >= 0, take(values, rows.clip(min=0)), 0) for rows in table[1:])
            values = sum(terms, take(values, table[0]))
        return stored(values)

    def spread(self, values: Floats) -> Floats:
        """(rows, ...): each row gets its group's value."""
        return take(values, self.index)


def _cost(sizes: np.ndarray, width: int) -> int:
    cost = 0
    while sizes.max() > 1:
        width = min(width, sizes.max())
        sizes = -(-sizes // width)
        cost += width * sizes.sum() + _PASS_COST
    return cost
