"""The designs whose power is asked for, and the pilot's truth on each."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common import limits
from rebjax.design import Design, Level
from rebjax.design.identification import confounded_groups
from rebjax.design.planned import on_table
from rebjax.design.resizing import resized
from rebjax.engine.planning import prepare_pilot
from rebjax.errors import DataError, InputError, among
from rebjax.studies.laws import Dependent
from rebjax.studies.scenario import FittedScenario, Scenario

_PILOTS = 20  # responses that are tried, until the model can be fitted to one


class Plan(NamedTuple):
    """What is to differ from the pilot. None keeps the pilot's own."""

    clusters: int | None
    size: int | None
    trials: int | None

    def __str__(self) -> str:
        return " and ".join(f"{name}={value}" for name, value in self._asdict().items() if value) or "this design"


def plans_of(clusters: Any, size: Any, trials: Any) -> list[Plan]:
    """Every combination of the user's numbers."""
    counts = _counts(clusters, limits.CLUSTERS, 2), _counts(size, limits.SIZE, 1), _counts(trials, limits.TRIALS, 1)
    limits.PLANS.checked(math.prod(map(len, counts)))
    return [Plan(*values) for values in product(*counts)]


def _counts(given: Any, limit: limits.Limit, least: int) -> list[int | None]:
    limits.PLANS.check_length(given, limit.argument)
    values = [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]
    return [limit.checked(value, least) for value in values] or [None]


@dataclass(frozen=True, eq=False)
class Planner:
    pilot: FittedScenario
    start: Design  # the pilot's, or the user's own
    group: Level  # whose units `clusters` counts
    redrawn: Scenario | None  # which draws the covariates of each design afresh
    seed: int

    @classmethod
    def of(
        cls,
        given: Scenario | FittedScenario,
        pilot: FittedScenario,
        table: Any,
        group: str | None,
        plans: list[Plan],
        seed: int,
    ) -> Planner:
        design, first = pilot.problem.design, plans[0]
        if first.trials and not design.family.has_trials:
            raise InputError("trials goes with a binomial response. For the rows of each cluster, pass size=.")
        if table is not None:
            design = on_table(design, table, first.trials)
        if first.size and design.is_crossed:
            raise InputError(
                "Crossed factors have no cluster size. Vary each one's units in turn, with clusters= and group=."
            )
        redrawn = given if isinstance(given, Scenario) and table is None else None
        return cls(pilot, design, _counted_factor(design, group), redrawn, seed)

    def design(self, plan: Plan) -> Design:
        design = self.start
        if plan.clusters or plan.size:
            design = resized(design, self.group, plan.clusters, plan.size, isinstance(self.pilot.errors, Dependent))
        if plan.trials:
            design = replace(design, weights=np.full(len(design.y), float(plan.trials)))
        if len(design.levels[-1].labels) == len(design.y) and "Residual" in confounded_groups(design):
            raise InputError(f"With {plan} the clusters' variance cannot be told from the residual variance.")
        if self.redrawn and design is not self.start:
            return self._redrawn_on(design).problem.design
        return design

    def scenario(self, plan: Plan, design: Design) -> FittedScenario:
        """The pilot's truth on a design."""
        if design is self.pilot.problem.design:
            return self.pilot
        if self.redrawn:
            return self._redrawn_on(design)
        generator, reml = np.random.default_rng([self.seed, 3]), self.pilot.problem.layout.structure.reml
        for _ in range(_PILOTS):
            try:
                return self.pilot.on(
                    prepare_pilot(replace(design, y=_pilot_response(self.pilot, design, generator)), reml)
                )
            except DataError as error:
                failure = error
        raise InputError(f"With {plan} the model cannot be fitted. {failure}") from failure

    def extent(self, design: Design) -> dict[str, float]:
        """The first columns of a design's rows in the table."""
        n_clusters = len(design.levels[design.groups.index(self.group.name)].labels)
        extent = {"clusters": n_clusters, "size": len(design.y) / len(design.levels[-1].labels)}
        return extent | (
            {"trials": design.trials.mean()} if design.family.has_trials and design.weights is not None else {}
        )

    def _redrawn_on(self, design: Design) -> FittedScenario:
        assert self.redrawn is not None
        return replace(self.redrawn, cluster_sizes=np.bincount(design.levels[0].codes)).realise(self.seed)


def _counted_factor(design: Design, group: str | None) -> Level:
    if group is not None:
        return design.levels[design.groups.index(among([group], design.groups, "group", "grouping factor")[0])]
    return design.levels[0] if design.has_clusters else max(design.levels, key=lambda level: len(level.labels))


def _pilot_response(truth: FittedScenario, design: Design, generator: np.random.Generator) -> np.ndarray:
    """Its fit sets the solver's units and start, and nothing else."""
    parameters = truth.problem.parameters
    predictor = design.X @ truth.params[: parameters.n_fixed] + design.offset
    for level in (level for level in design.levels if level.columns):
        covariance = parameters.covariance(truth.params, parameters.groups.index(level.name))
        effects = generator.multivariate_normal(
            np.zeros(len(covariance)), covariance, len(level.labels), check_valid="ignore"
        )
        predictor = predictor + (level.Z * effects[level.codes]).sum(axis=1)
    own = parameters.own_by_row(design.D, truth.params)
    return design.per_count * design.family.draw_on_host(generator, predictor, design.trials, own)
