"""Westfall and Young's (1993) step-down max-t, without a table of responses by replicates.

Rank the responses by their observed statistic t, from the smallest up. The adjusted p-value of rank j is

    p_j = (1 + #{b: max over k <= j of t*_kb >= t_j}) / (1 + B),

raised where need be so that a larger t never has a larger p. In one replicate that running maximum changes only at its
*records*, of which there are about log(responses). Only those are kept, and they can be gathered in any order.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

_RELATIVE_TIE = 1e-6  # a replicate that repeats the data counts as extreme, wherever its search stopped
_RANK_ROUNDING = 1e-9  # so that rounding cannot lift a whole rank to the next
_MOST_UNMERGED = 2**20  # records

PerRecord = Annotated[np.ndarray, "records"]


class Records(NamedTuple):
    replicate: PerRecord
    rank: PerRecord
    value: PerRecord

    @classmethod
    def among(cls, statistics: Annotated[np.ndarray, "n B"]) -> Records:
        """Of some responses in the order of their ranks, which here count from 0. A failed refit is NaN."""
        values = np.where(np.isnan(statistics), -np.inf, statistics)
        before = np.maximum.accumulate(np.vstack([np.full_like(values[:1], -np.inf), values[:-1]]))
        rank, replicate = np.nonzero(values > before)
        return cls(replicate, rank, values[rank, replicate].astype(float))


class RunningMaxima:
    def __init__(self, observed: Annotated[np.ndarray, "responses"]) -> None:
        """`observed` are in ascending order."""
        self._observed = observed
        self._parts = [Records(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self._n_unmerged = 0

    def add(self, records: Records) -> None:
        self._parts.append(records)
        self._n_unmerged += len(records.value)
        if self._n_unmerged > _MOST_UNMERGED:
            self._merged()

    def _merged(self) -> Records:
        """Those that are records among all the responses so far, by replicate and then by rank."""
        replicate, rank, value = map(np.concatenate, zip(*self._parts))
        # Within each replicate, from the largest value down, a record is one of a lower rank than any before it.
        order = np.lexsort((rank, -value, -replicate))
        place = (replicate * len(self._observed) + rank)[order]
        kept = order[place == np.minimum.accumulate(place)][::-1]
        self._parts, self._n_unmerged = [Records(replicate[kept], rank[kept], value[kept])], 0
        return self._parts[0]

    def p_values(self) -> Annotated[np.ndarray, "responses"]:
        """By rank. A replicate in which no response was fitted does not count."""
        replicate, rank, value = self._merged()
        count = len(self._observed)
        is_last = np.diff(replicate, append=-1) != 0
        next_rank = np.where(is_last, count, np.roll(rank, -1))
        n_reached = np.searchsorted(self._observed * (1 - _RELATIVE_TIE), value, side="right")
        end = np.minimum(next_rank, n_reached).clip(min=rank)  # a record counts against the ranks from its own to this
        n_as_extreme = np.cumsum(np.bincount(rank, minlength=count + 1) - np.bincount(end, minlength=count + 1))[:count]
        p_values = (1 + n_as_extreme) / (1 + is_last.sum())
        return np.maximum.accumulate(p_values[::-1])[::-1]

    def critical_value(self, level: float) -> float:
        """The order statistic of the replicates' maxima beyond which a single-step p-value is under 1 - level."""
        replicate, _, value = self._merged()
        maxima = np.sort(value[np.diff(replicate, append=-1) != 0])
        rank = int(np.ceil(level * (1 + len(maxima)) - _RANK_ROUNDING))
        return float(maxima[rank - 1]) if rank <= len(maxima) else np.inf
