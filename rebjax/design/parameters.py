"""The one description of a model's parameters: their names, order, ranges and roles.

They stand in this order: the coefficients; each level's variances and covariances, as `covariance_entries` lists
them; the family's own, such as var(Residual), a shape or thresholds; the log ratios of `dispersion=`; the
coefficients of the zeros; and those of the errors' correlation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter, Role
from rebjax.design.levels import Level
from rebjax.design.submodels import Submodel
from rebjax.families import Family
from rebjax.families.own import OwnParameters
from rebjax.families.parts import Own


def covariance_entries(blocks: Sequence[int]) -> list[tuple[int, int]]:
    """The free (row, column) entries of a covariance matrix with blocks of these sizes: by block, variances first."""
    entries, start = [], 0
    for size in blocks:
        block = range(start, start + size)
        entries += [(a, a) for a in block]
        entries += [(b, a) for a in block for b in block if b > a]
        start += size
    return entries


class Roles(NamedTuple):
    """Positions in the parameter vector. It holds no names, so that kernels can be shared between data sets."""

    variances: tuple[int, ...]  # of the effects, and then any residual variance
    covariances: tuple[tuple[int, int, int], ...]  # each one's position, and those of its two variances
    ranges: tuple[tuple[int, float, float], ...]  # each extra's position and bounds
    residual: int | None

    @property
    def between(self) -> tuple[int, ...]:
        """The variances of the effects."""
        return tuple(position for position in self.variances if position != self.residual)


@dataclass(frozen=True)
class Parameters:
    each: tuple[Parameter, ...]
    groups: tuple[str, ...]
    effects: tuple[tuple[str, ...], ...]  # per group
    entries: tuple[tuple[int, int, int], ...]  # (level, row, column) of each variance and covariance of the effects
    family: Family
    of_rows: tuple[str, ...]  # the groups whose effects are only more noise of each row
    own: OwnParameters  # the family's, with those of the submodels
    of_submodels: dict[str, range] = field(hash=False)  # the positions of each one's coefficients, by its argument
    typical_variance: float | None = field(default=None, compare=False)  # of the rows' errors, if those are known

    @classmethod
    def of(
        cls,
        columns: Sequence[str],
        levels: Sequence[Level],
        family: Family,
        submodels: Sequence[Submodel],
        of_correlation: Sequence[Parameter],
        of_rows: Sequence[str],
    ) -> Parameters:
        entries = tuple((k, *entry) for k, level in enumerate(levels) for entry in covariance_entries(level.blocks))
        coefficients = [Parameter(name, role=Role.COEFFICIENT) for name in columns]
        of_effects = [_of_effects(levels[k], row, column) for k, row, column in entries]
        own = OwnParameters(family.parts(_spans(submodels, 0)))
        before = (*coefficients, *of_effects, *(parameter for part in own.parts for parameter in part.listed))
        return cls(
            each=(
                *before,
                *(parameter for submodel in submodels for parameter in submodel.parameters),
                *of_correlation,
            ),
            groups=tuple(level.name for level in levels),
            effects=tuple(level.columns for level in levels),
            entries=entries,
            family=family,
            of_rows=tuple(of_rows),
            own=own,
            of_submodels=_spans(submodels, len(before)),
        )

    def __len__(self) -> int:
        return len(self.each)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.each)

    @cached_property
    def n_fixed(self) -> int:
        return len(self.positions(Role.COEFFICIENT))

    @property
    def extras(self) -> tuple[Parameter, ...]:
        """Those after the variances."""
        return tuple(parameter for parameter in self.each if parameter.role is Role.EXTRA)

    @property
    def of_own(self) -> slice:
        """Where the family's own parameters stand."""
        first = self.n_fixed + len(self.entries)
        return slice(first, first + len(self.own))

    @property
    def of_dispersion(self) -> range:
        return self.of_submodels.get("dispersion", range(0))

    @property
    def of_correlation(self) -> slice:
        """Where the parameters of the errors' correlation stand."""
        return slice(self.of_own.stop, len(self))

    def variance_ratios(
        self, D: Annotated[Floats, "rows r"], values: Annotated[Floats, "parameters ..."]
    ) -> Annotated[Floats, "rows ..."]:
        """Each row's dispersion over that of the reference row, apart from any weight."""
        log_ratios = values[self.of_dispersion.start : self.of_dispersion.stop]
        return namespace(D, values).exp(D[:, : len(log_ratios)] @ log_ratios)

    def own_by_row(self, D: Annotated[Floats, "rows r"], values: Annotated[Floats, "parameters ..."]) -> Own:
        """What the family takes besides the linear predictor."""
        return self.own.by_row(values[self.of_own], D)

    @property
    def bounds(self) -> Annotated[np.ndarray, "2 parameters"]:
        """The least and the greatest value of each."""
        return np.array([(parameter.lower, parameter.upper) for parameter in self.each], float).T

    def positions(self, *roles: Role) -> list[int]:
        return [position for position, parameter in enumerate(self.each) if parameter.role in roles]

    @cached_property
    def roles(self) -> Roles:
        at = {entry: position for position, entry in enumerate(self.entries, self.n_fixed)}
        return Roles(
            variances=tuple(self.positions(Role.VARIANCE, Role.RESIDUAL)),
            covariances=tuple((j, at[k, a, a], at[k, b, b]) for (k, a, b), j in at.items() if a != b),
            ranges=tuple((j, self.each[j].lower, self.each[j].upper) for j in self.positions(Role.EXTRA)),
            residual=next(iter(self.positions(Role.RESIDUAL)), None),
        )

    def covariance(self, values: Annotated[Floats, "parameters ..."], level: int) -> Annotated[Floats, "q q ..."]:
        """The covariance matrix of a level's effects."""
        position = np.full((len(self.effects[level]),) * 2, -1)
        for j, (k, row, column) in enumerate(self.entries, self.n_fixed):
            if k == level:
                position[row, column] = position[column, row] = j
        is_free = (position >= 0).reshape(position.shape + (1,) * (values.ndim - 1))
        return values[position] * is_free


def _of_effects(level: Level, row: int, column: int) -> Parameter:
    if row == column:
        return Parameter(f"var({level.columns[row]} | {level.name})", lower=0, role=Role.VARIANCE)
    return Parameter(f"cov({level.columns[column]}, {level.columns[row]} | {level.name})", role=Role.COVARIANCE)


def _spans(submodels: Sequence[Submodel], first: int) -> dict[str, range]:
    """Where each one's columns stand, if they are laid side by side from `first`."""
    ends = accumulate(len(submodel.columns) for submodel in submodels)
    return {one.argument: range(first + end - len(one.columns), first + end) for one, end in zip(submodels, ends)}
