"""The arrays and names that define one model on one data set."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from rebjax.common.display import shown
from rebjax.design.basis import orthonormalise
from rebjax.design.calls import Call
from rebjax.design.encoder import Encoder
from rebjax.design.grouping import are_nested
from rebjax.design.levels import Level
from rebjax.design.other_columns import OtherColumns
from rebjax.design.parameters import Parameters
from rebjax.design.submodels import Submodel
from rebjax.design.survey import Sampling
from rebjax.families import GAUSSIAN, Family
from rebjax.structures import INDEPENDENT, Correlation, Timeline


class Pair(Protocol):
    """The response cbind(successes, failures)."""

    variables: list[str]

    def trials(self, rows: pd.DataFrame) -> np.ndarray: ...


class Source(NamedTuple):
    """The data's own columns behind a design, from which another design can be planned."""

    rows: pd.DataFrame  # all that the model reads, but for the response and the weights
    grouping: dict[str, tuple[str, ...]]  # each grouping factor's columns
    only_grouping: dict[str, list[str]]  # those of them that no term reads
    weights: str | None
    pair: Pair | None


@dataclass(frozen=True, eq=False)
class Design:
    """A model's used rows, in the data's order. `X` has full column rank."""

    response: str
    y: np.ndarray
    offset: np.ndarray
    X: np.ndarray
    columns: tuple[str, ...]
    levels: tuple[Level, ...]  # in the order of `grouping.arranged`
    index: pd.Index
    correlation: Correlation = INDEPENDENT  # of the errors within each innermost cluster
    sequence: np.ndarray | None = None  # each row's time, if the errors are correlated
    visits: pd.Index | None = None  # the names of the times 0, 1, ..., if those count visits
    by_codes: np.ndarray | None = None  # each row's level of the correlation's `by`
    by_labels: pd.Index | None = None
    dispersion: Submodel | None = None  # if the residual variance, or the family's shape, differs between rows
    zeros: Submodel | None = None  # of a zero inflation or a hurdle
    formula: str | None = None
    n_dropped: int = 0
    aliased: tuple[str, ...] = ()
    encoder: Encoder | None = None  # builds the same columns from new data
    weights: np.ndarray | None = None  # (N,) positive precisions, or a binomial's trials
    family: Family = GAUSSIAN
    is_pair: bool = False  # `y` counts a binomial's successes, and is not their share
    success: str | None = None  # the label that a factor's 1 stands for
    without_effects: bool = False  # the innermost level's one variance is held at zero, as the null of a test
    survey: Sampling | None = None
    source: Source | None = None  # after a formula
    call: Call = field(default_factory=Call)
    other_columns: OtherColumns = field(default_factory=lambda: OtherColumns(pd.DataFrame()))

    def of_rows(self, rows: np.ndarray) -> Design:
        """These rows, in which every unit must still occur."""
        return replace(
            self.with_submodels(lambda submodel: submodel.of_rows(rows)),
            y=self.y[rows],
            offset=self.offset[rows],
            X=self.X[rows],
            levels=tuple(replace(level, codes=level.codes[rows], Z=level.Z[rows]) for level in self.levels),
            index=pd.RangeIndex(len(rows)),
            sequence=None if self.sequence is None else self.sequence[rows],
            by_codes=None if self.by_codes is None else self.by_codes[rows],
            weights=None if self.weights is None else self.weights[rows],
            other_columns=OtherColumns(pd.DataFrame()),
            source=self.source and self.source._replace(rows=self.source.rows.iloc[rows]),
        )

    @property
    def submodels(self) -> tuple[Submodel, ...]:
        return tuple(submodel for submodel in (self.dispersion, self.zeros) if submodel)

    def with_submodels(self, change: Callable[[Submodel], Submodel]) -> Design:
        return replace(
            self, dispersion=self.dispersion and change(self.dispersion), zeros=self.zeros and change(self.zeros)
        )

    @cached_property
    def parameters(self) -> Parameters:
        of_correlation = self.correlation.parameters(self.standard_timeline) if self.has_series else ()
        if self.by_labels is not None:
            pairs = product(self.by_labels, of_correlation)
            of_correlation = tuple(one._replace(name=f"{one.name}[{shown(label)}]") for label, one in pairs)
        is_weighted = self.roots is not None  # then a row is a unit, whose effect can be told from its error
        of_rows = [] if is_weighted else [level.name for level in self.levels if level.is_of_rows]
        if self.family.knows_variances:
            parameters = Parameters.of(self.columns, self.levels, self.family, (), (), ())
            return replace(parameters, typical_variance=self._typical_variance)
        return Parameters.of(self.columns, self.levels, self.family, self.submodels, of_correlation, of_rows)

    @property
    def _typical_variance(self) -> float:
        """Higgins and Thompson's (2002), under which the ICC is their I^2. It allows for the coefficients."""
        leverages = (orthonormalise(self.X, self.roots).Q ** 2).sum(axis=1)
        return float((1 - leverages).sum() / (self.trials @ (1 - leverages)))

    @property
    def D(self) -> np.ndarray:
        """(N, r) the columns of the submodels, side by side. There may be none."""
        return np.hstack([np.zeros((len(self.y), 0)), *(submodel.D for submodel in self.submodels)])

    @property
    def standard_D(self) -> np.ndarray:
        """(N, r) the same as the solvers take them."""
        return np.hstack([np.zeros((len(self.y), 0)), *(submodel.D @ submodel.to_user for submodel in self.submodels)])

    @property
    def centre(self) -> np.ndarray:
        """(p,) the row of X from which the solvers measure. Thresholds can make up for any, and get the mean."""
        return np.asarray(self.X.mean(axis=0) * self.family.has_thresholds)

    @property
    def X_with_constant(self) -> np.ndarray:
        """With the intercept first, if thresholds stand for it."""
        return np.column_stack([np.ones(len(self.X)), self.X]) if self.family.has_thresholds else self.X

    @property
    def has_effects(self) -> bool:
        """Whether the formula has a random term. If not, its one level is only the clusters."""
        return any(level.columns for level in self.levels)

    @property
    def is_additive(self) -> bool:
        """Whether a response is its mean plus an error, whose variance a weight divides."""
        return self.family.has_errors

    @property
    def has_plain_errors(self) -> bool:
        """Whether they are independent with one variance, and each level has effects."""
        return not (self.has_series or self.dispersion) and all(level.columns for level in self.levels)

    @property
    def n_by_levels(self) -> int:
        return 1 if self.by_labels is None else len(self.by_labels)

    @property
    def by_level_in_time(self) -> np.ndarray:
        """(N,) `by_codes` in the timeline's order; zeros without `by`."""
        return np.zeros(len(self.y), int) if self.by_codes is None else self.by_codes[self.in_time]

    @property
    def has_series(self) -> bool:
        """Whether the rows of each innermost cluster have an order in time that the errors follow."""
        return self.sequence is not None

    @cached_property
    def in_time(self) -> np.ndarray:
        """(N,) the rows by innermost cluster, and then by time, or else as they stand in the data."""
        return np.lexsort((self._times, self.levels[-1].codes))

    @property
    def _times(self) -> np.ndarray:
        return np.arange(len(self.y), dtype=float) if self.sequence is None else self.sequence

    @property
    def timeline(self) -> Timeline:
        visits = () if self.visits is None else tuple(map(shown, self.visits))
        return Timeline(self._times[self.in_time], self.levels[-1].codes[self.in_time], visits)

    @cached_property
    def standard_timeline(self) -> Timeline:
        """With the times that the correlation works in."""
        return self.timeline._replace(times=self.correlation.standard_times(self.timeline)[0])

    @property
    def time_unit(self) -> float:
        """Of the standard times."""
        return self.correlation.standard_times(self.timeline)[1]

    @property
    def covariates(self) -> np.ndarray:
        """(N, columns): all that varies from row to row, apart from the response and the units."""
        columns = np.column_stack([self.X, *(level.Z for level in self.levels), self.D, self.offset, self.trials])
        return columns[:, np.ptp(columns, axis=0) > 0]

    @property
    def groups(self) -> tuple[str, ...]:
        return tuple(level.name for level in self.levels)

    @property
    def is_transformed(self) -> bool:
        """Whether a Gaussian response is a function of a column."""
        is_column = re.match(r"\s*(`[^`]*`|[\w.]+|Q\([^)]*\))\s*~", self.formula or "y ~")
        return self.family.link == "identity" and not is_column

    @property
    def has_one_intercept(self) -> bool:
        Z = self.levels[0].Z
        return len(self.levels) == 1 and Z.shape[1] == 1 and bool((Z == 1).all())

    @property
    def has_one_ratio(self) -> bool:
        """Whether the likelihood is Gaussian, and a function of the ratio of a lone intercept's variance."""
        is_plain = self.parameters.own.has_residual and self.has_plain_errors and self.roots is None
        return is_plain and self.has_one_intercept and not self.without_effects and self.survey is None

    @cached_property
    def is_crossed(self) -> bool:
        return not are_nested(self.levels)

    @cached_property
    def has_clusters(self) -> bool:
        """Whether the first factor contains all the others, so that its units are independent."""
        return all(level.parents_in(self.levels[0]) is not None for level in self.levels[1:])

    @property
    def trials(self) -> np.ndarray:
        """(N,) a binomial's trials, or the precisions; 1 without weights."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def is_binary(self) -> bool:
        return self.family.has_trials and self.trials.max() == 1

    @property
    def per_count(self) -> np.ndarray:
        """(N,) what one count adds to `y`."""
        return 1 / self.trials if self.family.has_trials and not self.is_pair else np.ones(len(self.y))

    @property
    def counts(self) -> np.ndarray:
        """(N,) the response as its family's density takes it: for a binomial the successes."""
        return np.round(self.y / self.per_count) if self.family.is_discrete else self.y

    @property
    def _precisions(self) -> np.ndarray | None:
        """(N,) by which the solvers weight a Gaussian model's rows."""
        if self.family.has_trials:
            return None
        return self.weights if self.survey is None else self.survey.row_weights

    @property
    def mean_weight(self) -> float:
        """Of the precisions."""
        precisions = self._precisions
        return 1.0 if precisions is None else float(precisions.max() * np.mean(precisions / precisions.max()))

    @property
    def roots(self) -> np.ndarray | None:
        """(N,) what makes the errors' variances equal, with a mean square of 1; None if they are equal already."""
        precisions = self._precisions
        return None if precisions is None or np.ptp(precisions) == 0 else np.sqrt(precisions / self.mean_weight)

    @property
    def shares(self) -> np.ndarray:
        """(N,) how much each row counts in a mean over the rows, with a mean of 1. Only a survey's differ."""
        if self.survey is None:
            return np.ones(len(self.y))
        weights = self.survey.row_weights * self.survey.cluster_weights[self.levels[0].codes]
        return np.asarray(weights / weights.mean())
