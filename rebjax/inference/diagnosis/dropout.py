"""Whether subjects leave a longitudinal study because of their last value.

Among the subjects who are seen at a visit, those who are not seen again should have the same marginal residuals as the
others. This is the score test of a discrete hazard of leaving, with a baseline for each visit (Diggle and Kenward
1994). A scheme that keeps the pattern of visits and redraws the responses assumes that there is no such difference.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated

import numpy as np
import pandas as pd

from rebjax.design import Design
from rebjax.design.frames import factorize
from rebjax.engine.problem import Problem

_CLEAR_Z = 2.8  # which chance reaches in one study of 200
_FEWEST_LEAVING = 4
_LEAST_SHARE_BY_PLACE = 0.7  # of a column's variance that a row's place in its cluster must explain, for it to be time
_MOST_COLUMNS = 40  # that are tried as the time

PerRow = Annotated[np.ndarray, "N"]


def leaving_follows_last_value(problem: Problem) -> bool:
    design = problem.design
    if not design.has_clusters or np.ptp(np.bincount(design.levels[-1].codes)) == 0:
        return False
    residuals = design.counts / design.family.n_trials(design.trials) - np.asarray(problem.mean(problem.marginal))
    times = next(_times(design), None)
    return times is not None and abs(_score(design.levels[-1].codes, times, residuals)) > _CLEAR_Z


def _times(design: Design) -> Iterator[PerRow]:
    """The errors' own times, or else each column that puts the clusters' rows on a common schedule."""
    if design.sequence is not None and (design.correlation.order or not design.correlation.is_exchangeable):
        yield design.sequence
    codes = design.levels[-1].codes
    table = pd.DataFrame(design.covariates) if design.source is None else design.source.rows
    for _, column in table.iloc[:, :_MOST_COLUMNS].items():
        ranks = factorize(column)[0]
        if len(pd.unique(codes.astype(np.int64) * len(codes) + ranks)) == len(codes):
            unexplained = _centred(ranks, _places(codes, ranks)).var()
            if unexplained < (1 - _LEAST_SHARE_BY_PLACE) * ranks.var():
                yield ranks


def _score(clusters: PerRow, times: PerRow, residuals: PerRow) -> float:
    """The z statistic. Rows are compared within their visit, or within their place if times are not shared."""
    places = _places(clusters, times)
    visits = np.unique(times, return_inverse=True)[1]
    stratum = visits if visits.max() <= 2 * places.max() else places
    is_last = places == np.bincount(clusters)[clusters] - 1
    surprise = _centred(1.0 * is_last, stratum)
    if (surprise > 0).sum() < _FEWEST_LEAVING:
        return 0.0
    centred = _centred(residuals, stratum)
    sizes = np.bincount(stratum)
    variance = np.bincount(stratum, surprise**2) * np.bincount(stratum, centred**2) / (sizes - 1).clip(min=1)
    return float(surprise @ centred / np.sqrt(variance.sum().clip(min=1e-300)))


def _places(clusters: PerRow, times: PerRow) -> PerRow:
    """Each row's place in its cluster, from 0."""
    order = np.lexsort((times, clusters))
    places = np.empty(len(order), int)
    places[order] = np.arange(len(order)) - np.searchsorted(clusters[order], clusters[order])
    return places


def _centred(values: PerRow, groups: PerRow) -> PerRow:
    return np.asarray(values - (np.bincount(groups, values) / np.bincount(groups).clip(min=1))[groups])
