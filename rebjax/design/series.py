"""Put the rows of each innermost cluster in the order of time, for errors that are correlated."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rebjax.common.spellings import OF_A_STRUCTURE
from rebjax.design.arrays import Design
from rebjax.design.frames import factorize
from rebjax.design.visits import places_among, times_of, visits_of
from rebjax.errors import DataError, FormulaError, InputError, listing
from rebjax.structures import INDEPENDENT, STRUCTURES, Correlation

_TIE = 1e-10  # of a typical gap: a distance that is only rounding


def correlation_from(given: Any) -> Correlation:
    """The structure that the argument `correlation` stands for."""
    if given is None:
        return INDEPENDENT
    if not isinstance(given, Correlation):
        calls = ", ".join(f"rebjax.{kind.__name__}(...)" for kind in STRUCTURES.values())
        ours = OF_A_STRUCTURE.get(given.partition("(")[0].strip()) if isinstance(given, str) else None
        raise InputError(f"correlation must be {calls} or None, not {given!r}." + f" Use {ours}." * bool(ours))
    label = _label(given)
    for column in (given.order, given.by):
        if not isinstance(column, Hashable):
            raise InputError(f"{label} takes the name of a column of the data, not a {type(column).__name__}.")
    if given.order is None and (given.measures_time or given.counts_visits):
        times, example = ("times", "day") if given.measures_time else ("visits", "visit")
        raise InputError(f"{label} needs the column of {times}, as in {label}({example!r}).")
    return given


def with_correlation(design: Design, correlation: Correlation, rows: pd.DataFrame) -> Design:
    """The design with this structure of errors, and with the times that `rows` give it.

    A design that has visits or levels of `by` already keeps them, since its parameters are named after them.
    """
    if correlation == INDEPENDENT:
        return design
    visits, by_labels, by_codes = design.visits, design.by_labels, None
    if visits is not None:
        times = places_among(visits, rows).astype(float)
    elif correlation.counts_visits:
        times, visits = visits_of(correlation, rows)
    elif correlation.order is not None:
        times = times_of(correlation, rows)
    else:
        times = _ranks_by_value(design) if correlation.is_exchangeable else np.arange(len(rows), dtype=float)
    if by_labels is not None:
        by_codes = places_among(by_labels, rows)
    elif correlation.by is not None:
        by_codes, by_labels = factorize(rows[correlation.by])
        by_labels = by_labels.rename(correlation.by)
    design = replace(
        design, correlation=correlation, sequence=times, visits=visits, by_codes=by_codes, by_labels=by_labels
    )
    require_series(design)
    correlation.check_times(design.timeline)
    _require_shapes(design)
    return design


def _ranks_by_value(design: Design) -> np.ndarray:
    """An order for exchangeable rows that does not depend on how the data were sorted."""
    keys = [design.y, *design.X.T, *design.D.T]
    return np.argsort(np.lexsort(keys)).astype(float)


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
        row = np.flatnonzero(timeline.follows)[timeline.gaps.argmin()]
        value = f" ({timeline.visits[int(timeline.times[row])]})" if timeline.visits else ""
        raise DataError(
            f"The {label} order {design.correlation.order!r} repeats a value{value} within {level.name} "
            f"{level.labels[timeline.series[row]]}; each row of a cluster needs its own."
        )
    if (longest := max(timeline.positions.max() + 1, len(timeline.visits))) > design.correlation.most_rows:
        raise DataError(
            f"{label} takes up to {design.correlation.most_rows} rows in a cluster, and one of {level.name!r} has "
            f"{longest}. AR1, CAR1 and a random intercept take any number."
        )
    _require_whole_series(design)


def require_few_visits(correlation: Correlation, rows: pd.DataFrame) -> None:
    """Refuse too many at once, before a column is made for each."""
    if correlation.counts_visits and (count := rows[correlation.order].nunique()) > correlation.most_rows:
        raise DataError(
            f"{_label(correlation)} takes up to {correlation.most_rows} visits, and {correlation.order!r} has {count} "
            "values. AR1 and CAR1 take any number, and CAR1 lets each cluster have its own times."
        )


def _require_whole_series(design: Design) -> None:
    """Each series must lie in one level of `by`, and each level's series must determine its parameters."""
    correlation, level, timeline = design.correlation, design.levels[-1], design.standard_timeline
    codes = design.by_level_in_time
    if (changes := timeline.follows & (np.diff(codes, prepend=0) != 0)).any():
        cluster = level.labels[timeline.series[changes.argmax()]]
        raise DataError(
            f"by={correlation.by!r} must be constant in each cluster, and it changes within {level.name} {cluster}. "
            "For a variance that changes, use dispersion=."
        )
    for code, name in enumerate([None] if design.by_labels is None else design.by_labels):
        own = timeline.of_rows(codes == code)
        obstacle = correlation.obstacle(own) if own.follows.any() else "no cluster has two rows"
        if obstacle:
            where = "" if name is None else f" in {correlation.by} {name}"
            raise DataError(f"{_label(correlation)} errors cannot be fitted{where}: {obstacle}.")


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
    if not design.has_series:
        return []
    correlation, timeline, labels = design.correlation, design.standard_timeline, design.levels[-1].labels
    of_levels = np.split(linear[design.parameters.of_correlation], design.n_by_levels)
    return list(dict.fromkeys(text for own in of_levels for text in correlation.cautions(own, timeline, labels)))


def _label(correlation: Correlation) -> str:
    return type(correlation).__name__
