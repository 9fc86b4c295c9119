"""The arrays and names that define one model on one data set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from rebjax.design.encoder import Encoder
from rebjax.design.levels import Level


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
