"""The random-intercept fit under case schemes, where the design changes with each replicate."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from rebjax.arrays import Flags, Floats
from rebjax.models.estimates import Estimate, status_of
from rebjax.models.intercept.moments import Moments, of_clusters, of_copies, precision_at
from rebjax.models.layout import Layout
from rebjax.models.objective import profiled_deviance
from rebjax.models.samples import Sample
from rebjax.numerics.line import basins, global_minimum
from rebjax.numerics.loops import in_turn, stored
from rebjax.numerics.matrices import Gram, Swept, rank_tolerance, sweep
from rebjax.numerics.stacks import log, total

_CHEAP = 20_000  # clusters times columns squared
_MOST_CANCELLED = {"float32": 1e3, "float64": 1e11}  # times the residual sum of squares
_CLUSTERS_PER_COLUMN = 8  # from which a resample's coefficients are near the data's own


def fit_weighted(layout: Layout, sample: Sample) -> Estimate:
    """Fit many resamples of one response."""
    p, reml = layout.x.shape[1], layout.structure.reml
    means, deviations = layout.centre(jnp.concatenate([layout.x, sample.errors], axis=1))
    if sample.weights is None:
        moments = of_copies(layout, means, deviations, sample)
    else:
        moments = of_clusters(layout, means, deviations, sample.weights)
    within, sizes, weights, between, *_ = moments
    dof = total(weights * sizes)[0] - p * reml

    def regress(ratio: Floats, floor: Floats | float = 0.0) -> Swept:
        return sweep(within + between(weights * precision_at(ratio, sizes))[0], p, floor)

    def deviance(ratio: Floats, swept: Swept) -> Floats:
        logdet = total(weights * log(1 + ratio * sizes))[0]
        value = profiled_deviance(logdet + reml * swept.logdet, swept.remainder[0, 0], dof)
        return jnp.where(swept.deficient | jnp.isnan(value), jnp.inf, value)

    def on_grid(ratio: Floats) -> tuple[Floats, Flags]:
        swept = regress(ratio, jnp.where(ratio == 0, rank_tolerance(ratio.dtype), 0))
        return deviance(ratio, swept), swept.deficient

    def derivatives(ratio: Floats) -> tuple[Floats, Floats]:
        """The slope, and for the first step the expected curvature, scaled so that the slope is nearly linear."""
        precision = precision_at(ratio, sizes)
        rise, squares = total(weights * precision)[0], weights * precision**2
        products, fall = between(weights * precision, squares)
        changes = _sensitivity(sweep(within + products, p), dof, reml) * fall
        slope, scale = rise - total(changes.reshape((p + 1) ** 2, -1))[0], total(squares)[0]
        return slope / scale, 1 - rise**2 / (dof * scale)

    is_cheap = len(sizes) * (p + 1) ** 2 < _CHEAP
    is_rough = not is_cheap and len(sizes) >= _CLUSTERS_PER_COLUMN * (p + 1)
    grid, unit = _grid(layout, 3 if is_cheap or is_rough else 1.6), 1 / layout.sizes.max()
    if is_rough:
        values, deficient = _rough_profile(layout, means, deviations, moments, dof, grid[:-1]), on_grid(grid[0])[1]
    else:
        values, (deficient, *_) = in_turn(on_grid, jnp.asarray(grid[:-1]), is_cheap)
    brackets = basins(grid, jnp.where(deficient, jnp.inf, values), unit, is_rough)
    ratio, converged = global_minimum(brackets, lambda r: deviance(r, regress(r)), derivatives, unit, secant=True)

    swept = regress(ratio)
    value, rss = deviance(ratio, swept), swept.remainder[0, 0]
    converged &= (ratio < 0.99 * grid[-1]) & jnp.isfinite(value)
    converged &= moments.cancelled < _MOST_CANCELLED[rss.dtype.name] * rss  # as when a huge outlier is not drawn
    only_singletons = total(weights * (sizes > 1))[0] == 0
    status = status_of(converged, ratio == 0, deficient | only_singletons | (dof + p * reml < p + 1.5))
    return Estimate(swept.coefficients[:, 0], (jnp.sqrt(ratio)[None, None],), rss / dof, value, status)


def _grid(layout: Layout, per_decade: float) -> Floats:
    """Ratios at which to compare the profile; the last is the limit that this precision can resolve."""
    largest, dtype = layout.structure.largest, layout.x.dtype
    limit = 0.01 / (float(jnp.finfo(dtype).eps) * layout.mask.size / len(layout.sizes))
    count = round(np.log10(600 * largest) * per_decade)
    grid = np.concatenate([[0], np.geomspace(0.05 / largest, 30, count), [300, 1e4, 1e7]])
    return np.append(grid[grid < limit], limit).astype(dtype)


def _rough_profile(
    layout: Layout, means: Floats, deviations: Floats, moments: Moments, dof: Floats, ratios: Floats
) -> Floats:
    """(G, B): the deviance without a factorisation for each replicate. It serves only to find the basins.

    At each ratio the coefficients take one step from the data's own, with the data's own information.
    """
    p, own_precisions = layout.x.shape[1], precision_at(ratios, layout.sizes[:, None])
    own = sweep((deviations.T @ deviations)[..., None] + Gram(means)(own_precisions), p)
    to_residual = _to_residual(own)
    images = jnp.einsum("ag,abB->bgB", to_residual, moments.within) + moments.between_times(ratios, to_residual)
    scores = stored(images[:p].swapaxes(0, 1))
    steps = stored(own.inverse.transpose(2, 0, 1)) @ scores
    plain, gain = total(to_residual[..., None] * images)[0], total((steps * scores).swapaxes(0, 1))[0]
    rss = plain / (1 + gain / plain)  # to first order plain - gain, and positive however far off the step is
    if moments.sizes.shape[1] == 1:
        logdet = jnp.log1p(ratios[:, None] * moments.sizes.T) @ moments.weights
    else:  # a logarithm for every four clusters
        quarters = jnp.split(jnp.pad(moments.sizes, [(0, -len(moments.sizes) % 4), (0, 0)]), 4)
        a, b, c, d = (1 + ratios[:, None] * stored(sizes)[:, None] for sizes in quarters)
        logdet = total(log(a * b * c * d))[0]
    values = profiled_deviance(logdet + layout.structure.reml * own.logdet[:, None], rss, dof)
    return jnp.where(own.deficient[:, None] | jnp.isnan(values), jnp.inf, values)


def _to_residual(swept: Swept) -> Floats:
    return jnp.concatenate([-swept.coefficients[:, 0], jnp.ones_like(swept.logdet)[None]])


def _sensitivity(swept: Swept, dof: Floats, reml: bool) -> Floats:
    """The derivative of the profiled deviance with respect to w' V^-1 w, where w = [x, y] was swept on x."""
    to_residual = _to_residual(swept)
    through_rss = dof / swept.remainder[0, 0] * to_residual[:, None] * to_residual[None]
    return through_rss + jnp.pad(swept.inverse, [(0, 1), (0, 1), (0, 0)]) if reml else through_rss
