"""Draw a case resample as a tree of copies, from the outermost depth in (Ren et al. 2010).

Depth 0 holds the outermost clusters, and the last depth the rows. Each copy of a unit gets as many children as the
unit has: drawn from those with replacement at a resampled depth, and otherwise one copy of each.

A depth has a fixed number of *places*, of which the first hold copies, with siblings side by side.
The data are such a tree too, with one copy of everything, so a resample can be resampled in its turn.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rebjax.common.arrays import Floats, Integers, Words, namespace
from rebjax.models import Demand, Model
from rebjax.models.copies import in_use
from rebjax.models.layout import Layout
from rebjax.models.samples import Sample, Tree
from rebjax.numerics.loops import lane_by_lane
from rebjax.numerics.rows import running_total, sum_by, take
from rebjax.numerics.streams import Streams, scale_down
from rebjax.schemes.base import Assumption, Fitted, Scheme

PerPlace = Annotated[Integers, "places"]
WordsPerPlace = Annotated[Words, "places"] | None
"""The random bits with which a depth is resampled; None where it is only copied."""


class _Copies(NamedTuple):
    """One depth of the new tree."""

    originals: PerPlace  # the place in the old tree of which each is a copy
    parents: PerPlace  # in the new tree
    n_copies: Integers


@dataclass(frozen=True)
class Copying(Scheme):
    """`Cases`, bound to one design."""

    label: str
    depths: tuple[int, ...]  # those that are resampled, ascending
    pooled: bool
    capacities: tuple[int, ...]  # the number of places at every depth
    strata: tuple[tuple[int, ...], ...] = ()  # if any: at every depth, that of each original unit or layout row
    resamples_cases = True
    draws_effects = False

    @property
    def name(self) -> str:
        return self.label

    @property
    def assumptions(self) -> frozenset[Assumption]:
        return frozenset({"large clusters"} if 0 in self.depths else {"large clusters", "fixed clusters"})

    @property
    def demand(self) -> Demand:
        return Demand(copied_rows=self.capacities[-1])

    def pools(self, model: Model, fitted: Fitted) -> tuple[Floats, Tree]:
        """The residuals, and the tree to draw from, without a batch axis."""
        if fitted.tree is None:
            return fitted.residuals, _tree_of_the_data(model.layout)
        return fitted.residuals, jax.tree.map(lambda values: values[..., 0], fitted.tree)

    def draw(self, model: Model, pools: tuple[Floats, Tree], streams: Streams) -> Sample:
        residuals, tree = pools
        words = {depth: streams.fork(depth).words(self.capacities[depth]) for depth in self.depths}
        only_rows = self.depths[0] == len(self.capacities) - 1  # and then the replicates share most of the work
        work_per_replicate = 0 if only_rows else self.capacities[-1]
        trees = lane_by_lane(work_per_replicate, partial(self._resample, tree), jax.tree.map(jnp.transpose, words))
        return Sample(residuals, tree=jax.tree.map(jnp.transpose, trees), keeps_units=only_rows)

    def _resample(self, old: Tree, words: dict[int, Words]) -> Tree:
        """One replicate's tree."""
        by_depth: list[_Copies] = []
        for depth, capacity in enumerate(self.capacities):
            places = jnp.arange(capacity, dtype=jnp.int32)
            is_within_parents, drawing = self._draws_within_parents(depth), None if self.strata else words.get(depth)
            if is_within_parents:
                copies = _within_parents(old, depth, places, drawing, by_depth[-1])
            else:
                copies = _from_whole_depth(old, depth, places, drawing)
            if self.strata and depth in words:
                copies = _among_peers(old, depth, copies, words[depth], self.strata[depth], is_within_parents)
            by_depth.append(copies)
        return Tree(
            sources=tuple(take(sources, copies.originals) for sources, copies in zip(old.sources, by_depth)),
            parents=tuple(copies.parents for copies in by_depth),
            counts=tuple(copies.n_copies for copies in by_depth),
        )

    def _draws_within_parents(self, depth: int) -> bool:
        """Not so above the first resampled depth, where nothing changes, nor at the top or at a pooled depth."""
        if depth == self.depths[0]:
            return depth > 0 and not self.pooled
        return depth > self.depths[0]


def _tree_of_the_data(layout: Layout) -> Tree:
    """One copy of each unit and of each row."""
    xp = namespace(layout.real)
    sources = [*(xp.arange(count) for count in layout.structure.units), layout.real]
    cluster_of_row = take(layout.row_clusters, layout.real)
    parents = [xp.zeros_like(sources[0]), *(groups.index for groups in layout.parents), cluster_of_row]
    return Tree(
        sources=tuple(xp.asarray(values, np.int32) for values in sources),
        parents=tuple(xp.asarray(values, np.int32) for values in parents),
        counts=tuple(layout.counts),
    )


def _from_whole_depth(old: Tree, depth: int, places: PerPlace, words: WordsPerPlace) -> _Copies:
    """Draw from all the units of a depth, or keep them all. Each keeps its parent, since nothing above has moved."""
    count = old.counts[depth]
    originals = places if words is None else scale_down(words, count, len(old.sources[depth]))
    return _Copies(originals, take(old.parents[depth], originals), count)


def _within_parents(old: Tree, depth: int, places: PerPlace, words: WordsPerPlace, above: _Copies) -> _Copies:
    """Give each copy at the depth above its children, from among those of its original."""
    old_n_children = sum_by(in_use(old, depth).astype(jnp.int32), old.parents[depth], len(old.sources[depth - 1]))
    old_first_child = running_total(old_n_children) - old_n_children

    holds_a_parent = jnp.arange(len(above.originals)) < above.n_copies
    n_children = jnp.where(holds_a_parent, take(old_n_children, above.originals), 0)
    ends = running_total(n_children)  # of each parent's run of places
    count = ends[-1]
    holds_a_copy = places < count

    n_runs_ended = running_total(jnp.zeros_like(places).at[ends].add(1, mode="drop"))
    parents = jnp.where(holds_a_copy, n_runs_ended, 0)

    if words is None:
        rank_among_siblings = places - take(ends - n_children, parents)
    else:
        rank_among_siblings = scale_down(words, take(n_children, parents), len(old.sources[depth]))
    first_sibling = take(take(old_first_child, above.originals), parents)
    return _Copies(jnp.where(holds_a_copy, first_sibling + rank_among_siblings, 0), parents, count)


def _among_peers(
    old: Tree, depth: int, kept: _Copies, words: Words, strata: tuple[int, ...], is_within_parents: bool
) -> _Copies:
    """Replace each unit by a draw from its *peers*: those of its stratum and, if so asked, of its parent."""
    stratum = take(np.array(strata, np.int32), old.sources[depth])
    group = stratum + (max(strata) + 1) * old.parents[depth] if is_within_parents else stratum
    group = jnp.where(in_use(old, depth), group, np.iinfo(np.int32).max)
    in_order, by_group = jax.lax.sort_key_val(group, jnp.arange(len(group), dtype=jnp.int32))
    own = take(group, jnp.minimum(kept.originals, len(group) - 1))
    first, end = (jnp.searchsorted(in_order, own, side) for side in ("left", "right"))
    originals = take(by_group, first + scale_down(words, end - first, len(group)))
    return _Copies(originals, kept.parents if is_within_parents else take(old.parents[depth], originals), kept.n_copies)
