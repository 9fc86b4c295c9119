"""The argument `cluster=`: whose rows are correlated, and are resampled together."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from rebjax.design.arrays import Design
from rebjax.design.grouping import units
from rebjax.design.levels import Level
from rebjax.errors import FormulaError, InputError, listing


def cluster_columns(given: Any, frame: pd.DataFrame) -> tuple[str, ...]:
    """The columns whose combinations are the clusters: one name, "a:b", or a list of names."""
    if given is None:
        return ()
    if isinstance(given, str):
        return (given,) if given in frame else tuple(part.strip() for part in given.split(":"))
    if isinstance(given, list | tuple) and 0 < len(given) <= frame.shape[1] and set(map(type, given)) == {str}:
        return tuple(given)
    raise InputError(f"cluster takes the name of a column of the data, not a {type(given).__name__}.")


def require_clusters(design: Design, columns: tuple[str, ...], rows: pd.DataFrame, are_series: bool) -> None:
    """Refuse clusters that the random terms cut across. If they `are_series`, no term may lie within them."""
    if not columns:
        return
    codes, labels = units(rows, columns)
    clusters = Level(":".join(columns), labels, codes, np.zeros((len(rows), 0)), (), ())
    others = [level for level in design.levels if not level.is_twin_of(clusters)]
    inner = [level.name for level in others if level.parents_in(clusters) is not None]
    crossing = [level.name for level in others if level.name not in inner and clusters.parents_in(level) is None]
    if crossing:
        raise FormulaError(
            f"cluster={clusters.name!r} is crossed with {listing(crossing)}, so its clusters are not independent. "
            f"If its labels restart within that, pass cluster='{crossing[0]}:{clusters.name}'."
        )
    if design.is_crossed and not all(level.columns for level in design.levels):
        raise FormulaError(f"Beside crossed factors the clusters need an effect: add (1 | {clusters.name}).")
    if are_series and inner:
        raise FormulaError(
            f"Errors are correlated within the innermost grouping factor, and {listing(inner)} lies within "
            f"cluster={clusters.name!r}. Leave out cluster=, or those random terms."
        )
