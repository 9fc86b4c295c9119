"""Marginal means and their pairwise differences, as in emmeans.

Both are linear combinations of the coefficients, so their limits are found on the link's scale. On the response's
scale the limits are transformed back, and the standard errors follow by the delta method.
"""

from __future__ import annotations

import math
import re
from itertools import combinations
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common.display import Table, shown
from rebjax.design import Design
from rebjax.design.grid import Margins, margins
from rebjax.engine.problem import Problem
from rebjax.errors import InputError, listing, suggestion, warn
from rebjax.families.links import mean, slope
from rebjax.inference.means.combinations import (
    Combinations,
    PerCombination,
    is_testable,
)
from rebjax.inference.means.sources import Source

_ADJUSTMENTS = ("max_t", "none")
_MOST_PAIRS = 2000  # their pivots are all in memory at once
_CONTRASTS_BY_LINK = {"identity": "differences", "logit": "odds ratios"}  # any other link gives ratios
_LOG_OF_A_COLUMN = r"(np\.)?log\(\s*(`[^`]*`|[\w.]+)\s*\)"


def marginal_means(source: Source, factor: Any, by: Any, at: Any, level: float, scale: str) -> pd.DataFrame:
    """The table of the mean at each level of `factor` and of `by`, with an interval for each on its own."""
    problem = source.problem
    link = _link_to_undo(problem, scale)
    grid = _reference_grid(problem.design, factor, by, at)
    errors, limits = source.each(grid.X, level)
    estimate = grid.X @ problem.params[: grid.X.shape[1]] + grid.offset
    lower, upper = mean(link, limits.T + grid.offset)
    errors["se"] = errors["se"] * slope(link, estimate)
    columns = {"estimate": mean(link, estimate), **errors, "lower": lower, "upper": upper}
    return _table(source, grid, grid.labels, columns, f"Marginal means with {100 * level:g}% intervals", link)


def pairwise(source: Source, factor: Any, by: Any, at: Any, level: float, adjust: str, scale: str) -> pd.DataFrame:
    """The table of the differences, or the ratios, of every two means that share a level of `by`."""
    if adjust not in _ADJUSTMENTS:
        raise InputError(
            f"Unknown adjust {adjust!r}. {suggestion(str(adjust), _ADJUSTMENTS)} max_t is like Tukey's method."
        )
    problem = source.problem
    link = _link_to_undo(problem, scale)
    grid = _reference_grid(problem.design, factor, by, at)
    if link == "probit":
        raise InputError("A difference of probits is no ratio; leave scale at 'link'.")

    pairs = _pairs(grid)
    L = grid.X[pairs.first] - grid.X[pairs.second]
    offset = grid.offset[pairs.first] - grid.offset[pairs.second]
    families = pairs.by_level if adjust == "max_t" else np.arange(len(L))
    columns = _tests_by_family(source, L, offset, families, level)
    if link != "identity":
        columns = _as_ratios(columns)

    intervals = "simultaneous (max-t) intervals" if adjust == "max_t" else "intervals"
    title = f"Pairwise {_CONTRASTS_BY_LINK.get(link, 'ratios')} with {100 * level:g}% {intervals}"
    table = _table(source, grid, _pair_labels(grid, pairs, link), columns, title, link)
    table.attrs["no_difference"] = 0.0 if link == "identity" else 1.0
    return table


class _Pairs(NamedTuple):
    """The positions of each pair's two means in the grid, and the number of the level of `by` that they share."""

    first: Annotated[np.ndarray, "pairs"]
    second: Annotated[np.ndarray, "pairs"]
    by_level: Annotated[np.ndarray, "pairs"]


def _pairs(grid: Margins) -> _Pairs:
    """Every two means within a level of `by`. The means of one level are consecutive."""
    starts = np.flatnonzero(~grid.labels.duplicated(grid.by)) if grid.by else np.zeros(1, int)
    spans = [range(start, stop) for start, stop in zip(starts, [*starts[1:], len(grid.labels)])]
    count = sum(math.comb(len(span), 2) for span in spans)
    if not count:
        cause = "each level of by has" if grid.by and grid.nesting else "at= leaves"
        raise InputError(f"pairwise needs two levels of {listing(grid.factors)} or more, and {cause} one.")
    if count > _MOST_PAIRS:
        raise InputError(f"pairwise takes up to {_MOST_PAIRS:,} pairs, not {count:,}; choose levels with at=.")
    rows = [(*pair, by_level) for by_level, span in enumerate(spans) for pair in combinations(span, 2)]
    return _Pairs(*np.array(rows).T)


