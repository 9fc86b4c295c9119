"""The areas and their units, from the user's table of a population.

A *cell* is some units of one area with the same covariates. A table of millions of rows is read in parts, and its
cells are merged wherever their linear predictors nearly agree. Only the bootstrap works on the merged ones.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.design.frames import factorize, to_pandas
from rebjax.design.grouping import units
from rebjax.design.new_rows import encoder_of
from rebjax.design.weights import numbers_by_row
from rebjax.engine.problem import Problem
from rebjax.errors import DataError, InputError, listing, warn
from rebjax.numerics.rows import sum_by

_ENTRIES_AT_ONCE = 2**21  # of X

PerArea = Annotated[np.ndarray, "areas"]


class Cells(NamedTuple):
    """A cell's linear predictor is `predictor + x gamma + z u`, for gamma and u in standard units."""

    area: Annotated[np.ndarray, "cells"]
    count: Annotated[np.ndarray, "cells"]  # type: ignore[assignment]
    predictor: Annotated[np.ndarray, "cells"]  # at the fit, without the effects
    x: Annotated[np.ndarray, "cells p"]
    z: Annotated[np.ndarray, "cells q"]

    @classmethod
    def of(
        cls, problem: Problem, area: np.ndarray, count: np.ndarray, X: np.ndarray, offset: np.ndarray, Z: np.ndarray
    ) -> Cells:
        p = X.shape[1]
        units = problem.units
        return cls(area, count, X @ problem.params[:p] + offset, X @ units.transform[:p, :p], Z @ units.effects[0])

    @classmethod
    def joined(cls, parts: Sequence[Cells]) -> Cells:
        cells = cls(*map(np.concatenate, zip(*parts)))
        return cells.chosen(np.argsort(cells.area, kind="stable"))

    def chosen(self, which: np.ndarray) -> Cells:
        return Cells(*(values[which] for values in self))

    def merged(self, width: float, effect_sd: Annotated[np.ndarray, "q"]) -> Cells:
        """Replace the cells of an area by their mean, wherever their predictors fall in one bin of this width.

        So must each effect's part in them, at one standard deviation. The result is sorted by area.
        """
        cells = self.chosen(self.count > 0)
        bins = np.floor(np.column_stack([cells.predictor, cells.z * effect_sd]) / width)
        order = np.lexsort([*bins.T, cells.area])
        keys = np.column_stack([bins, cells.area])[order]
        cells = cells.chosen(order)
        firsts = np.flatnonzero(np.diff(keys, axis=0, prepend=np.inf).any(axis=1))
        if len(firsts) == len(order):
            return cells
        count = np.add.reduceat(cells.count, firsts)
        means = ((np.add.reduceat((values.T * cells.count).T, firsts).T / count).T for values in cells[2:])
        return Cells(cells.area[firsts], count, *means)

    def totals(self, values: Annotated[np.ndarray, "cells ..."], n_areas: int) -> Annotated[np.ndarray, "areas ..."]:
        """Add up a value of each unit, by area."""
        return np.asarray(sum_by((values.T * self.count).T, self.area, n_areas))


