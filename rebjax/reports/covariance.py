"""The errors' fitted covariance matrix, with labels."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
import pandas as pd

from rebjax.common.display import shown
from rebjax.design import Design
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, listing, suggestion
from rebjax.structures.sheets import by_level

_MOST_ROWS = 500  # of a table for all clusters

Rows = Annotated[np.ndarray, "n"]
"""Rows of the data that could be one cluster's, in the order of time."""


def residual_covariance(problem: Problem, cluster: Any) -> pd.DataFrame:
    design = problem.design
    if design.family.knows_variances:
        raise InputError("The errors' variances were given, and are 1 / model.weights. None was fitted.")
    if not design.is_additive:
        raise InputError(f"A {design.family.name} model has no errors of its own, and so no residual covariance.")
    times = np.zeros(len(design.y))
    times[design.in_time] = design.standard_timeline.times
    if cluster is not None:
        rows = design.in_time[design.timeline.series == _code_of(design, cluster)]
        labels = _visit_labels(design, rows, times) if design.has_series else design.index[rows]
        return pd.DataFrame(_matrix(problem, rows, times), labels, labels)

    settings = (
        design.dispersion.settings.reset_index(drop=True) if design.dispersion else pd.DataFrame(times[:, None][:, :0])
    )
    if not design.has_series:
        return _of_independent_errors(problem, settings, times)
    within = [name for name in settings if (settings[name].groupby(design.levels[-1].codes).nunique() > 1).any()]
    between = [name for name in settings if name not in within]
    visits = times
    if design.correlation.is_exchangeable and design.visits is None and within:  # the dispersion's terms stand in
        visits = settings.groupby(within, observed=True).ngroup().to_numpy()
    if len(settings.assign(_visit=visits).drop_duplicates([*between, "_visit"])) > _MOST_ROWS:
        raise _no_common_matrix(design)
    if design.visits is None and len(np.unique(visits)) > 2 * np.bincount(design.levels[-1].codes).max():  # no schedule
        raise _no_common_matrix(design)

    matrices = {}
    for kind, own in settings.groupby(between, observed=True) if between else [((), settings)]:
        rows = own.index[np.unique(visits[own.index], return_index=True)[1]].to_numpy()
        if len(own.assign(_visit=visits[own.index]).drop_duplicates()) > len(rows):
            raise _no_common_matrix(design)
        labels = _visit_labels(design, rows, times) if visits is times else _index_of(settings.loc[rows, within])
        matrices[kind] = pd.DataFrame(_matrix(problem, rows, visits.astype(float)), labels, labels)
    return pd.concat(matrices, names=between) if between else matrices[()]


def _of_independent_errors(problem: Problem, settings: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
    if not settings.shape[1]:
        return pd.DataFrame(problem.own[0][0], ["Residual"], ["Residual"])
    distinct = settings.drop_duplicates().sort_values(list(settings))
    if len(distinct) > _MOST_ROWS:
        raise _no_common_matrix(problem.design)
    labels = _index_of(distinct)
    return pd.DataFrame(_matrix(problem, distinct.index.to_numpy(), times), labels, labels)


def _matrix(problem: Problem, rows: Rows, times: np.ndarray) -> Annotated[np.ndarray, "n n"]:
    design, correlations = problem.design, np.eye(len(rows))
    if design.has_series:
        values = np.asarray(problem.units.to_linear(problem.params))[problem.parameters.of_correlation, None]
        own = by_level(values, design.n_by_levels)[0 if design.by_codes is None else design.by_codes[rows[0]]]
        correlations = np.asarray(design.correlation.matrix(own, times[rows][None]))[0, ..., 0]
    sd = np.sqrt(problem.own[0][rows])
    return np.asarray(correlations * np.outer(sd, sd))


def _visit_labels(design: Design, rows: Rows, times: np.ndarray) -> pd.Index:
    """The visits, or the times since a cluster's first, or else the rows' places in their cluster."""
    correlation = design.correlation
    if design.visits is not None:
        return design.visits[times[rows].astype(int)]
    assert design.sequence is not None
    is_one_schedule = (pd.Series(design.sequence).groupby(times).nunique() == 1).all()
    if correlation.order is not None and is_one_schedule and design.source is not None:
        return pd.Index(design.source.rows[correlation.order].iloc[rows])
    if correlation.measures_time:
        return pd.Index(times[rows] * design.time_unit, name=f"{correlation.order} since the first")
    return pd.Index(1 + times[rows].astype(int), name="row")


def _index_of(settings: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(settings) if settings.shape[1] > 1 else pd.Index(settings.iloc[:, 0])


def _code_of(design: Design, cluster: Any) -> int:
    names = list(map(shown, design.levels[-1].labels))
    if shown(cluster) not in names:
        raise InputError(f"The fit has no {design.groups[-1]} {cluster!r}. {suggestion(shown(cluster), names)}")
    return names.index(shown(cluster))


def _no_common_matrix(design: Design) -> InputError:
    return InputError(
        "The clusters have too many different times or variances for one table. Ask for one cluster's matrix, with "
        f"cluster={listing(design.levels[-1].labels[:1])}."
    )
