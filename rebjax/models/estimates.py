"""A batch of fits, and the status of each."""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Flags, Floats, Integers, namespace
from rebjax.models.layout import Structure

STATUS_NAMES = ("ok", "singular", "not_converged", "rank_deficient", "boundary", "separated")  # by code
BOUNDARY, SEPARATED, OK, SINGULAR, NOT_CONVERGED, RANK_DEFICIENT = range(-2, 4)
"""The codes below NOT_CONVERGED are kept. In those below OK some parameter may be infinite.

That is a coefficient of the mean if the fit is SEPARATED. At a BOUNDARY it is one of the family's own: a chance of zero
or a dispersion has vanished in some rows, or a category is empty.
"""


class Estimate(NamedTuple):
    """A batch of fits."""

    gamma: Annotated[Floats, "p B"]  # coefficients of `Layout.x`
    factors: tuple[Annotated[Floats, "q q B"], ...]  # per level: the covariance is sigma2 * factor @ factor.T
    sigma2: Annotated[Floats, "B"]  # 1 for any generalised model, gamma included, where it is no parameter
    deviance: Annotated[Floats, "B"]  # -2 log-likelihood, or the REML criterion
    status: Annotated[Integers, "B"]
    extras: tuple[Annotated[Floats, "B"], ...] = ()  # each of the model class's further parameters

    @property
    def extra_values(self) -> Annotated[Floats, "extras B"]:
        """The extras as one array. Stacking sigma2 with them gives it a shape even if there are none."""
        return namespace(self.sigma2).stack([self.sigma2, *self.extras])[1:]

    def covariance(self, level: int) -> Annotated[Floats, "q q B"]:
        """The covariance of a level's effects."""
        factor = self.factors[level]
        return self.sigma2 * (factor[:, None] * factor[None]).sum(axis=2)

    def vector(self, structure: Structure) -> Annotated[Floats, "parameters B"]:
        """All the parameters: coefficients, covariance entries, sigma2 and any extras; NaN where the fit failed."""
        matrices = [self.covariance(level) for level in range(structure.depth)]
        variances = [matrices[level][row, column] for level, row, column in structure.all_entries]
        variances += [self.sigma2] * structure.own.has_residual
        variances += self.extras
        xp = namespace(self.gamma)
        return self.where_valid(xp.concatenate([self.gamma, *(values[None] for values in variances)]))

    def where_valid(self, values: Annotated[Floats, "... B"]) -> Annotated[Floats, "... B"]:
        """The values, with NaN for each fit that failed."""
        return namespace(values, self.status).where(self.status < NOT_CONVERGED, values, np.nan)


def status_of(converged: Flags, singular: Flags, rank_deficient: Flags | bool = False) -> Integers:
    """The code of each fit. Rank deficiency overrides a failure to converge, which overrides singularity."""
    xp = namespace(converged, singular, rank_deficient)
    status = xp.where(converged, xp.where(singular, SINGULAR, OK), NOT_CONVERGED)
    return xp.where(rank_deficient, RANK_DEFICIENT, status).astype(np.int8)


def may_be_infinite(status: Integers) -> Flags:
    return status < OK


def possible_statuses(structure: Structure) -> set[int]:
    """Those that a model of this form can have."""
    statuses = {OK, SINGULAR, NOT_CONVERGED, RANK_DEFICIENT}
    if structure.family.can_separate:
        statuses.add(SEPARATED)
    if not structure.own.has_residual and len(structure.own) > structure.own.is_root.sum():
        statuses.add(BOUNDARY)
    return statuses