@dataclass(frozen=True, eq=False)
class Population:
    problem: Problem
    frame: pd.DataFrame | None  # without one, the fit's own rows stand for their areas
    counts: Annotated[np.ndarray, "rows"]
    codes: Annotated[np.ndarray, "rows"]  # each row's area
    labels: pd.Index
    unit: PerArea  # each area's number in the fit; -1 if it was not sampled
    includes_sample: bool
    domain: PerArea
    domain_labels: pd.Index

    @classmethod
    def of(cls, problem: Problem, table: Any, count: Any, includes_sample: bool, regions: Any) -> Population:
        level = problem.design.levels[0]
        if table is None:
            _require_no_need_of_a_table(problem, count)
            frame = None
            codes = level.codes
            labels = level.labels
            unit = np.arange(len(level.labels))
            counts = 1 / np.bincount(codes)[codes]
        else:
            frame = to_pandas(table)
            codes, labels, unit = _areas_of(problem, frame)
            counts = np.ones(len(frame)) if count is None else _counts_of(count, frame)
        domains = (np.arange(len(labels)), labels) if regions is None else _regions_of(regions, frame, codes, labels)
        population = cls(problem, frame, counts, codes, labels, unit, includes_sample, *domains)
        population._require_room_for_sample()
        return population

    @property
    def has_units(self) -> bool:
        """Whether the fit's rows are units. Otherwise they are estimates of whole areas."""
        return not self.problem.design.family.knows_variances

    @property
    def are_regions(self) -> bool:
        return self.domain_labels is not self.labels

    def parts(self) -> Iterator[Cells]:
        """The table's rows, a few at a time."""
        design = self.problem.design
        if self.frame is None or design.encoder is None:
            yield Cells.of(self.problem, self.codes, self.counts, design.X, design.offset, design.levels[0].Z)
            return
        step = max(_ENTRIES_AT_ONCE // (design.X.shape[1] + 1), 1)
        for part in (slice(first, first + step) for first in range(0, len(self.frame), step)):
            rows = design.encoder.apply(self.frame.iloc[part], random=True, named=False)
            yield Cells.of(self.problem, self.codes[part], self.counts[part], rows.X, rows.offset, rows.random[0][0])

    @cached_property
    def area_of_row(self) -> Annotated[np.ndarray, "N"]:
        """For each row of the fit; -1 if the population lacks its area."""
        level = self.problem.design.levels[0]
        area_of_unit = np.full(len(level.labels), -1)
        area_of_unit[self.unit[self.unit >= 0]] = np.flatnonzero(self.unit >= 0)
        return np.asarray(area_of_unit[level.codes])

    @cached_property
    def sample(self) -> Cells:
        """The fit's rows in these areas. A binomial row counts once for each trial."""
        design = self.problem.design
        count = design.family.n_trials(design.trials) * np.ones(len(design.y))
        cells = Cells.of(self.problem, self.area_of_row, count, design.X, design.offset, design.levels[0].Z)
        return cells.chosen(self.area_of_row >= 0)

    @cached_property
    def n(self) -> PerArea:
        return np.bincount(self.sample.area, self.sample.count, len(self.labels))

    @cached_property
    def sizes(self) -> PerArea:
        """Each area's units, sampled or not."""
        listed = np.bincount(self.codes, self.counts, len(self.labels))
        return listed + self.n * (self.has_units and not self.includes_sample)

    @property
    def left_out(self) -> pd.Index:
        """The sampled areas that the population lacks."""
        return self.problem.design.levels[0].labels.delete(self.unit[self.unit >= 0])

    def by_domain(self, values: Annotated[np.ndarray, "areas ..."]) -> Annotated[np.ndarray, "domains ..."]:
        return np.asarray(sum_by(values, self.domain, len(self.domain_labels))) if self.are_regions else values

    def caution_if_of_means(self) -> None:
        """For an indicator that is not linear: warn of a table that has one row for each area, whose units differ."""
        design = self.problem.design
        level = design.levels[0]
        varies_within = (design.X[level.first_rows[level.codes]] != design.X).any()
        if self.has_units and varies_within and len(self.codes) == len(self.labels):
            warn(
                "The population has one row for each area, so all of an area's units are taken to have the same "
                "covariates. If those are its means, this indicator is biased: it needs the units' own."
            )

    def _require_room_for_sample(self) -> None:
        is_short = (self.n > self.sizes * (1 + 1e-9)) & self.has_units
        if is_short.any():
            first = is_short.argmax()
            raise DataError(
                f"The sample is larger than the population in {is_short.sum()} area(s): "
                f"{listing(self.labels[is_short], 4)}. The first has {self.n[first]:g} sampled units of "
                f"{self.sizes[first]:g}. If a row stands for several units, as an area's means do, pass count=. If "
                "the table leaves out the sampled units, pass includes_sample=False."
            )
        if (self.sizes == 0).any():
            raise DataError(f"The counts of {listing(self.labels[self.sizes == 0], 4)} are all zero. Leave those out.")


def _require_no_need_of_a_table(problem: Problem, count: Any) -> None:
    if not problem.design.family.knows_variances:
        raise InputError(
            "A model of units needs a population: a table of their areas and covariates. If its rows are estimates "
            "for whole areas, fit it with sampling_variance=."
        )
    if count is not None:
        raise InputError("count is a column of the population, so pass that too. It may be the fit's own data.")


def _areas_of(problem: Problem, frame: pd.DataFrame) -> tuple[np.ndarray, pd.Index, PerArea]:
    """Each row's area, their labels, and their numbers in the fit."""
    level = problem.design.levels[0]
    encoder = encoder_of(problem.design, "to read a population")
    if encoder is None:
        raise InputError("fit_arrays knows no columns; fit the model with rebjax.fit to read a population.")
    if absent := [name for name in encoder.variables() if name not in frame.columns]:
        raise DataError(
            f"The population lacks {listing(absent)}, which the model reads. Its columns are "
            f"{listing(frame.columns)}. Rename or add them."
        )
    if not len(frame):
        raise DataError("The population has no rows.")
    for name in encoder.variables():
        if (is_missing := frame[name].isna().to_numpy()).any():
            raise DataError(
                f"{name!r} is missing in {is_missing.sum():,} row(s) of the population, first at row "
                f"{frame.index[is_missing.argmax()]}. Every unit must be predicted, so fill those in."
            )
    codes, labels = units(frame, encoder.grouping()[level.name])
    a_row_of_each = np.empty(len(labels), int)
    a_row_of_each[codes] = np.arange(len(frame))
    unit = encoder.units_of(frame.iloc[a_row_of_each])[0]
    if (unit < 0).all():
        raise DataError(
            f"No {level.name!r} of the population is one of the sample's. The population has {listing(labels, 3)}, "
            f"and the sample has {listing(level.labels, 3)}. Give them the same labels."
        )
    if (is_twice := pd.Series(unit).duplicated(keep=False).to_numpy() & (unit >= 0)).any():
        raise DataError(f"The population spells one {level.name!r} in several ways: {listing(labels[is_twice], 4)}.")
    return codes, labels, unit


def _counts_of(count: Any, frame: pd.DataFrame) -> np.ndarray:
    what, counts = numbers_by_row(count, frame, "The counts")
    if (is_bad := ~(np.isfinite(counts) & (counts >= 0))).any():
        raise DataError(
            f"{what} must be numbers of units, but row {frame.index[is_bad.argmax()]} of the population has "
            f"{counts[is_bad][0]:g}. That is so in {is_bad.sum():,} row(s)."
        )
    return counts


def _regions_of(
    regions: Any, frame: pd.DataFrame | None, codes: np.ndarray, labels: pd.Index
) -> tuple[PerArea, pd.Index]:
    """Each area's region, and their labels, from a column of the population or from a mapping."""
    if isinstance(regions, Mapping | pd.Series):
        by_area = pd.Series([regions.get(label) for label in labels], name="region")
    elif frame is not None and isinstance(regions, str) and regions in frame.columns:
        by_row = frame[regions].groupby(codes)
        if (is_split := by_row.nunique(dropna=False).to_numpy() > 1).any():
            raise DataError(
                f"A region is made of whole areas, but {regions!r} varies within {listing(labels[is_split], 4)}."
            )
        by_area = by_row.first()
    else:
        raise InputError(
            f"regions must be a column of the population, or map each area to its region, not {regions!r}."
        )
    if (is_lacking := by_area.isna().to_numpy()).any():
        raise DataError(f"regions has none for {listing(labels[is_lacking], 4)}.")
    region, names = factorize(by_area)
    return region, pd.Index(names, name=by_area.name)
