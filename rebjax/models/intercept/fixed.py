"""The random-intercept fit on a fixed design: a Newton search in one ratio, `vmap`ped over responses.

`spectrum` splits a response into independent components, whose squares are s_k and whose variances are
sigma2 (1 + ratio mu_k). The determinant has values v_j with counts m_j: the mu_k under REML, and the clusters'
sizes under ML. So

    RSS(ratio) = within_rss + sum_k s_k / (1 + ratio mu_k)
    logdet(ratio) = sum_j m_j log(1 + ratio v_j)

and the deviance is logdet + dof log RSS, up to a constant. This is the spectral form of Crainiceanu and
Ruppert (2004). With K for the contrasts among the components, and X'X = I, the coefficients are

    gamma = X'y - ratio X'Z Z'K diag(1 / (1 + ratio mu_k)) K'y,

where `spectrum.loadings` is X'Z Z'K. Below, `d_x` is the derivative of x in the ratio, and `d2_x` the second.

The search is written for one response. NumPy has no `vmap`, and runs it on a batch by broadcasting.
"""

from __future__ import annotations

from functools import partial
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import lax

from rebjax.common.arrays import Floats, namespace
from rebjax.models.estimates import Estimate, status_of
from rebjax.models.intercept.spectrum import Spectrum
from rebjax.models.intercept.sufficient import sufficient_statistics
from rebjax.models.layout import Layout
from rebjax.models.objective import profiled_deviance
from rebjax.models.samples import Sample
from rebjax.numerics.line import Brackets, global_minimum
from rebjax.numerics.loops import for_each, shared_by


def fit_intercept(layout: Layout, spectrum: Spectrum, sample: Sample) -> Estimate:
    """Fit a batch of responses on the design that `spectrum` diagonalises."""
    means, within, within_rss = sufficient_statistics(layout, spectrum, sample)
    xp = namespace(means)
    directions = spectrum.between @ means
    rotated = spectrum.rotation @ xp.concatenate([directions, within])
    contrasts, least_squares = xp.split(rotated, [spectrum.loadings.shape[1]])
    # A pool's squares are those of its clusters' means, less the part that lies along its directions.
    between_squares = spectrum.cluster_pools.sums(layout.sizes[:, None] * means**2)
    pooled_squares = between_squares - spectrum.direction_pools.sums(directions**2)
    squares = xp.concatenate([contrasts**2, xp.maximum(pooled_squares, 0)])
    ratio, deviance, converged = for_each(partial(_fit_one, spectrum), squares, within_rss)

    precision = 1 / (1 + ratio * spectrum.eigenvalues[:, None])
    rss = within_rss + (precision * squares).sum(axis=0)
    gamma = least_squares - ratio * (spectrum.loadings @ (precision[: len(contrasts)] * contrasts))
    status = status_of(converged & (rss > 0), singular=ratio == 0)
    factor = xp.sqrt(ratio)[None, None]
    return Estimate(gamma, (factor,), rss / spectrum.dof, deviance, status)


def _fit_one(spectrum: Spectrum, squares: Annotated[Floats, "components"], within_rss: Floats) -> tuple[Floats, ...]:
    """Find one response's best ratio, the deviance there, and whether the search converged."""
    deviance = partial(_deviance, spectrum, squares, within_rss)
    derivatives = partial(_derivatives, spectrum, squares, within_rss)
    brackets = _bracket_minima(spectrum, squares, within_rss)
    ratio, converged = global_minimum(brackets, deviance, derivatives, spectrum.unit)
    return ratio, deviance(ratio), converged & (ratio < brackets.upper[-1])


def _deviance(
    spectrum: Spectrum, squares: Annotated[Floats, "components"], within_rss: Floats, ratio: Floats
) -> Floats:
    """The profiled deviance of one response at one ratio."""
    eigenvalues, values, counts = shared_by(squares, spectrum.eigenvalues, *spectrum.logdet_terms)
    rss = within_rss + (squares / (1 + ratio * eigenvalues)).sum(axis=0)
    logdet = (counts * namespace(squares).log(1 + ratio * values)).sum(axis=0)
    return profiled_deviance(logdet, rss, spectrum.dof)


def _derivatives(
    spectrum: Spectrum, squares: Annotated[Floats, "components"], within_rss: Floats, ratio: Floats
) -> tuple[Floats, Floats]:
    """The deviance's slope, and the curvature by which a Newton step divides it.

    The step is Newton's on slope * RSS / d_logdet^2, which is linear in the ratio when the eigenvalues are equal.
    The first step is then the closed form, and otherwise close to it.
    """
    eigenvalues, values, counts = shared_by(squares, spectrum.eigenvalues, *spectrum.logdet_terms)
    precision = 1 / (1 + ratio * eigenvalues)
    d_log_variance = eigenvalues * precision
    weighted = squares * precision
    between_rss, minus_d_rss, half_d2_rss = _sums(weighted, weighted * d_log_variance, weighted * d_log_variance**2)
    rss = within_rss + between_rss
    minus_d_log_rss = minus_d_rss / rss
    d2_log_rss = 2 * half_d2_rss / rss - minus_d_log_rss**2

    d_log_terms = values / (1 + ratio * values)
    d_logdet, minus_d2_logdet = _sums(counts * d_log_terms, counts * d_log_terms**2)

    slope = d_logdet - spectrum.dof * minus_d_log_rss
    curvature = spectrum.dof * d2_log_rss - minus_d2_logdet
    d_log_scale = 2 * minus_d2_logdet / d_logdet - minus_d_log_rss  # of RSS / d_logdet^2
    return slope, curvature + slope * d_log_scale


def _bracket_minima(spectrum: Spectrum, squares: Annotated[Floats, "components"], within_rss: Floats) -> Brackets:
    """Mark the intervals of the grid in which the deviance's slope turns upward."""
    xp = namespace(squares)
    ratios, d_logdet, place = shared_by(squares, *spectrum.grid, np.arange(spectrum.grid.shape[1] - 1, dtype=np.int32))
    lower, upper = ratios[:-1], ratios[1:]
    between_rss, minus_d_rss = xp.split(spectrum.grid_weights @ squares, 2)
    # The slopes are scaled as in `_derivatives`, so that interpolating them starts close.
    slopes = (within_rss + between_rss - spectrum.dof * minus_d_rss / d_logdet) / d_logdet
    # The first and last intervals are the grid's two ends, which count when the deviance falls towards them.
    # They have no width, so the -1 and the 1 are only signs.
    at_lower = xp.where(place == 0, -1, slopes[:-1])
    at_upper = xp.where(place == len(place) - 1, 1, slopes[1:])
    start = lower + (upper - lower) * at_lower / (at_lower - at_upper)
    return Brackets((at_lower < 0) & (at_upper >= 0), lower, upper, start)


def _sums(*terms: Floats) -> tuple[Floats, ...]:
    """Several sums in one pass, with no term written to memory."""
    if namespace(*terms) is np:
        return tuple(term.sum(axis=0) for term in terms)
    zeros = (jnp.zeros((), terms[0].dtype),) * len(terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), [0])
