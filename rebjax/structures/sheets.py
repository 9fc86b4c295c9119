"""The matrices that a structure is asked for, from which every series takes its own rows and columns.

Each is a *sheet*. A structure that `has_one_matrix` needs one for each level of `by`. Any other needs one for each
level and set of times. The parameters of the levels stand one after another.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.structures.base import Correlation, Timeline

MOST_TIMES = 40  # on a sheet for all series


class Sheets(NamedTuple):
    times: Annotated[Floats, "sheets places"]  # the last is repeated to fill a row
    membership: Annotated[Floats, "sheets levels"]  # 1 for its level of `by`

    @classmethod
    def of(
        cls, correlation: Correlation, timeline: Timeline, level: Annotated[np.ndarray, "N"], longest: int
    ) -> tuple[Sheets, Annotated[np.ndarray, "N"], Annotated[np.ndarray, "N"]]:
        """On the host: the sheets for the first `longest` rows of each series, and each row's sheet and place on it."""
        levels = np.eye(level.max() + 1)
        if have_one_sheet(correlation, timeline):
            times, place = np.unique(timeline.times, return_inverse=True)
            return cls(np.tile(times, (len(levels), 1)), levels), level, place
        times, pattern = timeline.patterns(longest)
        distinct, sheet = np.unique(pattern[timeline.series] * len(levels) + level, return_inverse=True)
        pattern_of_sheet, level_of_sheet = np.divmod(distinct, len(levels))
        sheets = cls(np.fmax.accumulate(times, axis=1)[pattern_of_sheet], levels[level_of_sheet])
        return sheets, sheet, timeline.positions

    def entry(self, sheet: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Where these stand among the `entries`."""
        n_places = self.times.shape[1]
        return np.asarray((sheet * n_places + row) * n_places + column)

    def entries(
        self, correlation: Correlation, values: Annotated[Floats, "parameters B"]
    ) -> Annotated[Floats, "sheets*places*places B"]:
        """All the sheets' matrices, flattened."""
        of_levels = [correlation.matrix(own, self.times) for own in by_level(values, self.membership.shape[1])]
        matrices = of_own_level(of_levels, self.membership)
        return matrices.reshape(-1, matrices.shape[-1])


def have_one_sheet(correlation: Correlation, timeline: Timeline) -> bool:
    """Whether all the series of a level of `by` do."""
    return correlation.has_one_matrix and len(np.unique(timeline.times)) <= MOST_TIMES


def by_level(values: Annotated[Floats, "parameters B"], n_levels: int) -> list[Floats]:
    """The parameters of each level of `by`."""
    return list(namespace(values).split(values, n_levels))


def of_own_level(of_levels: list[Annotated[Floats, "n ..."]], membership: Annotated[Floats, "n levels"]) -> Floats:
    """Of what was worked out with each level's parameters, keep what belongs to that level."""
    if len(of_levels) == 1:
        return of_levels[0]
    first, *others = (part * own.reshape(-1, *[1] * (part.ndim - 1)) for part, own in zip(of_levels, membership.T))
    return sum(others, first)
