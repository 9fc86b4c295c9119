"""Case resampling at any levels of the hierarchy (Ren et al. 2010), as the user names it. `copying.py` draws it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rebjax.errors import SchemeError, flag, suggestion
from rebjax.models import Model
from rebjax.models.layout import Layout
from rebjax.schemes import needs
from rebjax.schemes.base import Scheme
from rebjax.schemes.capacity import Parents, capacity
from rebjax.schemes.cluster import Cluster, StratifiedCluster
from rebjax.schemes.copying import Copying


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
    strata : str, optional
        A column of the fit's data, such as the arm. Each unit is replaced by one of its own stratum, so the strata
        keep their sizes. That applies at each of the levels whose units lie in one stratum.

    Examples
    --------
    >>> rj.bootstrap(model, rj.Cases(levels=("Subject", "row")), 200, seed=0).scheme
    'cases(Subject, row)'
    """

    levels: tuple[str | int, ...]
    pooled: bool = False
    strata: str | None = None
    resamples_cases: ClassVar[bool] = True
    draws_effects: ClassVar[bool] = False
    adjustment: ClassVar[None] = None

    def __post_init__(self) -> None:
        is_single = isinstance(self.levels, str | int)
        levels = (self.levels,) if is_single else tuple(self.levels or ())
        object.__setattr__(self, "levels", levels)
        object.__setattr__(self, "pooled", flag(self.pooled, "pooled"))
        if not levels:
            raise SchemeError("Cases needs levels: grouping factors, 'row', or both.")
        if not isinstance(self.strata, str | None):
            raise SchemeError(f"strata takes the name of a column of the data, not a {type(self.strata).__name__}.")
        if self.pooled and len(levels) > 1:
            raise SchemeError(f"pooled=True takes exactly one of the levels, not {levels}.")

    @property
    def name(self) -> str:
        short_names = {Cases(("row",)): "within", Cases((0, "row")): "two_stage"}
        options = ["pooled"] * self.pooled + [f"strata={self.strata}"] * (self.strata is not None)
        return short_names.get(self, f"cases({', '.join([*map(str, self.levels), *options])})")

    def applies(self, model: Model) -> bool:
        return self.obstacle(model) is None

    def obstacle(self, model: Model) -> str | None:
        """As `Scheme.obstacle`. Whether a single named factor is an inner one is known only to `bind`."""
        if obstacle := needs.clusters_as_cases(model):
            return obstacle
        if "row" in self.levels:
            return _obstacle_to_rows_as_cases(model)
        return _obstacle_to_inner_cases(model) if len(self.levels) > 1 else None

    def bind(
        self, model: Model, groups: tuple[str, ...], generations: int = 1, row_strata: np.ndarray | None = None
    ) -> Scheme:
        """Find the named levels in a design, and give the scheme that resamples them. `row_strata` are the layout's."""
        depths = tuple(sorted(_depth(level, groups) for level in self.levels))
        if len(set(depths)) < len(depths):
            raise SchemeError(f"Cases names a level twice in levels={self.levels}.")
        strata = () if row_strata is None else self._strata_by_depth(model.layout, row_strata, depths, groups)
        if depths == (0,):
            return StratifiedCluster(self.name, strata[0]) if strata else Cluster()
        if obstacle := _obstacle_to_inner_cases(model):
            raise SchemeError(f"Cases cannot draw within {groups[0]!r} in a model with {obstacle}. Use 'cluster'.")
        parents = _parents_by_depth(model.layout)
        capacities = (capacity(parents[: depth + 1], depths, self.pooled, generations) for depth in range(len(parents)))
        return Copying(self.name, depths, self.pooled, tuple(capacities), strata)

    def _strata_by_depth(
        self, layout: Layout, row_strata: np.ndarray, depths: tuple[int, ...], groups: tuple[str, ...]
    ) -> tuple[tuple[int, ...], ...]:
        """Each unit's and each row's stratum. A depth whose units straddle the strata has only one."""
        by_depth, is_stratified = [], []
        for level, n_units in enumerate(layout.structure.units):
            unit, of_rows = np.asarray(layout.to_rows(np.arange(n_units), level))[layout.real], row_strata[layout.real]
            of_units = np.zeros(n_units, int)
            of_units[unit] = of_rows
            is_stratified.append(np.array_equal(of_units[unit], of_rows))
            by_depth.append(of_units * is_stratified[-1])
        if depths[-1] < len(groups) and not is_stratified[depths[-1]]:
            raise SchemeError(
                f"strata={self.strata!r} changes within a cluster of {groups[depths[-1]]!r}, so that cluster has no "
                "stratum to be drawn from."
            )
        if depths == (0,) and np.bincount(by_depth[0]).min() < 2:
            raise SchemeError(f"A level of strata={self.strata!r} has one cluster, which would never vary. Merge it.")
        return tuple(tuple(strata.tolist()) for strata in (*by_depth, row_strata))


def _obstacle_to_rows_as_cases(model: Model) -> str | None:
    why = "copies of a row would pass for variance between the clusters"
    return needs.nested_factors(model, why) or needs.additive_errors(model, why) or needs.independent_errors(model)


def _obstacle_to_inner_cases(model: Model) -> str | None:
    why = "only the outermost clusters can be cases"
    return needs.nested_factors(model, why) or needs.additive_errors(model, why)


def _depth(level: str | int, groups: tuple[str, ...]) -> int:
    """The depth that a user's name or number for a level stands for. The rows come after the innermost factor."""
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


def _parents_by_depth(layout: Layout) -> list[Parents]:
    of_outermost = np.zeros(layout.structure.units[0], int)
    of_inner_units = [np.asarray(groups.index) for groups in layout.parents]
    of_rows = np.asarray(layout.row_clusters)[layout.real]
    return [of_outermost, *of_inner_units, of_rows]
