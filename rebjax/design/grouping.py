"""Turn grouping columns into units, and find how the factors nest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from rebjax.design.frames import factorize
from rebjax.design.levels import Level
from rebjax.errors import DataError, FormulaError, listing


def units(frame: pd.DataFrame, group: tuple[str, ...]) -> tuple[np.ndarray, pd.Index]:
    """Each row's unit, and the units' labels: 'a:b' for a combination of columns."""
    codes, labels = factorize(frame[group[0]])
    for column in group[1:]:
        inner_codes, inner = factorize(frame[column])
        pairs, codes = np.unique(codes.astype(np.int64) * len(inner) + inner_codes, return_inverse=True)
        labels = pd.Index([f"{a}:{b}" for a, b in zip(labels[pairs // len(inner)], inner[pairs % len(inner)])])
    return codes, labels.rename(":".join(group))


def nest(levels: list[Level]) -> tuple[Level, ...]:
    """Order the factors from the outermost in, with each unit's children adjacent."""
    levels = sorted(levels, key=lambda level: (len(level.labels), level.name))
    nested = levels[:1]
    for level in levels[1:]:
        outer = nested[-1]
        parents = level.parents_in(outer)
        if parents is None:
            raise FormulaError(
                f"The grouping factors {outer.name!r} and {level.name!r} are crossed, and only nested "
                "factors are supported. If the labels of one restart within the other, write (1 | outer/inner)."
            )
        shared = set(outer.columns) & set(level.columns)
        if len(outer.labels) == len(level.labels) and shared:
            raise DataError(
                f"The grouping factors {outer.name!r} and {level.name!r} form the same clusters, so their "
                f"variances of {listing(sorted(shared))} cannot be told apart; drop one of them."
            )
        order = np.argsort(parents, kind="stable")
        nested.append(replace(level, labels=level.labels[order], codes=np.argsort(order)[level.codes]))
    return tuple(nested)
