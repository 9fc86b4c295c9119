"""Some responses beside the law that their own fits give each row, with the effects at their predicted values."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import jax
import numpy as np
import scipy

from rebjax.engine.evaluators import observed_state
from rebjax.engine.kernels import Inputs, Replicates, view_of
from rebjax.engine.problem import Problem
from rebjax.engine.replicate import State
from rebjax.engine.run import Run
from rebjax.families.parts import Own
from rebjax.runtime.schedule import chunks

_LEAST_TAIL = 1e-15  # a chance that is nearer to 0 or 1 is lost to rounding
_LEAST_VARIANCE = 1e-300  # a fitted probability can round to 0 or 1

ByRow = Annotated[np.ndarray, "N B"]


@dataclass(frozen=True, eq=False)
class FittedLaw:
    """Of the observed data, as a batch of one, or of some replicates. The rows are in the data's order."""

    problem: Problem
    state: State  # with the replicates on the last axis

    @classmethod
    def of_fit(cls, problem: Problem) -> FittedLaw:
        return cls(problem, jax.tree.map(lambda values: np.asarray(values)[..., None], observed_state(problem)))

    @classmethod
    def of_replicates(cls, run: Run, count: int) -> Iterator[tuple[np.ndarray, FittedLaw, np.ndarray]]:
        """Draw and refit, a few at a time. Each part comes with its replicates' numbers, and their status."""
        inputs = Inputs(run.plan(), view_of(run.problem, None))
        job = run.settings.job(Replicates(run.scheme), inputs, run.footprint(True), count)
        with chunks(job, [range(count)], run.settings) as parts:
            for first, outputs in parts:
                state = jax.tree.map(lambda values: np.moveaxis(values, 0, -1).astype(float), outputs["state"])
                yield first + np.arange(len(outputs["status"])), cls(run.problem, state), outputs["status"]

    @cached_property
    def y(self) -> ByRow:
        """As the family takes it."""
        design = self.problem.design
        y = np.asarray(self.state.y / design.per_count[:, None])
        return y.round() if design.family.is_discrete else y

    @cached_property
    def predictor(self) -> ByRow:
        design = self.problem.design
        fixed = design.X @ self.state.params[: design.X.shape[1]] + design.offset[:, None]
        by_level = (
            np.einsum("Nq,NqB->NB", level.Z, u[level.codes]) for level, u in zip(design.levels, self.state.ranef)
        )
        return np.asarray(sum(by_level, fixed))

    @cached_property
    def _given(self) -> tuple[np.ndarray, Own]:
        """The family's `n` and `own`."""
        design = self.problem.design
        return design.trials[:, None], design.parameters.own_by_row(design.D, self.state.params)

    @property
    def fitted(self) -> ByRow:
        return np.asarray(self.state.fitted)

    @cached_property
    def pearson_residuals(self) -> ByRow:
        family, (n, own) = self.problem.design.family, self._given
        variance = np.asarray(family.variance(self.predictor, n, own)).clip(min=_LEAST_VARIANCE)
        return np.asarray((self.y - family.n_trials(n) * self.fitted) / np.sqrt(variance))

    def chance_of_at_most(self, y: ByRow | float) -> ByRow:
        return self.problem.design.family.cumulative(self.predictor, y + 0 * self.predictor, *self._given)

    @cached_property
    def chances(self) -> tuple[ByRow, ByRow]:
        """Of a response that is less than each one, and of one that is at most as large."""
        family = self.problem.design.family
        at_most = self.chance_of_at_most(self.y)
        has_atoms = family.is_discrete or self.problem.design.zeros
        return family.chance_below(self.predictor, self.y, *self._given) if has_atoms else at_most, at_most

    @property
    def _share_of_sampling_error(self) -> ByRow | float:
        """Where each row has its own effect beside a known variance, its residual keeps this share of its variance."""
        design = self.problem.design
        if not (design.family.knows_variances and design.levels[-1].is_of_rows):
            return 1.0
        Z, covariance = design.levels[-1].Z, design.parameters.covariance(self.state.params, len(design.levels) - 1)
        return np.asarray(1 / (1 + design.trials[:, None] * np.einsum("Nq,qrB,Nr->NB", Z, covariance, Z)))

    def quantile_residuals(self, uniform: ByRow | float) -> ByRow:
        """The normal score of a point between those two chances (Dunn and Smyth 1996). `uniform` says where."""
        if self.problem.design.is_additive:
            return self.pearson_residuals / np.sqrt(self._share_of_sampling_error)
        below, at_most = self.chances
        return np.asarray(scipy.special.ndtri((below + uniform * (at_most - below)).clip(_LEAST_TAIL, 1 - _LEAST_TAIL)))
