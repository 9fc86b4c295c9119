"""Case resampling at any levels of the hierarchy (Ren et al. 2010)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.errors import SchemeError, flag, suggestion
from rebjax.models import Demand, Model
from rebjax.models.copies import in_use
from rebjax.models.samples import Sample, Tree
from rebjax.numerics.loops import lane_by_lane
from rebjax.numerics.rows import running_total, sum_by, take
from rebjax.numerics.streams import Streams, scale_down
from rebjax.schemes import needs
from rebjax.schemes.base import Assumption, Fitted, Scheme
from rebjax.schemes.cluster import Cluster

_OVERFLOW_RISK = 1e-15


@dataclass(frozen=True)
class Cases:
    """Resample with replacement at each of the named levels, within the units already drawn.

    Parameters
    ----------
    levels : sequence of str or int
        Grouping factors, by name or by depth (0 is the outermost), and "row" for the observations.
        Two copies of a unit are independent units.
    pooled : bool
        Draw the units of the one named level from the whole sample, each keeping its parent.

    Examples
    --------
    >>> rj.bootstrap(model, rj.Cases(levels=("Subject", "row")), 200, seed=0).scheme
    'cases(Subject, row)'
    """

    levels: tuple[str | int, ...]
    pooled: bool = False
    resamples_cases: ClassVar[bool] = True
    draws_effects: ClassVar[bool] = False
    adjustment: ClassVar[None] = None

    def __post_init__(self) -> None:
        single = isinstance(self.levels, str | int)
        levels = (self.levels,) if single else tuple(self.levels or ())
        object.__setattr__(self, "levels", levels)
        object.__setattr__(self, "pooled", flag(self.pooled, "pooled"))
        if not levels:
            raise SchemeError("Cases needs levels: grouping factors, 'row', or both.")
        if self.pooled and len(levels) > 1:
            raise SchemeError(f"pooled=True takes exactly one of the levels, not {levels}.")

    @property
    def name(self) -> str:
        known = {Cases(("row",)): "within", Cases((0, "row")): "two_stage"}
        return known.get(self, f"cases({', '.join(map(str, self.levels))}{', pooled' * self.pooled})")

    def applies(self, model: Model) -> bool:
        return self.obstacle(model) is None

    def obstacle(self, model: Model) -> str | None:
        if "row" in self.levels:
            why = "copies of a row would pass for variance between the clusters"
            of_rows = needs.nested_factors(model, why) or needs.additive_errors(model, why)
            return needs.clusters_as_cases(model) or of_rows or needs.independent_errors(model)
        return needs.clusters_as_cases(model) or (_obstacle_to_inner_cases(model) if len(self.levels) > 1 else None)

    def bind(self, model: Model, groups: tuple[str, ...], generations: int = 1) -> Scheme:
        layout = model.layout
        depths = tuple(sorted(_depth(level, groups) for level in self.levels))
        if len(set(depths)) < len(depths):
            raise SchemeError(f"Cases names a level twice in levels={self.levels}.")
        if depths == (0,):
            return Cluster()
        if obstacle := _obstacle_to_inner_cases(model):
            raise SchemeError(f"Cases cannot draw within {groups[0]!r} in a model with {obstacle}. Use 'cluster'.")
        rows = np.asarray(layout.row_clusters)[layout.real]
        parents = [
            np.zeros(layout.structure.units[0], int),
            *(np.asarray(above.index) for above in layout.parents),
            rows,
        ]
        capacities = tuple(_capacity(parents[: k + 1], depths, self.pooled, generations) for k in range(len(parents)))
        return _Copying(self.name, depths, self.pooled, capacities)


def _obstacle_to_inner_cases(model: Model) -> str | None:
    why = "only the outermost clusters can be cases"
    return needs.nested_factors(model, why) or needs.additive_errors(model, why)


def _depth(level: str | int, groups: tuple[str, ...]) -> int:
    names = [*groups, "row"]
    if isinstance(level, int) and 0 <= level < len(groups):
        return level
    if level == "row" and "row" in groups:
        raise SchemeError("'row' means the observations to Cases; rename the grouping factor called 'row'.")
    if level in names:
        return names.index(level)
    # In (1 | a/b) the inner factor is called "a:b", and users say "b".
    parts = set(str(level).split(":"))
    for depth, group in enumerate(groups):
        if parts <= set(group.split(":")):
            return depth
    raise SchemeError(f"The model has no level {level!r} for Cases. {suggestion(str(level), names)}")


def _capacity(parents: list[np.ndarray], depths: tuple[int, ...], pooled: bool, generations: int) -> int:
    """Places enough for the copies at the last of these depths, except with negligible probability.

    This is Chernoff's bound, with the count's cumulant generating function built up from below.
    A resample that outgrows it is reported as failed, and never cut short.
    """
    size = len(parents[-1])
    if len(parents) - 1 <= depths[0]:  # down to the first resampled depth, the counts never change
        return size
    t = np.geomspace(0.1 / size, 20, 60)
    cumulant, most = np.broadcast_to(t, (size, len(t))), np.ones(size)
    for depth in reversed(range(depths[0] if pooled else 0, len(parents))):
        family = np.zeros_like(parents[depth]) if pooled and depth == depths[0] else parents[depth]
        starts = np.flatnonzero(np.diff(family, prepend=-1))
        children = np.diff(starts, append=len(family))
        if depth == len(parents) - 1:
            cumulant, most = children[:, None] * t, children.astype(float)
        elif depth in depths:
            log_mean = np.logaddexp.reduceat(cumulant, starts) - np.log(children)[:, None]
            cumulant, most = children[:, None] * log_mean, children * np.maximum.reduceat(most, starts)
        else:
            cumulant, most = np.add.reduceat(cumulant, starts), np.add.reduceat(most, starts)
    bound = ((cumulant[0] - np.log(_OVERFLOW_RISK)) / t).min()
    return int(np.ceil(min(most[0], size + generations * (bound - size))))


@dataclass(frozen=True)
class _Copying(Scheme):
    """`Cases` on one design. A resample is a tree of copies, so it can be resampled in its turn."""

    label: str
    depths: tuple[int, ...]
    pooled: bool
    capacities: tuple[int, ...]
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
        layout = model.layout
        if fitted.tree is not None:
            return fitted.residuals, jax.tree.map(lambda values: values[..., 0], fitted.tree)
        xp = namespace(layout.real)
        sources = [*(xp.arange(count) for count in layout.structure.units), layout.real]
        rows = take(layout.row_clusters, layout.real)
        parents = [xp.zeros_like(sources[0]), *(above.index for above in layout.parents), rows]

        def as_indices(arrays: list[Floats]) -> tuple[Floats, ...]:
            return tuple(xp.asarray(values, np.int32) for values in arrays)

        counts = tuple(layout.counts)
        return fitted.residuals, Tree(as_indices(sources), as_indices(parents), counts)

    def draw(self, model: Model, pools: tuple[Floats, Tree], streams: Streams) -> Sample:
        residuals, tree = pools
        words = {depth: streams.fork(depth).words(self.capacities[depth]) for depth in self.depths}
        keeps_units = self.depths[0] == len(self.capacities) - 1  # and then most of the work is shared
        own_size = 0 if keeps_units else self.capacities[-1]
        copies = lane_by_lane(own_size, partial(self._copy, tree), jax.tree.map(jnp.transpose, words))
        return Sample(residuals, tree=jax.tree.map(jnp.transpose, copies), keeps_units=keeps_units)

    def _copy(self, tree: Tree, words: dict[int, Floats]) -> Tree:
        """Go down the tree. `picked` says which of the old tree's units each new place holds."""
        new, picked, count = [], tree.sources[0], tree.counts[0]
        for depth, capacity in enumerate(self.capacities):
            places, known = jnp.arange(capacity, dtype=jnp.int32), len(tree.sources[depth])
            if depth < self.depths[0] or depth == 0 or (self.pooled and depth == self.depths[0]):
                count = tree.counts[depth]
                picked = scale_down(words[depth], count, known) if depth in words else places
                parent = take(tree.parents[depth], picked)
            else:
                used = in_use(tree, depth).astype(jnp.int32)
                children = sum_by(used, tree.parents[depth], len(tree.sources[depth - 1]))
                wanted = jnp.where(jnp.arange(len(picked)) < count, take(children, picked), 0)
                ends = running_total(wanted)
                count, parent = ends[-1], running_total(jnp.zeros_like(places).at[ends].add(1, mode="drop"))
                parent = jnp.where(places < count, parent, 0)
                if depth in words:
                    child = scale_down(words[depth], take(wanted, parent), known)
                else:
                    child = places - take(ends - wanted, parent)
                first_child = take(running_total(children) - children, picked)
                picked = jnp.where(places < count, take(first_child, parent) + child, 0)
            new.append((take(tree.sources[depth], picked), parent, count))
        return Tree(*zip(*new))
