"""The random-intercept fit when clusters carry multiplicities, so that the design changes with each replicate."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax

from rebjax.arrays import Floats
from rebjax.models.estimates import Estimate, status_of
from rebjax.models.layout import Layout
from rebjax.models.objective import profiled_deviance
from rebjax.models.products import weighted_gram
from rebjax.models.samples import Sample
from rebjax.numerics.line import Brackets, global_minimum
from rebjax.numerics.matrices import Gram, Swept, rank_tolerance, sweep


def fit_weighted(layout: Layout, sample: Sample) -> Estimate:
    """Fit one response under many weightings.

    With w = [x, y], the GLS cross-product is within + sum_i weight_i precision_i mean_i mean_i',
    where precision_i = n_i / (1 + ratio n_i). No term is subtracted, so float32 stays accurate.
    """
    p, reml, sizes = layout.x.shape[1], layout.structure.reml, layout.sizes[:, None]
    means, deviations = layout.centre(jnp.concatenate([layout.x, sample.errors], axis=1))
    weights: Floats
    within: Floats
    if sample.weights is None:
        weights, within = jnp.ones_like(sizes), (deviations.T @ deviations)[..., None]
    else:
        weights, within = sample.weights, weighted_gram(layout, deviations, sample.weights)
    between = Gram(means)
    dof = (weights * sizes).sum(axis=0) - p * reml

    def regress(ratio: Floats, floor: Floats | float = 0.0) -> tuple[Swept, Floats]:
        """The GLS fit at this ratio, and its deviance."""
        swept = sweep(within + between(weights * (sizes / (1 + ratio * sizes))), p, floor)
        logs = jnp.log(1 + ratio * sizes)  # on the grid, all replicates share these
        logdet = (weights * logs).sum(axis=0) if ratio.ndim else logs[:, 0] @ weights
        value = profiled_deviance(logdet + reml * swept.logdet, swept.remainder[0, 0], dof)
        return swept, jnp.where(swept.deficient | jnp.isnan(value), jnp.inf, value)

    def on_grid(ratio: Floats) -> tuple[Floats, Floats]:
        swept, value = regress(ratio, jnp.where(ratio == 0, rank_tolerance(ratio.dtype), 0))
        return value, swept.deficient

    def derivatives(ratio: Floats) -> tuple[Floats, Floats]:
        """The slope, and for the first step the expected curvature."""
        precision = sizes / (1 + ratio * sizes)
        rise, squares = (weights * precision).sum(axis=0), weights * precision**2
        fall = (_sensitivity(regress(ratio)[0], dof, reml) * between(squares)).sum(axis=(0, 1))
        return rise - fall, squares.sum(axis=0) - rise**2 / dof

    grid, unit = _grid(layout), 1 / layout.structure.largest
    values, deficient = lax.map(on_grid, grid[:-1])
    brackets = _brackets(grid, values, unit)
    brackets = brackets._replace(is_basin=brackets.is_basin & ~deficient[0])
    ratio, converged = global_minimum(brackets, lambda ratio: regress(ratio)[1], derivatives, unit, secant=True)

    swept, value = regress(ratio)
    rss = swept.remainder[0, 0]
    converged &= (ratio < 0.99 * grid[-1]) & jnp.isfinite(value)
    only_singletons = (weights * (sizes > 1)).sum(axis=0) == 0
    status = status_of(converged, ratio == 0, deficient[0] | only_singletons | (dof + p * reml < p + 1.5))
    factor = jnp.sqrt(ratio)[None, None]
    return Estimate(swept.coefficients[:, 0], (factor,), rss / dof, value, status)


def _grid(layout: Layout) -> Floats:
    """Ratios at which to compare the profile; the last is the limit that this precision can resolve."""
    largest, dtype = layout.structure.largest, layout.x.dtype
    limit = 0.01 / (float(jnp.finfo(dtype).eps) * layout.mask.size / len(layout.sizes))
    is_cheap = len(layout.sizes) * (layout.x.shape[1] + 1) ** 2 < 20_000
    count = round(np.log10(600 * largest) * (3 if is_cheap else 1.6))
    grid = np.concatenate([[0], np.geomspace(0.05 / largest, 30, count), [300, 1e4, 1e7]])
    return jnp.asarray(np.append(grid[grid < limit], limit), dtype)


def _brackets(grid: Floats, values: Floats, unit: float) -> Brackets:
    """A basin around each grid point that is no higher than its neighbours."""
    edge = jnp.full_like(values[:1], jnp.inf)
    left, right = jnp.concatenate([edge, values[:-1]]) - values, jnp.concatenate([values[1:], edge]) - values
    lower, middle, upper = jnp.append(0, grid[:-2])[:, None], grid[:-1, None], grid[1:, None]
    # Start at the vertex of the parabola through the three points, on a logarithmic scale.
    below, above = jnp.log((middle + unit) / (lower + unit)), jnp.log((upper + unit) / (middle + unit))
    vertex = (left * above**2 - right * below**2) / (2 * (left * above + right * below))
    start = jnp.where(jnp.isfinite(vertex), (middle + unit) * jnp.exp(vertex) - unit, middle)
    return Brackets((left > 0) & (right >= 0), lower, upper, jnp.clip(start, lower, upper))


def _sensitivity(swept: Swept, dof: Floats, reml: bool) -> Floats:
    """The derivative of the profiled deviance with respect to w' V^-1 w, where w = [x, y] was swept on x."""
    rss = swept.remainder[0, 0]
    to_residual = jnp.concatenate([-swept.coefficients[:, 0], jnp.ones_like(rss)[None]])
    through_rss = dof / rss * to_residual[:, None] * to_residual[None]
    return through_rss + jnp.pad(swept.inverse, [(0, 1), (0, 1), (0, 0)]) if reml else through_rss
