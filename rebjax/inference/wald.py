"""Intervals from an estimate and its standard error under the model, with Satterthwaite's degrees of freedom."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import scipy

from rebjax.arrays import Floats
from rebjax.engine.problem import Problem
from rebjax.inference.terms import Fits, Terms
from rebjax.models.generalized import Generalized
from rebjax.numerics.stacks import product


def satterthwaite(fits: Fits, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (terms, B) variances of (terms, p, B) combinations of gamma, and their degrees of freedom.

    As in lmerTest, these come from the observed Hessian of the fit's criterion, so a variance
    that is estimated at zero counts as known.
    """
    surface = fits.problem.model.surface(fits.sample, with_coefficients=False)
    point, k = surface.point(fits.estimate), surface.n_variances
    both = surface.derivatives(point, lambda height: np.vstack([height.gradient, _quadratic(contrasts, height.vcov)]))
    hessian, slopes = np.split(both, [k], axis=1)
    hessian, slopes = np.moveaxis(hessian + hessian.swapaxes(0, 1), -1, 0) / 2, np.moveaxis(slopes, -1, 0)
    scale = np.sqrt(np.abs(hessian.diagonal(0, 1, 2)).clip(min=1e-8))[..., None]
    values, vectors = np.linalg.eigh(hessian / (scale * scale.swapaxes(1, 2)))
    along = vectors.swapaxes(1, 2) @ (slopes / scale)
    doubt = 2 * (along**2 / np.where(values > 1e-7, values, np.inf)[..., None]).sum(axis=1).T
    variance = _quadratic(contrasts, surface.at(point).vcov)
    return variance, _dof(variance, doubt)


def _expected_dof(fits: Fits, contrasts: np.ndarray) -> np.ndarray:
    """The degrees of freedom by the expected information, to which a variance at zero is as uncertain as any."""
    model, p = fits.problem.model, contrasts.shape[1]
    surface = model.surface(fits.sample, with_coefficients=False)
    point, k = surface.off_boundary(surface.point(fits.estimate), 0.02), surface.n_variances
    both = surface.derivatives(point, lambda height: np.vstack([height.vector[p:], _quadratic(contrasts, height.vcov)]))
    slopes = np.linalg.solve(*np.split(np.moveaxis(both, -1, 0), [k], axis=2))  # in the reported parameters
    covariance = model.inverse_information(fits.sample, fits.estimate).transpose(2, 0, 1)
    return _dof(_quadratic(contrasts, surface.at(point).vcov), (slopes * (covariance @ slopes)).sum(axis=1).T).clip(
        min=1
    )


def cautious_dof(fits: Fits, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `satterthwaite`, or by the expected information if that gives fewer. Counts use their working model."""
    if isinstance(model := fits.problem.model, Generalized):
        covariance = model.coefficient_covariance(fits.sample, fits.estimate)
        return _quadratic(contrasts, covariance), model.working(fits.sample, fits.estimate).degrees_of_freedom(
            contrasts, covariance
        )
    variance, dof = satterthwaite(fits, contrasts)
    return variance, np.minimum(dof, _expected_dof(fits, contrasts))


def coefficient_table(problem: Problem) -> pd.DataFrame:
    """t tests as in lmerTest, and for counts z tests."""
    p = problem.parameters.n_fixed
    estimate, se, dof = problem.params[:p], problem.standard_errors, np.full(p, np.inf)
    if p and problem.design.family.has_errors:
        dof = satterthwaite(Fits.of(problem), np.asarray(problem.units.transform)[:p, :p, None])[1][:, 0]
    columns = {"estimate": estimate, "se": se, "df": dof, "t": estimate / se}
    table = pd.DataFrame(columns, pd.Index(problem.design.columns, name="term"))
    return table.assign(p_value=two_sided(estimate / se, dof))


def two_sided(t: np.ndarray, dof: np.ndarray) -> np.ndarray:
    if np.isinf(dof).all():  # SciPy's functions take longer to import than a small model takes to fit
        return np.vectorize(math.erfc, otypes=[float])(np.abs(t) / 2**0.5)
    return 2 * scipy.special.stdtr(dof.clip(max=1e12), -np.abs(t))


def _quadratic(gradients: np.ndarray, covariance: Floats) -> np.ndarray:
    return (np.asarray(product(gradients[None], covariance[None])[0]) * gradients).sum(axis=1)


def _dof(variance: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """Of a variance whose own variance is `doubt`."""
    return np.where(doubt > 0, 2 * variance**2 / np.where(doubt > 0, doubt, 1), np.inf)


def wald_limits(fits: Fits, terms: Terms, level: float, wanted: np.ndarray, cautious: bool = False) -> np.ndarray:
    """(terms, 2, B); NaN for the terms that are not `wanted`.

    A term with a coefficient in it gets Student's t, unless the response is counts. A variance gets a
    scaled chi-squared, and any other the normal.
    `cautious` takes the degrees of freedom from the expected information where those are fewer.
    """
    vector, p, tails = fits.vector, fits.problem.parameters.n_fixed, np.array([[1 - level], [1 + level]]) / 2
    estimate, (lowest, highest) = terms.values(vector)[wanted], terms.bounds[:, wanted]
    fixed, other = np.split(terms.nearby_gradients(vector)[wanted], [p], axis=1)
    of_fixed, dof = 0 * estimate, 0 * estimate + np.inf
    if fixed.any() and not fits.problem.design.family.has_errors:
        of_fixed = _quadratic(fixed, fits.problem.model.coefficient_covariance(fits.sample, fits.estimate))
    elif fixed.any():
        of_fixed, dof = (cautious_dof if cautious else satterthwaite)(fits, fixed)
    variance = of_fixed
    if other.any():
        covariance = fits.problem.model.inverse_information(fits.sample, fits.estimate)
        variance = of_fixed + _quadratic(other, covariance)
    dof = dof * np.where(of_fixed > 0, variance / np.where(of_fixed > 0, of_fixed, 1), 1) ** 2
    limits = estimate[:, None] + scipy.special.stdtrit(dof[:, None].clip(max=1e10), tails) * np.sqrt(variance)[:, None]

    is_variance = ((lowest == 0) & np.isinf(highest) & ~terms.with_coefficients[wanted])[:, None] & (variance > 0)
    dof = (2 * estimate**2 / np.where(is_variance, variance, 1)).clip(min=1)[:, None]
    scaled = estimate[:, None] * dof / scipy.special.chdtri(dof, tails)
    scaled[:, 1] = np.maximum(scaled[:, 1], limits[:, 1])  # an estimate of zero has no scale of its own
    found = np.full((len(wanted), *limits.shape[1:]), np.nan)
    found[wanted] = np.where(is_variance[:, None], scaled, limits).clip(lowest[:, None, None], highest[:, None, None])
    return found
