"""Intervals and p-values that hold for all the comparisons of a family at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rebjax.errors import InputError, suggestion
from rebjax.inference.means.combinations import Limits, PerCombination, Pivots


class Adjustment(NamedTuple):
    of_family: Callable[[Pivots, float], tuple[Limits, PerCombination]]  # the limits at a level, and the p-values
    intervals: str  # what a title calls them
    multiplies: bool = False  # each p-value, by up to the size of its family


def _singly(family: Pivots, level: float) -> tuple[Limits, PerCombination]:
    limits, p_values = zip(*(family.chosen(np.array([k])).jointly(level) for k in range(len(family.se))))
    return np.vstack(limits), np.hstack(p_values)


def _bonferroni(family: Pivots, level: float) -> tuple[Limits, PerCombination]:
    size = len(family.se)
    limits, p_values = _singly(family, 1 - (1 - level) / size)
    return limits, (size * p_values).clip(max=1)


def _holm(family: Pivots, level: float) -> tuple[Limits, PerCombination]:
    """It has no intervals of its own, and takes Bonferroni's."""
    size = len(family.se)
    limits, p_values = _singly(family, 1 - (1 - level) / size)
    order = np.argsort(p_values)
    p_values[order] = np.maximum.accumulate((size - np.arange(size)) * p_values[order])
    return limits, p_values.clip(max=1)


_ADJUSTMENTS = {
    "max_t": Adjustment(Pivots.jointly, "simultaneous (max-t) intervals"),
    "bonferroni": Adjustment(_bonferroni, "simultaneous (Bonferroni) intervals", multiplies=True),
    "holm": Adjustment(_holm, "simultaneous (Bonferroni) intervals and Holm's p-values", multiplies=True),
    "none": Adjustment(_singly, "intervals"),
}


def adjustment_named(name: Any) -> Adjustment:
    if not isinstance(name, str) or name not in _ADJUSTMENTS:
        raise InputError(
            f"Unknown adjust {name!r}. {suggestion(str(name), _ADJUSTMENTS)} max_t is like Tukey's method, or against "
            "a control like Dunnett's."
        )
    return _ADJUSTMENTS[name]


def record_adjustment(table: pd.DataFrame, name: str, families: PerCombination) -> None:
    """For `rebjax.methods`, and so that a p-value at the bootstrap's floor is shown as one."""
    table.attrs.update(adjust=name, is_alone=len(np.unique(families)) == len(families))
    if _ADJUSTMENTS[name].multiplies and "p_floors" in table.attrs:
        table.attrs["p_floors"] = {"p_value": int(np.unique(families, return_counts=True)[1].min())}


def tests_by_family(
    pivots: Pivots | None, testable: np.ndarray, families: PerCombination, adjustment: Adjustment, level: float
) -> dict[str, PerCombination]:
    """A table's columns. `pivots` are those of the `testable` comparisons, and the rest get NaN."""
    names = ("estimate", "se", "df", "lower", "upper", "p_value")
    results = np.full((len(names), len(families)), np.nan)
    for family in np.unique(families[testable]):
        assert pivots is not None
        is_member = families[testable] == family
        members = pivots.chosen(is_member)
        limits, p_values = adjustment.of_family(members, level)
        results[:, testable[is_member]] = members.estimate, members.se, members.dof, *limits.T, p_values
    return dict(zip(names, results))
