"""Put a design's rows into a layout."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from rebjax.design import Design
from rebjax.design.basis import weighted
from rebjax.models.layout import Counted, CrossedLayout, Layout, Structure
from rebjax.numerics.counts import FEW_TRIALS
from rebjax.numerics.groups import Groups
from rebjax.numerics.padding import places
from rebjax.numerics.streams import SLOT


def lay_out(
    design: Design, Q: np.ndarray, random: list[np.ndarray], reml: bool, counted: Counted | None = None
) -> tuple[Layout, np.ndarray]:
    """The layout and each data row's place in it. `Q` is the standard X, and `random` standardises each Z.

    `counted` is in the data's order.
    """
    levels = design.levels
    z = weighted(np.hstack([level.Z @ T for level, T in zip(levels, random)]), design.roots)
    codes = levels[-1].codes
    if design.sequence is None:
        # Sorted by value, so that a seed gives the same bootstrap however the rows were ordered.
        ties = [values @ np.cos(np.arange(values.shape[1])) for values in (z, Q)]
        others = [level.codes for level in levels[:-1]] * design.is_crossed
        others += [design.trials, design.offset] * (counted is not None)
        order = np.lexsort((ties[0] + ties[1], *others, design.y - design.offset, codes))
    else:
        order = np.lexsort((design.sequence, codes))
    sizes = np.bincount(codes)
    width = 1 if sizes.max() == 1 else SLOT
    n_slots = -(-sizes // width)
    real = places(sizes, n_slots * width)
    position = real[np.argsort(order)]

    def placed(values: np.ndarray) -> np.ndarray:
        result = np.zeros((n_slots.sum() * width, *values.shape[1:]))
        result[position] = values
        return result

    structure = Structure(
        blocks=tuple(level.blocks for level in levels),
        units=tuple(len(level.labels) for level in levels),
        largest=int(sizes.max()),
        intercept_only=design.has_one_intercept and counted is None,
        reml=reml,
        weighted=design.roots is not None,
        crossed=design.is_crossed,
        has_clusters=design.has_clusters,
        family=None if design.family.has_errors else design.family,
        most_trials=next((most for most in (1, FEW_TRIALS) if counted and counted.trials.max() <= most), None),
        without_effects=design.without_effects,
        has_row_effects=bool(sizes.max() == 1),
    )
    slots = Groups.of(np.repeat(np.arange(len(sizes), dtype=np.int32), n_slots), len(sizes))
    pairs = (
        [(levels[0], level) for level in levels[1:]] * design.has_clusters if design.is_crossed else pairwise(levels)
    )
    parents = tuple(Groups.of(np.asarray(inner.parents_in(outer)), len(outer.labels)) for outer, inner in pairs)
    mask, counts = placed(np.ones(len(codes))), np.array([*structure.units, len(codes)], np.int32)
    counted = counted and Counted(placed(np.asarray(counted.offset)), placed(np.asarray(counted.trials)), counted.scale)
    fields = placed(Q), placed(z), mask, real, counts, sizes.astype(float), slots, parents, structure, counted
    if not design.is_crossed:
        return Layout(*fields), position
    memberships = (Groups.of(placed(level.codes + 1).astype(np.int32) - 1, len(level.labels)) for level in levels[:-1])
    return CrossedLayout(*fields, tuple(memberships)), position
