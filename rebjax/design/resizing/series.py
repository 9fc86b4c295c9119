"""Make each cluster's series longer or shorter in time. Each column goes on as its own pattern suggests.

A *clock* rises or falls at every step, and keeps its pace. *Phases* give each value one run, as in AAABBB, and keep
their shares of the series. Anything else repeats, with its period if it has one, as ABAB does.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from rebjax.design.arrays import Design
from rebjax.design.frames import as_numbers, factorize
from rebjax.design.language.times import clock_of
from rebjax.errors import FormulaError, InputError

_SHORTEST_CLOCK = 3  # rows; two could be a before and an after


def extended(design: Design, size: int) -> Design:
    """The design with `size` rows in each innermost cluster, which stand in the order of time."""
    codes = design.levels[-1].codes
    in_time = np.lexsort((np.arange(len(codes)) if design.sequence is None else design.sequence, codes))
    series = _Series(np.split(in_time, np.cumsum(np.bincount(codes))[:-1]), size)
    longer = design.of_rows(series.repeated(np.arange(len(codes))))
    longer = replace(
        longer,
        X=series.continued_columns(design.X),
        offset=series.continued_columns(design.offset[:, None])[:, 0],
        sequence=None if design.sequence is None else np.arange(len(longer.y), dtype=float),
        source=None,
    )
    levels = [replace(new, Z=series.continued_columns(old.Z)) for new, old in zip(longer.levels, design.levels)]
    longer = replace(longer, levels=tuple(levels))
    with suppress(FormulaError):  # a term that depends on the other rows cannot be worked out afresh
        longer = _through_the_formula(design, longer, series)
    return longer


def _through_the_formula(design: Design, longer: Design, series: _Series) -> Design:
    """Continue the data's own columns, so that a term such as sin(time) or time:arm follows from them."""
    if design.encoder is None or design.source is None:
        return longer
    labelled = design.encoder.labelled()
    columns = {name: series.continued(column, name in labelled) for name, column in design.source.rows.items()}
    frame = pd.DataFrame(columns, index=longer.index)
    rows = design.encoder.apply(frame, random=True, named=False)
    levels = tuple(replace(level, Z=Z) for level, (Z, _) in zip(longer.levels, rows.random))
    return replace(longer, X=rows.X, offset=rows.offset, levels=levels, source=design.source._replace(rows=frame))


class _Series:
    """The rows of each cluster in the order of time, and the length that all are to have."""

    def __init__(self, clusters: list[np.ndarray], size: int) -> None:
        self.clusters, self.size, self.steps = clusters, size, np.arange(size)

    def continued_columns(self, matrix: np.ndarray) -> np.ndarray:
        columns = [self.continued(pd.Series(column), False).to_numpy() for column in matrix.T]
        return np.column_stack([np.zeros((len(self.clusters) * self.size, 0)), *columns])

    def continued(self, column: pd.Series, is_labelled: bool) -> pd.Series:
        codes, numbers = factorize(column)[0], as_numbers(column)
        if numbers is not None and self._is_clock(numbers.to_numpy()):
            if self.size > min(map(len, self.clusters)):
                return self._run_on(column, numbers.to_numpy(), is_labelled)
            rows = self.repeated(codes)
        else:
            rows = self._stretched() if self._has_phases(codes) else self.repeated(codes)
        return column.iloc[rows].reset_index(drop=True)

    def repeated(self, codes: np.ndarray) -> np.ndarray:
        """The rows that continue each cluster's codes with their own period."""
        return np.concatenate([rows[self.steps % _period(codes[rows])] for rows in self.clusters])

    def _stretched(self) -> np.ndarray:
        return np.concatenate([rows[(2 * self.steps + 1) * len(rows) // (2 * self.size)] for rows in self.clusters])

    def _is_clock(self, values: np.ndarray) -> bool:
        steps = np.concatenate([np.diff(values[rows]) for rows in self.clusters])
        return max(map(len, self.clusters)) >= _SHORTEST_CLOCK and bool((steps > 0).all() or (steps < 0).all())

    def _has_phases(self, codes: np.ndarray) -> bool:
        n_runs = sum(1 + np.count_nonzero(np.diff(codes[rows])) for rows in self.clusters)
        n_values = sum(len(set(codes[rows])) for rows in self.clusters)
        return bool(n_values == n_runs < len(codes))

    def _run_on(self, column: pd.Series, times: np.ndarray, is_labelled: bool) -> pd.Series:
        """A clock beyond each cluster's last row, at that cluster's usual pace."""
        usual_pace = np.median(np.concatenate([np.diff(times[rows]) for rows in self.clusters]))
        parts = []
        for rows in self.clusters:
            pace = np.median(np.diff(times[rows])) if len(rows) > 1 else usual_pace
            seen = self.steps.clip(max=len(rows) - 1)
            parts.append(times[rows[seen]] + pace * (self.steps - seen))
        values = pd.Series(np.concatenate(parts))
        if is_labelled and not values.isin(times).all():
            raise InputError(
                f"size={self.size} needs times beyond those of {column.name!r}, and the model has a coefficient for "
                "each of its values. Make it a covariate, or fit a pilot that has all the times."
            )
        clock = clock_of(column)
        return values if clock is None else clock.restore(values)


def _period(codes: np.ndarray) -> int:
    """The least shift that leaves a series as it is; its length if there is none."""
    shifts = np.flatnonzero(codes[1:] == codes[0]) + 1
    return next((int(shift) for shift in shifts if np.array_equal(codes[shift:], codes[:-shift])), len(codes))
