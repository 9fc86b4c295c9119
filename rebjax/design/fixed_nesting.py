"""Fixed factors that are nested in others, as strains are in genotypes. Only some of their combinations can exist."""

from __future__ import annotations

from itertools import permutations

import numpy as np
import pandas as pd

Nesting = dict[str, list[str]]
"""For each nested factor, all those that it is nested in."""


def find_nesting(factors: pd.DataFrame, terms: list[frozenset[str]]) -> Nesting:
    """From the factors' columns in the data, and the columns that each term reads.

    A factor is nested in another if each of its levels occurs with only one of the other's. Its labels may also
    restart within the other's levels, if the formula has it only together with the other, as in a / b.
    """
    n_levels, names = factors.nunique(), list(factors.columns)
    nesting: Nesting = {}
    for inner, outer in permutations(names, 2):
        n_cells = len(factors[[inner, outer]].drop_duplicates())
        is_finer = (n_levels[inner], names.index(inner)) > (n_levels[outer], names.index(outer))
        by_data = n_cells == n_levels[inner] and is_finer
        by_formula = _only_with(inner, outer, terms) and not _only_with(outer, inner, terms)
        if (by_data or by_formula) and inner not in nesting.get(outer, ()):
            nesting.setdefault(inner, []).append(outer)
    return {
        inner: outers
        for inner, outers in nesting.items()
        if len(factors[[inner, *outers]].drop_duplicates()) < n_levels[[inner, *outers]].prod()
    }


def _only_with(first: str, second: str, terms: list[frozenset[str]]) -> bool:
    return all(second in term for term in terms if first in term)


def possible_rows(grid: pd.DataFrame, data: pd.DataFrame, nesting: Nesting) -> pd.DataFrame:
    """Those in which each nested factor has a level that the data have there."""
    for inner, outers in nesting.items():
        cells, seen = (pd.MultiIndex.from_frame(rows[[inner, *outers]].astype(object)) for rows in (grid, data))
        grid = grid[cells.isin(seen)]
    return grid.reset_index(drop=True)


def equal_weights(grid: pd.DataFrame, nesting: Nesting) -> np.ndarray:
    """Each outer level counts the same, however many levels are nested in it."""
    weights = np.ones(len(grid))
    for inner, outers in nesting.items():
        weights /= grid.groupby(outers, observed=True, sort=False)[inner].transform("nunique").to_numpy(float)
    return weights
