"""A design's rows, sorted by cluster, as models and schemes share them.

Replicates lie on the last axis (B). An axis of length 1 there means "the same for all replicates".
Everything is in standard units: orthonormal fixed columns, a response and Z of unit size, and errors of one variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Annotated, NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.common.parameter import Parameter
from rebjax.design.parameters import covariance_entries
from rebjax.families import Family
from rebjax.numerics.groups import Groups
from rebjax.numerics.padding import capacity, padded
from rebjax.numerics.rows import shift, take
from rebjax.numerics.stacks import total
from rebjax.numerics.streams import TWO_PER_WORD
from rebjax.structures import Correlation


@dataclass(frozen=True)
class Structure:
    """What a kernel is compiled for, besides array shapes."""

    blocks: tuple[tuple[int, ...], ...]  # per level, outermost first: sizes of the correlated blocks
    units: tuple[int, ...]  # per level, with any empty ones
    largest: int  # no innermost cluster has more rows
    intercept_only: bool  # one level with one random intercept
    reml: bool
    family: Family
    correlation: Correlation  # without the name of its column
    extras: tuple[Parameter, ...]
    weighted: bool = False  # each row was multiplied by the root of its weight
    crossed: bool = False
    has_clusters: bool = True  # the first level contains all the others
    most_trials: int | None = None  # a bound on those of a row, if it is small
    without_effects: bool = False  # as in `Design`
    has_row_effects: bool = False  # every innermost cluster is a singleton, and the model is identified all the same

    @property
    def depth(self) -> int:
        return len(self.blocks)

    def columns(self, level: int) -> slice:
        """Where a level's effects lie in `Layout.z`."""
        start = sum(map(sum, self.blocks[:level]))
        return slice(start, start + sum(self.blocks[level]))

    def spans(self, level: int) -> list[slice]:
        """Where each block lies among a level's effects."""
        return [slice(*ends) for ends in pairwise(accumulate(self.blocks[level], initial=0))]

    def entries(self, level: int) -> list[tuple[int, int]]:
        """The free (row, column) entries of a level's covariance: by block, variances first."""
        return covariance_entries(self.blocks[level])

    @property
    def all_entries(self) -> list[tuple[int, int, int]]:
        """(level, row, column) of every variance and covariance of the effects, in the parameters' order."""
        return [(level, *entry) for level in range(self.depth) for entry in self.entries(level)]

    def patterns(self, level: int, dtype: np.dtype) -> np.ndarray:
        """(q, q, all entries): where each parameter stands in a level's covariance matrix."""
        size = sum(self.blocks[level])
        patterns = np.zeros((size, size, len(self.all_entries)), dtype)
        for j, (k, row, column) in enumerate(self.all_entries):
            if k == level:
                patterns[row, column, j] = patterns[column, row, j] = 1
        return patterns

    def in_entries(self, level: int, gradient: Floats) -> Floats:
        """(units, entries, B) from (units, q, q, B) derivatives in a matrix, which holds each covariance twice."""
        rows, columns = np.transpose(self.entries(level))
        return gradient[:, rows, columns] * (1 + (rows != columns)).astype(gradient.dtype)[:, None]


class Counted(NamedTuple):
    """What counts need besides. The linear predictor is offset + scale * (X gamma + Z u)."""

    offset: Floats  # (rows,)
    trials: Floats  # (rows,) 1 for a family without any, and 0 on padding
    scale: Floats  # ()


