"""The form of a model, apart from its data. `layout.py` defines level, unit and cluster.

A level has q effects in each unit. They fall into *blocks*: effects are correlated within a block, and independent
between blocks. The *entries* of a level's covariance are the variances and covariances within its blocks.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.common.parameter import Parameter
from rebjax.design.parameters import covariance_entries
from rebjax.families import Family
from rebjax.families.own import OwnParameters
from rebjax.structures import Correlation


@dataclass(frozen=True)
class Structure:
    """What a kernel is compiled for, besides array shapes."""

    blocks: tuple[tuple[int, ...], ...]  # per level, outermost first: sizes of the correlated blocks
    units: tuple[int, ...]  # per level, with any empty ones
    largest: int  # no innermost cluster has more rows
    intercept_only: bool  # one level with one random intercept
    reml: bool
    family: Family
    correlation: Correlation  # without the name of its column
    extras: tuple[Parameter, ...]  # the parameters after sigma2, such as a correlation or a shape
    own: OwnParameters  # the family's
    weighted: bool = False  # each row was multiplied by the root of its weight
    crossed: bool = False  # some level is not nested in the one before it
    has_clusters: bool = True  # the first level contains all the others
    most_trials: int | None = None  # a bound on a row's binomial trials, if it is small
    n_dispersion: int = 0  # how many of the extras, the first, are log ratios of the residual variance
    n_by_levels: int = 1  # for each of which the correlation's extras are repeated
    misses_visits: bool = False  # some series of correlated errors is shorter than another, or lacks a visit
    without_effects: bool = False  # the innermost level's one variance is held at zero, as the null of a test
    has_row_effects: bool = False  # every innermost cluster is a singleton, and the model is identified all the same

    @property
    def depth(self) -> int:
        """The number of levels."""
        return len(self.blocks)

    @property
    def has_effects(self) -> bool:
        return any(self.blocks)

    def columns(self, level: int) -> slice:
        """Where a level's effects lie in `Layout.z`."""
        start = sum(map(sum, self.blocks[:level]))
        return slice(start, start + sum(self.blocks[level]))

    def spans(self, level: int) -> list[slice]:
        """Where each block lies among a level's effects."""
        return [slice(*ends) for ends in pairwise(accumulate(self.blocks[level], initial=0))]

    def entries(self, level: int) -> list[tuple[int, int]]:
        """The free (row, column) entries of a level's covariance: by block, variances first."""
        return covariance_entries(self.blocks[level])

    def places(self, level: int) -> Annotated[np.ndarray, "2 entries"]:
        """Their rows, and their columns."""
        return np.array(self.entries(level), int).reshape(-1, 2).T

    @property
    def all_entries(self) -> list[tuple[int, int, int]]:
        """(level, row, column) of every variance and covariance of the effects, in the parameters' order."""
        return [(level, *entry) for level in range(self.depth) for entry in self.entries(level)]

    def patterns(self, level: int, dtype: np.dtype) -> Annotated[np.ndarray, "q q all_entries"]:
        """The derivative of a level's covariance matrix in each of `all_entries`: 1 where that entry stands."""
        q = sum(self.blocks[level])
        patterns = np.zeros((q, q, len(self.all_entries)), dtype)
        for j, (entry_level, row, column) in enumerate(self.all_entries):
            if entry_level == level:
                patterns[row, column, j] = patterns[column, row, j] = 1
        return patterns

    def in_entries(
        self, level: int, gradient: Annotated[Floats, "units q q B"]
    ) -> Annotated[Floats, "units entries B"]:
        """Derivatives in a level's entries, from those in its matrix, which holds each covariance twice."""
        rows, columns = self.places(level)
        multiplicity = (1 + (rows != columns)).astype(gradient.dtype)
        return gradient[:, rows, columns] * multiplicity[:, None]
