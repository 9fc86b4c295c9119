"""A design like a pilot's, with another number of clusters or of rows in each."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rebjax.design.arrays import Design
from rebjax.design.basis import independent_columns
from rebjax.design.grouping import arranged
from rebjax.design.levels import Level
from rebjax.errors import InputError, listing


def resized(design: Design, group: Level, clusters: int | None, size: int | None) -> Design:
    """`clusters` counts the units of `group`, and `size` the rows of each innermost cluster. The response is a copy.

    Units and rows are taken at even steps through the pilot's, sorted by their covariates, so that
    treatments keep their shares.
    """
    if size is not None:
        codes, sequence = design.levels[-1].codes, [] if design.sequence is None else [design.sequence]
        order, sizes = np.lexsort([*_keys(design.X), *sequence, codes]), np.bincount(codes)
        rows = order[((np.cumsum(sizes) - sizes)[:, None] + _even_steps(size, sizes[:, None])).ravel()]
        design = _of_rows(design, rows, [level.codes[rows] for level in design.levels])
        group = design.levels[design.groups.index(group.name)]
    if clusters is not None:
        members = np.split(np.argsort(group.codes, kind="stable"), np.cumsum(np.bincount(group.codes))[:-1])
        means, spreads = (np.array([f(design.X[rows], axis=0) for rows in members]) for f in (np.mean, np.ptp))
        order = np.lexsort([np.bincount(group.codes), *_keys(means[:, ~spreads.any(axis=0)])])
        chosen = [members[unit] for unit in order[_even_steps(clusters, len(members))]]
        rows, copy = np.concatenate(chosen), np.repeat(np.arange(clusters), list(map(len, chosen)))
        inside = [level.parents_in(group) is not None for level in design.levels]
        codes_of = [level.codes[rows] + copy * len(level.labels) * own for level, own in zip(design.levels, inside)]
        design = _of_rows(design, rows, codes_of)
    if lost := [name for j, name in enumerate(design.columns) if j not in independent_columns(design.X)]:
        raise InputError(f"With clusters={clusters} and size={size} the design cannot estimate {listing(lost)}.")
    return design


def _keys(columns: np.ndarray) -> list[np.ndarray]:
    """For `lexsort`, so that the columns with fewest values, which are the treatments, sort first."""
    return sorted(columns.T, key=lambda column: -len(np.unique(column)))


def _even_steps(count: int, among: np.ndarray | int) -> np.ndarray:
    return (2 * np.arange(count) + 1) * among // (2 * count)


def _of_rows(design: Design, rows: np.ndarray, codes: list[np.ndarray]) -> Design:
    levels = []
    for level, own in zip(design.levels, codes):
        labels, dense = np.unique(own, return_inverse=True)
        levels.append(replace(level, labels=pd.RangeIndex(len(labels)), codes=dense, Z=level.Z[rows]))
    order = (
        np.arange(len(rows), dtype=float)
        if design.sequence is None
        else np.argsort(np.argsort(design.sequence[rows], kind="stable"))
    )
    return replace(
        design,
        y=design.y[rows],
        offset=design.offset[rows],
        X=design.X[rows],
        levels=arranged(levels),
        index=pd.RangeIndex(len(rows)),
        sequence=None if design.sequence is None else order.astype(float),
        weights=None if design.weights is None else design.weights[rows],
        encoder=None,
    )