class Series(NamedTuple):
    """What correlated errors need besides, in standard time. The rows of each innermost cluster are in its order.

    A `Markov` structure needs no patterns, and has none.
    """

    gaps: Annotated[Floats, "rows"]  # since the row before; 0 in a series' first
    positions: Annotated[Integers, "rows"]  # within the series
    patterns: Annotated[Integers, "rows"]  # series with the same times have the same one
    pattern_times: Annotated[Floats, "patterns longest"]  # the last is repeated to fill the row
    pattern_mask: Annotated[Floats, "patterns longest"]  # 0 on those repeats
    starts: Annotated[Floats, "parameters starts"]  # as the structure gives them

    def of_rows(self, move: Callable[[Floats], Floats]) -> Series:
        """After moving, copying or padding the rows."""
        return self._replace(gaps=move(self.gaps), positions=move(self.positions), patterns=move(self.patterns))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """A design with its rows sorted by cluster and padded with zero rows to whole slots. Clusters may be empty."""

    x: Floats  # (rows, p)
    z: Floats  # (rows, effects of all levels)
    mask: Floats  # (rows,) 1 on real rows
    real: Integers  # (N or more,) where the real rows are, ascending; any further entries point at padding
    counts: Integers  # (levels + 1,) the real units of each level, which come first, and then N
    sizes: Floats  # (innermost clusters,) real rows in each
    slots: Groups  # into innermost clusters
    parents: tuple[Groups, ...]  # for each level but the first: its units into those of the level above
    structure: Structure = field(metadata={"static": True})
    of_counts: Counted | None = None
    of_series: Series | None = None

    @property
    def counted(self) -> Counted:
        assert self.of_counts is not None
        return self.of_counts

    @property
    def series(self) -> Series:
        assert self.of_series is not None
        return self.of_series

    @property
    def n_lags(self) -> int:
        """How many rows of a series, itself included, a row's error depends on."""
        return self.series.pattern_times.shape[1] or 2

    def residual_dof(self, n_rows: Floats) -> Floats:
        """The divisor of the residual sum of squares."""
        return n_rows - self.x.shape[1] if self.structure.reml else n_rows

    @property
    def width(self) -> int:
        return len(self.mask) // len(self.slots.index)

    @property
    def row_clusters(self) -> Integers:
        """(rows,) the innermost cluster of each, padding included."""
        return self.slots.index.repeat(self.width)

    @property
    def top_sizes(self) -> Floats:
        """(outermost clusters,) real rows in each."""
        return self.to_top(self.sizes, self.structure.depth - 1)

    def padded(self) -> Layout:
        """On the host: with zero rows and empty units after the others, up to shapes that similar designs share."""
        n_slots, units = capacity(len(self.slots.index)), tuple(map(capacity, self.structure.units))
        x, z, mask = (padded(values, n_slots * self.width) for values in (self.x, self.z, self.mask))
        # Rows are drawn in another way from a pool above this size, so no bound on a pool may cross it.
        real = np.full(len(mask) if len(self.real) > TWO_PER_WORD else min(len(mask), TWO_PER_WORD), mask.argmin())
        real[: len(self.real)], largest = self.real, 16
        while largest < self.structure.largest:
            largest *= 4
        parents = tuple(above.padded(*pair) for above, *pair in zip(self.parents, units[1:], units))
        sizes, structure = padded(self.sizes, units[-1]), replace(self.structure, units=units, largest=largest)
        counted = self.of_counts and self.counted._replace(
            offset=padded(self.counted.offset, len(mask)), trials=padded(self.counted.trials, len(mask))
        )
        series = self.of_series and self.series.of_rows(lambda values: padded(values, len(mask)))
        slots = self.slots.padded(n_slots, units[-1])
        return Layout(x, z, mask, real, self.counts, sizes, slots, parents, structure, counted, series)

    def exists(self, level: int) -> Flags:
        """(units,): which of a level's units are real."""
        return namespace(self.counts).arange(self.structure.units[level], dtype=np.int32) < self.counts[level]

    def slot_sums(self, values: Floats, power: int = 1) -> Floats:
        """Of the rows of any number of slots, by plain additions. No power is stored."""
        by_slot = values.reshape(len(values) // self.width, self.width, *values.shape[1:])
        first, *others = (by_slot[:, j] if power == 1 else by_slot[:, j] ** power for j in range(self.width))
        return sum(others, first)

    def cluster_sums(self, values: Floats) -> Floats:
        """Sum rows into innermost clusters."""
        return self.slots.sums(self.slot_sums(values))

    def squares(self, values: Floats) -> Floats:
        """(B,) sums of squares of (rows, B)."""
        return total(self.slot_sums(values, 2))[0]

    def weighted_sums(self, values: Floats, weights: Floats) -> Floats:
        """(innermost clusters, k, B): the sums of (rows, k) values under each of the (rows, B) weights."""
        values, weights = (one.reshape(len(self.slots.index), self.width, -1) for one in (values, weights))

        def of_slots(slots: Integers) -> Floats:
            first, *others = (
                take(values, slots)[:, j, :, None] * take(weights, slots)[:, j, None] for j in range(self.width)
            )
            return sum(others, first)

        return self.slots.sums_of(of_slots)

    def cluster_products(self, a: Floats, b: Floats) -> Floats:
        """(innermost clusters, columns of a, columns of b): a' b within each."""
        if namespace(a, b) is np:  # by slot, to spare the memory of a product for each row
            a, b = (values.reshape(len(self.slots.index), self.width, values.shape[1]) for values in (a, b))
            return self.slots.sums(a.swapaxes(1, 2) @ b)
        return self.cluster_sums(a[:, :, None] * b[:, None])

    def centre(self, values: Floats) -> tuple[Floats, Floats]:
        """Split (rows, k) values into innermost-cluster means and deviations from them."""
        means = self.cluster_sums(values) / self.sizes.clip(min=1)[:, None]
        return means, (values - self.to_rows(means, -1)) * self.mask[:, None]

    def to_level(self, values: Floats, level: int, target: int) -> Floats:
        """Repeat the values of a level's units for their descendants in `target`."""
        for parents in self.parents[level:target]:
            values = parents.spread(values)
        return values

    def to_rows(self, values: Floats, level: int) -> Floats:
        """Repeat the values of a level's units for their rows, padding included."""
        depth = self.structure.depth
        by_slot = self.slots.spread(self.to_level(values, level % depth, depth - 1))
        return by_slot.repeat(self.width, axis=0)

    def to_top(self, values: Floats, level: int) -> Floats:
        """Sum the values of a level's units into their outermost clusters."""
        for parents in reversed(self.parents[:level]):
            values = parents.sums(values)
        return values

    def top_sums(self, values: Floats) -> Floats:
        """Sum rows into outermost clusters."""
        return self.unit_sums(values, 0)

    def unit_sums(self, values: Floats, level: int) -> Floats:
        """Sum rows into a level's units."""
        values = self.cluster_sums(values)
        for parents in reversed(self.parents[level:]):
            values = parents.sums(values)
        return values

    def unit_grams(self, level: int) -> Floats:
        """(units, q, q): Z'Z of each of a level's units."""
        z = self.z[:, self.structure.columns(level)]
        return namespace(z).stack([self.unit_sums(column[:, None] * z, level) for column in z.T], axis=1)

    def reaches(self, level: int, columns: slice) -> Flags:
        """(units,): whether any of these columns of a level's effects is other than zero in each unit."""
        return self.unit_sums((self.z[:, self.structure.columns(level)][:, columns] ** 2).sum(axis=1), level) > 0

    def random_part(self, effects: tuple[Floats, ...]) -> Floats:
        """Z u as (rows, B), from effects of shape (units, q, B) per level."""
        part = np.zeros((), self.z.dtype)
        for level, values in enumerate(effects):
            for j, column in enumerate(self.z[:, self.structure.columns(level)].T):
                part = part + column[:, None] * self.to_rows(values[:, j], level)
        return part

    def predictor(self, gamma: Floats, effects: tuple[Floats, ...] = ()) -> Floats:
        """(rows, B) linear, of counts."""
        return self.counted.offset[:, None] + self.counted.scale * (self.x @ gamma + self.random_part(effects))

    def follows(self) -> Floats:
        """(rows, 1): 1 where a row continues the cluster of the row before it."""
        cluster = self.row_clusters + 1
        return (self.mask * (cluster == shift(cluster, 1)))[:, None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CrossedLayout(Layout):
    """The "innermost" clusters are the units of the last level.

    If the first level contains the others, `parents` take each of those straight to it. Otherwise
    there are no outermost clusters, and no `parents`.
    """

    memberships: tuple[Groups, ...] = ()  # for each level but the last: the rows into its units

    def to_level(self, values: Floats, level: int, target: int) -> Floats:
        return values if level == target else self.parents[target - 1].spread(values)

    def to_rows(self, values: Floats, level: int) -> Floats:
        if level % self.structure.depth == len(self.memberships):
            return super().to_rows(values, level)
        return self.memberships[level].spread(values)

    def to_top(self, values: Floats, level: int) -> Floats:
        return self.parents[level - 1].sums(values) if level else values

    def unit_sums(self, values: Floats, level: int) -> Floats:
        return self.cluster_sums(values) if level == len(self.memberships) else self.memberships[level].sums(values)
