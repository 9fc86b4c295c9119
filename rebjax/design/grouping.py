"""Turn grouping columns into units, and find how the factors nest or cross."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from rebjax.design.frames import factorize
from rebjax.design.levels import Level
from rebjax.errors import DataError, listing


def units(frame: pd.DataFrame, group: tuple[str, ...]) -> tuple[np.ndarray, pd.Index]:
    """Each row's unit, and the units' labels: 'a:b' for a combination of columns."""
    codes, labels = factorize(frame[group[0]])
    for column in group[1:]:
        inner_codes, inner = factorize(frame[column])
        pairs, codes = np.unique(codes.astype(np.int64) * len(inner) + inner_codes, return_inverse=True)
        labels = pd.Index([f"{a}:{b}" for a, b in zip(labels[pairs // len(inner)], inner[pairs % len(inner)])])
    return codes, labels.rename(":".join(group))


def are_nested(levels: Sequence[Level]) -> bool:
    """Whether each lies within the one before."""
    return all(inner.parents_in(outer) is not None for outer, inner in pairwise(levels))


def arranged(levels: list[Level]) -> tuple[Level, ...]:
    """Order the factors by their number of units, and nested ones with each unit's children adjacent.

    Of crossed factors the one with most effects goes last, unless it contains the others.
    """
    levels = sorted(levels, key=lambda level: (len(level.labels), level.name))
    for outer, inner in combinations(levels, 2):
        if (shared := set(outer.columns) & set(inner.columns)) and outer.is_twin_of(inner):
            raise DataError(
                f"The grouping factors {outer.name!r} and {inner.name!r} form the same clusters, so their "
                f"variances of {listing(sorted(shared))} cannot be told apart; drop one of them."
            )
    if not are_nested(levels):
        inside = levels[all(level.parents_in(levels[0]) is not None for level in levels) :]
        last = max(reversed(inside), key=lambda level: level.n_effects)
        return (*(level for level in levels if level is not last), last)
    nested = levels[:1]
    for level in levels[1:]:
        order = np.argsort(np.asarray(level.parents_in(nested[-1])), kind="stable")
        nested.append(replace(level, labels=level.labels[order], codes=np.argsort(order)[level.codes]))
    return tuple(nested)


def relations(levels: Sequence[Level]) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """The (inner, outer) pairs that are directly nested, and the pairs that are crossed."""
    ordered = sorted(levels, key=lambda level: len(level.labels))
    pairs = {(inner.name, outer.name): inner.parents_in(outer) is not None for outer, inner in combinations(ordered, 2)}
    nested = [pair for pair in pairs if pairs[pair]]
    direct = [(a, b) for a, b in nested if not any((a, c.name) in nested and (c.name, b) in nested for c in levels)]
    return direct, [pair[::-1] for pair in pairs if not pairs[pair]]
