"""What the commands share: from the arguments to a fit, and from a table to a report."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import pandas as pd

import rebjax as rj
from rebjax.cli.files import read_data
from rebjax.cli.output import Report
from rebjax.common.display import as_text
from rebjax.errors import InputError, suggestion
from rebjax.structures import STRUCTURES

Outcome = tuple[Report, Any, Callable[[], Any] | None]
"""The report, the result to save, and how to draw its figure."""


def correlation_of(arguments: Namespace) -> rj.Correlation | None:
    if arguments.ar1 is not None:
        return rj.AR1(arguments.ar1 or arguments.order)
    if arguments.correlation is None:
        if arguments.order is not None:
            raise InputError("--order goes with --correlation.")
        return None
    if (kind := STRUCTURES.get(arguments.correlation.lower())) is None:
        raise InputError(
            f"Unknown --correlation {arguments.correlation!r}. {suggestion(arguments.correlation, STRUCTURES)}"
        )
    if kind.measures_time and arguments.order is None:
        raise InputError(f"--correlation {kind.name} needs the column of times, as --order COLUMN.")
    return kind(arguments.order)


def models_of(arguments: Namespace, *formulas: str) -> list[rj.Fit]:
    return models_on(read_data(arguments), arguments, *formulas)


def models_on(data: pd.DataFrame, arguments: Namespace, *formulas: str) -> list[rj.Fit]:
    options = {name: getattr(arguments, name) for name in ("weights", "family", "link", "n_quadrature")}
    options |= {"reml": not arguments.ml, "correlation": correlation_of(arguments)}
    return [rj.fit(formula, data, **options) for formula in formulas]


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
