"""One scenario under one scheme: its kernel, and running it from wherever a checkpoint left off."""

from __future__ import annotations

import math
import time
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.inference.formulas.methods import METHODS
from rebjax.inference.policy import Recipe
from rebjax.inference.runs.evidence import require_jackknife
from rebjax.runtime.device import Job
from rebjax.runtime.local import Chunk
from rebjax.runtime.resources import require_memory
from rebjax.runtime.schedule import chunks, collect
from rebjax.runtime.settings import Settings
from rebjax.studies.automatic import RuleCell, inputs_of, runs_of
from rebjax.studies.checkpoint import Checkpoint
from rebjax.studies.kernel import OUTER_TILE, Coverage, with_ratio
from rebjax.studies.own_statistic import OwnStatistic
from rebjax.studies.result import score
from rebjax.studies.scenario import FittedScenario

_CHECKPOINT_SECONDS = 1.0
_BYTES_PER_RESULT = 100  # of one term in one replicate or data set, with its working copies


@dataclass(frozen=True, eq=False)
class SchemeCell:
    job: Job
    settings: Settings
    outdated: bool  # it continues a study of release 0.1.0, by a definition that has since been corrected

    def estimates(self, span: range) -> np.ndarray:
        return collect(self.job, span, replace(self.settings, progress=False))["estimate"]

    def parts(self, spans: Sequence[range]) -> Generator[Chunk, None, None]:
        with chunks(self.job, spans, self.settings) as parts:
            yield from parts


@dataclass(frozen=True, eq=False)
class Plan:
    """What all the cells of a study share."""

    level: float
    n_datasets: int
    count: int
    n_inner: int
    seed: int
    settings: Settings
    as_released: bool

    def cell(
        self, scenario: FittedScenario, choice: schemes.Choice | str, methods: tuple[str, ...], own: OwnStatistic | None
    ) -> SchemeCell | RuleCell:
        """For a scheme, or for a method of `Fit.confint`."""
        return (
            self.of_rule(scenario, choice, own)
            if isinstance(choice, str)
            else self.of_scheme(scenario, choice, methods, own)
        )

    def of_scheme(
        self,
        scenario: FittedScenario,
        choice: schemes.Choice,
        methods: tuple[str, ...],
        own: OwnStatistic | None = None,
    ) -> SchemeCell:
        problem, settings, needs = scenario.problem, self.settings, {METHODS[name].needs for name in methods}
        n_inner = self.n_inner * ("ranks" in needs)
        if "jackknife" in needs:
            require_jackknife(problem)
        bound = problem.bind(choice, generations=2 if n_inner else 1)
        scheme = bound.uncorrected() if self.as_released else bound
        size = problem.model.footprint(bound.demand, "se" in needs or own is not None)
        kernel = Coverage(
            scheme,
            problem.parameters.roles,
            methods,
            self.level,
            self.count,
            n_inner,
            settings.tile(size),
            not self.as_released,
        )
        _require_room(kernel, len(problem.params), settings)
        lanes = max(min(kernel.tile, self.count), min(kernel.tile, OUTER_TILE) * min(kernel.tile, n_inner))
        job = settings.outer_job(
            kernel, inputs_of(scenario, own, self.seed, settings.dtype), size, lanes, self.n_datasets
        )
        job = job._replace(feed=scenario.feed(self.n_datasets, self.seed))
        return SchemeCell(job, settings, self.as_released and (scheme != bound or "se" in needs))

    def of_rule(self, scenario: FittedScenario, method: str, own: OwnStatistic | None) -> RuleCell:
        def bootstrap(scenario: FittedScenario, own: OwnStatistic | None, recipe: Recipe) -> Job:
            job = self.of_scheme(scenario, recipe.scheme, (recipe.interval,), own).job
            assert isinstance(job.kernel, Coverage)
            # The rule bootstraps only some of the data sets, and a CPU gains nothing from their neighbours.
            tile = 1 if self.settings.hardware.is_cpu else job.tile
            return job._replace(kernel=replace(job.kernel, needs_most=True), tile=tile)

        return RuleCell(scenario, own, method, self.level, self.seed, self.settings, bootstrap)


def _require_room(kernel: Coverage, n_params: int, settings: Settings) -> None:
    """A data set's replicates stay on the device until its intervals are formed."""
    has_covariances = any(METHODS[name].needs == "se" for name in kernel.methods)
    n_results = kernel.count * n_params ** (1 + has_covariances) + OUTER_TILE * kernel.n_inner * n_params
    what = f"{kernel.count:,} replicates of a data set"
    require_memory(_BYTES_PER_RESULT * n_results, what, "Lower n_resamples or n_inner.", settings.hardware.memory)


def _run_cell(
    cell: SchemeCell | RuleCell, shape: tuple[int, int, int], store: Checkpoint, name: str, bar: Any
) -> dict[str, np.ndarray]:
    """`shape` counts the data sets, the interval methods and the terms."""
    n_datasets = shape[0]
    require_memory(_BYTES_PER_RESULT * math.prod(shape), f"{n_datasets:,} data sets", "Lower n_datasets.")
    arrays = store.read(name, shape, cell.estimates) or {"done": np.zeros(n_datasets, bool)}
    done = arrays["done"]
    bar.update(int(done.sum()))
    if done.all():
        return arrays
    written = time.monotonic()
    try:
        with closing(cell.parts(runs_of(~done))) as parts:
            for first, part in parts:
                rows = slice(first, first + len(part["estimate"]))
                for key, values in part.items():
                    if key not in arrays:
                        arrays[key] = np.zeros((n_datasets, *values.shape[1:]))
                    arrays[key][rows] = values
                done[rows] = True
                bar.update(rows.stop - first)
                if time.monotonic() - written > _CHECKPOINT_SECONDS:
                    store.write(name, arrays)
                    written = time.monotonic()
    finally:
        store.write(name, arrays)
    return arrays


def scored(
    cell: SchemeCell | RuleCell,
    scenario: FittedScenario,
    own: OwnStatistic | None,
    methods: Sequence[str],
    count: int,
    store: Checkpoint,
    name: str,
    bar: Any,
    null: float = 0.0,
) -> pd.DataFrame:
    """Run a cell, and give its rows of a study's table. `name` is the cell's in the checkpoint."""
    parameters = scenario.problem.parameters
    truth = np.asarray(with_ratio(scenario.problem.layout, scenario.truth()))
    terms = [*parameters.names, "var_u / var_e" if "ratio" in parameters.names else "ratio"][: len(truth)]
    if own is not None:
        terms, truth = [*terms, *own.columns], np.append(truth, own.truth)
    methods = methods if isinstance(cell, SchemeCell) else (cell.method,)
    outputs = _run_cell(cell, (count, len(methods), len(truth)), store, name, bar)
    return score(outputs, truth, scenario.true_origin, terms, methods, null)
