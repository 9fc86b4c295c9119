"""A covariate's slope in each group, as in emmeans's emtrends. It is the derivative of a marginal mean."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rebjax.design import Design
from rebjax.design.grid import Margins, Selection, slopes_of
from rebjax.errors import InputError
from rebjax.inference.means.adjustments import adjustment_named, record_adjustment
from rebjax.inference.means.comparisons import Comparing
from rebjax.inference.means.sources import Source
from rebjax.inference.means.tables import (
    bounded_columns,
    labelled_table,
    linear_pivots,
    tested_columns,
    warn_of_empty_cells,
)


def slopes(
    source: Source, variable: Any, selection: Selection, level: float, comparing: Comparing, adjust: str
) -> pd.DataFrame:
    """The table of the slopes, or with `comparing.contrasts` that of their differences."""
    design = source.problem.design
    adjustment = adjustment_named(adjust)
    grid = slopes_of(design, variable, selection)
    warn_of_empty_cells(grid, "slopes")
    if comparing.contrasts is None:
        if comparing.reverse or comparing.control is not None:
            raise InputError("reverse and control go with contrasts=, which compares the slopes.")
        title = f"Slopes of {variable} with {100 * level:g}% intervals"
        table = labelled_table(source, grid, grid.labels, _each(source, grid, level), title, _notes_on_scale(design))
        table.attrs.update(analysis="means", subject=f"slopes of {variable}")
    else:
        if not grid.factors:
            raise InputError("contrasts compares the slopes of some groups. Name them with by=.")
        compared = comparing.on(grid)
        pivots, testable = linear_pivots(source, grid, compared)
        columns = tested_columns(source, pivots, testable, compared.family, adjustment, level)
        title = f"Differences of the slopes of {variable} with {100 * level:g}% {adjustment.intervals}"
        notes = [*comparing.notes(grid), *_notes_on_scale(design)]
        table = labelled_table(source, grid, compared.labels, columns, title, notes)
        table.attrs.update(no_difference=0.0)
        record_adjustment(table, adjust, compared.family)
        table.attrs.update(analysis="comparisons", subject=f"{comparing.in_words('differences')} slopes of {variable}")
    table.attrs.update(response=f"slope of {variable}", level=level)
    return table


def _each(source: Source, grid: Margins, level: float) -> dict[str, np.ndarray]:
    errors, limits = source.each(grid.X, level)
    estimate = grid.X @ source.problem.params[: grid.X.shape[1]] + grid.offset
    lower, upper = limits.T + grid.offset
    return bounded_columns(source.problem, {"estimate": estimate, **errors, "lower": lower, "upper": upper})


def _notes_on_scale(design: Design) -> list[str]:
    if design.family.link != "identity":
        part = f", apart from the {design.zeros.argument.replace('_', ' ')}" if design.zeros else ""
        return [f"On the link ({design.family.link}) scale{part}; average_effect gives a slope on the response's"]
    return [f"On the scale of {design.response}"] * design.is_transformed
