"""The contract that every structure of the errors keeps.

The rows of an innermost cluster are a *series*. Its errors have the covariance var(Residual) * R, where a structure
gives R from its own parameters and the rows' times. With weights W it is var(Residual) * W^-1/2 R W^-1/2.
Arrays are NumPy's on the host and traced in a kernel. The host differentiates by a complex step, so use arithmetic,
`exp` and `log` on the parameters, and neither `abs` nor comparisons.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.errors import warn

_EVEN = 0.15  # the relative change of a gap that counts as none, as between calendar months or rounded times


class Timeline(NamedTuple):
    """The times of all rows, sorted by series and then by time."""

    times: Annotated[np.ndarray, "N"]
    series: Annotated[np.ndarray, "N"]  # the number of each row's

    @property
    def follows(self) -> Annotated[np.ndarray, "N"]:
        """Whether each row continues the series of the row before it."""
        return np.diff(self.series, prepend=-1) == 0

    @property
    def gaps(self) -> Annotated[np.ndarray, "neighbours"]:
        """The time from each row to the next one of its series."""
        return np.diff(self.times)[self.follows[1:]]

    @property
    def positions(self) -> Annotated[np.ndarray, "N"]:
        """Each row's place in its series, from 0."""
        return np.arange(len(self.series)) - np.searchsorted(self.series, self.series)

    def patterns(
        self, longest: int
    ) -> tuple[Annotated[np.ndarray, "patterns longest"], Annotated[np.ndarray, "series"]]:
        """The distinct sets of times, filled up with NaN, and each series' set. Rows beyond `longest` are left out."""
        is_kept = self.positions < longest
        table = np.full((self.series[-1] + 1, longest), np.inf)
        table[self.series[is_kept], self.positions[is_kept]] = self.times[is_kept]
        distinct, pattern = np.unique(table, axis=0, return_inverse=True)
        return np.where(np.isinf(distinct), np.nan, distinct), pattern.ravel()


@dataclass(frozen=True)
class Correlation(ABC):
    """The correlation of the errors within each innermost cluster. Subclasses are frozen dataclasses.

    A subclass has a `name` and a `description`, and gives `parameters`, `matrix` and `starts`. It then works with any
    nested effects and weights, in every call. docs/development.md has an example.

    Parameters
    ----------
    order : str, optional
        The column of times. Without it a cluster's rows keep the data's order.
    """

    order: str | None = None

    name: ClassVar[str]  # in saved files, and as the command line's flag
    description: ClassVar[str | None]  # to follow "a model with"
    measures_time: ClassVar[bool] = False  # it needs the distances between times, and not only their order
    most_rows: ClassVar[float] = 40  # in a series, since each replicate factors its matrix

    @abstractmethod
    def parameters(self, timeline: Timeline) -> tuple[Parameter, ...]:
        """Those that follow var(Residual). Their number may depend on the data's standard times."""

    @abstractmethod
    def matrix(
        self, values: Annotated[Floats, "parameters B"], times: Annotated[Floats, "series rows"]
    ) -> Annotated[Floats, "series rows rows B"]:
        """R for some series with these standard times."""

    @abstractmethod
    def starts(self, timeline: Timeline) -> Annotated[np.ndarray, "parameters starts"]:
        """Values from which to search, well inside their ranges and with the most usual first."""

    def standard_times(self, timeline: Timeline) -> tuple[Annotated[np.ndarray, "N"], float]:
        """The times that the other methods get, and the length of their unit. By default they count a series' rows."""
        return timeline.positions.astype(float), 1.0

    def check_times(self, timeline: Timeline) -> None:
        """Warn of the data's own times if they suit this structure badly, or refuse them."""
        series = timeline.series[timeline.follows]
        is_uneven = (np.diff(series) == 0) & (np.abs(np.diff(np.log(timeline.gaps))) > _EVEN)
        if is_uneven.any() and not self.measures_time:
            warn(
                f"{self.order!r} is unevenly spaced within {len(set(series[1:][is_uneven]))} cluster(s). "
                f"{type(self).__name__} treats neighbouring rows as one step apart; CAR1 measures their distance."
            )

    def cautions(self, values: Annotated[np.ndarray, "parameters"], timeline: Timeline, labels: pd.Index) -> list[str]:
        """What to tell the user of a fit with these estimates, in standard time. `labels` name the series."""
        return []


@dataclass(frozen=True)
class Markov(Correlation):
    """A structure in which an error depends on the earlier ones only through the last.

    It gives `neighbours` in place of `matrix`. The solver then needs no matrix, so a series may have any length.
    """

    most_rows = np.inf

    @abstractmethod
    def neighbours(
        self, values: Annotated[Floats, "parameters B"], gaps: Annotated[Floats, "... 1"]
    ) -> Annotated[Floats, "... B"]:
        """The correlation of two consecutive errors that lie this far apart in standard time."""

    def matrix(self, values: Floats, times: Floats) -> Floats:
        """Two errors' correlation is the product of those of the neighbours between them."""
        xp, n_rows = namespace(values, times), times.shape[1]
        steps = self.neighbours(values, xp.diff(times, axis=1)[..., None])
        position = np.arange(n_rows)
        matrix = xp.ones((len(times), n_rows, n_rows, values.shape[1]), values.dtype)
        for step in range(n_rows - 1):
            straddles = (position[:, None] <= step) != (position <= step)
            matrix = matrix * xp.where(straddles[..., None], steps[:, step, None, None], 1)
        return matrix


@dataclass(frozen=True)
class Independent(Markov):
    """No correlation, which is what `correlation=None` means."""

    name = "independent"
    description = None

    def parameters(self, timeline: Timeline) -> tuple[Parameter, ...]:
        return ()

    def neighbours(self, values: Floats, gaps: Floats) -> Floats:
        return 0 * gaps

    def starts(self, timeline: Timeline) -> np.ndarray:
        return np.zeros((0, 1))


INDEPENDENT = Independent()
