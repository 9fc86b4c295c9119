"""The working model: the linear mixed model that a generalised one resembles at its conditional modes.

Its errors have the rows' working weights W as their precisions (Breslow and Clayton 1993), so that its response has
covariance V = W^-1 + Z Psi Z'. For any columns r, the `Solution` of (A + Psi^-1) u = Z' W r in `effects.py` gives

    u = Psi Z' V^-1 r,    a = Z' V^-1 r,    V^-1 r = W (r - Z u).

It is NumPy, for the host, and tells how a fit's information is shared among its clusters.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.models.generalized.effects import Factorisation, Solution, Vector
from rebjax.models.generalized.laplace import ConditionalModel
from rebjax.models.generalized.likelihood import HOST_TOLERANCE, Likelihood
from rebjax.models.sources import unit_information
from rebjax.numerics.special import satterthwaite
from rebjax.numerics.stacks import total, transposed

_LEAST_WEIGHT = 1e-100  # padding has none, and nor has a success under the log link, whose score must still count


class Working(NamedTuple):
    """The working models of a batch of fits, in the layout's standard units."""

    likelihood: Likelihood
    factorisation: Factorisation
    weights: Annotated[Floats, "rows B"]  # W
    residuals: Annotated[Floats, "rows B"]  # each row's score over the root of its weight
    leverage: Annotated[Floats, "rows B"]  # w z' K z: each row's share in its own fitted value, through the effects
    precisions: list[Annotated[Floats, "units q q B"]]  # each level's diagonal blocks of Z' V^-1 Z

    @classmethod
    def of(cls, likelihood: Likelihood, conditional: ConditionalModel) -> Working:
        """Linearise a model at its conditional modes."""
        with np.errstate(all="ignore"):
            modes = conditional.conditional_modes(None, likelihood.largest_z, HOST_TOLERANCE)
            _, derivatives, factorisation = conditional.linearise(modes, safely=True)
            predictor_variance, precisions = factorisation.variances()
        layout, weights = likelihood.layout, derivatives.weight.clip(min=_LEAST_WEIGHT)
        return cls(
            likelihood,
            factorisation,
            weights=weights * layout.mask[:, None] * layout.counted.scale**2,
            residuals=derivatives.score / np.sqrt(weights),
            leverage=derivatives.weight * predictor_variance,
            precisions=conditional.effects.in_layout_order(precisions),
        )

    def scores(self, response: Annotated[Floats, "rows B"]) -> list[Annotated[Floats, "units q 1 B"]]:
        """Each level's Z' V^-1 response."""
        return self._by_unit(self._solve(response).scores)

    def information(self) -> Annotated[np.ndarray, "p p"]:
        """The information on gamma, X' V^-1 X, of one data set."""
        layout = self.likelihood.layout
        if not layout.x.shape[1]:
            return np.zeros((0, 0))
        explained = self.likelihood.effects.z_times(self._solve(layout.x).effects) / layout.counted.scale
        return np.asarray(layout.x.T @ (self.weights * (layout.x - explained)))

    def compensation(self) -> list[Annotated[np.ndarray, "units q p"]]:
        """By how much each level's modes fall as each coefficient rises, Psi Z' V^-1 X, of one data set."""
        solution = self._solve(self.likelihood.layout.x)
        return [np.asarray(stack[:, :, 0]) for stack in self._by_unit(solution.effects)]

    def degrees_of_freedom(
        self, contrasts: Annotated[np.ndarray, "terms p B"], vcov: Annotated[Floats, "p p B"]
    ) -> Annotated[np.ndarray, "terms B"]:
        """Satterthwaite's degrees of freedom for combinations c' gamma, by the expected information.

        They are 2 v^2 / var(v), for v = c' vcov c. The delta method gives var(v), level by level, from
        dv/d Psi = the sum over the units of a a', where a = Z' V^-1 X vcov c.
        """
        layout = self.likelihood.layout
        directions = np.einsum("tpB,pqB->tqB", contrasts, vcov)
        psi_covariances = [self._psi_covariance(level) for level in range(layout.structure.depth)]
        variance_of_variance = np.zeros((len(contrasts), contrasts.shape[-1]))
        for term in np.flatnonzero(contrasts.any(axis=(1, 2))):
            for level, a in enumerate(self.scores(layout.x @ directions[term])):
                gradient = layout.structure.in_entries(level, total(a * transposed(a)))[0]
                variance_of_variance[term] += np.einsum("eB,Bef,fB->B", gradient, psi_covariances[level], gradient)

        variance = (directions * contrasts).sum(axis=1)
        return np.asarray(satterthwaite(variance, variance_of_variance)).clip(min=1)

    def _psi_covariance(self, level: int) -> Annotated[np.ndarray, "B entries entries"]:
        """The inverse of the expected information on one level's Psi."""
        information = total(unit_information(self.likelihood.layout.structure, level, self.precisions[level]))[0]
        return np.linalg.pinv(information.transpose(2, 0, 1), hermitian=True)

    def _solve(self, response: Annotated[Floats, "rows B"]) -> Solution:
        """Predict the effects from a working response."""
        weighted = self.weights * response / self.likelihood.layout.counted.scale
        return self.factorisation.solve(self.likelihood.effects.z_transposed_times(weighted))

    def _by_unit(self, vector: Vector) -> list[Annotated[Floats, "units q 1 B"]]:
        effects = self.likelihood.effects
        return effects.in_layout_order(effects.by_level(vector))
