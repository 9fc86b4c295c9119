"""How many places to keep for a case resample, whose size is random where a kernel's shapes must be fixed.

Let S count the copies at one depth, and K(t) = log E exp(t S). By Chernoff's bound, for every t > 0,

    P(S >= (K(t) - log risk) / t) <= risk.

K is built from the bottom up, for the count below one copy of each unit. If a unit's n children have K_1, ..., K_n,

    K = K_1 + ... + K_n                  where it keeps them, and
    K = n log(mean of exp K_j)           where it draws n of them with replacement.

A resample that outgrows its capacity is reported as failed, and never cut short.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated

import numpy as np

_OVERFLOW_RISK = 1e-15  # for each resample, so that no run is ever likely to meet it

# The grid of t. Every t gives a true bound, so a coarse grid only wastes a few places.
_LEAST_T_TIMES_SIZE = 0.1
_GREATEST_T = 20
_GRID_POINTS = 60

Parents = Annotated[np.ndarray, "units"]
"""Each unit's parent, in ascending order; zeros at the top."""


def capacity(parents: Sequence[Parents], depths: tuple[int, ...], pooled: bool, generations: int) -> int:
    """Places enough for the copies at the last depth of `parents`, when `depths` are resampled."""
    last_depth = len(parents) - 1
    size = len(parents[last_depth])
    if last_depth <= depths[0]:  # down to the first resampled depth, the counts never change
        return size
    t = np.geomspace(_LEAST_T_TIMES_SIZE / size, _GREATEST_T, _GRID_POINTS)

    # Resampled or not, the last depth gives each parent as many copies as it has children.
    _, n_children = _siblings(parents[last_depth])
    cumulant = n_children[:, None] * t
    greatest_count = n_children.astype(float)

    top_depth = depths[0] if pooled else 0  # its units are all siblings
    for depth in reversed(range(top_depth, last_depth)):
        starts, n_children = _siblings(np.zeros_like(parents[depth]) if depth == top_depth else parents[depth])
        if depth in depths:
            cumulant_of_a_draw = np.logaddexp.reduceat(cumulant, starts) - np.log(n_children)[:, None]
            cumulant = n_children[:, None] * cumulant_of_a_draw
            greatest_count = n_children * np.maximum.reduceat(greatest_count, starts)
        else:
            cumulant = np.add.reduceat(cumulant, starts)
            greatest_count = np.add.reduceat(greatest_count, starts)

    chernoff_bound = ((cumulant[0] - np.log(_OVERFLOW_RISK)) / t).min()
    growth = chernoff_bound - size  # allowed again for each generation of resamples
    return int(np.ceil(min(greatest_count[0], size + generations * growth)))


def _siblings(parents: Parents) -> tuple[Annotated[np.ndarray, "parents"], Annotated[np.ndarray, "parents"]]:
    """Where each parent's children start, and how many they are."""
    starts = np.flatnonzero(np.diff(parents, prepend=-1))
    return starts, np.diff(starts, append=len(parents))
