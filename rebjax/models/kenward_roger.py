"""On the host: Kenward and Roger's (1997) covariance of the coefficients, and their degrees of freedom.

The estimate of gamma is A'y, with A = V^-1 X Phi and Phi = (X' V^-1 X)^-1. Let the variance parameters have the
covariance sum_r e_r e_r', and let V_r be V's derivative along e_r. Their uncertainty adds to gamma's covariance

    Lambda = sum_r (V_r A)' P (V_r A),    with P = V^-1 - V^-1 X Phi X' V^-1,

and the estimate of Phi falls short by as much again. So the adjusted covariance is Phi + 2 Lambda. The term in V's
second derivatives is left out, since it depends on the parametrisation. That is mmrm's "Kenward-Roger-Linear".

For one contrast the degrees of freedom are Satterthwaite's, with Phi's derivatives A' V_r A.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.models.base import Model
from rebjax.models.errors import contrasts, errors_at, onto_rows
from rebjax.models.estimates import Estimate
from rebjax.models.samples import Sample
from rebjax.models.satterthwaite import root_of_observed_covariance
from rebjax.numerics.loops import derivatives_at_zero
from rebjax.numerics.matrices import symmetric_root
from rebjax.numerics.special import satterthwaite

_NEAR_TWO = 0.01  # degrees of freedom, where the scale of F is 0 / 0 in a balanced design

Columns = Annotated[np.ndarray, "rows p"]


class Adjusted(NamedTuple):
    """For some contrasts, written in a basis of the k dimensions that they span."""

    contrasts: Annotated[np.ndarray, "terms k"]
    covariance: Annotated[np.ndarray, "k k"]
    dof: Annotated[np.ndarray, "terms"]


class KenwardRoger(NamedTuple):
    covariance: _Covariance
    phi: Annotated[np.ndarray, "p p"]
    directions: Annotated[np.ndarray, "r parameters"]  # each e_r

    @classmethod
    def of(cls, model: Model, sample: Sample, estimate: Estimate, by_observed: bool) -> KenwardRoger:
        """For one Gaussian fit by REML. The parameters' covariance is from the observed or the expected information."""
        if by_observed:
            directions = root_of_observed_covariance(model.surface(sample, with_coefficients=False), estimate)[0]
        else:
            directions = _root(np.asarray(model.inverse_information(sample, estimate))[..., 0])
        phi = np.asarray(model.coefficient_covariance(sample, estimate))[..., 0]
        return cls(_Covariance(model, estimate), phi, directions)

    def adjusted(self, contrasts: Annotated[np.ndarray, "terms p"]) -> Adjusted:
        """The work grows with the columns of A, so it takes only those that the contrasts span."""
        basis, triangle = np.linalg.qr(contrasts.T)
        contrasts = triangle.T
        plain, adjusted, slopes = self._covariances(basis)
        variance = ((contrasts @ plain) * contrasts).sum(axis=1)
        variance_of_variance = np.sum([((contrasts @ slope) * contrasts).sum(axis=1) ** 2 for slope in slopes], axis=0)
        return Adjusted(contrasts, adjusted, np.asarray(satterthwaite(variance, variance_of_variance)))

    def f_test(self, contrasts: Annotated[np.ndarray, "df p"], departures: np.ndarray) -> tuple[float, float]:
        """The scaled F of independent contrasts that lie so far from their null, and its denominator's dof.

        Its mean and variance are matched to those of an F law. The letters are those of the paper's section 4.
        """
        df = len(contrasts)
        plain, adjusted, slopes = self._covariances(contrasts.T)
        relative = np.linalg.solve(plain, slopes)
        a1 = (np.trace(relative, axis1=1, axis2=2) ** 2).sum()
        a2 = np.einsum("rij,rji->", relative, relative)
        b = (a1 + 6 * a2) / (2 * df)
        g = ((df + 1) * a1 - (df + 4) * a2) / ((df + 2) * a2)
        c1, c2, c3 = np.array([g, df - g, df + 2 - g]) / (3 * df + 2 * (1 - g))
        inverse_mean = 1 - a2 / df
        rho = (1 + c1 * b) * (inverse_mean / (1 - c2 * b)) ** 2 / (df * (1 - c3 * b))
        dof = 4 + (df + 2) / (df * rho - 1)
        scale = 1.0 if abs(dof - 2) < _NEAR_TWO else dof * inverse_mean / (dof - 2)
        return float(scale * departures @ np.linalg.solve(adjusted, departures) / df), float(dof)

    def _covariances(self, basis: Annotated[np.ndarray, "p k"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For these k combinations: Phi, Phi + 2 Lambda, and each A' V_r A."""
        covariance, phi, x = self.covariance, self.phi, np.asarray(self.covariance.layout.x)
        a = covariance.solve(x @ phi @ basis)
        plain = basis.T @ phi @ basis
        added = np.zeros_like(plain)
        slopes = []
        for direction in self.directions:
            changed = covariance.slope_times(direction, a)
            solved = covariance.solve(changed)
            added += changed.T @ solved - (solved.T @ x) @ phi @ (x.T @ solved)
            slopes.append(a.T @ changed)
        return plain, plain + added + added.T, np.array(slopes)


def _root(covariance: np.ndarray) -> np.ndarray:
    """It is taken of the correlations, since the parameters' sizes can be far apart."""
    sd = np.sqrt(covariance.diagonal().clip(min=1e-300))
    return np.asarray(symmetric_root(covariance / np.outer(sd, sd)) * sd)


class _Covariance:
    """V = Z G Z' + sigma^2 R, as operations on some columns."""

    def __init__(self, model: Model, estimate: Estimate) -> None:
        self.model, self.layout, self.estimate = model, model.layout, estimate
        self.errors = errors_at(self.layout, estimate.extra_values)
        self.weights = self.errors.weights()

    def solve(self, columns: Columns) -> Columns:
        """V^-1 v is R^-1 / sigma^2 times the errors that v's predicted effects leave."""
        layout = self.layout
        without_coefficients = self.estimate._replace(gamma=np.zeros((layout.x.shape[1], columns.shape[1])))
        errors = columns - layout.random_part(self.model.predicted_effects(Sample(columns), without_coefficients))
        by_lag = contrasts(layout, errors).reshape(len(errors), layout.n_lags, -1)
        return np.asarray(onto_rows(self.weights * by_lag) / self.estimate.sigma2)

    def slope_times(self, direction: Annotated[np.ndarray, "k"], columns: Columns) -> Columns:
        """V_r v, for a direction in the entries of each G, in sigma^2 and in the extras."""
        layout, structure = self.layout, self.layout.structure
        if structure.family.knows_variances:
            direction = np.append(direction, 0)
        d_entries, d_sigma2, d_extras = np.split(direction, len(structure.all_entries) + np.arange(2))
        effects = []
        for level in range(structure.depth):
            sums = layout.unit_sums(layout.z[:, structure.columns(level), None] * columns[:, None], level)
            effects.append((structure.patterns(level, columns.dtype) @ d_entries) @ sums)

        def of_errors(step: Floats) -> np.ndarray:
            errors = errors_at(layout, self.estimate.extra_values + step * d_extras[:, None])
            return np.asarray((self.estimate.sigma2 + step * d_sigma2) * errors.times(columns))

        return np.asarray(layout.random_part(tuple(effects)) + derivatives_at_zero(of_errors, np.ones(1))[0])
