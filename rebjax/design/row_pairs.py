"""The errors' covariance between pairs of rows, on the host. The checks of identification and of nesting read it.

Two rows are on the same *occasion* if they have the same time, level of `by` and dispersion columns. Pairs of rows on
the same two occasions have the same covariance, so each such pair is kept once.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats
from rebjax.design.arrays import Design
from rebjax.structures import Markov
from rebjax.structures.sheets import Sheets

_FIRST_ROWS = 12  # of a long series, which are ample to show a Markov structure


@dataclass(frozen=True, eq=False)
class RowPairs:
    """Each row with itself, and each two rows of a series."""

    design: Design
    first: Annotated[np.ndarray, "pairs"]  # rows of the data
    second: Annotated[np.ndarray, "pairs"]
    kind: Annotated[np.ndarray, "pairs"]  # pairs of one kind have the same covariance
    sheets: Sheets | None
    entries: Annotated[np.ndarray, "kinds"]  # of the sheets
    D: Annotated[np.ndarray, "kinds r"]  # the mean of the two rows'

    @classmethod
    def of(cls, design: Design, n_first: int = _FIRST_ROWS) -> RowPairs:
        """Under a Markov structure, only the first `n_first` rows of a series are paired with others."""
        rows = design.in_time
        if not design.has_series:
            D, kind = np.unique(design.D[rows], axis=0, return_inverse=True)
            return cls(design, rows, rows, kind.ravel(), None, np.zeros(len(D), int), D)
        timeline = design.standard_timeline
        position = timeline.positions
        longest = min(position.max() + 1, n_first if isinstance(design.correlation, Markov) else len(rows))
        sheets, sheet, place = Sheets.of(design.correlation, timeline, design.by_level_in_time, longest)
        place = np.where(position < longest, place, 0)  # a later row is paired with itself alone

        by_lag = [np.flatnonzero((position >= lag) & ((position < longest) | (lag == 0))) for lag in range(longest)]
        later = np.concatenate(by_lag)
        earlier = np.concatenate([own - lag for lag, own in enumerate(by_lag)])
        entry = sheets.entry(sheet[later], place[later], place[earlier])
        setting = np.unique(design.D[rows], axis=0, return_inverse=True)[1].ravel()
        settings = np.unique(setting[later] * len(rows) + setting[earlier], return_inverse=True)[1]
        _, example, kind = np.unique(entry * len(later) + settings, return_index=True, return_inverse=True)
        first, second = rows[earlier], rows[later]
        D = (design.D[first[example]] + design.D[second[example]]) / 2
        return cls(design, first, second, kind, sheets, entry[example], D)

    def correlations(self, values: Annotated[Floats, "parameters B"]) -> Annotated[np.ndarray, "kinds B"]:
        """From the structure's parameters, in standard time."""
        if self.sheets is None:
            return np.ones((len(self.D), values.shape[1]))
        return np.asarray(self.sheets.entries(self.design.correlation, values))[self.entries]

    def typical_values(self) -> tuple[Annotated[np.ndarray, "r"], Annotated[np.ndarray, "parameters 1"]]:
        """Log ratios and parameters of the structure that are ordinary, and have no coincidence among them."""
        design = self.design
        log_ratios = 0.2 * np.cos(1.0 + np.arange(design.D.shape[1])) / design.D.std(axis=0)
        if not design.has_series:
            return log_ratios, np.zeros((0, 1))
        correlation = design.correlation
        partials = correlation.to_partial(np.asarray(correlation.starts(design.standard_timeline), float)[:, :1])
        shrinkage = 0.9 + 0.1 * np.cos(np.arange(design.n_by_levels * len(partials))).reshape(-1, len(partials), 1)
        return log_ratios, np.vstack([correlation.from_partial(partials * own) for own in shrinkage])

    def typical_covariances(self, first: np.ndarray, second: np.ndarray) -> Annotated[np.ndarray, "asked"]:
        """At the `typical_values`, between any rows of the data. It is 0 for two that are no pair here."""
        log_ratios, values = self.typical_values()
        by_kind = np.exp(self.D @ log_ratios) * self.correlations(values)[:, 0]
        n_rows = len(self.design.y)
        own, asked = (
            np.minimum(a, b) * n_rows + np.maximum(a, b) for a, b in ((self.first, self.second), (first, second))
        )
        pair = pd.Index(own).get_indexer(asked)
        return np.where(pair >= 0, by_kind[self.kind[pair]], 0)
