"""The parameters' names and ranges, and the map from the solvers' standard units to the user's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rebjax.arrays import Floats, namespace
from rebjax.design import Design
from rebjax.families import Family
from rebjax.models import Model
from rebjax.models.roles import Roles


@dataclass(frozen=True)
class Parameters:
    """The order is that of `Estimate.vector`."""

    names: tuple[str, ...]
    n_fixed: int
    groups: tuple[str, ...]
    effects: tuple[tuple[str, ...], ...]  # per group
    entries: tuple[tuple[int, int, int], ...]  # (level, row, column) of each random-effect (co)variance
    roles: Roles
    family: Family
    of_rows: tuple[str, ...]  # the groups whose effects are more noise of each row; a weighted row is a unit instead

    @classmethod
    def of(cls, design: Design, model: Model) -> Parameters:
        names, entries = list(design.columns), tuple(model.layout.structure.all_entries)
        for k, row, column in entries:
            group, effects = design.levels[k].name, design.levels[k].columns
            pair = f"{effects[column]}, {effects[row]}"
            names.append(f"var({effects[row]} | {group})" if row == column else f"cov({pair} | {group})")
        names += [*["var(Residual)"] * (design.family.has_errors), *(extra.name for extra in model.extras)]
        n_fixed, all_effects = len(design.columns), tuple(level.columns for level in design.levels)
        of_rows = tuple(level.name for level in design.levels if len(level.labels) == len(design.y))
        of_rows = () if design.roots is not None else of_rows
        return cls(tuple(names), n_fixed, design.groups, all_effects, entries, Roles.of(model), design.family, of_rows)

    @property
    def bounds(self) -> np.ndarray:
        """(2, parameters): the least and greatest value of each."""
        bounds = np.tile([[-np.inf], [np.inf]], len(self.names))
        bounds[0, list(self.roles.variances)] = 0
        for j, lower, upper in self.roles.ranges:
            bounds[:, j] = lower, upper
        return bounds

    def dispersion(self, values: Floats) -> Floats | float:
        """What the family's variance takes, from a parameter vector. It is 0 for a family that has none."""
        if self.roles.residual is not None:
            return values[self.roles.residual]
        return 1 / values[-1] if self.family.has_shape else 0.0

    def covariance(self, values: Floats, level: int) -> Floats:
        """A level's (q, q) covariance matrix, from a parameter vector; or (q, q, B) from (parameters, B)."""
        position = np.full((len(self.effects[level]),) * 2, -1)
        for j, (k, row, column) in enumerate(self.entries):
            if k == level:
                position[row, column] = position[column, row] = self.n_fixed + j
        return values[position] * (position >= 0).reshape(position.shape + (1,) * (values.ndim - 1))


class Units(NamedTuple):
    """params = origin + transform @ Estimate.vector, for a response measured from the origin's X beta."""

    origin: Floats  # (parameters,) zero beyond the coefficients
    transform: Floats  # (parameters, parameters)
    floor: Floats  # (parameters,) rounding must not take a variance below zero
    scale: Floats  # () of the response
    effects: tuple[Floats, ...]  # per level (q, q): standard effects to the user's

    @classmethod
    def of(
        cls, parameters: Parameters, beta: Floats, fixed: Floats, random: Sequence[Floats], scale: float, weight: float
    ) -> Units:
        """`fixed` and `random` take X and each Z to their standard columns. `weight` is that of a standard row."""
        p, size = parameters.n_fixed, len(parameters.names)
        transform = np.eye(size)
        transform[:p, :p] = scale * fixed
        for j, (level, a, b) in enumerate(parameters.entries):
            T = random[level]
            moved = np.outer(T[:, a], T[:, b])
            moved = moved if a == b else moved + moved.T
            for i, (k, row, column) in enumerate(parameters.entries):
                transform[p + i, p + j] = scale**2 * moved[row, column] if k == level else 0
        if (residual := parameters.roles.residual) is not None:
            transform[residual, residual] = scale**2 * weight
        origin = np.concatenate([beta, np.zeros(size - p)])
        return cls(origin, transform, parameters.bounds[0], np.array(scale), tuple(scale * T for T in random))

    def params(self, vector: Floats) -> Floats:
        """(parameters, B) in the user's units, from NumPy or traced standard ones."""
        xp = namespace(vector)
        return xp.maximum(self.origin[:, None] + self.transform @ vector, self.floor[:, None])

    def covariance(self, standard: Floats, block: slice) -> Floats:
        """(..., k, k) covariances of one block of the parameters, in the user's units."""
        return self.transform[block, block] @ standard @ self.transform[block, block].T
