"""A design like a pilot's, with another number of clusters or of rows in each. The response is only a placeholder."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rebjax.common import limits
from rebjax.design.arrays import Design
from rebjax.design.basis import independent_columns
from rebjax.design.grouping import arranged
from rebjax.design.levels import Level
from rebjax.design.resizing.rows import balanced_rows
from rebjax.design.resizing.series import extended
from rebjax.design.resizing.units import balanced_units
from rebjax.errors import InputError, listing
from rebjax.runtime.resources import require_memory
from rebjax.structures import Markov

_BYTES_PER_ROW, _BYTES_PER_ENTRY = 600, 60  # while a design is built and fitted; an entry is one of X


def resized(design: Design, group: Level, clusters: int | None, size: int | None, is_series: bool = False) -> Design:
    """`clusters` counts the units of `group`, and `size` the rows of each innermost cluster.

    A cluster's rows are a series in time if they have correlated errors, or if `is_series` says so.
    """
    n_rows = len(design.y) if size is None else size * len(design.levels[-1].labels)
    require_room_for(n_rows * (clusters or len(group.labels)) / len(group.labels), design.X.shape[1])
    if size is not None and design.has_series and not isinstance(design.correlation, Markov):
        raise InputError(
            f"size cannot change the rows of a cluster with {design.correlation.description}, which are fitted to "
            "the pilot's visits. Vary clusters=, or pass the visits that will be seen as design=."
        )
    if size is not None and design.visits is not None and design.timeline.gaps.max() > 1:
        raise InputError(
            "size cannot tell how a series goes on, since some of the pilot's clusters skip a visit. Pass the visits "
            "that will be seen as design=."
        )
    is_series = is_series or design.has_series
    if size is not None and is_series:
        require_room_for(n_rows, design.X.shape[1])
        design = extended(design, size)
    if clusters is not None:
        design = _with_units(design, design.levels[design.groups.index(group.name)], clusters)
    if size is not None and not is_series:
        design = design.of_rows(balanced_rows(design, size))
    require_estimable(design, f"With clusters={clusters} and size={size} the design")
    return replace(design, encoder=None)


def require_room_for(n_rows: float, n_columns: int) -> None:
    limits.ROWS.checked(round(min(n_rows, 1e30)), 0)
    needed = n_rows * (_BYTES_PER_ROW + _BYTES_PER_ENTRY * n_columns)
    require_memory(needed, f"A design of {n_rows:,.0f} rows", limits.ROWS.way_out)


def require_estimable(design: Design, subject: str) -> None:
    X = design.X_with_constant
    independent = independent_columns(X)
    if lost := [
        name for j, name in enumerate(design.columns, X.shape[1] - len(design.columns)) if j not in independent
    ]:
        raise InputError(f"{subject} cannot estimate {listing(lost)}.")
    for submodel in design.submodels:
        if submodel.lost_columns():
            raise InputError(
                f"{subject} cannot estimate every one of {listing(submodel.columns)} in the {submodel.argument}."
            )


def _with_units(design: Design, group: Level, count: int) -> Design:
    """Each copy of a unit is a new unit, and so is each unit within it."""
    sizes = np.bincount(group.codes)
    units = balanced_units(design, group, count)
    copy = np.repeat(np.arange(count), sizes[units])
    within_copy = np.arange(len(copy)) - (np.cumsum(sizes[units]) - sizes[units])[copy]
    rows = np.argsort(group.codes, kind="stable")[(np.cumsum(sizes) - sizes)[units][copy] + within_copy]
    copied = design.of_rows(rows)
    levels = []
    for level in design.levels:
        is_inside = level.parents_in(group) is not None
        labels, codes = np.unique(level.codes[rows] + is_inside * copy * len(level.labels), return_inverse=True)
        levels.append(replace(level, labels=pd.RangeIndex(len(labels)), codes=codes, Z=level.Z[rows]))
    return replace(copied, levels=arranged(levels))
