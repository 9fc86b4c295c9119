"""The working model: the linear mixed model whose errors have the rows' weights at the modes as their precisions.

It is NumPy, for the host, and tells how a fit's information is shared among its clusters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rebjax.arrays import Floats
from rebjax.models.generalized.effects import Factored
from rebjax.models.generalized.laplace import Conditional
from rebjax.models.generalized.likelihood import Likelihood
from rebjax.models.sources import unit_information
from rebjax.numerics.stacks import total, transposed


class Working(NamedTuple):
    likelihood: Likelihood
    factored: Factored
    weights: Floats  # (rows, B) in standard units
    leverage: Floats  # (rows, B) each row's share in its own fitted value, through the effects
    precisions: list[Floats]  # per level (units, q, q, B) Z' V^-1 Z

    @classmethod
    def of(cls, likelihood: Likelihood, given: Conditional) -> Working:
        with np.errstate(all="ignore"):
            _, found, factored = given.linearised(given.modes(None, likelihood.reach, 1e-4))
            doubts, precisions = factored.doubts()
        weights = found.weight * likelihood.layout.counted.scale**2
        return cls(likelihood, factored, weights, found.weight * doubts, given.effects.by_unit(precisions))

    def scores(self, response: Floats) -> list[Floats]:
        """Each level's (units, q, 1, B) Z' V^-1 of (rows, B) values."""
        effects = self.likelihood.effects
        return effects.by_unit(effects.by_level(self._solve(response)[1]))

    def information(self) -> np.ndarray:
        """(p, p) X' V^-1 X, of one data set."""
        x, scale = self.likelihood.layout.x, self.likelihood.layout.counted.scale
        if not x.shape[1]:
            return np.zeros((0, 0))
        return np.asarray(x.T @ (self.weights * (x - self.likelihood.effects.expand(self._solve(x)[0]) / scale)))

    def compensation(self) -> list[np.ndarray]:
        """Per level (units, q, p), of one data set: by how much the modes fall as each coefficient rises."""
        effects, x = self.likelihood.effects, self.likelihood.layout.x
        return [np.asarray(modes[:, :, 0]) for modes in effects.by_unit(effects.by_level(self._solve(x)[0]))]

    def degrees_of_freedom(self, contrasts: np.ndarray, vcov: Floats) -> np.ndarray:
        """Satterthwaite's (terms, B), for (terms, p, B) combinations of gamma, by the expected information."""
        layout, directions = self.likelihood.layout, np.einsum("tpB,pqB->tqB", contrasts, vcov)
        informations = (total(unit_information(layout.structure, *pair))[0] for pair in enumerate(self.precisions))
        inverses = [np.linalg.pinv(matrix.transpose(2, 0, 1), hermitian=True) for matrix in informations]
        doubts = np.zeros((len(contrasts), contrasts.shape[-1]))
        for term in np.flatnonzero(contrasts.any(axis=(1, 2))):
            for level, a in enumerate(self.scores(layout.x @ directions[term])):
                slopes = layout.structure.in_entries(level, total(a * transposed(a)))[0]
                doubts[term] += np.einsum("eB,Bef,fB->B", slopes, inverses[level], slopes)
        variances = (directions * contrasts).sum(axis=1)
        return np.where(doubts > 0, 2 * variances**2 / np.where(doubts > 0, doubts, 1), np.inf).clip(min=1)

    def _solve(self, response: Floats) -> tuple[tuple[Floats, ...], tuple[Floats, ...]]:
        return self.factored.solve(
            self.likelihood.effects.collect(self.weights * response / self.likelihood.layout.counted.scale)
        )
