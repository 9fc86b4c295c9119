"""Choose some of a pilot's units so that they keep its mix of treatments, sizes and counterbalancing.

Each unit is described by features, none of which depends on its label or its place in the data. Units are then taken
one at a time, each being the one that brings the features' sums closest to their targets. That is minimisation, as
trials use it to allocate patients (Pocock and Simon 1975).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from rebjax.design.arrays import Design
from rebjax.design.levels import Level

_MOST_ARMS = 6  # values of a unit's own column, for it to count as a treatment
_MOST_CONDITIONS = 24  # likewise of a column that varies within the units
_N_BINS = 4  # of any other column
_OF_A_TREATMENT, _OF_A_COMBINATION, _OF_CONDITIONS = 1000.0, 30.0, 10.0  # weights; a covariate has 1
_WINDOW = 512  # units among which each choice is made

Features = Any
"""A sparse (units, features) array."""


def balanced_units(design: Design, group: Level, count: int) -> np.ndarray:
    """`count` units of `group`: all of them as often as they fit, and a balanced sample for the rest."""
    n_units = len(group.labels)
    n_copies, n_more = divmod(count, n_units)
    copies = np.full(n_units, n_copies)
    if n_more:
        features = scipy.sparse.hstack([_scaled(*block) for block in _features(design, group)], format="csr")
        if 2 * n_more <= n_units:
            copies[_minimisation(features, n_more)] += 1
        else:  # what a balanced sample leaves behind is balanced too
            copies += 1
            copies[_minimisation(features, n_units - n_more)] -= 1
    return np.repeat(np.arange(n_units), copies)


def _minimisation(features: Features, count: int) -> np.ndarray:
    """`count` distinct units, whose mean features are near those of all."""
    n_units = features.shape[0]
    means = features.mean(axis=0)
    fingerprints = np.round(features @ np.cos(1.0 + np.arange(features.shape[1])), 9)
    order = np.argsort(fingerprints, kind="stable")[np.random.default_rng(0).permutation(n_units)]
    excess = np.zeros(features.shape[1])  # of the chosen units' sums over their targets
    chosen: list[int] = []
    n_seen = 0
    for window in np.array_split(order, -(-n_units // _WINDOW)):
        n_seen += len(window)
        candidates = features[window]
        squares = candidates.multiply(candidates).sum(axis=1)
        while len(chosen) < count * n_seen // n_units:
            excess -= means
            best = np.argmin(np.round(2 * (candidates @ excess) + squares, 7))
            excess += candidates[[best]].toarray()[0]
            squares[best] = np.inf
            chosen.append(window[best])
    return np.array(chosen)


def _features(design: Design, group: Level) -> Iterator[tuple[Features, float]]:
    """Blocks of features, each with its weight."""
    codes, firsts, sizes = group.codes, group.first_rows, np.bincount(group.codes)
    units = np.arange(len(sizes))
    arms, cells = np.zeros(len(sizes), int), np.zeros(len(codes), int)
    covariates = [sizes.astype(float)]
    for column in design.covariates.T:
        values, ranks = np.unique(column, return_inverse=True)
        is_own = (column == column[firsts][codes]).all()
        if is_own and len(values) <= _MOST_ARMS:
            yield _counts(units, ranks[firsts]), _OF_A_TREATMENT
            arms = _pairs(arms, ranks[firsts])
        elif not is_own and len(values) <= _MOST_CONDITIONS:
            cells = _pairs(cells, ranks)
        if not (is_own and len(values) <= _MOST_ARMS):
            covariates.append(np.bincount(codes, column) / sizes)
    yield _counts(units, arms), _OF_A_COMBINATION

    for values in covariates:
        bins = np.searchsorted(np.quantile(values, np.arange(1, _N_BINS) / _N_BINS), values)
        yield _counts(units, _pairs(arms, bins)), 1.0
        yield scipy.sparse.csr_array((values - values.mean(), (units, arms))), 1.0

    # Counterbalancing shows in which conditions meet within a unit, follow each other, or go with which item.
    cells = _pairs(cells, arms[codes])
    yield _counts(codes, cells), _OF_CONDITIONS
    if design.has_series:
        in_time, follows = design.in_time, design.timeline.follows
        previous = np.where(follows, 1 + np.roll(cells[in_time], 1), 0)
        yield _counts(codes[in_time], _pairs(cells[in_time], previous)), _OF_CONDITIONS
    for other in design.levels:
        if other.parents_in(group) is None:
            yield _counts(codes, other.codes), _OF_CONDITIONS
            yield _counts(codes, _pairs(other.codes, cells)), _OF_CONDITIONS


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A code for each combination of two codes."""
    return np.unique(first.astype(np.int64) * (second.max() + 1) + second, return_inverse=True)[1]


def _counts(units: np.ndarray, kinds: np.ndarray) -> Features:
    """How often each unit has each kind."""
    return scipy.sparse.csr_array((np.ones(len(units)), (units, kinds)))


def _scaled(block: Features, weight: float) -> Features:
    """With a total variance over the units of `weight`, unless they are all alike in it."""
    mean_square = block.multiply(block).sum() / block.shape[0]
    variance = mean_square - (block.mean(axis=0) ** 2).sum()
    return block * (np.sqrt(weight / variance) if variance > 1e-9 * mean_square + 1e-18 else 0.0)
