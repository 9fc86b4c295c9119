"""The deviance as a function of every parameter, in coordinates that have no bounds. It is NumPy, for the host.

A point holds the entries of each level's symmetric root, the free forms of any extras, log sigma2 unless it is
known and, if they are not profiled out, the coefficients. Under REML the criterion gains the weighted
squares of the coefficients' distance from their best values, so that its minimum over them is REML's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.models.estimates import OK, Estimate
from rebjax.models.layout import Layout
from rebjax.models.link import Link
from rebjax.models.objective import Held, Objective
from rebjax.models.search import factors_of, in_theta, unit_scales, unrotated_embeddings

_RELATIVE_WIDTH = 1e-4  # of a central difference
_ROWS_AT_ONCE, _MOST_AT_ONCE = 2**15, 32  # bound the points of one evaluation

Coordinates = Annotated[np.ndarray, "coordinates B"]


class Height(NamedTuple):
    """The surface at a batch of points."""

    deviance: Annotated[np.ndarray, "B"]
    gradient: Coordinates
    vector: Annotated[np.ndarray, "parameters B"]  # as `Estimate.vector`
    vcov: Annotated[np.ndarray, "p p B"]  # of the coefficients, given the other parameters


@dataclass(frozen=True, eq=False)
class Surface:
    """The deviance of a batch of responses, for profile intervals and Satterthwaite's degrees of freedom."""

    layout: Layout
    objective: Objective
    link: Link
    n_extras: int
    with_coefficients: bool  # they are coordinates, and are not profiled out

    @cached_property
    def n_variances(self) -> int:
        """The coordinates that come before the coefficients."""
        return len(self.layout.structure.all_entries) + self.n_extras + self._has_sigma2

    @property
    def _has_sigma2(self) -> bool:
        """Whether its logarithm is a coordinate."""
        return self.layout.structure.own.has_residual

    @cached_property
    def _embeddings(self) -> tuple[np.ndarray, ...]:
        return unrotated_embeddings(self.layout.structure)

    def point(self, estimate: Estimate) -> Coordinates:
        """The coordinates of an estimate."""
        roots = [estimate.factors[level][row, column] for level, row, column in self.layout.structure.all_entries]
        coordinates = [*roots, self.link.to_free(estimate.extra_values), *[np.log(estimate.sigma2)] * self._has_sigma2]
        if self.with_coefficients:
            coordinates.append(estimate.gamma)
        return np.vstack(coordinates)

    def off_boundary(self, point: Coordinates, margin: float) -> Coordinates:
        """The point with no eigenvalue of a root under `margin` times the error of a unit's mean.

        Zero is a stationary point of every eigenvalue, which a search could not leave.
        """
        structure = self.layout.structure
        least = margin * unit_scales(self.layout, len(structure.all_entries))[:, 0]
        factors, _ = factors_of(self._embeddings, point)
        roots: list[np.ndarray] = []
        for level, factor in enumerate(factors):
            if not len(factor):
                continue
            values, vectors = np.linalg.eigh(factor.transpose(2, 0, 1))
            values = np.maximum(np.abs(values), least[len(roots)])  # that of the level's first entry
            roots += [(vectors[:, a] * values * vectors[:, b]).sum(axis=1) for a, b in structure.entries(level)]
        moved = np.vstack([*roots, point[len(roots) :]])
        for position, extra in enumerate(self.link.extras, len(roots)):
            if extra.is_square:
                moved[position] = np.maximum(np.abs(moved[position]), margin)
        return moved

    def at(self, point: Coordinates) -> Height:
        """Evaluate the deviance, its gradient and the reported parameters."""
        factors, free, held = self._split(point)
        fit, d_psi, d_free, _ = self.objective.evaluate(factors, free, held)
        d_roots = in_theta(self._embeddings, factors, d_psi, self.objective.times_factors)
        gradient = np.vstack([*d_roots, *d_free, *fit.held_slopes[not self._has_sigma2 :]])

        status = np.full(point.shape[1], OK, np.int8)
        extras = tuple(self.link.to_extras(free))
        estimate = Estimate(fit.gamma, tuple(factors), held.sigma2, fit.deviance, status, extras)
        vector = estimate.vector(self.layout.structure)
        return Height(*map(np.asarray, (fit.deviance, gradient, vector, held.sigma2 * fit.inverse)))

    def pull_back(
        self, point: Coordinates, height: Height, gradient: Annotated[np.ndarray, "parameters B"]
    ) -> Coordinates:
        """Turn a function's gradient in the reported parameters into that in the coordinates, by the chain rule."""
        factors, free, held = self._split(point)
        p = self.layout.x.shape[1]
        first_extra = p + len(self.layout.structure.all_entries) + self._has_sigma2
        d_roots = self._in_roots(factors, held.sigma2 * gradient[p:])
        d_log_sigma2 = (gradient * height.vector)[p:first_extra].sum(axis=0)  # each covariance is sigma2 times a Psi
        derivatives = [*d_roots, self.link.pull_back(free, gradient[first_extra:]), *[d_log_sigma2] * self._has_sigma2]
        if self.with_coefficients:
            derivatives.append(gradient[:p])
        return np.vstack(derivatives)

    def _in_roots(self, factors: list[Floats], gradient: Floats) -> list[Annotated[Floats, "entries B"]]:
        """Derivatives in each level's root, from a gradient that begins with those in the entries of each Psi."""
        d_psi = [np.zeros((1, *factor.shape)) for factor in factors]
        for (level, row, column), half in zip(self.layout.structure.all_entries, gradient / 2):
            d_psi[level][0, row, column] += half
            d_psi[level][0, column, row] += half
        return in_theta(self._embeddings, factors, d_psi)

    def derivatives(
        self, point: Coordinates, of: Callable[[Height], np.ndarray]
    ) -> Annotated[np.ndarray, "n_variances ... B"]:
        """Central differences of a function of the height, in each of the first `n_variances` coordinates."""
        scales = unit_scales(self.layout, self.n_variances)
        widths = _RELATIVE_WIDTH * np.maximum(np.abs(point[: len(scales)]), np.where(scales > 0, scales, 1))
        if self._has_sigma2:
            widths[-1] = _RELATIVE_WIDTH  # a step in log sigma2 is relative already
        steps = np.eye(len(point), len(widths)).T[..., None] * widths[:, None]
        points = np.concatenate([point + steps, point - steps])
        n_at_once = int(np.clip(_ROWS_AT_ONCE // len(self.layout.mask), 1, _MOST_AT_ONCE))
        if point.shape[1] > 1 or n_at_once == 1:
            values = np.stack([of(self.at(one)) for one in points])
        else:  # a small data set takes several points side by side
            batches = np.array_split(points[..., 0].T, -(-len(points) // n_at_once), axis=1)
            values = np.moveaxis(np.concatenate([of(self.at(batch)) for batch in batches], axis=-1), -1, 0)[..., None]
        forward, backward = np.split(values, 2)
        return np.asarray((forward - backward) / (2 * widths.reshape(len(widths), *[1] * (values.ndim - 2), -1)))

    def _split(self, point: Coordinates) -> tuple[list[Floats], Floats, Held]:
        """Unpack a point into the factors, the extras' free forms, and what a search would profile out."""
        factors, rest = factors_of(self._embeddings, point)
        n = self.n_extras
        sigma2 = np.exp(rest[n]) if self._has_sigma2 else np.ones(point.shape[1])
        gamma = rest[n + self._has_sigma2 :] if self.with_coefficients else None
        return factors, rest[:n], Held(sigma2, gamma)
