"""The random-intercept fit on a fixed design: a Newton search in one ratio, `vmap`ped over responses."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from rebjax.arrays import Floats
from rebjax.models.estimates import Estimate, status_of
from rebjax.models.intercept.spectrum import Spectrum
from rebjax.models.layout import Layout
from rebjax.models.objective import profiled_deviance
from rebjax.models.samples import Sample
from rebjax.numerics.line import Brackets, global_minimum
from rebjax.numerics.rows import sum_by, take


def fit_intercept(layout: Layout, spectrum: Spectrum, sample: Sample) -> Estimate:
    means, within, within_rss = sufficient_statistics(layout, spectrum, sample)
    n_sizes = len(spectrum.is_pooled)
    by_size = sum_by(spectrum.between @ take(means, spectrum.members), spectrum.chunk_class, n_sizes)
    directions = take(by_size.reshape(-1, means.shape[1]), spectrum.directions)
    rotated = spectrum.rotation @ jnp.concatenate([directions, within])
    contrasts, least_squares = jnp.split(rotated, [spectrum.loadings.shape[1]])

    total = sum_by(layout.sizes[:, None] * means**2, spectrum.size_class, n_sizes)
    pooled = total - (by_size**2).sum(axis=1)
    squares = jnp.concatenate([contrasts**2, jnp.maximum(pooled, 0) * spectrum.is_pooled[:, None]])

    unit = 1 / layout.structure.largest
    fit_all = jax.vmap(lambda *response: _fit_one(spectrum, unit, *response), in_axes=-1)
    ratio, deviance, converged = fit_all(squares, within_rss)

    shrink = 1 / (1 + ratio * spectrum.eigenvalues[:, None])
    rss = within_rss + (shrink * squares).sum(axis=0)
    gamma = least_squares - ratio * (spectrum.loadings @ (shrink[: len(contrasts)] * contrasts))
    status = status_of(converged & (rss > 0), ratio == 0)
    factor = jnp.sqrt(ratio)[None, None]
    return Estimate(gamma, (factor,), rss / spectrum.dof, deviance, status)


def sufficient_statistics(layout: Layout, spectrum: Spectrum, sample: Sample) -> tuple[Floats, Floats, Floats]:
    """Cluster means (D, B), within-cluster coordinates (p_w, B) and the within-cluster RSS (B,).

    Cluster effects never enter the two within-cluster terms, so a huge ratio costs no precision.
    """
    if sample.effects is not None:
        sums = layout.cluster_sums(sample.errors)
        error_means = sums / layout.sizes[:, None]
        means = sample.effects[0][:, 0] + error_means
        within, total = spectrum.within @ sample.errors, (sample.errors**2).sum(axis=0)
        squares = total - (sums * error_means).sum(axis=0)
    elif sample.multipliers is not None:  # linear and quadratic in the multipliers: no pass over rows
        means, deviations = layout.centre(sample.errors)
        means = means * sample.multipliers
        within = layout.cluster_sums(spectrum.within.T * deviations).T @ sample.multipliers
        total = squares = layout.cluster_sums(deviations[:, 0] ** 2) @ sample.multipliers**2
    else:
        means, deviations = layout.centre(sample.errors)
        within = spectrum.within @ deviations
        total = squares = (deviations**2).sum(axis=0)
    rss = squares - (within**2).sum(axis=0)
    above_rounding = rss > 8 * jnp.finfo(rss.dtype).eps * total
    return means, within, jnp.where(above_rounding & spectrum.has_within, rss, 0)


def _sums(*terms: Floats) -> tuple[Floats, ...]:
    """Several sums in one pass, with no term written to memory."""
    zeros = (jnp.zeros((), terms[0].dtype),) * len(terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(jnp.add, a, b)), [0])


def _fit_one(spectrum: Spectrum, unit: float, squares: Floats, within_rss: Floats) -> tuple[Floats, ...]:
    """Minimise logdet(ratio) + dof log RSS(ratio), where RSS = within + sum squares / (1 + ratio mu)."""
    mu, dof, grid = spectrum.eigenvalues, spectrum.dof, spectrum.grid
    log_values, log_counts = spectrum.log_terms

    def deviance(ratio: Floats) -> Floats:
        rss = within_rss + (squares / (1 + ratio * mu)).sum()
        return profiled_deviance((log_counts * jnp.log(1 + ratio * log_values)).sum(), rss, dof)

    def derivatives(ratio: Floats) -> tuple[Floats, Floats]:
        shrink = 1 / (1 + ratio * mu)
        rate, part = mu * shrink, squares * shrink
        between_rss, descent, convexity = _sums(part, part * rate, part * rate**2)
        rss = within_rss + between_rss
        fall, bend = descent / rss, 2 * convexity / rss
        log_rate = log_values / (1 + ratio * log_values)
        rise, flattening = _sums(log_counts * log_rate, log_counts * log_rate**2)
        slope, curvature = rise - dof * fall, dof * (bend - fall**2) - flattening
        # Newton on slope * RSS * (1 + ratio mu)^2, which is linear when the eigenvalues are equal:
        # the first step is then the closed form, and otherwise close to it.
        return slope, curvature + slope * (2 * flattening / rise - fall)

    between_rss, descent = jnp.split(spectrum.grid_weights @ squares, 2)
    rise = spectrum.grid_slopes  # the slopes are scaled as above, so that interpolating them starts close
    slopes = (within_rss + between_rss - dof * descent / rise) / rise
    # A basin lies wherever the slope turns upward. The two ends count when the profile leans on them.
    before, after = jnp.append(-1, slopes), jnp.append(slopes, 1)
    lower, upper = jnp.append(0, grid), jnp.append(grid, grid[-1])
    start = lower + (upper - lower) * before / (before - after)
    brackets = Brackets((before < 0) & (after >= 0), lower, upper, start)
    ratio, converged = global_minimum(brackets, deviance, derivatives, unit)
    return ratio, deviance(ratio), converged & (ratio < grid[-1])
