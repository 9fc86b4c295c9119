"""Put a design's rows into a layout."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.design import Design
from rebjax.design.basis import weighted
from rebjax.design.survey import Sampling
from rebjax.models.layout import Counted, CrossedLayout, Layout, OfSurvey, Patterns, Series, Structure
from rebjax.numerics.counts import FEW_TRIALS
from rebjax.numerics.groups import Groups
from rebjax.numerics.padding import places
from rebjax.numerics.streams import SLOT
from rebjax.structures import Markov
from rebjax.structures.sheets import Sheets


def lay_out(
    design: Design, Q: np.ndarray, random: list[np.ndarray], reml: bool, counted: Counted | None = None
) -> tuple[Layout, Annotated[np.ndarray, "N"]]:
    """The layout, and each data row's place in it.

    `Q` is the standard X, and `random` has the matrix that standardises each Z. `counted` is in the data's order.
    """
    z = weighted(np.hstack([level.Z @ matrix for level, matrix in zip(design.levels, random)]), design.roots)
    order = design.in_time if design.has_series else _by_value(design, z, Q, counted is not None)
    sizes = np.bincount(design.levels[-1].codes)
    width = 1 if sizes.max() == 1 else SLOT
    n_slots = -(-sizes // width)
    real = places(sizes, n_slots * width)
    position = real[np.argsort(order)]

    n_rows = int(n_slots.sum()) * width
    placed = partial(_placed, n_rows, position)

    structure = _structure(design, sizes, reml, counted)
    if counted is not None:
        counted = Counted(placed(counted.offset), placed(counted.trials), counted.scale)
    layout = Layout(
        x=placed(Q),
        z=placed(z),
        mask=placed(np.ones(len(order))),
        real=real,
        counts=np.array([*structure.units, len(order)], np.int32),
        sizes=sizes.astype(float),
        slots=Groups.of(np.repeat(np.arange(len(sizes), dtype=np.int32), n_slots), len(sizes)),
        parents=_parents(design),
        structure=structure,
        of_counts=counted,
        of_series=_series(design, partial(_placed, n_rows, real)) if design.has_series else None,
        of_submodels=placed(design.standard_D) if design.submodels else None,
        of_survey=design.survey and _survey(design.survey, placed),
    )
    if not design.is_crossed:
        return layout, position
    memberships = (
        Groups.of(placed(level.codes.astype(np.int32), -1), len(level.labels)) for level in design.levels[:-1]
    )
    return CrossedLayout(**vars(layout), memberships=tuple(memberships)), position


def _by_value(design: Design, z: np.ndarray, Q: np.ndarray, is_generalized: bool) -> np.ndarray:
    """Sort each cluster's rows by their values, so that a seed gives the same bootstrap however they were ordered."""
    of_z, of_x = (columns @ np.cos(np.arange(columns.shape[1])) for columns in (z, Q))
    keys = [of_z + of_x]  # the last key comes first
    keys += list(design.D.T)
    if design.is_crossed:
        keys += [level.codes for level in design.levels[:-1]]
    if is_generalized:
        keys += [design.trials, design.offset]
    return np.lexsort((*keys, design.y - design.offset, design.levels[-1].codes))


def _structure(design: Design, sizes: np.ndarray, reml: bool, counted: Counted | None) -> Structure:
    return Structure(
        blocks=tuple(level.blocks for level in design.levels),
        units=tuple(len(level.labels) for level in design.levels),
        largest=int(sizes.max()),
        intercept_only=design.has_one_intercept and design.parameters.own.has_residual,
        reml=reml,
        family=design.family,
        correlation=replace(design.correlation, order=None, by=None),
        extras=design.parameters.extras,
        own=design.parameters.own,
        n_dispersion=len(design.parameters.of_dispersion),
        n_by_levels=design.n_by_levels,
        weighted=design.roots is not None,
        crossed=design.is_crossed,
        has_clusters=design.has_clusters,
        most_trials=next((most for most in (1, FEW_TRIALS) if counted and counted.trials.max() <= most), None),
        misses_visits=design.has_series and bool(sizes.min() < max(sizes.max(), len(design.timeline.visits))),
        without_effects=design.without_effects,
        has_row_effects=bool(sizes.max() == 1),
    )


def _parents(design: Design) -> tuple[Groups, ...]:
    """Each level's units into those of the level above. Crossed levels go into a first that contains them, if any."""
    first, *others = design.levels
    pairs = list(pairwise(design.levels))
    if design.is_crossed:
        pairs = [(first, level) for level in others] if design.has_clusters else []
    return tuple(Groups.of(np.asarray(inner.parents_in(outer)), len(outer.labels)) for outer, inner in pairs)


def _placed(n_rows: int, places: Annotated[np.ndarray, "N"], values: Floats, fill: int = 0) -> np.ndarray:
    """Put some rows at these places of the layout, and fill the padding."""
    result = np.full((n_rows, *values.shape[1:]), fill, np.int32 if values.dtype == np.int32 else float)
    result[places] = values
    return result


def _survey(sampling: Sampling, placed: Callable[..., np.ndarray]) -> OfSurvey:
    sizes = np.bincount(sampling.stratum).astype(np.int32)
    return OfSurvey(
        row_weights=placed(sampling.row_weights),
        cluster_weights=sampling.cluster_weights / sampling.cluster_weights.mean(),
        psus=Groups.of(sampling.psu.astype(np.int32), len(sampling.stratum)),
        strata=Groups.of(sampling.stratum.astype(np.int32), len(sizes)),
        stratum_sizes=sizes,
        dof=np.array(sampling.dof, np.int32),
        factors=sampling.factors,
        scales=sampling.scales,
    )


def _series(design: Design, placed: Callable[..., np.ndarray]) -> Series:
    """`placed` takes rows in the order of time to the layout's."""
    timeline, correlation, level = design.standard_timeline, design.correlation, design.by_level_in_time

    series = Series(
        gaps=placed(np.diff(timeline.times, prepend=0) * timeline.follows),
        positions=placed(timeline.positions.astype(np.int32)),
        membership=placed(np.eye(design.n_by_levels)[level]),
        starts=np.tile(np.asarray(correlation.starts(timeline), float), (design.n_by_levels, 1)),
    )
    if isinstance(correlation, Markov):
        return series

    longest = int(timeline.positions.max()) + 1
    sheets, sheet, place = Sheets.of(correlation, timeline, level, longest)
    by_series = np.full((timeline.series[-1] + 1, 1 + longest), -1)  # its sheet, and then each row's place on that
    by_series[timeline.series, 0], by_series[timeline.series, 1 + timeline.positions] = sheet, place
    distinct, pattern = np.unique(by_series, axis=0, return_inverse=True)
    mask, places = distinct[:, 1:] >= 0, distinct[:, 1:]
    entries = sheets.entry(distinct[:, :1, None], places[:, :, None], places[:, None])
    entries = np.where(mask[:, :, None] & mask[:, None], entries, -1).ravel().astype(np.int32)
    of_rows = (pattern.ravel()[timeline.series] * longest + timeline.positions).astype(np.int32)
    n_entries = sheets.times.size * sheets.times.shape[1]
    patterns = Patterns(sheets, Groups.of(entries, n_entries), 1.0 * mask, Groups.of(placed(of_rows, -1), mask.size))
    return series._replace(patterns=patterns)
