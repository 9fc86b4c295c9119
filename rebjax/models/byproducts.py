"""What follows from an estimate, for every model class: predicted effects and sampling covariances."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rebjax.models.elimination import (
    at_correlation,
    cross_products,
    eliminate,
    factor_directions,
    lag_operators,
    marginal_products,
)
from rebjax.models.layout import Estimate, Layout, Sample
from rebjax.models.nested import theta_entries
from rebjax.numerics.matrices import batched_gram, diagonal, rank_tolerance, sweep
from rebjax.numerics.rows import take


def marginal_residuals(layout: Layout, sample: Sample, estimate: Estimate) -> Array:
    return sample.response(layout) - layout.x @ estimate.gamma


def predicted_effects(layout: Layout, sample: Sample, estimate: Estimate) -> tuple[Array, ...]:
    """The BLUPs, (units, q, B) per level, by substituting back through the elimination."""
    structure = layout.structure
    lagged = cross_products(layout, layout.x[:, :0], marginal_residuals(layout, sample, estimate), None)
    steps = eliminate(layout, at_correlation(lagged, estimate.rho), factor_directions(estimate.factors))
    effects = []
    known = jnp.zeros((structure.units[0], 0, len(estimate.sigma2)), layout.x.dtype)
    for level, factor in enumerate(estimate.factors):
        above = take(known, layout.parents[level - 1]) if level else known
        own = jnp.zeros((len(above), *factor.shape[1:]), factor.dtype)
        for step in (step for step in reversed(steps) if step.level == level):
            explained = (step.z * jnp.concatenate([above, own], axis=1)).sum(axis=1)
            own += step.loading * (step.gain * (step.w[:, 0] - explained))[:, None]
        known = jnp.concatenate([above, own], axis=1)
        effects.append(own)
    return tuple(effects)


def coefficient_covariance(layout: Layout, sample: Sample, estimate: Estimate) -> Array:
    """(p, p, B): the model's covariance of gamma, sigma2 (x' V^-1 x)^-1."""
    lagged = cross_products(layout, layout.x, layout.mask[:, None], sample.weights)
    products, directions = at_correlation(lagged, estimate.rho), factor_directions(estimate.factors)
    ww, _ = marginal_products(layout, products, directions, sample.weights)
    return estimate.sigma2 * sweep(ww, layout.x.shape[1]).inverse


def sandwich_covariance(layout: Layout, sample: Sample, estimate: Estimate) -> Array:
    """(k, k, B) for the variance parameters: centred per-cluster ML scores between inverse informations."""
    structure, weights = layout.structure, sample.weights
    residuals = marginal_residuals(layout, sample, estimate)
    lagged = cross_products(layout, layout.x[:, :0], residuals, None)
    lagged_squares = [layout.cluster_sums(residuals * lag(residuals)) for lag in lag_operators(layout)]
    sizes, innermost = layout.sizes[:, None], structure.depth - 1

    def cluster_loglik(change: Array) -> Array:
        directions, sigma2, rho = _perturbed(layout, estimate, change)
        own = sizes * jnp.log(sigma2) + at_correlation(lagged_squares, rho) / sigma2
        total = layout.to_top(own + jnp.maximum(sizes - 1, 0) * jnp.log(1 - rho**2), innermost)
        for step in eliminate(layout, at_correlation(lagged, rho), directions):
            total += layout.to_top(jnp.log(step.growth) - step.gain * step.w[:, 0] ** 2 / sigma2, step.level)
        return -total / 2

    scores = jnp.moveaxis(jax.jacfwd(cluster_loglik)(_no_change(layout)), -1, 1)  # (clusters, k, B)
    copies = jnp.ones_like(scores[:, 0]) if weights is None else weights
    scores -= (copies[:, None] * scores).sum(axis=0) / copies.sum(axis=0)
    bread = inverse_information(layout, sample, estimate, restricted=False)
    return _product(_product(bread, batched_gram(scores, copies)), bread)


def inverse_information(layout: Layout, sample: Sample, estimate: Estimate, restricted: bool) -> Array:
    """(k, k, B): the inverse expected information of the variance parameters.

    `restricted` asks for that of the REML criterion. AR(1) models always get that of ML.
    """
    weights = sample.weights
    copies = 1 if weights is None else layout.to_level(weights, 0, layout.structure.depth - 1)
    if layout.structure.ar1:

        def divergence(change: Array) -> Array:
            return (copies * _ar1_divergence(layout.sizes[:, None], estimate, change)).sum(axis=0)

    else:
        x = layout.x if restricted else layout.x[:, :0]
        (products,) = cross_products(layout, x, layout.mask[:, None], weights)
        dof = (copies * layout.sizes[:, None]).sum(axis=0) - x.shape[1]

        # V is linear in these parameters, so the information is minus half the Hessian of log |V|.
        def divergence(change: Array) -> Array:
            directions, sigma2, _ = _perturbed(layout, estimate, change)
            ww, logdet = marginal_products(layout, products, directions, weights)
            return -(logdet + sweep(ww, x.shape[1]).logdet + dof * jnp.log(sigma2)) / 2

    information = jnp.moveaxis(jax.jacfwd(jax.jacfwd(divergence))(_no_change(layout)), 0, -1)
    floor = rank_tolerance(information.dtype) * diagonal(information)
    return sweep(information, len(information), floor).inverse


def _no_change(layout: Layout) -> Array:
    return jnp.zeros(len(theta_entries(layout.structure)) + 1 + layout.structure.ar1, layout.x.dtype)


def _perturbed(layout: Layout, estimate: Estimate, change: Array) -> tuple[Any, Array, Array]:
    """Directions, sigma2 and rho after adding `change` to the variance parameters.

    A change in a covariance is written as extra rank-one terms, with variances of either sign,
    which keeps it differentiable where the fitted covariance is singular.
    """
    entries = theta_entries(layout.structure)
    sigma2 = estimate.sigma2 + change[len(entries)]
    directions = factor_directions(estimate.factors, estimate.sigma2 / sigma2)
    for j, (level, row, column) in enumerate(entries):
        loading = np.isin(np.arange(len(estimate.factors[level])), [row, column]).astype(change.dtype)
        # The term of a covariance also raises its two variances, which their own terms take back.
        overlaps = [i for i, (k, a, b) in enumerate(entries) if k == level and a != b and row == column in (a, b)]
        directions[level].append((loading[:, None], (change[j] - sum(change[i] for i in overlaps)) / sigma2))
    return directions, sigma2, estimate.rho + change[-1] if layout.structure.ar1 else estimate.rho


def _ar1_divergence(n: Array, estimate: Estimate, change: Array) -> Array:
    """(log |V| + tr(V^-1 V0)) / 2 per cluster of n rows, whose Hessian at V = V0 is the information."""
    u0, e0, r0 = estimate.covariance(0)[0, 0], estimate.sigma2, estimate.rho
    u, e, r = u0 + change[0], e0 + change[1], r0 + change[2]
    corner = jnp.abs(r0) ** (n - 1) * jnp.where((r0 < 0) & (n % 2 == 0), -1, 1)
    edge = (1 - r0 * corner) / (1 - r0)  # the first row of R0, summed
    whole = (n * (1 + r0) - 2 * r0 * edge) / (1 - r0)  # all of R0, summed
    # R^-1 1 is ((1 - r) 1 + r (first + last)) / (1 + r).
    precision = (n * (1 - r) + 2 * r) / (1 + r)
    spread = ((1 - r) ** 2 * whole + 4 * r * (1 - r) * edge + 2 * r**2 * (1 + corner)) / (1 + r) ** 2
    overlap = (n + (n - 2) * r**2 - 2 * (n - 1) * r * r0) / (1 - r**2)
    gain = u / (e + u * precision)
    trace = (u0 * precision + e0 * overlap - gain * (u0 * precision**2 + e0 * spread)) / e
    return (n * jnp.log(e) + (n - 1) * jnp.log(1 - r**2) + jnp.log(1 + u * precision / e) + trace) / 2


def _product(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[None]).sum(axis=1)
