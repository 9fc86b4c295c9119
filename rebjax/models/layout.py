"""A design's rows, sorted by cluster, as models and schemes share them.

- A *level* is a grouping factor with its random effects, of which it may have none. Level 0 is the outermost.
- A *unit* is one group of a level: a school, or a class within it.
- A *cluster* is a unit of the last level (an innermost cluster, which is what a method's name means by the word) or
  of the first (an outermost cluster, or "top", which is independent of the others).
- A *slot* is `width` consecutive rows of one innermost cluster. Zero rows pad each cluster to whole slots, so a sum
  by cluster starts with plain additions within slots. Rows and units that are not padding are *real*.

Everything is in standard units: orthonormal fixed columns, a response and Z of unit size, and errors of one variance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

import jax
import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.models.structure import Structure
from rebjax.numerics.groups import Groups
from rebjax.numerics.padding import capacity, padded
from rebjax.numerics.rows import shift, take
from rebjax.numerics.stacks import total
from rebjax.numerics.streams import TWO_PER_WORD
from rebjax.structures.sheets import Sheets

_LEAST_SIZE_BOUND, _SIZE_BOUND_RATIO = 16, 4  # a padded `largest` is 16, 64, 256, ..., so that few kernels serve all


class Counted(NamedTuple):
    """What a generalised model needs besides, whether its response is a count or gamma.

    The linear predictor is offset + scale * (X gamma + Z u).
    """

    offset: Annotated[Floats, "rows"]
    trials: Annotated[Floats, "rows"]  # the family's `n`, as `families/base.py` defines it
    scale: Floats  # one number


class OfSurvey(NamedTuple):
    """What a model of survey data needs besides. `design/survey.py` defines the terms."""

    row_weights: Annotated[Floats, "rows"]
    cluster_weights: Annotated[Floats, "outermost"]  # with a mean of 1
    psus: Groups  # the outermost clusters into the sampling units
    strata: Groups  # and those into the strata
    stratum_sizes: Annotated[Integers, "strata"]
    dof: Integers  # one number
    factors: Annotated[Floats, "outermost R"] | None
    scales: Annotated[Floats, "R"] | None


class Patterns(NamedTuple):
    """Series with the same times and level of `by` share a *pattern*, and so a matrix, which they take from a sheet."""

    sheets: Sheets
    entries: Groups  # those of the (patterns, longest, longest) matrices into those of the sheets
    mask: Annotated[Floats, "patterns longest"]  # 0 beyond a pattern's length
    places: Groups  # the rows into the (patterns, longest) places


class Series(NamedTuple):
    """What correlated errors need besides, in standard time. The rows of each innermost cluster are in its order."""

    gaps: Annotated[Floats, "rows"]  # since the row before; 0 in a series' first
    positions: Annotated[Integers, "rows"]  # within the series
    membership: Annotated[Floats, "rows levels"]  # 1 for its level of `by`
    starts: Annotated[Floats, "parameters starts"]  # as the structure gives them, for each level of `by`
    patterns: Patterns | None = None  # a `Markov` structure needs none

    def of_rows(self, move: Callable[[Floats], Floats]) -> Series:
        """After copying or padding the rows."""
        patterns = self.patterns
        if patterns is not None:
            patterns = patterns._replace(places=Groups(move(patterns.places.index), patterns.places.count))
        return Series(move(self.gaps), move(self.positions), move(self.membership), self.starts, patterns)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layout:
    """A design with its rows sorted by cluster and padded with zero rows to whole slots. Clusters may be empty."""

    x: Annotated[Floats, "rows p"]
    z: Annotated[Floats, "rows effects"]  # of all levels, side by side
    mask: Annotated[Floats, "rows"]  # 1 on real rows
    real: Annotated[Integers, "N_or_more"]  # where the real rows are, ascending; any further entries point at padding
    counts: Annotated[Integers, "levels+1"]  # the real units of each level, which come first, and then N
    sizes: Annotated[Floats, "innermost"]  # real rows in each cluster
    slots: Groups  # into innermost clusters
    parents: tuple[Groups, ...]  # for each level but the first: its units into those of the level above
    structure: Structure = field(metadata={"static": True})
    of_counts: Counted | None = None  # for any generalised model
    of_series: Series | None = None  # for correlated errors
    of_submodels: Annotated[Floats, "rows r"] | None = None
    of_survey: OfSurvey | None = None

    @property
    def d(self) -> Annotated[Floats, "rows r"]:
        """The columns of the log dispersion, and then those of the zeros. There may be none."""
        return self.x[:, :0] if self.of_submodels is None else self.of_submodels

    @property
    def counted(self) -> Counted:
        assert self.of_counts is not None
        return self.of_counts

    @property
    def series(self) -> Series:
        assert self.of_series is not None
        return self.of_series

    @property
    def survey(self) -> OfSurvey:
        assert self.of_survey is not None
        return self.of_survey

    @property
    def n_lags(self) -> int:
        """How many rows of a series, itself included, a row's error depends on."""
        if self.of_series is None:
            return 1
        return 2 if self.series.patterns is None else self.series.patterns.mask.shape[1]

    def residual_dof(self, n_rows: Floats) -> Floats:
        """The divisor of the residual sum of squares."""
        return n_rows - self.x.shape[1] if self.structure.reml else n_rows

    @property
    def width(self) -> int:
        """The rows in a slot."""
        return len(self.mask) // len(self.slots.index)

    @property
    def row_clusters(self) -> Annotated[Integers, "rows"]:
        """The innermost cluster of each row, padding included."""
        return self.slots.index.repeat(self.width)

    @property
    def top_sizes(self) -> Annotated[Floats, "outermost"]:
        """The real rows in each outermost cluster."""
        return self.to_top(self.sizes, self.structure.depth - 1)

    @property
    def top_counts(self) -> Annotated[Floats, "outermost"]:
        """For how many rows each outermost cluster counts in its likelihood."""
        return self.top_sizes if self.of_survey is None else self.top_sums(self.survey.row_weights)

    def padded(self) -> Layout:
        """On the host: with zero rows and empty units after the others, up to shapes that similar designs share."""
        n_slots = capacity(len(self.slots.index))
        n_rows = n_slots * self.width
        units = tuple(map(capacity, self.structure.units))
        x, z, mask = (padded(values, n_rows) for values in (self.x, self.z, self.mask))

        # Rows are drawn in another way from a pool above this size, so no bound on a pool may cross it.
        n_places = n_rows if len(self.real) > TWO_PER_WORD else min(n_rows, TWO_PER_WORD)
        real = np.full(n_places, mask.argmin())
        real[: len(self.real)] = self.real

        largest = _LEAST_SIZE_BOUND
        while largest < self.structure.largest:
            largest *= _SIZE_BOUND_RATIO
        structure = replace(self.structure, units=units, largest=largest)
        sizes = padded(self.sizes, units[-1])
        slots = self.slots.padded(n_slots, units[-1])
        parents = tuple(groups.padded(units[level + 1], units[level]) for level, groups in enumerate(self.parents))

        counted, series = self.of_counts, self.of_series
        if counted is not None:
            counted = Counted(padded(counted.offset, n_rows), padded(counted.trials, n_rows), counted.scale)
        if series is not None:
            series = series.of_rows(lambda values: padded(values, n_rows))
        d = None if self.of_submodels is None else padded(self.d, n_rows)
        return Layout(x, z, mask, real, self.counts, sizes, slots, parents, structure, counted, series, d)

    def of_present(self, is_present: Annotated[Flags, "rows"]) -> Layout:
        """With the other rows as padding. Only `real` still counts them, so no scheme may draw rows from it."""
        xp = namespace(is_present, self.mask)
        mask = self.mask * is_present
        counts = xp.concatenate([self.counts[:-1], mask.sum(keepdims=True).astype(self.counts.dtype)])
        return replace(self, x=self.x * mask[:, None], mask=mask, counts=counts, sizes=self.cluster_sums(mask))

    def exists(self, level: int) -> Annotated[Flags, "units"]:
        """Which of a level's units are real."""
        return namespace(self.counts).arange(self.structure.units[level], dtype=np.int32) < self.counts[level]

    def slot_sums(self, values: Floats, power: int = 1) -> Floats:
        """Sum a power of the rows of any number of slots into those slots, without storing the power."""
        by_slot = values.reshape(len(values) // self.width, self.width, *values.shape[1:])
        if namespace(values) is np:
            return (
                by_slot.sum(axis=1) if power == 1 else np.einsum("sw...,sw...->s...", by_slot, by_slot ** (power - 1))
            )
        first, *others = (by_slot[:, j] if power == 1 else by_slot[:, j] ** power for j in range(self.width))
        return sum(others, first)

    def cluster_sums(self, values: Floats) -> Floats:
        """Sum rows into innermost clusters."""
        return self.slots.sums(self.slot_sums(values))

    def squares(self, values: Annotated[Floats, "rows B"]) -> Annotated[Floats, "B"]:
        """The sum of squares of each column."""
        return total(self.slot_sums(values, 2))[0]

    def weighted_sums(
        self, values: Annotated[Floats, "rows k"], weights: Annotated[Floats, "rows B"]
    ) -> Annotated[Floats, "innermost k B"]:
        """Sum rows into innermost clusters, under each replicate's weights."""
        by_slot = len(self.slots.index), self.width
        values, weights = (part.reshape(*by_slot, part.shape[1]) for part in (values, weights))

        def of_slots(slots: Integers) -> Floats:
            first, *others = (
                take(values, slots)[:, j, :, None] * take(weights, slots)[:, j, None] for j in range(self.width)
            )
            return sum(others, first)

        return self.slots.sums_of(of_slots)

    def cluster_products(
        self, a: Annotated[Floats, "rows j"], b: Annotated[Floats, "rows k"]
    ) -> Annotated[Floats, "innermost j k"]:
        """The cross-product a'b within each innermost cluster."""
        if namespace(a, b) is np:  # by slot, to spare the memory of a product for each row
            a, b = (values.reshape(len(self.slots.index), self.width, values.shape[1]) for values in (a, b))
            return self.slots.sums(a.swapaxes(1, 2) @ b)
        return self.cluster_sums(a[:, :, None] * b[:, None])

    def centre(
        self, values: Annotated[Floats, "rows k"]
    ) -> tuple[Annotated[Floats, "innermost k"], Annotated[Floats, "rows k"]]:
        """Split values into innermost-cluster means and deviations from them."""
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
        by_cluster = self.to_level(values, level % depth, depth - 1)
        if namespace(by_cluster, self.mask) is np:
            return take(by_cluster, self.row_clusters)
        return self.slots.spread(by_cluster).repeat(self.width, axis=0)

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

    def unit_grams(self, level: int) -> Annotated[Floats, "units q q"]:
        """Z'Z of each of a level's units."""
        z = self.z[:, self.structure.columns(level)]
        by_column = [self.unit_sums(column[:, None] * z, level) for column in z.T]
        return namespace(z).stack(by_column, axis=1) if by_column else self.unit_sums(z[:, None][:, :0], level)

    def reaches(self, level: int, columns: slice) -> Annotated[Flags, "units"]:
        """Whether any of these columns of a level's effects is other than zero in each unit."""
        z = self.z[:, self.structure.columns(level)][:, columns]
        return self.unit_sums((z**2).sum(axis=1), level) > 0

    def random_part(self, effects: tuple[Annotated[Floats, "units q B"], ...]) -> Annotated[Floats, "rows B"]:
        """Z u, from each level's effects."""
        part = np.zeros((), self.z.dtype)
        for level, values in enumerate(effects):
            for j, column in enumerate(self.z[:, self.structure.columns(level)].T):
                part = part + column[:, None] * self.to_rows(values[:, j], level)
        return part

    def predictor(
        self, gamma: Annotated[Floats, "p B"], effects: tuple[Floats, ...] = ()
    ) -> Annotated[Floats, "rows B"]:
        """The linear predictor of a generalised model."""
        return self.counted.offset[:, None] + self.counted.scale * (self.x @ gamma + self.random_part(effects))

    def follows(self) -> Annotated[Floats, "rows 1"]:
        """1 where a row continues the cluster of the row before it."""
        cluster = self.row_clusters + 1  # so that none equals the zero that is shifted in
        return (self.mask * (cluster == shift(cluster, 1)))[:, None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CrossedLayout(Layout):
    """A layout whose levels are not all nested. The "innermost" clusters are the units of the last level.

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
