"""The mean squared error of a linear estimate under a random intercept (Prasad and Rao 1990; Datta and Lahiri 2000).

Let an area's sample have the total weight a, so that its mean has the error variance s = sigma2 / a, and the variance
v = psi + s in all. Its shrinkage is B = s / v. Then

    g1 = psi B,    g2 = d' vcov d,    g3 = v Var(B),    mse = g1 + g2 + 2 g3,

where d is the population's mean x less (1 - B) times the sample's. ML's variances are biased, and g1 is corrected for
that. In a finite population all this holds for the unsampled units, whose own errors add to it.
"""

from __future__ import annotations

import numpy as np

from rebjax.areas.fits import AreaFits, by_area
from rebjax.areas.indicators import Indicator, Sum
from rebjax.areas.population import Cells, PerArea, Population


def has_formula(population: Population, indicator: Indicator) -> bool:
    design = population.problem.design
    is_linear = isinstance(indicator, Sum) and indicator.is_linear and design.is_additive
    return is_linear and design.has_one_intercept and not population.are_regions


def analytic_rmse(fit: AreaFits, means: Cells, is_total: bool) -> PerArea:
    """`means` are those of the table's rows."""
    population = fit.samples.population
    problem = population.problem
    layout = population.problem.layout
    psi = fit.psi.item()
    sigma2 = fit.sigma2.item()
    vcov = problem.vcov
    weight = np.asarray(layout.cluster_sums(layout.z[:, 0] ** 2))
    sample_x = np.asarray(layout.cluster_sums(layout.z * layout.x)) / weight[:, None]
    v = psi + sigma2 / weight
    shrinkage = sigma2 / weight / v

    # These have a row for psi, and one for sigma2 unless that is known.
    k = 1 + population.has_units
    d_v = np.array([np.ones(len(v)), 1 / weight])[:k]
    d_shrinkage = np.array([-shrinkage / v, psi / (weight * v**2)])[:k]
    d_g1 = np.array([shrinkage**2, (1 - shrinkage) ** 2 / weight])[:k]
    information = (d_v / v**2) @ d_v.T / 2
    traces = (d_v / v**2) @ ((sample_x @ vcov) * sample_x).sum(axis=1)
    if population.has_units:  # the deviations within the areas
        information[1, 1] += (len(problem.position) - len(v)) / (2 * sigma2**2)
        traces[1] += (np.trace(vcov) - weight @ ((sample_x @ vcov) * sample_x).sum(axis=1)) / sigma2**2
    covariance = np.linalg.inv(information)
    bias = np.zeros(k) if layout.structure.reml else -covariance @ traces / 2

    g3 = v * ((covariance @ d_shrinkage) * d_shrinkage).sum(axis=0)
    of_effect = np.where(
        population.unit >= 0, by_area(population, psi * shrinkage + 2 * g3 - bias @ d_g1), psi - bias[0]
    )

    scale = problem.units.scale
    n = population.n * population.has_units
    n_unsampled = population.sizes - n
    sample_x = scale * by_area(population, sample_x)
    unsampled_x = means.count[:, None] * means.x - (population.includes_sample * n)[:, None] * sample_x
    d = unsampled_x - (n_unsampled * by_area(population, 1 - shrinkage))[:, None] * sample_x
    of_units = population.has_units * n_unsampled * sigma2
    of_total = scale**2 * (n_unsampled**2 * of_effect + of_units) + ((d @ vcov) * d).sum(axis=1)
    return np.asarray(np.sqrt(of_total.clip(min=0)) / (1 if is_total else population.sizes))
