"""A generalised model's deviance for the host. Nothing can be profiled out, so a point holds every parameter."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rebjax.arrays import PyTree
from rebjax.models.estimates import Estimate
from rebjax.models.generalized.likelihood import LEAST_ALPHA, Likelihood
from rebjax.models.search import factors_of, in_theta
from rebjax.models.surface import Height, Surface

_TYPICAL_ROOT = 0.3  # of alpha


@dataclass(frozen=True, eq=False)
class WholeSurface(Surface):
    """A point holds the entries of each level's root, and then the free parameters of `Likelihood`."""

    likelihood: Likelihood
    _modes: dict[int, PyTree] = field(default_factory=dict)  # the last that were found, by the number of lanes

    @cached_property
    def n_variances(self) -> int:
        return len(self.layout.structure.all_entries) + len(self.likelihood.spread) + self.n_extras

    def point(self, estimate: Estimate) -> np.ndarray:
        roots = [estimate.factors[level][row, column] for level, row, column in self.layout.structure.all_entries]
        of_shape = [np.sqrt((1 / shape - LEAST_ALPHA).clip(min=0)) for shape in estimate.extras]
        return np.vstack([*roots, np.linalg.solve(self.likelihood.spread, estimate.gamma), *of_shape])

    def off_boundary(self, point: np.ndarray, margin: float) -> np.ndarray:
        point = super().off_boundary(point, margin)
        if (shape := self.likelihood.family.shape) and shape.can_be_infinite:
            point[-1] = np.abs(point[-1]).clip(min=margin * _TYPICAL_ROOT)
        return point

    def at(self, point: np.ndarray) -> Height:
        (factors, free), lanes = factors_of(self._embeddings, point), point.shape[1]
        fit, slopes, free_slopes, modes = self.objective.evaluate(factors, free, None, self._modes.get(lanes))
        self._modes[lanes] = tuple(np.where(np.isfinite(fit.deviance), u, 0) for u in modes)
        gradient = np.vstack([*in_theta(self._embeddings, factors, slopes), *free_slopes])
        shape = [1 / alpha for alpha in self.likelihood.split(free)[1:] if alpha is not None]
        estimate = Estimate(fit.gamma, tuple(factors), fit.sigma2, fit.deviance, np.zeros(lanes, np.int8), (*shape,))
        return Height(*map(np.asarray, (fit.deviance, gradient, estimate.vector(self.layout.structure), fit.inverse)))

    def pull_back(self, point: np.ndarray, height: Height, gradient: np.ndarray) -> np.ndarray:
        factors, p = factors_of(self._embeddings, point)[0], self.layout.x.shape[1]
        of_shape = [-2 * point[-1] * height.vector[-1] ** 2 * gradient[-1]] * self.n_extras
        return np.vstack([*self._in_roots(factors, gradient[p:]), self.likelihood.spread.T @ gradient[:p], *of_shape])
