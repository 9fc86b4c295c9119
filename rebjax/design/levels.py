"""A grouping factor, and the random effects that vary over it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Level:
    """One grouping factor and the random effects that vary over it. That of `cluster=` may have none."""

    name: str
    labels: pd.Index  # one per unit; if the factors are nested, the children of a unit above are adjacent
    codes: np.ndarray  # (N,) each row's position in `labels`
    Z: np.ndarray  # (N, q)
    columns: tuple[str, ...]
    blocks: tuple[int, ...]  # consecutive runs of columns whose effects may correlate

    @property
    def spans(self) -> list[slice]:
        """The columns of each block."""
        ends = np.cumsum(self.blocks).tolist()
        return [slice(end - size, end) for end, size in zip(ends, self.blocks)]

    @property
    def n_effects(self) -> int:
        return len(self.labels) * len(self.columns)

    @property
    def is_of_rows(self) -> bool:
        """Whether each row has effects of its own."""
        return bool(self.columns) and len(self.labels) == len(self.codes)

    @property
    def first_rows(self) -> np.ndarray:
        """One for each unit."""
        return np.unique(self.codes, return_index=True)[1]

    @property
    def mean_products(self) -> np.ndarray:
        """(q, q) of Z. Times a covariance matrix, its entries add up to the variance that a mean row gets."""
        return self.Z.T @ self.Z / len(self.Z)

    def is_twin_of(self, other: Level) -> bool:
        """Whether they form the same clusters."""
        return len(self.labels) == len(other.labels) and self.parents_in(other) is not None

    def parents_in(self, outer: Level) -> np.ndarray | None:
        """Each unit's unit in `outer`, or None if some unit straddles two of them."""
        parents = np.empty(len(self.labels), dtype=np.int32)
        parents[self.codes] = outer.codes
        return parents if np.array_equal(parents[self.codes], outer.codes) else None
