"""What the commands share: from the arguments to a fit, and from a table to a report."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import pandas as pd

import rebjax as rj
from rebjax.cli.files import read_data
from rebjax.cli.output import Report
from rebjax.common.display import as_text
from rebjax.errors import InputError, suggestion
from rebjax.structures import STRUCTURES

_SHORT_NAMES = {"us": "unstructured", "toep": "toeplitz", "ad": "antedependence", "cs": "compound_symmetry"}  # mmrm's
_SURVEY_FLAGS = {"weights": "survey_weights", "strata": "survey_strata", "scale": "replicate_scale"}

Outcome = tuple[Report, Any, Callable[[], Any] | None]
"""The report, the result to save, and how to draw its figure."""


def correlation_of(arguments: Namespace) -> rj.Correlation | None:
    name, order = arguments.correlation, arguments.order
    if arguments.ar1 is not None:
        name, order = "ar1", arguments.ar1 or order
    if name is None:
        options = {"--order": order, "--correlation-by": arguments.correlation_by, "--gaps": arguments.gaps or None}
        if given := [flag for flag, value in options.items() if value is not None]:
            raise InputError(f"{given[0]} goes with --correlation.")
        return None
    name = name.lower().replace("-", "_")
    if (kind := STRUCTURES.get(_SHORT_NAMES.get(name, name))) is None:
        raise InputError(f"Unknown --correlation {arguments.correlation!r}. {suggestion(name, STRUCTURES)}")
    if arguments.gaps and "gaps" not in {field.name for field in fields(kind)}:
        raise InputError("--gaps goes with --correlation ar1. The other structures always allow for missed visits.")
    gaps: dict[str, Any] = {"gaps": True} if arguments.gaps else {}
    correlation = kind(order, by=arguments.correlation_by, **gaps)
    if order is None and (correlation.measures_time or correlation.counts_visits):
        times = "times" if correlation.measures_time else "visits"
        raise InputError(f"--correlation {kind.name} needs the column of {times}, as --order COLUMN.")
    return correlation


def survey_of(arguments: Namespace) -> rj.Survey | None:
    flags = {field.name: _SURVEY_FLAGS.get(field.name, field.name) for field in fields(rj.Survey)}
    given = {name: value for name, flag in flags.items() if (value := getattr(arguments, flag, None)) is not None}
    if given.get("scaling") == "none":
        given["scaling"] = None
    if "," in given.get("replicates", ""):
        given["replicates"] = given["replicates"].split(",")
    return rj.Survey(**given) if given else None


def models_of(arguments: Namespace, *formulas: str) -> list[rj.Fit]:
    return models_on(read_data(arguments), arguments, *formulas)


def models_on(data: pd.DataFrame, arguments: Namespace, *formulas: str) -> list[rj.Fit]:
    options = model_options_of(arguments)
    return [rj.fit(formula, data, **options) for formula in formulas]


def model_options_of(arguments: Namespace) -> dict[str, Any]:
    names = ("weights", "family", "link", "n_quadrature", "cluster", "dispersion", "zero_inflation", "hurdle")
    options = {name: getattr(arguments, name) for name in (*names, "sampling_variance")}
    options |= {"survey": survey} if (survey := survey_of(arguments)) else {}
    return options | {"reml": not arguments.ml, "correlation": correlation_of(arguments)}


def scheme_of(arguments: Namespace) -> Any:
    if arguments.strata is None:
        return arguments.scheme
    if survey_of(arguments):
        raise InputError("--strata draws clusters without their weights. A survey's strata go in --survey-strata.")
    if arguments.scheme not in (None, "cluster"):
        raise InputError("--strata draws whole clusters, so leave out --scheme.")
    return rj.Cases((0,), strata=arguments.strata)


def settings_of(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("n_resamples", "seed", "dtype", "progress")}


def facts_of(model: rj.Fit) -> dict[str, Any]:
    names = ("formula", "family", "link", "n_quadrature", "reml", "nobs", "n_dropped", "aliased", "loglik", "singular")
    return {name: getattr(model, name) for name in names} | {"weighted": model.weights is not None}


def report_of(model: rj.Fit, table: pd.DataFrame, facts: dict[str, Any] | None = None) -> Report:
    """`table` is a result with a title. Its index is shown if it has a name."""
    is_named, recorded = table.index.name is not None, dict(table.attrs)
    lines = [
        repr(model).splitlines()[0],
        recorded.pop("title"),
        "",
        as_text(table, index=is_named),
        *recorded.get("notes", ()),
    ]
    return Report("\n".join(lines), table.reset_index(drop=not is_named), facts_of(model) | (facts or {}) | recorded)
