"""One grouping factor's part in a prediction error, and in its variance. Everything is in standard units.

A row with the random columns z, in a unit with the effects u, has the error z' (u_hat - u). A *known* unit is one of
the fit's. A *new* one has the code -1, and u_hat = 0. With the other levels and the coefficients taken as known,

    Var(u_hat - u) = Psi (I + Z' W Z Psi / sigma2)^-1,

where Psi is the effects' covariance, and Z and W are the unit's columns and weights. A new unit has no rows, which
leaves Psi. The variance serves only to studentize, so it may be rough.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from rebjax.design import Design
from rebjax.engine.problem import Problem
from rebjax.models.base import Linearised

Columns: TypeAlias = Annotated[np.ndarray, "rows q"]
Codes: TypeAlias = Annotated[np.ndarray, "rows"]
"""Each row's unit, or -1 for a new one."""


class LevelErrors(NamedTuple):
    """The replicates' errors in one level's effects. An axis of 1+B has the fit first, and then each replicate."""

    known_units: Annotated[np.ndarray, "known"]  # the sorted codes of those that are asked about
    known_errors: Annotated[np.ndarray, "B known q"]  # u_hat - u
    new_effects: Annotated[np.ndarray, "B draws q"]  # u
    information: Annotated[np.ndarray, "units q q"]  # Z' W Z
    compensation: Annotated[np.ndarray, "known q p"] | None  # see `Linearised`; None for a linear model
    covariance: Annotated[np.ndarray, "q q"]  # the fit's Psi
    floored_covariances: Annotated[np.ndarray, "1+B q q"]  # see `floored`
    dof: int  # that Psi rests on

    def errors(self, Z: Columns, codes: Codes) -> Annotated[np.ndarray, "rows B draws"]:
        """The errors z' (u_hat - u). A known unit has the same one in all of a replicate's draws."""
        if_known = np.einsum("Bnq,nq->nB", self.known_errors[:, self._places(codes)], Z)[..., None]
        if_new = -np.einsum("Bdq,nq->nBd", self.new_effects, Z)
        return np.where((codes >= 0)[:, None, None], if_known, if_new)

    def conditional_variances(
        self, Z: Columns, codes: Codes, sigma2: Annotated[np.ndarray, "1+B"]
    ) -> tuple[Annotated[np.ndarray, "rows 1"], Annotated[np.ndarray, "rows 1+B"]]:
        """The variances z' Var(u_hat - u) z: at the fit's Psi, and at each floored one."""
        covariances = np.concatenate([self.covariance[None], self.floored_covariances])
        residual_variances = np.append(sigma2[0], sigma2)
        is_known = (codes >= 0)[:, None, None]
        information = (self.information[codes] * is_known)[:, None] / residual_variances[:, None, None]
        shrunk = np.linalg.solve(np.eye(Z.shape[1]) + information @ covariances, Z[:, None, :, None])
        variances = np.einsum("nq,Bqr,nBr->nB", Z, covariances, shrunk[..., 0])
        return variances[:, :1], variances[:, 1:]

    def compensated(self, Z: Columns, codes: Codes) -> Annotated[np.ndarray, "rows p"] | float:
        """The part of each row's x in which the predicted effects make up for an error of the coefficients."""
        if self.compensation is None:
            return 0.0
        return np.einsum("nq,nqp->np", Z * (codes >= 0)[:, None], self.compensation[self._places(codes)])

    def _places(self, codes: Codes) -> Annotated[np.ndarray, "rows"]:
        """Each row's place in `known_units`. A new unit gets the first, which the caller must mask."""
        return np.searchsorted(self.known_units, codes.clip(min=0))


def unit_information(problem: Problem, linearised: Linearised) -> list[Annotated[np.ndarray, "units q q"]]:
    """Z' W Z of every unit, level by level."""
    weighted = replace(problem.layout, z=problem.layout.z * np.sqrt(linearised.weights))
    return [np.asarray(weighted.unit_grams(k)) for k in range(len(problem.design.levels))]


def between_unit_dof(design: Design, k: int) -> int:
    """The degrees of freedom of level k's variances: its units, less the fixed columns that are constant in each."""
    level = design.levels[k]
    first_row_of_unit = level.first_rows[level.codes]
    n_unit_level_columns = sum((column == column[first_row_of_unit]).all() for column in design.X.T)
    return max(1, len(level.labels) - n_unit_level_columns)


def floored(
    problem: Problem,
    k: int,
    covariances: Annotated[np.ndarray, "1+B q q"],
    sigma2: Annotated[np.ndarray, "1+B"],
    dof: int,
) -> Annotated[np.ndarray, "1+B q q"]:
    """Raise level k's eigenvalues, smoothly, to at least the standard error that a variance of zero has.

    With n rows to a unit, that is sqrt(2 / dof) sigma2 / n. An estimate of zero would claim that the effects are
    known, and its replicates could not show otherwise.
    """
    n_units, n_rows = problem.layout.counts[k], problem.layout.counts[-1]
    floor = sigma2[:, None] * np.sqrt(2 / dof) * n_units / n_rows
    eigenvalues, eigenvectors = np.linalg.eigh(covariances)
    return (eigenvectors * np.hypot(eigenvalues, floor)[:, None]) @ eigenvectors.swapaxes(1, 2)
