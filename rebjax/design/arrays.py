"""The arrays and names that define one model on one data set."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from rebjax.design.encoder import Encoder


@dataclass(frozen=True)
class AR1:
    """First-order autoregressive errors within each cluster.

    Parameters
    ----------
    order : str, optional
        The column that puts a cluster's rows in sequence. Without it they keep the data's order.
        Neighbours are one step apart, whatever the gap between their values.

    Examples
    --------
    >>> model = rj.fit("Reaction ~ Days + (1 | Subject)", sleep, correlation=rj.AR1(order="Days"))
    >>> round(float(model.params["ar1"]), 2)
    0.65
    """

    order: str | None = None


@dataclass(frozen=True, eq=False)
class Level:
    """One grouping factor and the random effects that vary over it."""

    name: str
    labels: pd.Index  # one per unit; the children of a unit above are adjacent
    codes: np.ndarray  # (N,) each row's position in `labels`
    Z: np.ndarray  # (N, q)
    columns: tuple[str, ...]
    blocks: tuple[int, ...]  # consecutive runs of columns whose effects may correlate

    @property
    def spans(self) -> list[slice]:
        """The columns of each block."""
        ends = np.cumsum(self.blocks).tolist()
        return [slice(end - size, end) for end, size in zip(ends, self.blocks)]

    def parents_in(self, outer: Level) -> np.ndarray | None:
        """Each unit's unit in `outer`, or None if some unit straddles two of them."""
        parents = np.empty(len(self.labels), dtype=np.int32)
        parents[self.codes] = outer.codes
        return parents if np.array_equal(parents[self.codes], outer.codes) else None


@dataclass(frozen=True, eq=False)
class Design:
    """A model's used rows, in the data's order. `X` has full column rank."""

    response: str
    y: np.ndarray
    offset: np.ndarray
    X: np.ndarray
    columns: tuple[str, ...]
    levels: tuple[Level, ...]  # outermost first; each is nested in the one before
    index: pd.Index
    sequence: np.ndarray | None = None  # sorts the rows of a cluster; present only with AR(1) errors
    formula: str | None = None
    n_dropped: int = 0
    aliased: tuple[str, ...] = ()
    encoder: Encoder | None = None  # builds the same columns from new data

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(level.name for level in self.levels)
