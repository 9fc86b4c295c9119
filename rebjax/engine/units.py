"""The map from the solvers' standard units to the user's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.design import Design
from rebjax.numerics.stacks import quadratic_forms


class Units(NamedTuple):
    """params = origin + transform @ Estimate.vector, for a response that is measured from the origin's X beta.

    A correlation per unit of time is the exception. That linear map gives it at the standard unit of time, which is
    `params ** powers`, and its intervals are formed on that scale too.
    """

    origin: Annotated[Floats, "parameters"]  # zero but for the coefficients and any thresholds
    transform: Annotated[Floats, "parameters parameters"]
    floor: Annotated[Floats, "parameters"]  # rounding must not take a variance below zero
    scale: Floats  # of the response
    effects: tuple[Annotated[Floats, "q q"], ...]  # per level: standard effects to the user's
    powers: Annotated[Floats, "parameters"] | None  # None if all are 1

    @classmethod
    def of(cls, design: Design, beta: Floats, fixed: Floats, random: Sequence[Floats], scale: float) -> Units:
        """`fixed` and `random` are the matrices that take X and each Z to their standard columns."""
        parameters = design.parameters
        n_fixed = parameters.n_fixed
        transform = np.eye(len(parameters))
        transform[:n_fixed, :n_fixed] = scale * fixed
        for j, (level, a, b) in enumerate(parameters.entries, n_fixed):
            change = np.outer(random[level][:, a], random[level][:, b])  # in the user's matrix, from this entry
            change = change if a == b else change + change.T
            for i, (other_level, row, column) in enumerate(parameters.entries, n_fixed):
                transform[i, j] = scale**2 * change[row, column] if other_level == level else 0
        if (residual := parameters.roles.residual) is not None:
            transform[residual, residual] = scale**2 * design.mean_weight
        for submodel in design.submodels:
            positions = parameters.of_submodels[submodel.argument]
            transform[np.ix_(positions, positions)] = submodel.to_user
        origin = np.concatenate([beta, np.zeros(len(parameters) - n_fixed)])
        if design.family.has_thresholds:  # the solver measures them from the predictor at the design's centre
            origin[parameters.of_own] = design.centre @ beta
            transform[parameters.of_own, :n_fixed] = design.centre @ transform[:n_fixed, :n_fixed]

        per_unit_time = [parameter.per_unit_time for parameter in parameters.each]
        return cls(
            origin=origin,
            transform=transform,
            floor=parameters.bounds[0],
            scale=np.array(scale),
            effects=tuple(scale * matrix for matrix in random),
            powers=np.where(per_unit_time, design.time_unit, 1) if any(per_unit_time) else None,
        )

    def params(self, vector: Annotated[Floats, "parameters B"]) -> Annotated[Floats, "parameters B"]:
        """The parameters as they are reported."""
        return self.from_linear(self.linear(vector))

    def linear(self, vector: Annotated[Floats, "parameters B"]) -> Annotated[Floats, "parameters B"]:
        """The parameters before any power is taken. `transform` is their derivative."""
        return namespace(vector).maximum(self.origin[:, None] + self.transform @ vector, self.floor[:, None])

    def to_linear(self, terms: Annotated[Floats, "terms ..."]) -> Annotated[Floats, "terms ..."]:
        """From reported values of the parameters, and of any further terms after them."""
        return terms if self.powers is None else terms ** self.powers_for(terms)

    def from_linear(self, terms: Annotated[Floats, "terms ..."]) -> Annotated[Floats, "terms ..."]:
        return terms if self.powers is None else terms ** (1 / self.powers_for(terms))

    def powers_for(self, terms: Floats) -> Floats:
        assert self.powers is not None
        powers = namespace(self.powers).pad(self.powers, (0, len(terms) - len(self.powers)), constant_values=1)
        return powers.reshape(-1, *[1] * (terms.ndim - 1))

    def pull_back(
        self, gradients: Annotated[np.ndarray, "n terms parameters"], params: Annotated[np.ndarray, "n parameters"]
    ) -> Annotated[np.ndarray, "n terms parameters"]:
        """Take derivatives in the reported parameters, at these values of them, to derivatives in standard units."""
        if self.powers is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                slopes = params ** (1 - self.powers) / self.powers
                gradients = np.where(gradients == 0, 0, gradients * slopes[:, None])
        return np.asarray(gradients @ self.transform)

    def standard_errors(self, vcov: Annotated[Floats, "p p B"]) -> Annotated[Floats, "p B"]:
        """Of the coefficients, from the covariance of gamma."""
        p = len(vcov)
        return namespace(vcov).sqrt(quadratic_forms(self.transform[:p, :p, None], vcov))

    def covariance(self, standard: Annotated[Floats, "... k k"], block: slice) -> Annotated[Floats, "... k k"]:
        """The covariances of one block of the `linear` parameters."""
        return self.transform[block, block] @ standard @ self.transform[block, block].T
