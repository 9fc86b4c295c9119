"""Put the rows of each innermost cluster in the order of time, for errors that are correlated."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.arrays import Design
from rebjax.design.frames import as_numbers, factorize, require_columns, require_finite
from rebjax.design.language.times import clock_of
from rebjax.errors import DataError, FormulaError, InputError, listing
from rebjax.structures import INDEPENDENT, STRUCTURES, Correlation

_SECONDS_IN_A_DAY = 86_400
_TIE = 1e-10  # of a typical gap: a distance that is only rounding


def correlation_from(given: Any) -> Correlation:
    """The structure that the argument `correlation` stands for."""
    if given is None:
        return INDEPENDENT
    if not isinstance(given, Correlation):
        calls = ", ".join(f"rebjax.{kind.__name__}(...)" for kind in STRUCTURES.values())
        raise InputError(f"correlation must be {calls} or None, not {given!r}.")
    if not isinstance(given.order, Hashable):
        raise InputError(f"{_label(given)} takes the name of a column of the data, not a {type(given.order).__name__}.")
    if given.measures_time and given.order is None:
        raise InputError(f"{_label(given)} needs the column of times, as in {_label(given)}('day').")
    return given


def with_correlation(design: Design, correlation: Correlation, rows: pd.DataFrame) -> Design:
    """The design with this structure of errors, and with the times that `rows` give it."""
    if correlation == INDEPENDENT:
        return design
    times = np.arange(len(rows), dtype=float) if correlation.order is None else _times(correlation, rows)
    design = replace(design, correlation=correlation, sequence=times)
    require_series(design)
    correlation.check_times(design.timeline)
    _require_shapes(design)
    return design


def require_series(design: Design) -> None:
    """Refuse clusters that cannot be the series of this design's correlation."""
    label, level, timeline = _label(design.correlation), design.levels[-1], design.timeline
    if design.is_crossed:
        raise FormulaError(
            f"{label} errors need nested grouping factors, whose innermost clusters are the series. "
            f"{listing(design.groups)} are crossed."
        )
    if not len(timeline.gaps):
        raise DataError(f"Every cluster of {level.name!r} has one row, so {label} errors have nothing to correlate.")
    if timeline.gaps.min() <= _TIE * np.median(timeline.gaps) * design.correlation.measures_time:
        cluster = timeline.series[timeline.follows][timeline.gaps.argmin()]
        raise DataError(
            f"The {label} order {design.correlation.order!r} repeats a value within {level.name} "
            f"{level.labels[cluster]}; each row of a cluster needs its own."
        )
    if (longest := timeline.positions.max() + 1) > design.correlation.most_rows:
        raise DataError(
            f"{label} takes up to {design.correlation.most_rows} rows in a cluster, and one of {level.name!r} has "
            f"{longest}. AR1 and CAR1 take any number."
        )


def _require_shapes(design: Design) -> None:
    """Name a mistake in a structure of the user's own, before it fails deep in the solver."""
    correlation, timeline, label = design.correlation, design.standard_timeline, _label(design.correlation)
    n_parameters, starts = len(correlation.parameters(timeline)), np.asarray(correlation.starts(timeline))
    if starts.ndim != 2 or len(starts) != n_parameters:
        raise InputError(f"{label}.starts must have a row for each of {n_parameters} parameter(s), not {starts.shape}.")
    n_rows = min(timeline.positions.max() + 1, 3)
    times = np.fmax.accumulate(timeline.patterns(n_rows)[0][:1], axis=1)
    shape = np.shape(correlation.matrix(starts[:, :1].repeat(2, axis=1), times))
    if shape != (1, n_rows, n_rows, 2):
        raise InputError(
            f"{label}.matrix must give (series, rows, rows, B) from (parameters, B) values and (series, rows) times. "
            f"It gave {shape} where {(1, n_rows, n_rows, 2)} was due."
        )


def cautions_on_correlation(design: Design, linear: np.ndarray) -> list[str]:
    """Those of the structure, given all the fitted parameters in standard time."""
    first = design.parameters.n_fixed + len(design.parameters.entries) + len(design.family.parameters)
    if first == len(linear):
        return []
    return design.correlation.cautions(linear[first:], design.standard_timeline, design.levels[-1].labels)


def _times(correlation: Correlation, rows: pd.DataFrame) -> np.ndarray:
    require_columns(rows, [str(correlation.order)])
    column, subject = rows[correlation.order], f"The {_label(correlation)} order {correlation.order!r}"
    numbers = as_numbers(column)
    if numbers is not None:
        is_in_days = correlation.measures_time and clock_of(column) is not None
        times = numbers.to_numpy() / (_SECONDS_IN_A_DAY if is_in_days else 1)
    elif correlation.measures_time:
        raise DataError(
            f"{subject} holds labels, which have no distances; use numbers, dates or durations. "
            "Periods need .dt.to_timestamp()."
        )
    elif isinstance(column.dtype, pd.CategoricalDtype):
        times = factorize(column)[0].astype(float)
    else:
        raise DataError(f"{subject} holds text; use numbers, dates or a categorical.")
    require_finite(times, subject, rows.index)
    return np.asarray(times)


def _label(correlation: Correlation) -> str:
    return type(correlation).__name__
