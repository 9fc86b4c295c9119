"""Save and load a model with its data: a fit of its own, or that of a run. FORMAT.md describes the format."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax.archives.archive import Arrays, write_archive
from rebjax.archives.npz import require
from rebjax.design import Design, Level
from rebjax.design.other_columns import OtherColumns
from rebjax.design.response import in_family
from rebjax.design.submodels import Submodel
from rebjax.design.survey import Sampling
from rebjax.engine.planning import prepare
from rebjax.engine.problem import Problem
from rebjax.errors import InputError
from rebjax.families import FAMILIES, GAUSSIAN, KNOWN_VARIANCES, Family, family_of, with_zeros
from rebjax.storage.consistency import (
    check_categories,
    check_design,
    check_estimates,
    check_observed,
    check_survey,
)
from rebjax.storage.contents import SUBMODEL_ENTRIES
from rebjax.storage.terms.encoders import TermsWriter, with_terms
from rebjax.structures import STRUCTURES, Correlation

_DESIGN_FIELDS = ("response", "columns", "formula", "n_dropped", "aliased")
_LEARNT_FIELDS = ("values", "labels")  # of a family


def save_fit(problem: Problem, path: str | os.PathLike[str]) -> None:
    header, arrays = described(problem)
    write_archive(path, "fit", header, arrays | {"observed": problem.params})


def read_fit(header: dict[str, Any], arrays: Arrays, context: Mapping[str, Any]) -> Problem:
    design = read_design(header, arrays, context)
    require(len(arrays["observed"]) == len(design.parameters), "'observed' does not have a value for each parameter")
    check_observed(design, arrays["observed"])
    problem = prepare(design, header["reml"])
    check_estimates(problem, arrays["observed"])
    return problem


def described(problem: Problem) -> tuple[dict[str, Any], Arrays]:
    """The header's fields and the entries that `read_design` reads."""
    design = problem.design
    header = {name: getattr(design, name) for name in _DESIGN_FIELDS} | {
        "levels": [{"name": level.name, "columns": level.columns, "blocks": level.blocks} for level in design.levels],
        **({"crossed": True} if design.is_crossed else {}),
        **({} if design.family == GAUSSIAN or design.family.knows_variances else {"family": _describe_family(design)}),
        **({"known_variances": True} if design.family == KNOWN_VARIANCES else {}),
        **({} if design.survey is None else {"survey": True}),
        **({"correlation": _describe_correlation(design.correlation)} if design.has_series else {}),
        **{submodel.argument: _describe_submodel(submodel) for submodel in design.submodels},
        "reml": problem.layout.structure.reml,
    }
    arrays = {"y": design.y, "offset": design.offset, "X": design.X, "index": _plain(design.index)}
    arrays |= {name: values for name in ("sequence", "weights") if (values := getattr(design, name)) is not None}
    arrays |= _arrays_of_errors(design)
    if design.survey is not None:
        arrays |= {f"survey_{name}": values for name, values in design.survey._asdict().items() if values is not None}
    for k, level in enumerate(design.levels):
        arrays |= {f"labels{k}": _plain(level.labels), f"codes{k}": level.codes, f"Z{k}": level.Z}
    if design.encoder is not None:
        terms = TermsWriter(design)
        header["terms"] = terms.header
        arrays |= terms.arrays
    return header, arrays


def read_design(header: dict[str, Any], arrays: Arrays, context: Mapping[str, Any]) -> Design:
    """A design that is safe to fit. `context` has the user's own functions, for its terms."""
    design = _read_design(header, arrays)
    if "survey" in header:
        design = replace(design, survey=Sampling._make(arrays.get(f"survey_{name}") for name in Sampling._fields))
    check_design(design, header.get("crossed", False))
    check_survey(design)
    return with_terms(design, header["terms"], arrays, context) if "terms" in header else design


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
            f"A file holds no code, so a model with your own {type(part).__name__} could not be loaded again. "
            "Save its tables, such as boot.replicates.to_csv(path)."
        )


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
