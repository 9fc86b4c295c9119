"""A generalised model's deviance for the host. Nothing can be profiled out, so a point holds every parameter."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats, PyTree
from rebjax.models.estimates import Estimate
from rebjax.models.generalized.likelihood import Likelihood
from rebjax.models.generalized.separation import back_from_separation
from rebjax.models.search import factors_of, in_theta
from rebjax.models.surface import Height, Surface
from rebjax.numerics.loops import pulled_back

_TYPICAL_ROOT = 0.3  # of a dispersion or a gap; a margin from the boundary is measured in these


@dataclass(frozen=True, eq=False)
class WholeSurface(Surface):
    """A point holds the entries of each level's root, and then the free parameters of `Likelihood`."""

    likelihood: Likelihood
    y: Annotated[Floats, "rows B"]
    _last_modes: dict[int, PyTree] = field(default_factory=dict)  # by batch size; the next evaluation starts there

    @cached_property
    def n_variances(self) -> int:
        """All the coordinates, since the coefficients are treated as the others are."""
        return self._first_own + self.n_extras

    @cached_property
    def _first_own(self) -> int:
        """The first coordinate of the family's own parameters."""
        return len(self.layout.structure.all_entries) + len(self.likelihood.free_to_gamma)

    def point(self, estimate: Estimate) -> Annotated[np.ndarray, "coordinates B"]:
        """The coordinates of an estimate."""
        roots = [estimate.factors[level][row, column] for level, row, column in self.layout.structure.all_entries]
        return np.vstack([*roots, self.likelihood.to_free(estimate)])

    def off_boundary(
        self, point: Annotated[np.ndarray, "coordinates B"], margin: float
    ) -> Annotated[np.ndarray, "coordinates B"]:
        """Bring any parameter in from infinity too, and the family's own from any zero that they can reach."""
        point = super().off_boundary(point, margin)
        n_entries = len(self.layout.structure.all_entries)
        own = self.likelihood.inside(point[self._first_own :], self.y)
        of_gamma = back_from_separation(self.likelihood, point[n_entries:], self.y)
        shape = self.likelihood.family.shape
        if shape is None or shape.can_be_infinite:
            roots = own[len(own) - self.layout.structure.own.is_root.sum() :]
            roots[...] = np.abs(roots).clip(min=margin * _TYPICAL_ROOT)
        return np.vstack([point[:n_entries], of_gamma, own])

    def at(self, point: Annotated[np.ndarray, "coordinates B"]) -> Height:
        """Evaluate the deviance, its gradient and the reported parameters."""
        batch = point.shape[1]
        factors, free = factors_of(self._embeddings, point)
        fit, d_psi, d_free, modes = self.objective.evaluate(factors, free, None, self._last_modes.get(batch))
        self._last_modes[batch] = tuple(np.where(np.isfinite(fit.deviance), u, 0) for u in modes)
        gradient = np.vstack([*in_theta(self._embeddings, factors, d_psi), *d_free])

        _, extras = self.likelihood.from_free(free)
        estimate = Estimate(
            fit.gamma, tuple(factors), fit.sigma2, fit.deviance, np.zeros(batch, np.int8), tuple(extras)
        )
        return Height(*map(np.asarray, (fit.deviance, gradient, estimate.vector(self.layout.structure), fit.inverse)))

    def pull_back(
        self,
        point: Annotated[np.ndarray, "coordinates B"],
        height: Height,
        gradient: Annotated[np.ndarray, "parameters B"],
    ) -> Annotated[np.ndarray, "coordinates B"]:
        """Turn a function's gradient in the reported parameters into that in the coordinates, by the chain rule."""
        p = self.layout.x.shape[1]
        own = self.layout.structure.own
        factors, _ = factors_of(self._embeddings, point)
        derivatives = [*self._in_roots(factors, gradient[p:]), self.likelihood.free_to_gamma.T @ gradient[:p]]
        if self.n_extras:
            of_own = slice(self._first_own, None)
            derivatives.append(
                pulled_back(lambda free: own.reported(own.from_free(free)), point[of_own], gradient[of_own])
            )
        return np.vstack(derivatives)
