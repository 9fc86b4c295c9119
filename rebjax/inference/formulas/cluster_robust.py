"""Cluster-robust errors of the coefficients, for a model that takes the rows of a cluster as independent.

Let Q be an orthonormal basis of the weighted columns, and r the whitened residuals. Bell and McCaffrey's (2002) CR2 is

    cov(Q'y) = sum over the clusters g of s_g s_g',    s_g = Q_g' A_g r_g,    A_g = (I - Q_g Q_g')^(-1/2).

For a contrast c, let a_g = A_g Q_g c. Under the model its estimated variance is a quadratic form, with the matrix

    G_gh = [g = h] a_g'a_g - (Q_g'a_g)'(Q_h'a_h),

and so has Satterthwaite's tr(G)^2 / tr(G^2) degrees of freedom.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np
import scipy

from rebjax.engine.problem import Problem
from rebjax.inference.formulas.degrees_of_freedom import t_quantile
from rebjax.inference.terms import FitBatch
from rebjax.models.layout import Layout
from rebjax.numerics.special import satterthwaite

_NEGLIGIBLE_LEVERAGE = 0.01  # of a whole cluster, whose A_g is then within half a percent of I
_FULL_LEVERAGE = 1 - 1e-8  # along such a direction a cluster has no residual
_RIDGE = 1e-8  # of the model's covariance, since the robust one has no more rank than there are clusters
_MOST_DOF = 1e7  # as good as normal

Contrasts = Annotated[np.ndarray, "terms p"]
"""Of gamma."""


class ClusterRobust(NamedTuple):
    layout: Layout
    to_basis: Annotated[np.ndarray, "p p"]  # a root of the model's covariance, which takes a contrast to Q's terms
    basis: Annotated[np.ndarray, "rows p"]  # Q
    adjusted: Annotated[np.ndarray, "rows p"]  # A Q
    lone_directions: Annotated[np.ndarray, "lone p"]  # of Q, in each of which one cluster has all the leverage
    residuals: Annotated[np.ndarray, "rows 1"]

    @classmethod
    def of(cls, fit: FitBatch) -> ClusterRobust:
        """Of one data set."""
        model, layout = fit.problem.model, fit.problem.layout
        linear = model.linearised(fit.sample, fit.estimate)
        to_basis = np.linalg.cholesky(np.asarray(model.coefficient_covariance(fit.sample, fit.estimate))[..., 0])
        columns = np.sqrt(linear.weights) * layout.x @ to_basis
        triangle = np.asarray(np.linalg.qr(columns, mode="r"))
        # Q is formed row by row. A row of almost no weight has a vast residual, which would magnify any rounding.
        basis = columns @ np.linalg.inv(triangle) * np.sign(triangle.diagonal())
        return cls(layout, to_basis, basis, *_adjusted_for_leverage(layout, basis), np.asarray(linear.residuals))

    @property
    def covariance(self) -> Annotated[np.ndarray, "p p"]:
        """Of gamma."""
        root = self.layout.top_sums(self.adjusted * self.residuals) @ self.to_basis.T
        return np.asarray(root.T @ root + _RIDGE * self.to_basis @ self.to_basis.T)

    def margins(self, contrasts: Contrasts, level: float) -> Annotated[np.ndarray, "terms"]:
        """Half the width of each one's t interval."""
        se = np.sqrt(((contrasts @ self.covariance) * contrasts).sum(axis=1))
        return np.asarray(se * t_quantile(self.degrees_of_freedom(contrasts), (1 + level) / 2))

    def p_value(self, contrasts: Contrasts, estimates: Annotated[np.ndarray, "terms"]) -> float:
        """That all these contrasts are zero, by Hotelling's T^2 on the harmonic mean of their degrees of freedom."""
        q = len(contrasts)
        t_squared = estimates @ np.linalg.solve(contrasts @ self.covariance @ contrasts.T, estimates)
        dof = 1 / np.mean(1 / self.degrees_of_freedom(contrasts).clip(max=_MOST_DOF))
        denominator_dof = max(dof - q + 1, 1)
        return float(scipy.special.fdtrc(q, denominator_dof, t_squared * denominator_dof / (dof * q)))

    def misses(self, contrasts: Contrasts) -> Annotated[np.ndarray, "terms"]:
        """Flag those that rest in part on one cluster alone. It has no residual there, so its variance goes unseen."""
        in_basis = contrasts @ self.to_basis
        unseen = ((in_basis @ self.lone_directions.T) ** 2).sum(axis=1)
        return np.asarray(unseen > _NEGLIGIBLE_LEVERAGE * (in_basis**2).sum(axis=1))

    def degrees_of_freedom(self, contrasts: Contrasts) -> Annotated[np.ndarray, "terms"]:
        return np.array([self._degrees_of_freedom(contrast) for contrast in contrasts @ self.to_basis])

    def _degrees_of_freedom(self, contrast: Annotated[np.ndarray, "p"]) -> float:
        a = self.adjusted @ contrast[:, None]
        squares = self.layout.top_sums(a[:, 0] ** 2)
        projected = self.layout.top_sums(self.basis * a)
        projected_squares = (projected**2).sum(axis=1)
        trace = (squares - projected_squares).sum()
        trace_of_square = squares @ (squares - 2 * projected_squares) + ((projected.T @ projected) ** 2).sum()
        if trace <= (1 - _FULL_LEVERAGE) * contrast @ contrast:  # it rests on one cluster, or is zero
            return np.inf
        return max(float(satterthwaite(trace, 2 * trace_of_square)), 1.0)


def cluster_robust(problem: Problem) -> ClusterRobust:
    """Of a user's fit. All calls on that fit share it."""
    return problem.remembered(_of_own_data)


def _of_own_data(problem: Problem) -> ClusterRobust:
    return ClusterRobust.of(FitBatch.of(problem))


def _adjusted_for_leverage(layout: Layout, basis: Annotated[np.ndarray, "rows p"]) -> tuple[np.ndarray, np.ndarray]:
    """A Q, and the lone directions. With Q_g = U S V', the product A_g Q_g is Q_g V (I - S^2)^(-1/2) V'."""
    adjusted, lone = basis.copy(), [basis[:0]]
    cluster_of_row = layout.to_rows(np.arange(layout.structure.units[0]), 0)
    leverages = layout.top_sums((basis**2).sum(axis=1))
    for cluster in np.flatnonzero(leverages > _NEGLIGIBLE_LEVERAGE):
        rows = cluster_of_row == cluster
        _, singular, right = np.linalg.svd(basis[rows], full_matrices=False)
        one_minus_leverage = np.where(singular**2 < _FULL_LEVERAGE, 1 - singular**2, np.inf)
        adjusted[rows] = basis[rows] @ (right.T / np.sqrt(one_minus_leverage)) @ right
        lone.append(right[singular**2 >= _FULL_LEVERAGE])
    return adjusted, np.vstack(lone)
