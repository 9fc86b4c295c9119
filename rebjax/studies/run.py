"""Run a study: every scheme on the same simulated data sets of every scenario."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax import schemes as registry
from rebjax.engine.kernels import Inputs
from rebjax.errors import InputError, confidence_level, warn, whole_number
from rebjax.inference.intervals import METHODS, method_named
from rebjax.numerics.streams import root_key
from rebjax.runtime.device import Job
from rebjax.runtime.progress import progress_bar
from rebjax.runtime.schedule import chunks, collect
from rebjax.runtime.settings import Settings, choose_seed
from rebjax.studies.checkpoint import Checkpoint
from rebjax.studies.kernel import Coverage, StudyInputs, with_ratio
from rebjax.studies.result import Study, score
from rebjax.studies.scenario import FittedScenario, Scenario

_CHECKPOINT_SECONDS = 1.0


def study(
    scenarios: Any,
    schemes: Any,
    *,
    n_datasets: int,
    n_resamples: int,
    intervals: Any = ("percentile",),
    level: float = 0.95,
    seed: int | None = None,
    executor: Any = None,
    n_inner: int = 200,
    checkpoint: str | os.PathLike[str] | None = None,
    dtype: Any = None,
    batch_size: int | None = None,
    devices: Any = None,
    progress: bool | None = None,
) -> Study:
    """Measure how often bootstrap intervals cover the truth.

    Parameters
    ----------
    scenarios : Scenario or Fit, a list of them, or a dict of them by name
        A `Fit` stands for `Scenario.from_fit` with normal laws.
    schemes : scheme or list of schemes
        All see the same data sets.
    n_datasets, n_resamples : int
        Data sets per scenario, and replicates per data set and scheme.
    intervals : str or sequence of str
        Any methods of `Bootstrap.confint`.
    level : float
    seed : int, optional
        Without one, a seed is drawn (or taken from the checkpoint) and recorded.
    n_inner : int
        Inner replicates for "double" intervals.
    checkpoint : folder, optional
        A study that is stopped resumes from here, to the identical result.
    executor, dtype, batch_size, devices, progress
        As for `bootstrap`. Executors and devices share out the data sets.

    Examples
    --------
    >>> result = rj.study(rj.Scenario([7] * 30), ["preb1"], n_datasets=20, n_resamples=100, seed=0)
    >>> result.table["term"].tolist()
    ['Intercept', 'x', 'var(Intercept | cluster)', 'var(Residual)', 'ratio']
    """
    n_datasets, count = whole_number(n_datasets, "n_datasets"), whole_number(n_resamples, "n_resamples", 2)
    level, n_inner = confidence_level(level), whole_number(n_inner, "n_inner", 10)
    choices = {choice.name: choice for choice in map(registry.choose, _listed(schemes, "schemes"))}
    needs = {method_named(name, "in intervals:").needs for name in _listed(intervals, "intervals")}
    methods = tuple(dict.fromkeys(name.lower() for name in _listed(intervals, "intervals")))
    settings, store = Settings.of(dtype, batch_size, devices, executor, progress), Checkpoint(checkpoint)
    seed = choose_seed(store.saved_settings().get("seed") if seed is None else seed)
    n_inner *= "ranks" in needs

    realised = {name: scenario.realise(seed) for name, scenario in _named(scenarios).items()}
    truths = {name: with_ratio(scenario.problem.layout, scenario.truth()) for name, scenario in realised.items()}
    jobs = {
        (name, label): _job(scenario, choice, methods, level, count, n_inner, seed, settings)
        for name, scenario in realised.items()
        for label, choice in choices.items()
    }
    recorded: dict[str, Any] = {"n_datasets": n_datasets, "n_resamples": count, "level": level, "seed": seed}
    recorded |= {"n_inner": n_inner, "schemes": [*choices], "intervals": [*methods], "dtype": settings.dtype.name}
    store.claim(recorded | (_identities(realised) if checkpoint is not None else {}))

    tables = []
    with progress_bar(settings.progress, len(jobs) * n_datasets, "study", "data set") as bar:
        for number, ((name, label), job) in enumerate(jobs.items()):
            outputs, parameters = (
                _run_cell(job, n_datasets, settings, store, f"cell{number}", bar),
                realised[name].problem.parameters,
            )
            terms = [*parameters.names, "var_u / var_e" if "ratio" in parameters.names else "ratio"][
                : len(truths[name])
            ]
            tables.append(score(outputs, np.asarray(truths[name]), parameters.n_fixed, terms, methods, name, label))
    table = pd.concat(tables, ignore_index=True)
    cells = table.groupby(["scenario", "scheme"])[["failed", "failed_refits"]].max().sum()
    if cells.any():
        warn(
            f"{cells['failed_refits']} refit(s) failed and {cells['failed']} data set(s) gave no interval. They are "
            "left out, and counted in the columns 'failed_refits' and 'failed'."
        )
    return Study(table, n_datasets, count, level, seed)


def _listed(values: Any, argument: str) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not listed:
        raise InputError(f"{argument} is empty; give at least one.")
    return listed


def _named(scenarios: Any) -> dict[str, Scenario | FittedScenario]:
    by_name = isinstance(scenarios, Mapping)
    given = _listed(scenarios.values() if by_name else scenarios, "scenarios")
    found = [Scenario.from_fit(one) if hasattr(one, "_problem") else one for one in given]
    for scenario in found:
        if not isinstance(scenario, Scenario | FittedScenario):
            raise InputError(f"scenarios must hold Scenario or Fit objects, not {type(scenario).__name__}.")
    names = [str(name) for name in scenarios] if by_name else [scenario.label for scenario in found]
    return {name if names.count(name) == 1 else f"{name} ({k + 1})": found[k] for k, name in enumerate(names)}


def _identities(scenarios: dict[str, FittedScenario]) -> dict[str, Any]:
    digests = [[name, scenario.digest()] for name, scenario in scenarios.items()]
    signatures = [scenario.laws.signature() for scenario in scenarios.values()]
    return {"scenarios": digests} | ({"laws": signatures} if any(signatures) else {})


def _job(
    scenario: FittedScenario,
    choice: registry.Choice,
    methods: tuple[str, ...],
    level: float,
    count: int,
    n_inner: int,
    seed: int,
    settings: Settings,
) -> Job:
    problem = scenario.problem
    scheme = registry.bind(choice, problem.model, problem.design.groups, generations=2 if n_inner else 1)
    size = problem.model.footprint(scheme.demand, any(METHODS[name].needs == "se" for name in methods))
    kernel = Coverage(scheme, methods, level, count, n_inner, settings.tile(size), not settings.on_cpu)
    bounds = problem.parameters.bounds
    bounds = np.hstack([bounds, [[0], [np.inf]]]) if problem.layout.structure.intercept_only else bounds
    units = problem.units._replace(origin=0 * problem.units.origin)
    shared = Inputs(problem.model, None, root_key(seed, 2))
    inputs = StudyInputs(shared, scenario.laws.process(settings.dtype), scenario.scales(), units, bounds)
    return Job(
        kernel, inputs, settings.outer_tile(size * (16 if n_inner and not settings.on_cpu else 1)), settings.dtype
    )


def _run_cell(
    job: Job, n_datasets: int, settings: Settings, store: Checkpoint, cell: str, bar: Any
) -> dict[str, np.ndarray]:
    """One scenario under one scheme, continuing from whatever the checkpoint holds."""

    def refit(span: range) -> np.ndarray:
        return collect(job, span, replace(settings, progress=False))["estimate"]

    arrays = store.read(cell, job.inputs.bounds.shape[1], refit) or {"done": np.zeros(n_datasets, bool)}
    done = arrays["done"]
    bar.update(int(done.sum()))
    if done.all():
        return arrays
    edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).tolist()
    written = time.monotonic()
    try:
        with chunks(job, [range(a, b) for a, b in zip(edges[::2], edges[1::2])], settings) as parts:
            for first, part in parts:
                rows = slice(first, first + len(part["estimate"]))
                for name, values in part.items():
                    if name not in arrays:
                        arrays[name] = np.zeros((n_datasets, *values.shape[1:]))
                    arrays[name][rows] = values
                done[rows] = True
                bar.update(rows.stop - first)
                if time.monotonic() - written > _CHECKPOINT_SECONDS:
                    store.write(cell, arrays)
                    written = time.monotonic()
    finally:
        store.write(cell, arrays)
    return arrays
