"""Save and load bootstraps and studies. docs/saved.md describes the format."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax import schemes
from rebjax.archives.archive import Arrays, write_archive
from rebjax.archives.npz import require
from rebjax.design import Design, Level
from rebjax.design.other_columns import OtherColumns
from rebjax.design.response import in_family
from rebjax.design.submodels import Submodel
from rebjax.design.survey import Sampling
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.engine.ready_made import READY_MADE
from rebjax.engine.run import Run
from rebjax.engine.statistic import Statistic
from rebjax.errors import InputError, warn
from rebjax.families import FAMILIES, GAUSSIAN, KNOWN_VARIANCES, Family, family_of, with_zeros
from rebjax.inference.runs.evidence import gather
from rebjax.inference.runs.replicated import Replicated
from rebjax.runtime.settings import Settings
from rebjax.storage.consistency import (
    check_categories,
    check_columns,
    check_design,
    check_estimates,
    check_evidence,
    check_results,
    check_shapes,
    check_survey,
)
from rebjax.storage.contents import SUBMODEL_ENTRIES
from rebjax.storage.migrations import migrated
from rebjax.structures import STRUCTURES, Correlation

_DESIGN_FIELDS = ("response", "columns", "formula", "n_dropped", "aliased")
_LEARNT_FIELDS = ("values", "labels")  # of a family
_JACKKNIFE_LIMIT = 5000  # clusters; its cost grows with their square


def save_bootstrap(replicated: Replicated, path: str | os.PathLike[str]) -> None:
    run, design = replicated.run, replicated.run.problem.design
    if any(f.evaluator is not None and not f.ready_made for f in replicated.functions):
        _gather_for_functions(replicated)
    header = {name: getattr(design, name) for name in _DESIGN_FIELDS} | {
        "levels": [{"name": level.name, "columns": level.columns, "blocks": level.blocks} for level in design.levels],
        **({"crossed": True} if design.is_crossed else {}),
        **({} if design.family == GAUSSIAN or design.family.knows_variances else {"family": _describe_family(design)}),
        **({"known_variances": True} if design.family == KNOWN_VARIANCES else {}),
        **({} if design.survey is None else {"survey": True}),
        **({"correlation": _describe_correlation(design.correlation)} if design.has_series else {}),
        **{submodel.argument: _describe_submodel(submodel) for submodel in design.submodels},
        "reml": run.problem.layout.structure.reml,
        "scheme": schemes.to_json(run.choice),
        **({"scheme_in_doubt": True} if replicated.scheme_in_doubt else {}),
        "revision": 1 if run.outdated else 2,
        "seed": run.seed,
        "dtype": run.settings.dtype.name,
        "batch_size": run.settings.batch_size,
        "statistic": None if run.statistic is None else _describe(run.statistic),
        "derived": [_describe(function) for function in replicated.derived],
    }
    arrays = {"y": design.y, "offset": design.offset, "X": design.X, "index": _plain(design.index)}
    arrays |= {name: values for name in ("sequence", "weights") if (values := getattr(design, name)) is not None}
    arrays |= _arrays_of_errors(design)
    if design.survey is not None:
        arrays |= {f"survey_{name}": values for name, values in design.survey._asdict().items() if values is not None}
    if (strata := schemes.strata_of(run.choice)) is not None:
        arrays["strata"] = design.other_columns.codes(strata)
    for k, level in enumerate(design.levels):
        arrays |= {f"labels{k}": _plain(level.labels), f"codes{k}": level.codes, f"Z{k}": level.Z}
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


def _plain(labels: pd.Index) -> np.ndarray:
    """Numbers and times keep their type; other labels become text."""
    values = labels.to_numpy()
    return np.array([str(label) for label in labels]) if values.dtype.hasobject else values


def _describe_family(design: Design) -> dict[str, Any]:
    family = design.family.plain
    _require_built_in(family, FAMILIES)
    learnt = {name: value for name, value in asdict(family).items() if name in _LEARNT_FIELDS}
    return {
        "name": family.name,
        "link": family.link,
        "n_quadrature": family.n_quadrature,
        **learnt,
        "is_pair": design.is_pair,
        "success": design.success,
    }


def _describe_correlation(correlation: Correlation) -> dict[str, Any]:
    _require_built_in(correlation, STRUCTURES)
    columns = {
        name: None if (column := getattr(correlation, name)) is None else str(column) for name in ("order", "by")
    }
    return {"name": correlation.name, **asdict(correlation), **columns}


def _describe_submodel(submodel: Submodel) -> dict[str, Any]:
    return {"columns": submodel.columns, "variables": list(map(str, submodel.settings))}


def _arrays_of_errors(design: Design) -> Arrays:
    arrays = {} if design.visits is None else {"visits": _plain(design.visits)}
    if design.by_codes is not None and design.by_labels is not None:
        arrays |= {"by_codes": design.by_codes, "by_labels": _plain(design.by_labels)}
    for submodel in design.submodels:
        prefix = SUBMODEL_ENTRIES[submodel.argument]
        arrays |= {prefix: submodel.D, f"{prefix}_reference": submodel.reference}
        settings = enumerate(submodel.settings.items())
        arrays |= {f"{prefix}_variable{k}": _plain(pd.Index(column.to_numpy())) for k, (_, column) in settings}
    return arrays


def _with_errors(design: Design, header: dict[str, Any], arrays: Arrays) -> Design:
    """Add the errors' correlation, the submodels, and the strata of the run's scheme."""
    if (saved := header.get("correlation")) is not None:
        correlation = STRUCTURES[saved["name"]](**{name: value for name, value in saved.items() if name != "name"})
        design = replace(design, correlation=correlation, by_codes=arrays.get("by_codes"))
        if "visits" in arrays:
            design = replace(design, visits=pd.Index(arrays["visits"], name=correlation.order))
        if "by_labels" in arrays:
            design = replace(design, by_labels=pd.Index(arrays["by_labels"], name=correlation.by))
    for argument, prefix in SUBMODEL_ENTRIES.items():
        if (saved := header.get(argument)) is not None:
            settings = pd.DataFrame(
                {name: arrays[f"{prefix}_variable{k}"] for k, name in enumerate(saved["variables"])}
            )
            submodel = Submodel(
                argument, tuple(saved["columns"]), arrays[prefix], arrays[f"{prefix}_reference"], settings
            )
            design = replace(design, dispersion=submodel) if submodel.is_relative else replace(design, zeros=submodel)
    if "strata" in arrays:
        design = replace(
            design, other_columns=OtherColumns(pd.DataFrame({header["scheme"]["strata"]: arrays["strata"]}))
        )
    return design


def _require_built_in(part: Family | Correlation, registry: Mapping[str, type]) -> None:
    if registry.get(part.name) is not type(part):
        raise InputError(
            f"A saved run holds no code, so one with your own {type(part).__name__} could not be loaded again. "
            "Save its tables, such as boot.replicates.to_csv(path)."
        )


def _describe(statistic: Statistic) -> dict[str, Any]:
    bounds = [None if np.isinf(bound) else float(bound) for bound in statistic.bounds]
    return {
        "columns": statistic.columns,
        "bounds": bounds,
        "predicts": statistic.predicts,
        "ready_made": statistic.ready_made,
    }


def _hashable(value: Any) -> Any:
    """JSON turns tuples into lists."""
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def _read_design(header: dict[str, Any], arrays: Arrays) -> Design:
    def floats(name: str) -> np.ndarray:
        return arrays[name].astype(float, copy=False)

    levels = tuple(
        Level(
            _hashable(level["name"]),
            pd.Index(arrays[f"labels{k}"], name=_hashable(level["name"])),
            arrays[f"codes{k}"],
            floats(f"Z{k}"),
            tuple(level["columns"]),
            tuple(level["blocks"]),
        )
        for k, level in enumerate(header["levels"])
    )
    fields: dict[str, Any] = {name: _hashable(header[name]) for name in _DESIGN_FIELDS}
    fields |= {name: floats(name) for name in ("y", "offset", "X", "sequence", "weights") if name in arrays}
    design = Design(levels=levels, index=pd.Index(arrays["index"]), **fields)
    design = _with_errors(design, header, arrays)
    if "known_variances" in header:
        require("family" not in header, "it has both known variances and a family")
        return in_family(design, KNOWN_VARIANCES)
    if (saved := header.get("family")) is None:
        return design
    family = family_of(saved["name"], saved["link"], saved["n_quadrature"])
    learnt = {name: tuple(saved[name]) for name in _LEARNT_FIELDS if name in saved}
    require(
        learnt.keys() == asdict(family).keys() & set(_LEARNT_FIELDS), "its family lacks categories, or cannot have any"
    )
    family = replace(family, **learnt)  # type: ignore[arg-type]
    check_categories(design, learnt)
    family = with_zeros(family, design.zeros.argument) if design.zeros else family
    return in_family(replace(design, success=saved["success"]), family, saved["is_pair"])


def read_bootstrap(header: dict[str, Any], arrays: Arrays, version: int) -> Replicated:
    header = migrated(header, arrays, version)
    design, choice = _read_design(header, arrays), schemes.from_json(header["scheme"])
    if "survey" in header:
        design = replace(design, survey=Sampling._make(arrays.get(f"survey_{name}") for name in Sampling._fields))
    cache = {name.removeprefix("evidence_"): values for name, values in arrays.items() if name.startswith("evidence_")}
    check_design(design, header.get("crossed", False))
    check_survey(design)
    check_shapes(design, header, arrays)
    check_results(design, arrays)
    check_evidence(cache, choice.adjustment is not None)
    problem = prepare(design, header["reml"])

    described = ([header["statistic"]] if header["statistic"] else []) + header["derived"]
    edges = np.cumsum([len(problem.params), *(len(entry["columns"]) for entry in described)])
    params, *observed = np.split(arrays["observed"], edges[:-1])
    check_estimates(problem, params)
    arguments = ["statistic"] * bool(header["statistic"]) + ["derive"] * len(header["derived"])
    functions = [_statistic(*parts, problem, header["dtype"]) for parts in zip(described, arguments, observed)]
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
