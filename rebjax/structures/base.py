"""The contract that every structure of the errors keeps.

The rows of an innermost cluster are a *series*. Its errors have the covariance var(Residual) * R, where a structure
gives R from its own parameters and the rows' times. Weights and `dispersion=` scale its rows and columns.
Arrays are NumPy's on the host and traced in a kernel. The host differentiates by a complex step, so use arithmetic,
`exp` and `log` on the parameters, and neither `abs` nor comparisons.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.errors import warn
from rebjax.numerics.rows import take

_EVEN = 0.15  # the relative change of a gap that counts as none, as between calendar months or rounded times


class Timeline(NamedTuple):
    """The times of all rows, sorted by series and then by time."""

    times: Annotated[np.ndarray, "N"]
    series: Annotated[np.ndarray, "N"]  # the number of each row's
    visits: tuple[str, ...] = ()  # the names of the times 0, 1, ..., if those count visits

    def of_rows(self, rows: Annotated[np.ndarray, "N"]) -> Timeline:
        """The flagged rows, whose series are numbered afresh."""
        return Timeline(self.times[rows], np.unique(self.series[rows], return_inverse=True)[1], self.visits)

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
    by : str, optional
        A column that is constant in each cluster. Each of its levels gets correlations and variances of its own.
    """

    order: str | None = None
    by: str | None = field(default=None, kw_only=True)

    name: ClassVar[str]  # in saved files, and as the command line's flag
    description: ClassVar[str | None]  # to follow "a model with"
    measures_time: ClassVar[bool] = False  # it needs the distances between times, and not only their order
    is_directed: ClassVar[bool] = True  # it matters which time comes first
    is_exchangeable: ClassVar[bool] = False  # all of a series' rows play the same part, so it needs no times
    has_variances: ClassVar[bool] = False  # each visit gets a variance, as if `dispersion=` named it
    has_one_matrix: ClassVar[bool] = False  # a series' R is the rows and columns of its times in that of all times
    most_rows: ClassVar[float] = 40  # in a series, since each replicate factors its matrix

    @property
    def counts_visits(self) -> bool:
        """Whether its times number the levels of `order`, so that a missed visit is still a step."""
        return False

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

    def from_partial(self, partials: Annotated[Floats, "parameters B"]) -> Annotated[Floats, "parameters B"]:
        """The parameters, from values that give a valid R wherever each lies in its own parameter's range.

        By default the parameters are such values. Correlations that restrict each other need partial correlations.
        """
        return partials

    def to_partial(self, values: Annotated[Floats, "parameters B"]) -> Annotated[Floats, "parameters B"]:
        """The inverse of `from_partial`."""
        return values

    def standard_times(self, timeline: Timeline) -> tuple[Annotated[np.ndarray, "N"], float]:
        """The times that the other methods get, and the length of their unit. By default they count rows, or visits."""
        return timeline.times if self.counts_visits else timeline.positions.astype(float), 1.0

    def check_times(self, timeline: Timeline) -> None:
        """Warn of the data's own times if they suit this structure badly, or refuse them."""
        if self.measures_time or self.counts_visits or self.is_exchangeable:
            return
        series = timeline.series[timeline.follows]
        is_uneven = (np.diff(series) == 0) & (np.abs(np.diff(np.log(timeline.gaps))) > _EVEN)
        if is_uneven.any():
            warn(
                f"{self.order!r} is unevenly spaced within {len(set(series[1:][is_uneven]))} cluster(s). "
                f"{type(self).__name__} treats neighbouring rows as one step apart. AR1(gaps=True) counts a missed "
                "visit as a step, and CAR1 measures the distance."
            )

    def obstacle(self, timeline: Timeline) -> str | None:
        """What keeps these series from determining the parameters, to follow "cannot be fitted:"; or None."""
        return None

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
        return products_between(self.neighbours(values, namespace(times).diff(times, axis=1)[..., None]))


@dataclass(frozen=True)
class OverVisits(Correlation):
    """A structure with one matrix over all the visits. It gives that, `of_visits`, in place of `matrix`."""

    has_one_matrix = True

    @property
    def counts_visits(self) -> bool:
        return True

    @abstractmethod
    def of_visits(self, values: Annotated[Floats, "parameters B"]) -> Annotated[Floats, "visits visits B"]:
        """R for a series that misses no visit."""

    def matrix(self, values: Floats, times: Floats) -> Floats:
        whole, visits = self.of_visits(values), times.astype(np.int32)
        return take(whole.reshape(len(whole) ** 2, -1), len(whole) * visits[:, :, None] + visits[:, None])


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


def products_between(steps: Annotated[Floats, "series rows-1 B"]) -> Annotated[Floats, "series rows rows B"]:
    """For each two rows, the product of the steps that lead from one to the other."""
    xp, position = namespace(steps), np.arange(1 + steps.shape[1])
    matrix = xp.ones((len(steps), len(position), len(position), steps.shape[2]), steps.dtype)
    for step in position[:-1]:
        straddles = (position[:, None] <= step) != (position <= step)
        matrix = matrix * xp.where(straddles[..., None], steps[:, step, None, None], 1)
    return matrix