def _tests_by_family(
    source: Source, L: Combinations, offset: PerCombination, families: PerCombination, level: float
) -> dict[str, PerCombination]:
    """The table's columns for L beta + offset, by the max-t method within each family; NaN where there is no test."""
    names = ("estimate", "se", "df", "lower", "upper", "p_value")
    results = np.full((len(names), len(L)), np.nan)
    testable = np.flatnonzero(is_testable(L))
    if len(testable):
        pivots = source.pivots(L[testable])
        pivots = pivots._replace(estimate=pivots.estimate + offset[testable])
        for family in np.unique(families[testable]):
            is_member = families[testable] == family
            members = pivots.chosen(is_member)
            limits, p_values = members.jointly(level)
            results[:, testable[is_member]] = members.estimate, members.se, members.dof, *limits.T, p_values
    return {name: column for name, column in zip(names, results) if name != "df" or source.shows_df}


def _as_ratios(columns: dict[str, PerCombination]) -> dict[str, PerCombination]:
    """Turn differences of logarithms into ratios."""
    ratios = {name: np.exp(columns[name]) for name in ("estimate", "lower", "upper")}
    return columns | ratios | {"se": columns["se"] * ratios["estimate"]}


def _pair_labels(grid: Margins, pairs: _Pairs, link: str) -> pd.DataFrame:
    """A column that names each pair, as "a - b" or "a / b", and then the columns of `by`."""
    names = grid.labels[grid.factors].map(shown).agg(" ".join, axis=1)
    operator = "-" if link == "identity" else "/"
    contrasts = [f"{names[a]} {operator} {names[b]}" for a, b in zip(pairs.first, pairs.second)]
    labels = grid.labels[grid.by].iloc[pairs.first].reset_index(drop=True)
    labels.insert(0, "contrast", contrasts, allow_duplicates=True)  # `_table` refuses a clash, in better words
    return labels


def _link_to_undo(problem: Problem, scale: str) -> str:
    """The link whose inverse leads to this scale. The logarithm of a Gaussian response counts as one."""
    link = problem.link_for(scale)
    if not (problem.design.is_transformed and scale == "response"):
        return link
    response = problem.design.response
    if not re.fullmatch(_LOG_OF_A_COLUMN, response):
        raise InputError(
            f"scale='response' can undo log(y), but not {response}. Leave it out, and transform the limits."
        )
    return "log"


def _reference_grid(design: Design, factor: Any, by: Any, at: Any) -> Margins:
    """The means' labels and combinations, with a warning if some are not estimable."""
    grid = margins(design, factor, by, at)
    is_lost = np.isnan(grid.X).any(axis=1)
    if is_lost.any():
        warn(
            f"{is_lost.sum()} of {len(is_lost)} means depend on an empty cell, and are NaN. Choose the levels with at=."
        )
    return grid


def _table(
    source: Source, grid: Margins, labels: pd.DataFrame, columns: dict[str, Any], title: str, link: str
) -> pd.DataFrame:
    """Put the results beside their labels, with notes on how they were made."""
    clashes = [name for name in labels if name in columns or list(labels).count(name) > 1]
    if clashes:
        raise InputError(f"The column {listing(clashes[:1])} has the name of a result; rename it.")
    design = source.problem.design
    response = f"exp({design.response})" if design.is_transformed and link != "identity" else design.response
    table = labels.assign(**columns)
    table.attrs.update(source.attrs, factors=grid.factors, by=grid.by, response=response)
    return Table.of(table, title, *_notes(design, grid, link), f"Method: {source.method}")


def _notes(design: Design, grid: Margins, link: str) -> list[str]:
    """What the means average over, what they hold fixed, and on which scale they are."""
    notes = []
    if grid.averaged:
        notes.append(f"Averaged over {', '.join(map(str, grid.averaged))}")
    if grid.held:
        notes.append(f"At {', '.join(f'{name} = {shown(value)}' for name, value in grid.held.items())}")
    notes += [f"{inner} is nested in {', '.join(outers)}" for inner, outers in grid.nesting.items()]
    if link == "identity" and design.family.link != "identity":
        notes.append(f"On the link ({design.family.link}) scale; scale='response' transforms them back")
    elif design.is_transformed:
        notes.append(f"On the scale of {design.response}" if link == "identity" else "From geometric means")
    return notes
