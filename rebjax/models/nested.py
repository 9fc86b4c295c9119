"""The fit of any nested model, with slopes or AR(1) errors: BFGS on unconstrained Cholesky factors."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rebjax.models.elimination import at_correlation, cross_products, factor_directions, marginal_products
from rebjax.models.layout import Estimate, Layout, Sample, Structure, profiled_deviance, sensitivity, status_of
from rebjax.numerics.bfgs import Point, minimise
from rebjax.numerics.matrices import rank_tolerance, sweep


class Search(NamedTuple):
    """Where and how the search starts.

    theta holds the entries of a lower-triangular L for each level, whose factor is rotation @ L,
    and with AR(1) errors a last entry t for rho = t / sqrt(1 + t^2).
    """

    rotations: tuple[Any, ...]  # per level (q, q), orthogonal within each block
    start: Any  # (k, B or 1)
    inverse_hessian: Any  # (k, k, B or 1)
    turns: Any  # () the most evaluations allowed


def theta_entries(structure: Structure) -> list[tuple[int, int, int]]:
    """(level, row, column) for each entry of theta that belongs to a factor."""
    return [(level, *entry) for level in range(structure.depth) for entry in structure.entries(level)]


def _unpack(structure: Structure, search: Search, theta: Array) -> tuple[list[Array], Array]:
    columns: list[list[Any]] = [[0] * len(rotation) for rotation in search.rotations]
    for value, (level, row, column) in zip(theta, theta_entries(structure)):
        columns[level][column] += search.rotations[level][:, row, None] * value
    rho = theta[-1] / jnp.sqrt(1 + theta[-1] ** 2) if structure.ar1 else jnp.zeros_like(theta[0])
    return [jnp.stack(level, axis=1) for level in columns], rho


def fit_nested(layout: Layout, search: Search, sample: Sample) -> tuple[Estimate, Array]:
    """The estimates, and the gradient (k, B) where each search ended."""
    structure, p, weights = layout.structure, layout.x.shape[1], sample.weights
    lagged = cross_products(layout, layout.x, sample.response(layout), weights)
    copies = 1 if weights is None else layout.to_level(weights, 0, structure.depth - 1)
    n_rows = (copies * layout.sizes[:, None]).sum(axis=0)
    n_lags = (copies * jnp.maximum(layout.sizes[:, None] - 1, 0)).sum(axis=0)
    dof, plain = n_rows - p * structure.reml, lagged[0].ww

    def marginal(theta: Array) -> tuple[Array, Array]:
        factors, rho = _unpack(structure, search, theta)
        ww, logdet = marginal_products(layout, at_correlation(lagged, rho), factor_directions(factors), weights)
        return ww, logdet - n_lags * jnp.log(1 + theta[-1] ** 2) if structure.ar1 else logdet

    def evaluate(theta: Array) -> Point:
        (ww, logdet), pull_back = jax.vjp(marginal, theta)
        swept = sweep(ww, p)
        gamma, rss = swept.coefficients[:, 0], swept.remainder[0, 0]
        value = profiled_deviance(logdet + structure.reml * swept.logdet, rss, dof)
        # The derivative with respect to w' V^-1 w is known, so the sweep is never differentiated.
        (gradient,) = pull_back((sensitivity(swept, dof, structure.reml), jnp.ones_like(logdet)))
        cancellation = dof * plain[p, p] / rss + jnp.trace(swept.inverse)
        noise = jnp.finfo(rss.dtype).eps * (jnp.abs(value) + cancellation)
        return Point(theta, jnp.where(swept.deficient, jnp.nan, value), gradient, noise, (gamma, rss))

    entries = theta_entries(structure)
    batch = max(plain.shape[-1], search.start.shape[-1])
    start = jnp.broadcast_to(search.start, (len(search.start), batch))
    negligible = _negligible(layout)
    point, converged = minimise(evaluate, start, search.inverse_hessian, negligible, search.turns)

    gamma, rss = point.extras
    factors, rho = _unpack(structure, search, point.theta)
    on_diagonal = np.array([j for j, (_, row, column) in enumerate(entries) if row == column])
    singular = (jnp.abs(point.theta) < 1e-2 * negligible)[on_diagonal].any(axis=0)
    resolved = rss > 1e3 * jnp.finfo(rss.dtype).eps * plain[p, p]
    lost_column = sweep(plain, p, rank_tolerance(rss.dtype)).deficient
    status = status_of(converged & resolved, singular, lost_column | (n_lags == 0))
    return Estimate(gamma, tuple(factors), rss / dof, rho, point.value, status), point.gradient


def _negligible(layout: Layout) -> Array:
    """(k, 1): entries of theta too small to matter against the residual variance of a unit's mean."""
    structure = layout.structure
    share = 1e-3 if layout.x.dtype == jnp.float64 else 3e-2
    units = [structure.units[level] for level, _, _ in theta_entries(structure)] + [0] * structure.ar1
    return share * jnp.sqrt(jnp.asarray(units, layout.x.dtype) / layout.sizes.sum())[:, None]
