"""On the host: the degrees of freedom of a Gaussian model's contrasts (Giesbrecht and Burns 1985).

A contrast's variance v depends on the variance parameters theta. By the delta method Var(v) = g' Cov(theta) g, where
g is v's gradient. Cov(theta) is the inverse of either the observed or the expected information.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated

import numpy as np

from rebjax.common.arrays import Floats
from rebjax.models.estimates import Estimate
from rebjax.models.surface import Height, Surface
from rebjax.numerics.special import satterthwaite
from rebjax.numerics.stacks import quadratic_forms

_LEAST_CURVATURE = 1e-7  # of the deviance, in correlation form; a flatter direction is left out
_OFF_BOUNDARY = 0.02  # in errors of a unit's mean

Contrasts = Annotated[np.ndarray, "terms p B"]
PerTerm = Annotated[np.ndarray, "terms B"]


def by_observed_information(surface: Surface, estimate: Estimate, contrasts: Contrasts) -> tuple[PerTerm, PerTerm]:
    """The variances and lmerTest's degrees of freedom. A variance that is estimated at zero counts as known."""
    point = surface.point(estimate)
    along_axes = _in_standard_errors(surface, point, lambda height: quadratic_forms(contrasts, height.vcov))
    variance = np.asarray(quadratic_forms(contrasts, surface.at(point).vcov))
    return variance, np.asarray(satterthwaite(variance, (along_axes**2).sum(axis=1).T))


def root_of_observed_covariance(surface: Surface, estimate: Estimate) -> Annotated[np.ndarray, "B axes k"]:
    """The outer products of its rows add up to the covariance of the parameters after the coefficients."""
    return _in_standard_errors(surface, surface.point(estimate), lambda height: height.vector[len(estimate.gamma) :])


def _in_standard_errors(
    surface: Surface, point: np.ndarray, of: Callable[[Height], Floats]
) -> Annotated[np.ndarray, "B axes values"]:
    """How some values change over one standard error along each principal axis of the observed information."""
    derivatives = surface.derivatives(point, lambda height: np.vstack([height.gradient, of(height)]))
    hessian, gradients = np.split(np.moveaxis(derivatives, -1, 0), [surface.n_variances], axis=2)
    hessian = (hessian + hessian.swapaxes(1, 2)) / 2

    scale = np.sqrt(np.abs(hessian.diagonal(0, 1, 2)).clip(min=1e-8))[..., None]
    curvatures, axes = np.linalg.eigh(hessian / (scale * scale.swapaxes(1, 2)))
    information = np.where(curvatures > _LEAST_CURVATURE, curvatures, np.inf) / 2  # half the deviance's Hessian
    return np.asarray(axes.swapaxes(1, 2) @ (gradients / scale) / np.sqrt(information)[..., None])


def by_expected_information(
    surface: Surface, estimate: Estimate, contrasts: Contrasts, covariance: Annotated[np.ndarray, "k k B"]
) -> PerTerm:
    """The degrees of freedom from the other parameters' `covariance`. A variance at zero is as uncertain as any."""

    def parameters_and_variances(height: Height) -> np.ndarray:
        return np.vstack([height.vector[contrasts.shape[1] :], quadratic_forms(contrasts, height.vcov)])

    point = surface.off_boundary(surface.point(estimate), _OFF_BOUNDARY)
    derivatives = np.moveaxis(surface.derivatives(point, parameters_and_variances), -1, 0)
    jacobian, in_coordinates = np.split(derivatives, [surface.n_variances], axis=2)
    gradients = np.linalg.solve(jacobian, in_coordinates)
    variance_of_variance = (gradients * (covariance.transpose(2, 0, 1) @ gradients)).sum(axis=1).T

    variance = quadratic_forms(contrasts, surface.at(point).vcov)
    return np.asarray(satterthwaite(variance, variance_of_variance)).clip(min=1)
