"""The one description of a model's parameters: their names, order, ranges and roles.

They stand in this order: the coefficients; each level's variances and covariances, as `covariance_entries` lists
them; the family's own, such as var(Residual) or a shape; the log ratios of `dispersion=`; and those of the errors'
correlation.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter, Role
from rebjax.design.levels import Level
from rebjax.families import Family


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
    of_dispersion: range  # their positions

    @classmethod
    def of(
        cls,
        columns: Sequence[str],
        levels: Sequence[Level],
        family: Family,
        of_dispersion: Sequence[Parameter],
        of_correlation: Sequence[Parameter],
        of_rows: Sequence[str],
    ) -> Parameters:
        entries = tuple((k, *entry) for k, level in enumerate(levels) for entry in covariance_entries(level.blocks))
        coefficients = [Parameter(name, role=Role.COEFFICIENT) for name in columns]
        of_effects = [_of_effects(levels[k], row, column) for k, row, column in entries]
        before = (*coefficients, *of_effects, *family.parameters)
        return cls(
            each=(*before, *of_dispersion, *of_correlation),
            groups=tuple(level.name for level in levels),
            effects=tuple(level.columns for level in levels),
            entries=entries,
            family=family,
            of_rows=tuple(of_rows),
            of_dispersion=range(len(before), len(before) + len(of_dispersion)),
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
    def of_correlation(self) -> slice:
        """Where the parameters of the errors' correlation stand."""
        return slice(self.of_dispersion.stop, len(self))

    def variance_ratios(
        self, D: Annotated[Floats, "rows r"], values: Annotated[Floats, "parameters ..."]
    ) -> Annotated[Floats, "rows ..."]:
        """Each row's residual variance over var(Residual), apart from any weight."""
        return namespace(D, values).exp(D @ values[self.of_dispersion.start : self.of_dispersion.stop])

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

    def dispersion(self, values: Annotated[Floats, "parameters ..."]) -> Floats | float:
        """What the family's variance takes. It is 0 for a family without a parameter."""
        if not self.family.parameters:
            return 0.0
        value = values[self.n_fixed + len(self.entries)]
        return 1 / value if self.family.parameters[0].is_reciprocal else value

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
