"""The parameters' names and ranges, and the map from the solvers' standard units to the user's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rebjax.design import Design
from rebjax.models.layout import Structure
from rebjax.models.nested import theta_entries
from rebjax.schemes.postscale import Roles


@dataclass(frozen=True)
class Parameters:
    """The order is that of `Estimate.vector`."""

    names: tuple[str, ...]
    n_fixed: int
    groups: tuple[str, ...]
    effects: tuple[tuple[str, ...], ...]  # per group
    entries: tuple[tuple[int, int, int], ...]  # (level, row, column) of each random-effect (co)variance
    roles: Roles

    @classmethod
    def of(cls, design: Design, structure: Structure) -> Parameters:
        names, entries = list(design.columns), tuple(theta_entries(structure))
        for k, row, column in entries:
            group, effects = design.levels[k].name, design.levels[k].columns
            pair = f"{effects[column]}, {effects[row]}"
            names.append(f"var({effects[row]} | {group})" if row == column else f"cov({pair} | {group})")
        names += ["var(Residual)"] + ["ar1"] * structure.ar1
        n_fixed, all_effects = len(design.columns), tuple(level.columns for level in design.levels)
        return cls(tuple(names), n_fixed, design.groups, all_effects, entries, Roles.of(structure, n_fixed))

    @property
    def bounds(self) -> np.ndarray:
        """(2, parameters): the least and greatest value of each."""
        bounds = np.tile([[-np.inf], [np.inf]], len(self.names))
        bounds[0, list(self.roles.variances)] = 0
        if self.roles.ar1:
            bounds[:, -1] = -1, 1
        return bounds

    def covariance(self, values: Any, level: int) -> Any:
        """A level's (q, q) covariance matrix, from a parameter vector."""
        position = np.full((len(self.effects[level]),) * 2, -1)
        for j, (k, row, column) in enumerate(self.entries):
            if k == level:
                position[row, column] = position[column, row] = self.n_fixed + j
        return values[position] * (position >= 0)


class Units(NamedTuple):
    """params = origin + transform @ Estimate.vector, for a response measured from the origin's X beta."""

    origin: Any  # (parameters,) zero beyond the coefficients
    transform: Any  # (parameters, parameters)
    floor: Any  # (parameters,) rounding must not take a variance below zero
    scale: Any  # () of the response
    effects: tuple[Any, ...]  # per level (q, q): standard effects to the user's

    @classmethod
    def of(cls, parameters: Parameters, beta: Any, fixed: Any, random: list[Any], scale: float) -> Units:
        """`fixed` and `random` take X and each Z to their standard columns."""
        p, size = parameters.n_fixed, len(parameters.names)
        transform = np.eye(size)
        transform[:p, :p] = scale * fixed
        for j, (level, a, b) in enumerate(parameters.entries):
            T = random[level]
            moved = np.outer(T[:, a], T[:, b])
            moved = moved if a == b else moved + moved.T
            for i, (k, row, column) in enumerate(parameters.entries):
                transform[p + i, p + j] = scale**2 * moved[row, column] if k == level else 0
        residual = parameters.roles.variances[-1]
        transform[residual, residual] = scale**2
        origin = np.concatenate([beta, np.zeros(size - p)])
        return cls(origin, transform, parameters.bounds[0], np.float64(scale), tuple(scale * T for T in random))

    def params(self, vector: Any) -> Any:
        """(parameters, B) in the user's units, from NumPy or traced standard ones."""
        xp = vector.__array_namespace__()
        return xp.maximum(self.origin[:, None] + self.transform @ vector, self.floor[:, None])

    def covariance(self, standard: Any, block: slice) -> Any:
        """(..., k, k) covariances of one block of the parameters, in the user's units."""
        return self.transform[block, block] @ standard @ self.transform[block, block].T
