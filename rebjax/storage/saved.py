"""Save and load a bootstrap. FORMAT.md describes the format."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from rebjax import schemes
from rebjax.archives.archive import Arrays, write_archive
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.engine.ready_made import READY_MADE
from rebjax.engine.run import Run
from rebjax.engine.statistic import Statistic
from rebjax.errors import InputError, warn
from rebjax.inference.runs.evidence import gather
from rebjax.inference.runs.replicated import Replicated
from rebjax.runtime.settings import Settings
from rebjax.storage.consistency import (
    check_columns,
    check_estimates,
    check_evidence,
    check_results,
    check_shapes,
)
from rebjax.storage.migrations import migrated
from rebjax.storage.models import described, read_design

_JACKKNIFE_LIMIT = 5000  # clusters; its cost grows with their square


def save_bootstrap(replicated: Replicated, path: str | os.PathLike[str]) -> None:
    run, design = replicated.run, replicated.run.problem.design
    if any(f.evaluator is not None and not f.ready_made for f in replicated.functions):
        _gather_for_functions(replicated)
    header, arrays = described(run.problem)
    header |= {
        "scheme": schemes.to_json(run.choice),
        **({"scheme_in_doubt": True} if replicated.scheme_in_doubt else {}),
        "revision": 1 if run.outdated else 2,
        "seed": run.seed,
        "dtype": run.settings.dtype.name,
        "batch_size": run.settings.batch_size,
        "statistic": None if run.statistic is None else _describe(run.statistic),
        "derived": [_describe(function) for function in replicated.derived],
    }
    if (strata := schemes.strata_of(run.choice)) is not None:
        arrays["strata"] = design.other_columns.codes(strata)
    arrays |= {"observed": replicated.observed, "replicates": replicated.raw, "status": replicated.status}
    arrays |= {f"derived{k}": values for k, values in enumerate(replicated.derived_values)}
    write_archive(path, "bootstrap", header, arrays | {f"evidence_{name}": v for name, v in replicated.cache.items()})


def _gather_for_functions(replicated: Replicated) -> None:
    """The user's functions cannot be saved, so what bca and studentized intervals need of them is."""
    try:
        gather(replicated, "se", 0)
        design = replicated.run.problem.design
        if design.has_clusters and 3 <= len(design.levels[0].labels) <= _JACKKNIFE_LIMIT:
            gather(replicated, "jackknife", 0)
    except InputError as error:
        warn(f"{error} The run is saved, but its bca and studentized intervals will need the original function.")


def _describe(statistic: Statistic) -> dict[str, Any]:
    bounds = [None if np.isinf(bound) else float(bound) for bound in statistic.bounds]
    return {
        "columns": statistic.columns,
        "bounds": bounds,
        "predicts": statistic.predicts,
        "ready_made": statistic.ready_made,
    }


def read_bootstrap(header: dict[str, Any], arrays: Arrays, version: int, context: Mapping[str, Any]) -> Replicated:
    header = migrated(header, arrays, version)
    design = read_design(header, arrays, context)
    choice = schemes.from_json(header["scheme"])
    cache = {name.removeprefix("evidence_"): values for name, values in arrays.items() if name.startswith("evidence_")}
    check_shapes(design, header, arrays)
    check_results(design, arrays)
    check_evidence(cache, choice.adjustment is not None)
    problem = prepare(design, header["reml"])

    functions_saved = ([header["statistic"]] if header["statistic"] else []) + header["derived"]
    edges = np.cumsum([len(problem.params), *(len(entry["columns"]) for entry in functions_saved)])
    params, *observed = np.split(arrays["observed"], edges[:-1])
    check_estimates(problem, params)
    arguments = ["statistic"] * bool(header["statistic"]) + ["derive"] * len(header["derived"])
    functions = [_statistic(*parts, problem, header["dtype"]) for parts in zip(functions_saved, arguments, observed)]
    statistic = functions.pop(0) if header["statistic"] else None
    run = Run(problem, choice, header["seed"], Settings.of(header["dtype"], header["batch_size"]), statistic)
    is_corrected = run.scheme != run.scheme.uncorrected()  # binding refuses a scheme that the model cannot have had
    run = replace(run, outdated=is_corrected and header["revision"] == 1)
    derived_values = tuple(arrays[f"derived{k}"] for k in range(len(functions)))
    loaded = Replicated(run, params, arrays["replicates"], arrays["status"], tuple(functions), derived_values, cache)
    check_columns(loaded)
    return replace(loaded, scheme_in_doubt="scheme_in_doubt" in header)


def _statistic(entry: dict[str, Any], argument: str, observed: np.ndarray, problem: Problem, dtype: str) -> Statistic:
    lower, upper = entry["bounds"]
    bounds = -np.inf if lower is None else lower, np.inf if upper is None else upper
    saved = Statistic(None, argument, tuple(entry["columns"]), observed, bounds, entry["predicts"], entry["ready_made"])
    return saved.run_by(READY_MADE[saved.ready_made], problem, dtype) if saved.ready_made in READY_MADE else saved
