"""Make each cluster's series longer or shorter in time. Each column goes on as its own pattern suggests.

A *clock* rises or falls at every step, and keeps its pace. *Phases* give each value one run, as in AAABBB, and keep
their shares of the series. Anything else repeats, with its period if it has one, as ABAB does.
A column that was worked out from a clock, such as its square or the time since an event, has no such pattern.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from rebjax.design.arrays import Design, Source
from rebjax.design.encoder import Encoder
from rebjax.design.frames import as_numbers, factorize
from rebjax.design.language.times import clock_of
from rebjax.errors import FormulaError, InputError, listing

_SHORTEST_CLOCK = 3  # rows; two could be a before and an after
_SAME_PACE = 0.15  # the relative difference between steps that counts as none, as between calendar months


def extended(design: Design, size: int) -> Design:
    """The design with `size` rows in each innermost cluster, which stand in the order of time."""
    codes = design.levels[-1].codes
    series = _Series(np.split(design.in_time, np.cumsum(np.bincount(codes))[:-1]), size)
    longer = design.of_rows(series.repeated(np.arange(len(codes))))
    sequence = None if design.sequence is None else series.run_on(design.sequence)
    visits = None if design.visits is None or sequence is None else pd.RangeIndex(int(sequence.max()) + 1)
    longer = replace(longer, sequence=sequence, visits=visits, source=None)
    if design.encoder and design.source:
        with suppress(FormulaError):  # a term that depends on the other rows cannot be worked out afresh
            return _through_the_formula(design.encoder, design.source, longer, series)
    return _column_by_column(design, longer, series)


def _through_the_formula(encoder: Encoder, source: Source, longer: Design, series: _Series) -> Design:
    """Continue the data's own columns, so that a term such as sin(time) or time:arm follows from them."""
    frame = series.continued(source.rows, encoder.labelled())
    rows = encoder.apply(frame, random=True, named=False)
    levels = tuple(replace(level, Z=Z) for level, (Z, _) in zip(longer.levels, rows.random))
    longer = longer.with_submodels(lambda submodel: submodel.on(frame))
    source = source._replace(rows=frame)
    return replace(longer, X=rows.X, offset=rows.offset, levels=levels, source=source)


def _column_by_column(design: Design, longer: Design, series: _Series) -> Design:
    def continued(matrix: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
        return np.asarray(series.continued(pd.DataFrame(matrix, columns=list(names)), set()).to_numpy(float))

    levels = tuple(replace(new, Z=continued(old.Z, old.columns)) for new, old in zip(longer.levels, design.levels))
    offset = continued(design.offset[:, None], ("offset",))[:, 0]
    return replace(longer, X=continued(design.X, design.columns), offset=offset, levels=levels)


class _Series:
    """The rows of each cluster in the order of time, and the length that all are to have."""

    def __init__(self, clusters: list[np.ndarray], size: int) -> None:
        self.clusters, self.size, self.steps = clusters, size, np.arange(size)

    def continued(self, frame: pd.DataFrame, labelled: set[str]) -> pd.DataFrame:
        numbers = {name: values.to_numpy() for name in frame if (values := as_numbers(frame[name])) is not None}
        clocks = {name: values for name, values in numbers.items() if self._is_clock(values)}
        self._refuse_derived(numbers, clocks)
        columns = {}
        for name, column in frame.items():
            codes = factorize(column)[0]
            if name in clocks and self._is_longer:
                columns[name] = self._clock_column(column, clocks[name], name in labelled)
            else:
                rows = self._stretched() if name not in clocks and self._has_phases(codes) else self.repeated(codes)
                columns[name] = column.iloc[rows].reset_index(drop=True)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self.clusters) * self.size))

    @property
    def _is_longer(self) -> bool:
        return self.size > min(map(len, self.clusters))

    def _refuse_derived(self, numbers: dict[str, np.ndarray], clocks: dict[str, np.ndarray]) -> None:
        derived = [name for name, values in numbers.items() if name not in clocks and self._starts_or_stops(values)]
        if clocks and self._is_longer:
            time = min(clocks.values(), key=self._unevenness)
            derived += [name for name, values in clocks.items() if self._unevenness(values, time) > _SAME_PACE]
        if derived and any(len(rows) != self.size for rows in self.clusters):
            raise InputError(
                f"size={self.size} cannot tell how {listing(derived)} goes on in time. If it is worked out from the "
                "time, write that in the formula, as in I(time^2) or pmax(time - 4, 0). Or pass the rows as design=."
            )

    def _steps_of(self, values: np.ndarray) -> list[np.ndarray]:
        return [np.diff(values[rows]) for rows in self.clusters if len(rows) > 1]

    def _unevenness(self, values: np.ndarray, time: np.ndarray | None = None) -> float:
        """How much a clock's pace varies within a cluster, by the row or against another clock.

        One that stands still in some cluster is no time for the others to follow.
        """
        steps = self._steps_of(values)
        if time is None and not all(own.all() for own in steps):
            return np.inf
        units = [np.ones(1)] * len(steps) if time is None else self._steps_of(time)
        paces = [np.abs(own / unit) for own, unit in zip(steps, units) if own.all() and np.all(unit)]
        return max((float(np.log(pace.max() / pace.min())) for pace in paces), default=0.0)

    def _starts_or_stops(self, values: np.ndarray) -> bool:
        """Whether it stands still for part of a series and runs for the rest, as the time since an event does."""
        steps = self._steps_of(values)
        is_monotone = all((own >= 0).all() or (own <= 0).all() for own in steps)
        return is_monotone and any(not own.all() and (own[1:] * own[:-1]).any() for own in steps)

    def repeated(self, codes: np.ndarray) -> np.ndarray:
        """The rows that continue each cluster's codes with their own period."""
        return np.concatenate([rows[self.steps % _period(codes[rows])] for rows in self.clusters])

    def _stretched(self) -> np.ndarray:
        return np.concatenate([rows[(2 * self.steps + 1) * len(rows) // (2 * self.size)] for rows in self.clusters])

    def _is_clock(self, values: np.ndarray) -> bool:
        """It may stand still in some clusters, as time multiplied by a treatment does."""
        running = [steps for steps in self._steps_of(values) if steps.any()]
        is_long = any(len(steps) + 1 >= _SHORTEST_CLOCK for steps in running)
        return is_long and all((steps > 0).all() or (steps < 0).all() for steps in running)

    def _has_phases(self, codes: np.ndarray) -> bool:
        n_runs = sum(1 + np.count_nonzero(np.diff(codes[rows])) for rows in self.clusters)
        n_values = sum(len(set(codes[rows])) for rows in self.clusters)
        return bool(n_values == n_runs < len(codes))

    def run_on(self, times: np.ndarray) -> np.ndarray:
        """A clock beyond each cluster's last row, at that cluster's usual pace."""
        usual_pace = np.median(np.concatenate(self._steps_of(times)))
        parts = []
        for rows in self.clusters:
            pace = np.median(np.diff(times[rows])) if len(rows) > 1 else usual_pace
            seen = self.steps.clip(max=len(rows) - 1)
            parts.append(times[rows[seen]] + pace * (self.steps - seen))
        return np.concatenate(parts)

    def _clock_column(self, column: pd.Series, times: np.ndarray, is_labelled: bool) -> pd.Series:
        values = pd.Series(self.run_on(times))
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
