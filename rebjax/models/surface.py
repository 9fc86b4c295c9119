"""The deviance as a function of every parameter, in coordinates that have no bounds. It is NumPy, for the host.

A point holds the entries of each level's symmetric root, the free forms of any extras, log sigma2
and, if they are not profiled out, the coefficients. Under REML the criterion gains the weighted
squares of the coefficients' distance from their best values, so that its minimum over them is REML's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from rebjax.common.arrays import Floats, namespace
from rebjax.common.parameter import Parameter
from rebjax.models.estimates import OK, SINGULAR, Estimate
from rebjax.models.layout import Layout
from rebjax.models.objective import Held, Objective
from rebjax.models.search import embedding, factors_of, in_theta, unit_scales
from rebjax.numerics.loops import derivatives_at_zero


class Link(NamedTuple):
    """Between a model's (extras, B) values and free forms of them, which may take any value."""

    extras: tuple[Parameter, ...]

    @property
    def n_roots(self) -> int:
        """How many of the last free forms are square roots, and so are stationary at zero."""
        return len(list(takewhile(lambda extra: extra.is_square, reversed(self.extras))))

    def to_free(self, values: Floats) -> Floats:
        each = [extra.to_free(row) for extra, row in zip(self.extras, values)]
        return namespace(values).stack(each) if each else values

    def to_extras(self, free: Floats) -> Floats:
        each = [extra.from_free(row) for extra, row in zip(self.extras, free)]
        return namespace(free).stack(each) if each else free

    def finished(self, estimate: Estimate) -> Estimate:
        """From a search's estimate, whose extras are in their free forms. A square that is zero makes it singular."""
        values, status = self.to_extras(estimate.extra_values), estimate.status
        for extra, value in zip(self.extras, values):
            if extra.is_square:
                status = namespace(value).where((status == OK) & (value == 0), np.int8(SINGULAR), status)
        return estimate._replace(extras=tuple(values), status=status)


class Height(NamedTuple):
    deviance: np.ndarray  # (B,)
    gradient: np.ndarray  # (coordinates, B)
    vector: np.ndarray  # (parameters, B) as `Estimate.vector`
    vcov: np.ndarray  # (p, p, B) of the coefficients, given the other parameters


@dataclass(frozen=True, eq=False)
class Surface:
    layout: Layout
    objective: Objective
    link: Link
    n_extras: int
    with_coefficients: bool

    @cached_property
    def n_variances(self) -> int:
        """The coordinates that come before the coefficients."""
        return len(self.layout.structure.all_entries) + self.n_extras + 1

    @cached_property
    def _embeddings(self) -> list[np.ndarray]:
        structure = self.layout.structure
        return [embedding(structure, level, np.eye(sum(blocks))) for level, blocks in enumerate(structure.blocks)]

    def point(self, estimate: Estimate) -> np.ndarray:
        roots = [estimate.factors[level][row, column] for level, row, column in self.layout.structure.all_entries]
        free = self.link.to_free(estimate.extra_values)
        return np.vstack([*roots, free, np.log(estimate.sigma2), *[estimate.gamma] * self.with_coefficients])

    def off_boundary(self, point: np.ndarray, margin: float) -> np.ndarray:
        """The point with no eigenvalue of a root under `margin` times the error of a unit's mean.

        Zero is a stationary point of every eigenvalue, which a search could not leave.
        """
        structure = self.layout.structure
        roots: list[np.ndarray] = []
        least = margin * unit_scales(self.layout, len(structure.all_entries))[:, 0]
        for level, factor in enumerate(factors_of(self._embeddings, point)[0]):
            values, vectors = np.linalg.eigh(factor.transpose(2, 0, 1))
            values = np.maximum(np.abs(values), least[len(roots)])
            roots += [(vectors[:, a] * values * vectors[:, b]).sum(axis=1) for a, b in structure.entries(level)]
        moved = np.vstack([*roots, point[len(roots) :]])
        for position, extra in enumerate(self.link.extras, len(roots)):
            if extra.is_square:
                moved[position] = np.maximum(np.abs(moved[position]), margin)
        return moved

    def at(self, point: np.ndarray) -> Height:
        factors, free, held = self._split(point)
        fit, slopes, free_slopes, _ = self.objective.evaluate(factors, free, held)
        in_roots = in_theta(self._embeddings, factors, slopes, self.objective.times_factors)
        gradient = np.vstack([*in_roots, *free_slopes, *fit.held_slopes])
        status = np.zeros(point.shape[1], np.int8)
        estimate = Estimate(fit.gamma, tuple(factors), held.sigma2, fit.deviance, status, (*self.link.to_extras(free),))
        vector = estimate.vector(self.layout.structure)
        return Height(*map(np.asarray, (fit.deviance, gradient, vector, held.sigma2 * fit.inverse)))

    def pull_back(self, point: np.ndarray, height: Height, gradient: np.ndarray) -> np.ndarray:
        """A function's (coordinates, B) derivatives, from its (parameters, B) ones."""
        (factors, free, held), p = self._split(point), self.layout.x.shape[1]
        k = len(self.layout.structure.all_entries)
        in_log_variance = (gradient * height.vector)[p : p + k + 1].sum(axis=0)
        (stretch,) = derivatives_at_zero(lambda change: self.link.to_extras(free + change), np.ones(1))
        rest = stretch * gradient[p + k + 1 :], in_log_variance, *[gradient[:p]] * self.with_coefficients
        return np.vstack([*self._in_roots(factors, held.sigma2 * gradient[p:]), *rest])

    def _in_roots(self, factors: list[Floats], gradient: Floats) -> list[Floats]:
        """From derivatives that begin with those in the entries of each Psi."""
        slopes: list[Floats] = [np.zeros((1, *factor.shape)) for factor in factors]
        for (level, a, b), slope in zip(self.layout.structure.all_entries, gradient / 2):
            np.asarray(slopes[level])[0, a, b] += slope
            np.asarray(slopes[level])[0, b, a] += slope
        return in_theta(self._embeddings, factors, slopes)

    def derivatives(self, point: np.ndarray, of: Callable[[Height], np.ndarray]) -> np.ndarray:
        """(n_variances, ..., B): central differences of something in each coordinate but the coefficients."""
        scales = unit_scales(self.layout, self.n_variances)
        widths = 1e-4 * np.maximum(np.abs(point[: len(scales)]), np.where(scales > 0, scales, 1))
        widths[-1] = 1e-4
        found = []
        for j, width in enumerate(widths):
            step = (np.arange(len(point)) == j)[:, None] * width
            found.append((of(self.at(point + step)) - of(self.at(point - step))) / (2 * width))
        return np.stack(found)

    def _split(self, point: np.ndarray) -> tuple[list[Floats], Floats, Held]:
        factors, rest = factors_of(self._embeddings, point)
        n = self.n_extras
        return factors, rest[:n], Held(np.exp(rest[n]), rest[n + 1 :] if self.with_coefficients else None)
