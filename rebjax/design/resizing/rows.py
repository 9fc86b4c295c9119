"""Repeat or thin the exchangeable rows of each cluster, so that the conditions keep their shares."""

from __future__ import annotations

import math

import numpy as np

from rebjax.design.arrays import Design

_GOLDEN = (5**0.5 - 1) / 2


def balanced_rows(design: Design, size: int) -> np.ndarray:
    """`size` rows of each innermost cluster, at even steps through its rows in the order of their conditions.

    Clusters that are alike start at different rows. So what one of them has too seldom, the next makes up for.
    """
    codes = design.levels[-1].codes
    sizes = np.bincount(codes)
    columns = sorted(design.covariates.T, key=lambda column: len(np.unique(column)))  # the treatments first
    means = [np.round(np.bincount(codes, column) / sizes, 9) for column in columns]
    patterns = np.round(np.bincount(codes, np.cos(design.covariates @ np.sqrt(2.0 + np.arange(len(columns))))), 9)
    ranks = np.argsort(np.lexsort([patterns, sizes, *reversed(means)]))  # a pattern tells AB from BA
    distinct, which = np.unique(sizes, return_inverse=True)
    starts = (sizes // 2 + ranks * np.array([_stride(n) for n in distinct])[which]) % sizes
    steps = (np.arange(size) * sizes[:, None] + starts[:, None]) // size
    return _serpentine(codes, columns)[((np.cumsum(sizes) - sizes)[:, None] + steps).ravel()]


def _stride(count: int) -> int:
    """A step that visits all of `count` places, and spreads its first few over them."""
    return next(step for step in range(round(_GOLDEN * count), count + 2) if math.gcd(step, count) == 1)


def _serpentine(codes: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """Sort each cluster's rows by these columns, with each running up and down in turn.

    Even steps through a plain sort would meet the same level of a later column every time.
    """
    runs = codes.astype(np.int64)
    for column in columns:
        if runs.max() + 1 == len(runs):
            break
        first_runs = np.full(codes.max() + 1, len(runs))
        np.minimum.at(first_runs, codes, runs)
        ranks = np.unique(column, return_inverse=True)[1]
        ranks = np.where((runs - first_runs[codes]) % 2, ranks.max() - ranks, ranks)
        runs = np.unique(runs * (ranks.max() + 1) + ranks, return_inverse=True)[1]
    return np.argsort(runs, kind="stable")
